"""Splits a guest's standard output and error into log lines."""

from __future__ import annotations

from typing import Final

import attrs

from alkcall.wire.limits import KIB

LONGEST_LINE: Final = 16 * KIB


@attrs.frozen
class LogLine:
    level: str
    message: str


class LineBuffer:
    """Turns writes, which may be cut anywhere, into lines. It holds at most `LONGEST_LINE`."""

    def __init__(self) -> None:
        self.rest = b""

    def feed(self, data: bytes) -> list[bytes]:
        *lines, self.rest = (self.rest + data).split(b"\n")
        if len(self.rest) > LONGEST_LINE:
            lines.append(self.rest)
            self.rest = b""
        return lines
