"""What a daemon tells a worker process when it starts it, and what that says back once."""

from __future__ import annotations

from typing import Any

import msgspec


class WorkerSettings(msgspec.Struct):
    parent: int
    name: str
    operations: tuple[str, ...]
    limits: dict[str, Any]
    log_format: str
    log_level: str
    path: list[str]
    link: int  # Descriptors
    report: int


class WorkerReport(msgspec.Struct):
    folders: list[str]  # Those of the user's own modules
    failure: str | None = None
    has_middleware: bool = False
