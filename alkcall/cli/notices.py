"""Shows a handler's logs and progress on standard error."""

from __future__ import annotations

import shutil
import sys
import time
from typing import Final

import msgspec

from alkcall.wire.events import Notice
from alkcall.wire.text import printable

_BAR_WIDTH: Final = 24
_ERASE_LINE: Final = "\r\x1b[K"


class NoticeDisplay:
    """Prints each notice that it is called with.

    On a terminal, progress is one bar that is redrawn in place. Elsewhere it is an occasional line.
    """

    def __init__(self, as_json: bool) -> None:
        self._as_json = as_json
        self._terminal = sys.stderr.isatty()
        self._bar = ""
        self._next_draw = 0.0

    def __call__(self, notice: Notice) -> None:
        if self._as_json:
            self._write(msgspec.json.encode(notice).decode() + "\n")
        elif notice.kind == "log":
            data = f" {msgspec.json.encode(notice.data).decode()}" if notice.data else ""
            self.clear()
            self._write(printable(f"{notice.level or 'info'}: {notice.message or ''}{data}") + "\n")
        elif time.monotonic() >= self._next_draw or notice.done == notice.total:
            self._next_draw = time.monotonic() + (0.05 if self._terminal else 1)
            if self._terminal:
                self._bar = _progress(notice)[: shutil.get_terminal_size().columns - 1]
                self._write(_ERASE_LINE + self._bar)
            else:
                self._write(_progress(notice) + "\n")

    def clear(self) -> None:
        """Take the bar away, before anything else is printed."""
        if self._bar:
            self._bar, self._next_draw = "", 0.0
            self._write(_ERASE_LINE)

    def _write(self, text: str) -> None:
        print(text, end="", file=sys.stderr, flush=True)


def _progress(notice: Notice) -> str:
    done, words = notice.done or 0, printable(notice.message or "")
    if not notice.total:
        return f"{done} {words}".rstrip()
    share = min(max(done, 0), notice.total) / notice.total
    bar = ("#" * round(share * _BAR_WIDTH)).ljust(_BAR_WIDTH, "-")
    return f"[{bar}] {share:4.0%} {done}/{notice.total} {words}".rstrip()
