"""Length-prefixed frames on a byte stream."""

from __future__ import annotations

import struct
from typing import Any, Final, TypeAlias

import attrs

from alkcall.wire.limits import MAX_FRAME_SIZE

_LENGTH: Final = struct.Struct(">I")
length_prefix: Final = _LENGTH.pack

# Enough of an oversized frame to find its type and id in.
HEAD_SIZE: Final = 512
_LARGE_PIECE: Final = 16 * 1024


def starts_a_frame(first_byte: int) -> bool:
    """Whether a stream with this first byte holds frames, and not HTTP or TLS.

    No valid length begins with a higher byte, so the three can share a port.
    """
    return first_byte <= MAX_FRAME_SIZE >> 24


@attrs.frozen
class Oversized:
    """A frame that the protocol allows and this reader's limit does not. It was skipped."""

    head: bytes


@attrs.frozen
class InvalidLength:
    """A length that no frame may have. The stream is out of step, so nothing more is read."""

    length: int


Frame: TypeAlias = bytes | Oversized | InvalidLength


class FrameReader:
    """Turns chunks into whole frames, the same ones however the stream was cut.

    It holds at most one unfinished frame, and only as much of that as has really arrived.
    """

    def __init__(self, limit: int = MAX_FRAME_SIZE) -> None:
        self.limit = limit
        self.buffered = 0
        # Parts of a length prefix while `_missing` is 0, and otherwise parts of a body
        self._pieces: list[Any] = []
        self._missing = 0
        self._skipping = self._broken = False

    @property
    def between_frames(self) -> bool:
        return not (self.buffered or self._missing)

    def feed(self, data: bytes) -> list[Frame]:
        end = len(data)
        if (
            not (self.buffered or self._missing or self._broken)
            and 0 < end - 4 <= self.limit
            and _LENGTH.unpack_from(data)[0] == end - 4
        ):
            return [data[4:]]
        frames: list[Frame] = []
        position = 0
        limit, length_at, append = self.limit, _LENGTH.unpack_from, frames.append
        while position < end and not self._broken:
            if not self.buffered and not self._missing:
                while end - position > 4:
                    (length,) = length_at(data, position)
                    stop = position + 4 + length
                    if stop > end or not 0 < length <= limit:
                        break
                    append(data[position + 4 : stop])
                    position = stop
                if position == end:
                    break
            take = self._take_body if self._missing else self._take_length
            position += take(memoryview(data)[position:], frames)
        return frames

    def _take_length(self, data: memoryview, frames: list[Frame]) -> int:
        piece = data[: 4 - self.buffered]
        self._keep(piece)
        if self.buffered == 4:
            (length,) = _LENGTH.unpack(self._joined())
            if 0 < length <= MAX_FRAME_SIZE:
                self._missing = length
            else:
                self._broken = True
                frames.append(InvalidLength(length))
        return len(piece)

    def _take_body(self, data: memoryview, frames: list[Frame]) -> int:
        piece = data[: self._missing]
        # The limit may be raised while a frame arrives, so it is skipped only once past it.
        if not self._skipping:
            self._keep(piece)
            if self.buffered > self.limit:
                self._skipping = True
                self._keep(memoryview(self._joined()[:HEAD_SIZE]))
        self._missing -= len(piece)
        if not self._missing:
            frames.append(Oversized(self._joined()) if self._skipping else self._joined())
            self._skipping = False
        return len(piece)

    def _keep(self, piece: memoryview) -> None:
        """Store a piece.

        Small ones are joined, and a large one is copied only with its whole frame.
        """
        self.buffered += len(piece)
        if len(piece) >= _LARGE_PIECE:
            self._pieces.append(piece)
        elif self._pieces and isinstance(self._pieces[-1], bytearray):
            self._pieces[-1] += piece
        else:
            self._pieces.append(bytearray(piece))

    def _joined(self) -> bytes:
        whole, self._pieces, self.buffered = b"".join(self._pieces), [], 0
        return whole
