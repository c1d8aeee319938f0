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
ATTEMPTS: Final = 3


def limit_field(default: float, *, least: float = 0, most: float = math.inf) -> Any:
    """Define a field of `Limits`, whose value is checked against the type and the bounds."""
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

    frame_size: int = limit_field(MAX_FRAME_SIZE, least=KIB, most=MAX_FRAME_SIZE)
    nesting: int = limit_field(128, least=16, most=MAX_NESTING)
    frame_values: int = limit_field(1_000_000, least=KIB)
    window: int = limit_field(64 * MIB, least=KIB)
    buffered_bytes: int = limit_field(256 * MIB, least=64 * KIB)
    calls_in_flight: int = limit_field(20_000, least=1)
    total_calls: int = limit_field(100_000, least=1)
    identity_calls: int = limit_field(100_000, least=1)
    connections: int = limit_field(10_000, least=1)
    call_rate: float = limit_field(200_000.0, least=0.001)
    deadline: float = limit_field(30.0, least=0.001)
    handshake_time: float = limit_field(10.0, least=0.01)
    heartbeat: float = limit_field(10.0, least=0.05)
    http_idle: float = limit_field(75.0, least=0.01)
    http2_streams: int = limit_field(10_000, least=1, most=2**31 - 1)
    send_stall: float = limit_field(60.0, least=0.01)
    read_stall: float = limit_field(5.0, least=0.01)
    grace: float = limit_field(10.0)
    hops: int = limit_field(64, least=1, most=255)
    attempts: int = limit_field(ATTEMPTS, least=1, most=255)
    route_wait: float = limit_field(5.0)
    resume_time: float = limit_field(30.0)
    catalogue_operations: int = limit_field(100_000, least=1)
    catalogue_bytes: int = limit_field(64 * MIB, least=KIB)
