"""Large frames on their way in, put together from their pieces."""

from __future__ import annotations

from typing import Final

from alkcall.wire.events import Piece
from alkcall.wire.framing import Frame, FrameReader

# An honest sender has one frame under way in each lane: at most three times the largest in all.
_FRAMES_AT_ONCE: Final = 4


class Reassembly:
    """Puts large frames together from their pieces. Each lane is a separate stream of frames."""

    def __init__(self) -> None:
        self.lanes: dict[int, FrameReader] = {}  # Only lanes with an unfinished frame
        self.unacknowledged = 0

    @property
    def buffered(self) -> int:
        return sum(lane.buffered for lane in self.lanes.values())

    def add(self, piece: Piece, frame_size: int) -> list[Frame] | None:
        """Return the frames that a piece completes, or None if too many are unfinished."""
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
