"""The limits on one guest, under the names that the configuration and the errors use."""

from __future__ import annotations

from typing import Final

import attrs

from alkcall.wire.limits import KIB, MIB, limit_field


@attrs.frozen(kw_only=True)
class GuestLimits:
    """What one guest may use, in bytes and seconds. `docs/wasm.md` explains each limit."""

    chunk_bytes: int = limit_field(64 * KIB, least=1, most=32 * MIB)
    total_bytes: int = limit_field(64 * MIB, least=1)
    memory_bytes: int = limit_field(128 * MIB, least=MIB, most=4096 * MIB)
    time_limit: float = limit_field(30.0, least=0.001)
    instances: int = limit_field(64, least=1, most=4096)


DEFAULTS: Final = GuestLimits()
