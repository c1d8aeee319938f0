"""Length-prefixed frames on a byte stream."""

from __future__ import annotations

import struct
from typing import Final

import attrs

from alkcall.wire.limits import MAX_FRAME_SIZE

_LENGTH: Final = struct.Struct(">I")
length_prefix: Final = _LENGTH.pack

# Enough of an oversized frame to find its type and id in.
HEAD_SIZE: Final = 512


def starts_a_frame(first_byte: int) -> bool:
    """Tells frames from HTTP and TLS on a shared port: no valid length begins higher."""
    return first_byte <= MAX_FRAME_SIZE >> 24


@attrs.frozen
class Oversized:
    """A frame that the protocol allows and this reader's limit does not. It was skipped."""

    head: bytes


@attrs.frozen
class InvalidLength:
    """The stream is out of step. Nothing follows this."""

    length: int


class FrameReader:
    """Turns chunks into whole frames, the same ones however the stream was cut.

    It holds at most one unfinished frame, and only as much of that as has really arrived.
    """

    def __init__(self, limit: int = MAX_FRAME_SIZE) -> None:
        self.limit = limit
        self._partial = bytearray()  # Of a length while `_length` is 0, and then of a body
        self._length = 0
        self._missing = 0
        self._skipping = self._broken = False

    @property
    def buffered(self) -> int:
        return len(self._partial)

    def feed(self, data: bytes) -> list[bytes | Oversized | InvalidLength]:
        frames: list[bytes | Oversized | InvalidLength] = []
        position, end = 0, len(data)
        limit, length_at = self.limit, _LENGTH.unpack_from
        while position < end and not self._broken:
            if not self._partial and not self._length:
                while end - position > 4:
                    (length,) = length_at(data, position)
                    stop = position + 4 + length
                    if stop > end or not 0 < length <= limit:
                        break
                    frames.append(data[position + 4 : stop])
                    position = stop
                if position == end:
                    break
            take = self._take_body if self._length else self._take_length
            position += take(memoryview(data)[position:], frames)
        return frames

    def _take_length(
        self, data: memoryview, frames: list[bytes | Oversized | InvalidLength]
    ) -> int:
        piece = data[: 4 - len(self._partial)]
        self._partial += piece
        if len(self._partial) == 4:
            (length,) = _LENGTH.unpack(self._partial)
            self._partial.clear()
            if 0 < length <= MAX_FRAME_SIZE:
                self._length = self._missing = length
            else:
                self._broken = True
                frames.append(InvalidLength(length))
        return len(piece)

    def _take_body(self, data: memoryview, frames: list[bytes | Oversized | InvalidLength]) -> int:
        piece = data[: self._missing]
        # The limit may be raised while a frame arrives, so it is skipped only once past it.
        if not self._skipping:
            self._partial += piece
            if len(self._partial) > self.limit:
                self._skipping = True
                del self._partial[HEAD_SIZE:]
        self._missing -= len(piece)
        if not self._missing:
            body = bytes(self._partial)
            frames.append(Oversized(body) if self._skipping else body)
            self._skipping = False
            self._partial.clear()
            self._length = 0
        return len(piece)
