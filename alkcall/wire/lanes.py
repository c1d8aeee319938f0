"""Large frames on their way out, sent so that everything else can pass them.

A call whose next frame is large has a *backlog*: that frame, and all that the call sends after
it. Backlogs queue in *lanes*, one for each power of two of size, and the lanes take turns. So a
frame waits only for others of about its own size, and none waits for ever. Toward an end that
reads pieces, a turn is one piece. Toward any other it is the whole frame.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from typing import Any, Final

from alkcall.wire import codec
from alkcall.wire.framing import length_prefix
from alkcall.wire.limits import KIB, MIB
from alkcall.wire.waiters import Waiters

LARGE_FRAME: Final = 128 * KIB  # A frame above this size goes through a lane.
_MOST_PER_SEND: Final = MIB
_LEAST_WINDOW: Final = 128 * KIB
_MOST_WINDOW: Final = 64 * MIB
_QUEUE_TIME: Final = 0.04


class PieceWindow:
    """Limits how many bytes of pieces may be unacknowledged.

    Kernels, proxies and routers on the way all take megabytes, and a small frame would wait behind
    those. So the window doubles only while pieces come back nearly as fast as they ever have, and
    halves while they do not.
    """

    def __init__(self, clock: Callable[[], float]) -> None:
        self.size = 2 * _LEAST_WINDOW
        self.in_flight = 0
        self._clock = clock
        self._fastest = math.inf
        self._total = 0
        # For each send, the running total of bytes and the time
        self._sends: deque[tuple[int, float]] = deque()

    def sent(self, count: int) -> None:
        self.in_flight += count
        self._total += count
        self._sends.append((self._total, self._clock()))

    def acknowledged(self, count: int) -> None:
        count = min(count, self.in_flight)
        if not count:
            return
        took, was_full = self._clock() - self._sends[0][1], 2 * self.in_flight >= self.size
        self.in_flight -= count
        while self._sends and self._sends[0][0] <= self._total - self.in_flight:
            self._sends.popleft()
        self._fastest = min(self._fastest, took)
        if took > self._fastest + max(_QUEUE_TIME, self._fastest):
            self.size = max(self.size - count // 2, _LEAST_WINDOW)
        elif was_full:
            self.size = min(self.size + count, _MOST_WINDOW)


class Backlog:
    """One call's large frame that is waiting to be sent, and the call's later frames."""

    __slots__ = ("begun", "frames", "id", "kind", "lane", "operation", "size", "unsent", "waiters")

    def __init__(self, id_: str, kind: str | None, operation: str | None) -> None:
        self.id = id_
        self.kind = kind  # The type of the first frame, while that is a request or an answer
        self.operation = operation  # Set if this end serves the call
        self.frames: deque[tuple[bytes, bytes]] = deque()  # The frames after the first
        self.unsent: deque[memoryview] = deque()  # What is left of the first frame
        self.size = 0
        self.lane = 0
        self.begun = False
        self.waiters = Waiters()  # Woken when the backlog shrinks

    def cut(self, most: float) -> tuple[list[memoryview], int]:
        """Take up to `most` bytes of the first frame. Returns the parts and their total size."""
        parts, count = [], 0
        while self.unsent and count < most:
            part = self.unsent.popleft()
            if count + len(part) > most:
                keep = int(most) - count
                self.unsent.appendleft(part[keep:])
                part = part[:keep]
            parts.append(part)
            count += len(part)
        self.begun = True
        return parts, count


class Lanes:
    """All the backlogs of one link, and the order in which they are sent."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self.backlogs: dict[str, Backlog] = {}
        self.size = 0
        self.window = PieceWindow(clock)
        self.largest_piece = 0  # Stays 0 until the other end says that it reads pieces
        # The lanes, and the backlogs in each, are kept in the order of their turns.
        self._lanes: dict[int, dict[Backlog, None]] = {}

    @property
    def ready(self) -> bool:
        return bool(self._lanes) and self.window.in_flight < self.window.size

    def add(
        self, id_: str, body: bytes, rest: bytes, kind: str | None, operation: str | None
    ) -> None:
        """Queue a large frame, or any frame of a call that already has a backlog."""
        backlog = self.backlogs.get(id_)
        if backlog is None:
            backlog = self.backlogs[id_] = Backlog(id_, kind, operation)
            self._enter(backlog, body, rest)
        else:
            backlog.frames.append((body, rest))
        size = 4 + len(body) + len(rest)
        backlog.size += size
        self.size += size

    def take(self, parts: list[Any]) -> None:
        """Append to `parts` what should go in the next send."""
        window, taken = self.window, 0
        room = min(window.size - window.in_flight, _MOST_PER_SEND)
        piece_size = min(window.size // 4, self.largest_piece) or math.inf
        while self._lanes and taken < room:
            number = next(iter(self._lanes))
            lane = self._lanes[number] = self._lanes.pop(number)
            backlog = next(iter(lane))
            data, count = backlog.cut(piece_size)
            if self.largest_piece:
                head = codec.piece_head(number, count)
                parts += (length_prefix(len(head) + count), head)
            parts += data
            taken += count
            self._shrink(backlog, count)
            if not backlog.unsent:
                self._leave(backlog)
                self._move_on(backlog, parts)
        if taken and self.largest_piece:
            window.sent(taken)

    def drop(self, id_: str) -> bytes | None:
        """Forget a call's backlog.

        If part of a frame has been sent, returns the event that tells the other end to drop it.
        """
        backlog = self.backlogs.pop(id_, None)
        if backlog is None:
            return None
        self._leave(backlog)
        self._shrink(backlog, backlog.size)
        return codec.piece_head(backlog.lane, 0) if backlog.begun else None

    def clear(self) -> None:
        backlogs, self.backlogs, self._lanes, self.size = self.backlogs, {}, {}, 0
        for backlog in backlogs.values():
            backlog.waiters.wake()

    def _enter(self, backlog: Backlog, body: bytes, rest: bytes) -> None:
        size = len(body) + len(rest)
        backlog.unsent += map(memoryview, filter(None, (length_prefix(size), body, rest)))
        backlog.lane, backlog.begun = (size // LARGE_FRAME).bit_length(), False
        self._lanes.setdefault(backlog.lane, {})[backlog] = None

    def _leave(self, backlog: Backlog) -> None:
        lane = self._lanes[backlog.lane]
        del lane[backlog]
        if not lane:
            del self._lanes[backlog.lane]

    def _move_on(self, backlog: Backlog, parts: list[Any]) -> None:
        """After a backlog's first frame has gone, send the small ones up to the next large one."""
        backlog.kind = None
        while backlog.frames:
            body, rest = backlog.frames.popleft()
            size = len(body) + len(rest)
            if size > LARGE_FRAME:
                return self._enter(backlog, body, rest)
            parts += (length_prefix(size), body, rest)
            self._shrink(backlog, size + 4)
        del self.backlogs[backlog.id]

    def _shrink(self, backlog: Backlog, count: int) -> None:
        backlog.size -= count
        self.size -= count
        backlog.waiters.wake()
