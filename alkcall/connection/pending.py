"""The calls that this end has made and that have not ended."""

from __future__ import annotations

import itertools
import math
import os
from collections.abc import Awaitable, Callable
from typing import Any

import trio

from alkcall.connection.deadlines import Deadlines
from alkcall.connection.outbox import CALL_LEVEL, Outbox
from alkcall.flow.buffer import ItemBuffer
from alkcall.wire import events
from alkcall.wire.credit import (
    FIRST_WINDOW,
    NOTICE_ALLOWANCE,
    SIGNAL_WINDOW,
    ReceiveWindow,
    first_window,
    largest_window,
)
from alkcall.wire.errors import (
    INVALID_OPERATION_TYPE,
    SLOW_CONSUMER,
    CallError,
    aborted,
    internal,
    timed_out,
)
from alkcall.wire.events import Notice, Response
from alkcall.wire.limits import Limits
from alkcall.wire.values import Packed


def _not_a_single_answer() -> CallError:
    return CallError(INVALID_OPERATION_TYPE, "the operation is a subscription: subscribe to it")


class CallEntry:
    """A query or mutation, waiting for its one answer."""

    __slots__ = ("_map", "done", "error", "id", "output")

    def __init__(self, map_: PendingRequestMap, id_: str) -> None:
        self._map = map_
        self.id = id_
        self.done = trio.Event()
        self.output: Any = None
        self.error: CallError | None = None

    def respond(self, response: Response[Any], size: int) -> int:
        self.output = response.output
        self._map.end(self.id, None)
        return 0

    def complete(self) -> None:
        self._map.end(self.id, _not_a_single_answer())

    def ended(self, error: CallError | None) -> None:
        self._map.deadlines.discard(self)
        self.error = error
        self.done.set()

    def expire(self) -> None:
        self._map.abort(self.id, timed_out())


