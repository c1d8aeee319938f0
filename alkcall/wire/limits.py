"""Every limit, by the name that it has in the configuration and in refusals."""

from __future__ import annotations

import math
from typing import Any, Final

import attrs

KIB: Final = 1024
MIB: Final = 1024 * KIB

MAX_FRAME_SIZE: Final = 64 * MIB
# The largest frame from a connection that has yet to show a key or token, where it must.
STRANGER_FRAME_SIZE: Final = 64 * KIB
# Both codecs recurse once a level, so Python's own recursion limit caps this one.
MAX_NESTING: Final = 256


def _limit(default: float, *, least: float = 0, most: float = math.inf) -> Any:
    whole = isinstance(default, int)

    def check(_: object, field: attrs.Attribute[float], value: object) -> None:
        kind = "a whole number" if whole else "a number"
        if isinstance(value, bool) or not isinstance(value, int if whole else int | float):
            raise ValueError(f"{field.name} must be {kind}, not {value!r}")
        if not least <= value <= most or not value < 2**63:
            bounds = f"at least {least:g}" if most == math.inf else f"from {least:g} to {most}"
            raise ValueError(f"{field.name} must be {bounds}, not {value!r}")

    return attrs.field(default=default, validator=check)


@attrs.frozen(kw_only=True)
class Limits:
    """Sizes are in bytes and times in seconds. `docs/limits.md` says what each one does."""

    frame_size: int = _limit(MAX_FRAME_SIZE, least=KIB, most=MAX_FRAME_SIZE)
    nesting: int = _limit(128, least=16, most=MAX_NESTING)
    frame_values: int = _limit(1_000_000, least=KIB)
    window: int = _limit(64 * MIB, least=KIB)
    buffered_bytes: int = _limit(256 * MIB, least=64 * KIB)
    calls_in_flight: int = _limit(20_000, least=1)
    total_calls: int = _limit(100_000, least=1)
    connections: int = _limit(10_000, least=1)
    call_rate: float = _limit(200_000.0, least=0.001)
    deadline: float = _limit(30.0, least=0.001)
    handshake_time: float = _limit(10.0, least=0.01)
    heartbeat: float = _limit(10.0, least=0.05)
    send_stall: float = _limit(60.0, least=0.01)
    read_stall: float = _limit(5.0, least=0.01)
    grace: float = _limit(10.0)
    hops: int = _limit(64, least=1, most=255)
    resume_time: float = _limit(30.0)
    catalogue_operations: int = _limit(100_000, least=1)
    catalogue_bytes: int = _limit(64 * MIB, least=KIB)
