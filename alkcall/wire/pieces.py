"""Large frames on their way in, put together from their pieces."""

from __future__ import annotations

from typing import Final

from alkcall.wire.events import Piece
from alkcall.wire.framing import Frame, FrameReader

# One frame for each power of two of size comes to three times the largest, at most.
_FRAMES_AT_ONCE: Final = 4


class Reassembly:
    """Each lane is a stream of frames of its own."""

    def __init__(self) -> None:
        self.lanes: dict[int, FrameReader] = {}  # Those that are in the middle of a frame
        self.unacknowledged = 0

    @property
    def buffered(self) -> int:
        return sum(lane.buffered for lane in self.lanes.values())

    def add(self, piece: Piece, frame_size: int) -> list[Frame] | None:
        """The frames that it completes, or None if the sender has too much under way at once."""
        lane = self.lanes.pop(piece.lane, None) or FrameReader()
        if not piece.data:
            return []
        lane.limit = frame_size
        self.unacknowledged += len(piece.data)
        frames = lane.feed(piece.data)
        if not lane.between_frames:
            self.lanes[piece.lane] = lane
            if self.buffered > _FRAMES_AT_ONCE * frame_size:
                return None
        return [bytes(frame) if isinstance(frame, memoryview) else frame for frame in frames]
