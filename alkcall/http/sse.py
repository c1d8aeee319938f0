"""Server-sent events and lines of JSON, parsed from bytes. No I/O.

Only CR and LF end a line. A text-level splitter would also cut at U+2028 and its kind.
"""

from __future__ import annotations

import codecs

import attrs


class TooLong(ValueError):
    """A line or an event is longer than the limit."""


class Lines:
    """Splits chunks into lines, the same ones however the stream was cut.

    It holds one unfinished line, of at most `limit` bytes.
    """

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._after_cr = False
        self._first = True
        self.unfinished = bytearray()

    def feed(self, data: bytes) -> list[bytes]:
        if not data:
            return []
        skip = self._after_cr and data.startswith(b"\n")
        self._after_cr = data.endswith(b"\r")
        *lines, rest = data[skip:].replace(b"\r\n", b"\n").replace(b"\r", b"\n").split(b"\n")
        if lines:
            lines[0] = bytes(self.unfinished) + lines[0]
            self.unfinished.clear()
            if self._first:
                self._first, lines[0] = False, lines[0].removeprefix(codecs.BOM_UTF8)
        self.unfinished += rest
        if len(self.unfinished) > self._limit or (lines and max(map(len, lines)) > self._limit):
            raise TooLong
        return lines


@attrs.frozen
class Event:
    name: str
    data: str
    id: str | None


class EventParser:
    """Builds server-sent events from lines, as the WHATWG HTML standard says."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._name = b""
        self._data = bytearray()
        self._id: str | None = None
        self._has_data = self._has_strays = False

    @property
    def in_event(self) -> bool:
        return bool(self._data or self._name)

    @property
    def has_only_strays(self) -> bool:
        """Whether the stream has had lines that are not fields, and no data at all.

        The standard ignores such lines, but then they were probably meant as the data.
        """
        return self._has_strays and not self._has_data

    def line(self, line: bytes) -> Event | None:
        if not line:
            return self._dispatch()
        field, _, value = line.partition(b":")
        value = value.removeprefix(b" ")
        if field == b"data":
            self._has_data = True
            self._data += value + b"\n"
            if len(self._data) > self._limit:
                raise TooLong
        elif field == b"event":
            self._name = value
        elif field == b"id" and b"\0" not in value:
            self._id = value.decode(errors="replace")
        elif field not in (b"", b"id", b"retry"):
            self._has_strays = True
        return None

    def _dispatch(self) -> Event | None:
        name, data = self._name.decode(errors="replace"), self._data
        self._name, self._data = b"", bytearray()
        if not data and name != "error":  # The standard drops that too, but a failure must show.
            return None
        return Event(name or "message", data[:-1].decode(errors="replace"), self._id)
