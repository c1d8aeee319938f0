"""The `[jobs]` table."""

from __future__ import annotations

from typing import Final

import attrs

from alkcall.wire.limits import MIB, limit_field

IN_MEMORY: Final = ":memory:"


@attrs.frozen
class JobSettings:
    """Sizes are in bytes and times in seconds. `docs/jobs.md` says what each one does."""

    store: str
    keep: float = limit_field(86_400.0)
    job_time: float = limit_field(86_400.0, least=0.001, most=10**9)
    job_bytes: int = limit_field(1024 * MIB, least=1)
    caller_jobs: int = limit_field(100_000, least=1)
    caller_bytes: int = limit_field(4096 * MIB, least=1)
    store_bytes: int = limit_field(16_384 * MIB, least=1)
    running: int = limit_field(1000, least=1, most=100_000)
