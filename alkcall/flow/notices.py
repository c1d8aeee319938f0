"""Log lines and progress on their way from a handler to a caller who asked for them."""

from __future__ import annotations

from contextlib import suppress
from functools import partial
from typing import Any, Final, Protocol

import msgspec
import trio

from alkcall.bridges.mailbox import current_mailbox
from alkcall.bridges.portal import Portal
from alkcall.wire.errors import CallError, clip
from alkcall.wire.events import Notice
from alkcall.wire.values import pack, plain_copy

_LONGEST_MESSAGE: Final = 16 * 1024
_LARGEST_DATA: Final = 64 * 1024


def log_notice(message: str, level: str, data: dict[str, Any]) -> Notice:
    """Make a log notice. Raises `ValueError` for an unknown level, or data that cannot be sent."""
    size = len(pack(data))
    data = {"left_out": f"{size} bytes of data"} if size > _LARGEST_DATA else plain_copy(data)
    fields = {"message": _text(message), "level": level, "data": msgspec.to_builtins(data) or None}
    return msgspec.convert({"kind": "log", **fields}, Notice)


def progress_notice(done: float, total: float | None, message: str | None) -> Notice:
    numbers = msgspec.json.decode(pack({"done": done, "total": total}))  # type: ignore[arg-type]
    text = None if message is None else _text(message)
    return msgspec.convert({"kind": "progress", **numbers, "message": text}, Notice)


def skipped_notice(count: int) -> Notice:
    message = f"{count} notices were skipped: they came faster than they were read"
    return log_notice(message, "warning", {"skipped": count})


def _text(message: object) -> str:
    return clip(str(message), _LONGEST_MESSAGE).encode(errors="replace").decode()


class NoticeSink(Protocol):
    """Receives a call's notices."""

    def put_notice(self, notice: Notice) -> bool:
        """Accept a notice, always. True asks a producer that can wait to do so."""

    def is_overdrawn(self) -> bool:
        """Whether notices have gone `NOTICE_ALLOWANCE` past the point where an item would wait."""


class Notifier:
    """Passes a handler's notices to a sink, from any thread.

    `ctx.log` cannot wait, so while the reader is far behind notices are dropped and counted. A
    later notice reports the count.
    """

    def __init__(self, sink: NoticeSink) -> None:
        self._sink = sink
        self._portal = Portal(current_mailbox())
        self._skipped = 0

    def __call__(self, notice: Notice) -> None:
        if not trio.lowlevel.in_trio_run():
            with suppress(CallError):  # The node has ended.
                self._portal.call(partial(self, notice))
        elif self._sink.is_overdrawn():
            self._skipped += 1
        else:
            self.flush()
            self._sink.put_notice(notice)

    def flush(self) -> None:
        if self._skipped:
            self._sink.put_notice(skipped_notice(self._skipped))
            self._skipped = 0