class SubscribeEntry:
    """A subscription. Its buffer outlasts the entry, until the reader has had all of it."""

    __slots__ = (
        "_asked_at",
        "_floor",
        "_map",
        "_signal_balance",
        "_signal_room",
        "buffer",
        "id",
        "window",
    )

    def __init__(self, map_: PendingRequestMap, id_: str, notices: bool) -> None:
        self._map = map_
        self.id = id_
        # The balance at which a sender has broken the rules. Notices may overdraw it.
        self._floor = -2 * NOTICE_ALLOWANCE if notices else 0
        self._signal_balance = SIGNAL_WINDOW
        self._signal_room: trio.Event | None = None
        self._asked_at: float | None = trio.current_time()
        self.window = ReceiveWindow(first_window(map_.limits, map_.promised), self._asked_at)
        map_.promised += self.window.size
        self.buffer = ItemBuffer(self.window.size // 4, self._consumed)

    def notice(self, notice: Notice, size: int) -> None:
        if self._floor:
            SubscribeEntry.respond(self, notice, size)

    def respond(self, response: Response[Any] | Notice, size: int) -> int:
        """Returns how many more bytes of items may follow by `extend`, with no further check."""
        window, map_ = self.window, self._map
        if window.balance <= 0 or map_.buffered > map_.limits.buffered_bytes:
            if not self._may_overflow(size):
                return 0
        elif self._asked_at is not None:
            map_.round_trip = min(map_.round_trip, trio.current_time() - self._asked_at)
            self._asked_at = None
        window.balance -= size
        map_.buffered += size
        self.buffer.add(response, size)
        if map_.buffered > map_.limits.buffered_bytes:
            return 0
        return min(
            window.balance if map_.peer_takes_credit else FIRST_WINDOW, self.buffer.batch_size
        )

    def extend(self, responses: list[Response[Any]], size: int) -> None:
        self.window.balance -= size
        self._map.buffered += size
        self.buffer.extend(responses, size)

    def _may_overflow(self, size: int) -> bool:
        """A stream that stays inside its window is never ended for what others hold."""
        map_, unread = self._map, self.buffer.size
        if map_.buffered > map_.limits.buffered_bytes and unread + size > 2 * self.window.size:
            self.end_as_slow("buffered_bytes")
        elif not map_.peer_takes_credit:
            if unread >= map_.base_buffer:
                map_.overfull.add(self)
        elif self.window.balance <= self._floor:
            map_.abort(self.id, internal(SLOW_CONSUMER, "the other end sent past its credit"))
        return not self.buffer.ended

    def end_as_slow(self, limit: str) -> None:
        message = f"the stream's reader is too slow (the limit {limit})"
        self._map.abort(self.id, internal(SLOW_CONSUMER, message, limit=limit))

    def _consumed(self, size: int) -> None:
        window, map_ = self.window, self._map
        map_.buffered -= size
        if map_.overfull:
            map_.progress.unpark_all()
        if self.buffer.ended or not map_.peer_takes_credit:
            return
        before = window.size
        largest = largest_window(map_.limits, others=map_.promised - before)
        round_trip = 0.0 if map_.round_trip == math.inf else map_.round_trip
        grant = window.consumed(size, trio.current_time(), round_trip, largest)
        map_.promised += window.size - before
        self.buffer.batch_size = window.size // 4
        if grant:
            map_.outbox.post(events.CREDIT, self.id, {"bytes": grant})

    def complete(self) -> None:
        self._map.end(self.id, None)

    def ended(self, error: CallError | None) -> None:
        self._map.promised -= self.window.size
        self._map.overfull.discard(self)
        self._map.progress.unpark_all()
        self.buffer.end(error)
        self.credit_signals(0)

    async def send_signal(self, value: Packed | None) -> bool:
        await trio.lowlevel.checkpoint()
        map_ = self._map
        if not await map_.peer_takes_signals():
            return False
        await map_.outbox.wait_below(CALL_LEVEL)
        while value is not None and self._signal_balance <= 0 and not self.buffer.ended:
            self._signal_room = self._signal_room or trio.Event()
            await self._signal_room.wait()
        if self.buffer.ended:
            return False
        if value is None:
            map_.outbox.post(events.SIGNAL, self.id, {"end": True})
        else:
            self._signal_balance -= map_.outbox.post_with(
                events.SIGNAL, self.id, {}, "value", value
            )
        return True

    def credit_signals(self, count: int) -> None:
        self._signal_balance += count
        if self._signal_room is not None:
            self._signal_room.set()
            self._signal_room = None

    def leave(self) -> None:
        """The reader is done, wherever the stream has got to."""
        self._map.abort(self.id, aborted())
        self.buffer.discard(aborted())


class NoticedCallEntry(SubscribeEntry):
    """A query or mutation with notices. They are buffered as items are, and its answer is last."""

    __slots__ = ()

    def respond(self, response: Response[Any] | Notice, size: int) -> int:
        self._map.buffered += size
        self.buffer.add(response, size)
        self._map.end(self.id, None)
        return 0

    def complete(self) -> None:
        self._map.end(self.id, _not_a_single_answer())

    def ended(self, error: CallError | None) -> None:
        self._map.deadlines.discard(self)
        super().ended(error)

    def expire(self) -> None:
        self._map.abort(self.id, timed_out())


class PendingRequestMap:
    """An entry leaves the map exactly once, by `end`. Events for any other id are ignored."""

    def __init__(
        self,
        outbox: Outbox,
        deadlines: Deadlines,
        limits: Limits,
        peer_takes_signals: Callable[[], Awaitable[bool]],
    ) -> None:
        self.peer_takes_signals = peer_takes_signals
        self.outbox = outbox
        self.deadlines = deadlines
        self.limits = limits
        self.entries: dict[str, CallEntry | SubscribeEntry] = {}
        self.peer_takes_credit = False
        self.base_buffer = limits.window // 4  # For each stream of a peer that takes none
        self.round_trip = math.inf  # The least seen
        self.buffered = 0
        self.promised = 0  # All the windows together
        self.overfull: set[SubscribeEntry] = set()
        self.progress = trio.lowlevel.ParkingLot()
        # `call.aborted` does not say which end made the call, so our ids must not be theirs too.
        self._ids = map(f"{os.urandom(3).hex()}{{:x}}".format, itertools.count(1))

    def add_call(self, deadline: float) -> CallEntry:
        entry = CallEntry(self, next(self._ids))
        self.entries[entry.id] = entry
        self.deadlines.add(entry, deadline)
        return entry

    def add_noticed_call(self, deadline: float) -> NoticedCallEntry:
        entry = NoticedCallEntry(self, next(self._ids), notices=True)
        self.entries[entry.id] = entry
        self.deadlines.add(entry, deadline)
        return entry

    def add_subscription(self, notices: bool) -> SubscribeEntry:
        entry = SubscribeEntry(self, next(self._ids), notices)
        self.entries[entry.id] = entry
        return entry

    def end(self, id_: str, error: CallError | None) -> bool:
        entry = self.entries.pop(id_, None)
        if entry is not None:
            entry.ended(error)
        return entry is not None

    def abort(self, id_: str, error: CallError) -> None:
        """End a call from this side, and tell its handler."""
        if self.end(id_, error):
            self.outbox.post(events.ABORTED, id_, {})

    async def wait_for_readers(self) -> None:
        """Hold back a peer that takes no credit, by not reading, while its streams are read."""
        for entry in list(self.overfull):
            unread, give_up = entry.buffer.size, trio.current_time() + self.limits.read_stall
            while entry in self.overfull and entry.buffer.size >= self.base_buffer:
                if entry.buffer.size < unread:
                    unread, give_up = (
                        entry.buffer.size,
                        trio.current_time() + self.limits.read_stall,
                    )
                with trio.move_on_at(give_up) as stall:
                    await self.progress.park()
                if stall.cancelled_caught:
                    entry.end_as_slow("read_stall")
        self.overfull.clear()
