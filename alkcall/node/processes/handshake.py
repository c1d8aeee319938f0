"""The settings that a daemon gives a new worker process, and the one report that it gets back."""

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
    link: int  # The descriptors of its two sockets
    report: int


class WorkerReport(msgspec.Struct):
    folders: list[str]  # The folders of the user's own modules, for `--reload` to watch
    failure: str | None = None
    has_middleware: bool = False
