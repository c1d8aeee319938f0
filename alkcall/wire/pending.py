"""The calls that this end has made and that have not ended."""

from __future__ import annotations

import itertools
import math
import os
from collections.abc import Callable
from typing import Any, Final

from alkcall.wire import codec, errors, events
from alkcall.wire.buffer import ItemBuffer
from alkcall.wire.credit import (
    FIRST_WINDOW,
    NOTICE_ALLOWANCE,
    SIGNAL_WINDOW,
    ReceiveWindow,
    first_window,
    largest_window,
)
from alkcall.wire.deadlines import Deadlines
from alkcall.wire.errors import INVALID_OPERATION_TYPE, SLOW_CONSUMER, CallError
from alkcall.wire.events import Notice, Payload, Response
from alkcall.wire.lanes import LARGE_FRAME
from alkcall.wire.limits import Limits
from alkcall.wire.outbox import CALL_LEVEL, Outbox
from alkcall.wire.values import Packed
from alkcall.wire.waiters import Waiters

_LONGEST_TIMEOUT: Final = 2**53 // 1000


def _not_a_single_answer() -> CallError:
    return CallError(INVALID_OPERATION_TYPE, "the operation is a subscription: subscribe to it")


def _too_slow(limit: str) -> CallError:
    message = f"the stream's reader is too slow (the limit {limit})"
    return errors.internal(SLOW_CONSUMER, message, limit=limit)


class CallEntry:
    """A query or mutation, waiting for its one answer."""

    __slots__ = ("_map", "done", "error", "id", "output", "waiters")

    def __init__(self, map_: PendingRequestMap, id_: str) -> None:
        self._map = map_
        self.id = id_
        self.done = False
        self.waiters = Waiters()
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
        self.error, self.done = error, True
        self.waiters.wake()

    def expire(self) -> None:
        self._map.abort(self.id, errors.timed_out())


class SubscribeEntry:
    """A subscription that this end has made.

    Its buffer stays readable after the call has ended, until the reader leaves.
    """

    __slots__ = (
        "_asked_at", "_floor", "_map", "_pushed", "buffer", "id", "signal_balance",
        "signal_waiters", "unread_since", "window",
    )  # fmt: skip

    def __init__(self, map_: PendingRequestMap, id_: str, notices: bool) -> None:
        self._map = map_
        self.id = id_
        # The balance at which a sender has broken the rules. Notices may overdraw it.
        self._floor = -2 * NOTICE_ALLOWANCE if notices else 0
        self.signal_balance = SIGNAL_WINDOW
        self.signal_waiters = Waiters()
        self._pushed = 0  # Bytes that went through the tap, and are not yet counted as consumed
        self.unread_since = 0  # A sequence number: the lower, the longer the buffer has gone unread
        self._asked_at: float | None = map_.clock()
        self.window = ReceiveWindow(first_window(map_.limits, map_.promised), self._asked_at)
        self.buffer = ItemBuffer(self.window.size // 4, self._consumed)

    def notice(self, notice: Notice, size: int) -> None:
        if self._floor:
            SubscribeEntry.respond(self, notice, size)

    def respond(self, response: Response[Any] | Notice, size: int) -> int:
        """Accept one item or notice.

        Returns how many more bytes of items may follow through `extend`, with no further check.
        """
        window, map_ = self.window, self._map
        if window.balance <= self._floor and map_.peer_takes_credit:
            message = "the other end sent past its credit"
            map_.abort(self.id, errors.internal(SLOW_CONSUMER, message))
            return 0
        if self._asked_at is not None:
            map_.round_trip = min(map_.round_trip, map_.clock() - self._asked_at)
            self._asked_at = None
        window.balance -= size
        tap = self.buffer.tap
        if tap is not None and type(response) is Response and tap.push(response):
            self._pushed += size
            if self._pushed >= self.buffer.batch_size // 2:
                size, self._pushed = self._pushed, 0
                map_.buffered += size
                self._consumed(size)
        elif not self._keep(response, size):
            return 0
        if not map_.peer_takes_credit:
            is_overfull = window.balance <= 0 and self.buffer.size >= map_.base_buffer
            if is_overfull and self not in map_.overfull:
                map_.overfull[self] = _Stall(self, map_)
            return min(FIRST_WINDOW, self.buffer.batch_size)
        most = self.buffer.batch_size
        return window.balance if window.balance < most else most

    def respond_with_run(self, responses: list[Response[Any]], size: int) -> None:
        self.buffer.tap = None
        self.respond(responses[0], size)
        if not self.buffer.ended:
            self.buffer.extend(responses[1:], 0)

    def _keep(self, item: Response[Any] | Notice, size: int) -> bool:
        buffer, map_ = self.buffer, self._map
        if map_.buffered > map_.limits.buffered_bytes and buffer.size + size > 2 * self.window.size:
            map_.make_room()
            if buffer.ended:
                return False
        if not buffer.size:
            self.unread_since = next(map_.order)
        map_.buffered += size
        buffer.add(item, size)
        return True

    def extend(self, responses: list[Response[Any]], size: int) -> None:
        self.window.balance -= size
        self._map.buffered += size
        self.buffer.extend(responses, size)

    def _consumed(self, size: int) -> None:
        window, map_ = self.window, self._map
        map_.buffered -= size
        self.unread_since = next(map_.order)
        if self in map_.overfull:
            map_.overfull[self].renew()
        if self.buffer.ended or not map_.peer_takes_credit:
            return
        before = window.size
        largest = largest_window(map_.limits, others=map_.promised - before)
        round_trip = 0.0 if map_.round_trip == math.inf else map_.round_trip
        grant = window.consumed(size, map_.clock(), round_trip, largest)
        map_.promised += window.size - before
        self.buffer.batch_size = window.size // 4
        if grant:
            map_.outbox.post(events.CREDIT, self.id, {"bytes": grant})

    def complete(self) -> None:
        self._map.end(self.id, None)

    def ended(self, error: CallError | None) -> None:
        self._map.promised -= self.window.size
        if self in self._map.overfull:
            self._map.overfull[self].finish()
        self.buffer.end(error)
        self.signal_waiters.wake()

    def signal(self, value: Packed | None) -> None:
        """Send a signal, or the end mark for None.

        A value needs a positive `signal_balance`. Raises `too_large`.
        """
        outbox = self._map.outbox
        if value is None:
            outbox.queue_in_order(self.id, codec.encode(events.SIGNAL, self.id, {"end": True}))
        else:
            self.signal_balance -= outbox.post_with(events.SIGNAL, self.id, {}, "value", value)

    def credit_signals(self, count: int) -> None:
        self.signal_balance += count
        self.signal_waiters.wake()

    def discard(self, error: CallError) -> None:
        """Abort the subscription if it is still running, and drop its unread items."""
        self._map.abort(self.id, error)
        self._map.readers.pop(self, None)
        self.buffer.discard(error)


class NoticedCallEntry(SubscribeEntry):
    """A query or mutation with notices. They are buffered as items are, and its answer is last."""

    __slots__ = ()

    def respond(self, response: Response[Any] | Notice, size: int) -> int:
        if self._keep(response, size):
            self._map.end(self.id, None)
        return 0

    def complete(self) -> None:
        self._map.end(self.id, _not_a_single_answer())

    def ended(self, error: CallError | None) -> None:
        self._map.deadlines.discard(self)
        super().ended(error)

    def expire(self) -> None:
        self._map.abort(self.id, errors.timed_out())


class _Stall:
    """The timer of a stream whose buffer is full, and whose sender takes no credit.

    Such a sender can be held back only by not reading the link, which stops every other call too.
    So the stream is aborted if its reader takes nothing for `read_stall`.
    """

    def __init__(self, entry: SubscribeEntry, map_: PendingRequestMap) -> None:
        self._entry = entry
        self._map = map_
        map_.timers.add(self, map_.clock() + map_.limits.read_stall)

    def renew(self) -> None:
        map_ = self._map
        if self._entry.buffer.size < map_.base_buffer:
            self.finish()
        else:
            map_.timers.add(self, map_.clock() + map_.limits.read_stall)

    def finish(self) -> None:
        del self._map.overfull[self._entry]
        self._map.timers.discard(self)
        self._map.outbox.progress.wake()

    def expire(self) -> None:
        self._map.abort(self._entry.id, _too_slow("read_stall"))


class PendingRequestMap:
    """The calls that this end has made and that are still open, by id.

    An entry leaves the map exactly once, through `end`. Events for any other id are ignored.
    """

    def __init__(
        self,
        outbox: Outbox,
        deadlines: Deadlines,
        timers: Deadlines,
        limits: Limits,
        clock: Callable[[], float],
        token: str | None,
    ) -> None:
        self.outbox = outbox
        self.deadlines = deadlines
        self.timers = timers
        self.limits = limits
        self.clock = clock
        self.entries: dict[str, CallEntry | SubscribeEntry] = {}
        # Streams that still have a reader, including those that have ended
        self.readers: dict[SubscribeEntry, None] = {}
        self.peer_takes_credit = False
        # What each stream may buffer, if the peer takes no credit
        self.base_buffer = limits.window // 4
        self.round_trip = math.inf  # The shortest seen so far
        self.buffered = 0
        self.promised = 0  # The sum of all the streams' windows
        self.overfull: dict[SubscribeEntry, _Stall] = {}
        self.order = itertools.count(1)
        self._token = token
        # `call.aborted` does not say which end made the call, so our ids must not be theirs too.
        self._ids = map(f"{os.urandom(3).hex()}{{:x}}".format, itertools.count(1))

    def must_wait(self, size: int) -> bool:
        """Whether a request or a signal of this size should wait for the outbox's progress."""
        outbox = self.outbox
        return outbox.size >= CALL_LEVEL or (
            size > LARGE_FRAME and outbox.lanes.size > self.limits.buffered_bytes // 2
        )

    # The three kinds of request. Each raises `too_large` if its frame is too large to send.

    def call(self, payload: Payload, input: Packed, deadline: float) -> CallEntry:
        entry = CallEntry(self, next(self._ids))
        self._request_once(entry, payload, input, deadline)
        return entry

    def call_with_notices(
        self, payload: Payload, input: Packed, deadline: float
    ) -> NoticedCallEntry:
        entry = NoticedCallEntry(self, next(self._ids), notices=True)
        more = {"notices": True, "window": entry.window.size}
        self._request_once(entry, payload | more, input, deadline)
        return entry

    def subscribe(self, payload: Payload, input: Packed) -> SubscribeEntry:
        most = self.limits.buffered_bytes
        # Bytes past a stream's window are not counted here. `make_room` deals with those.
        held = (min(entry.buffer.held, entry.window.size) for entry in self.readers)
        if self.buffered > most and sum(held) > most:
            raise errors.overloaded("buffered_bytes", most)
        entry = SubscribeEntry(self, next(self._ids), payload.get("notices", False))
        self._request(entry, payload | {"expect": "stream", "window": entry.window.size}, input)
        return entry

    def _request_once(
        self, entry: CallEntry | NoticedCallEntry, payload: Payload, input: Packed, deadline: float
    ) -> None:
        left = deadline - self.clock()
        if left <= 0:
            raise errors.timed_out()
        payload["expect"] = "once"
        # Rounded up, so that the caller's own timer is the first to fire and abort the tree.
        payload["timeout_ms"] = math.ceil(left * 1000) if left < _LONGEST_TIMEOUT else 2**53
        self.deadlines.add(entry, deadline)
        self._request(entry, payload, input)

    def _request(self, entry: CallEntry | SubscribeEntry, payload: Payload, input: Packed) -> None:
        outbox, id_ = self.outbox, entry.id
        self.entries[id_] = entry
        if not isinstance(entry, CallEntry):
            self.promised += entry.window.size
            self.readers[entry] = None
        if self._token is not None:
            payload.setdefault("auth_token", self._token)
        try:
            body = codec.encode_with(
                events.REQUESTED, id_, payload, "input", input, outbox.use_cbor, outbox.use_arrays
            )
            alone = len(self.deadlines.due) == 1 and not outbox.work_in_hand
            outbox.post_call(events.REQUESTED, id_, body, alone)
        except BaseException:
            self.end(id_, errors.aborted())
            self.readers.pop(entry, None)  # type: ignore[arg-type]
            raise

    def end(self, id_: str, error: CallError | None) -> bool:
        entry = self.entries.pop(id_, None)
        if entry is None:
            return False
        if self.outbox.lanes.backlogs:
            self.outbox.drop(id_)
        entry.ended(error)
        return True

    def abort(self, id_: str, error: CallError) -> None:
        """End a call from this side, and tell its handler."""
        if self.end(id_, error):
            self.outbox.post(events.ABORTED, id_, {})

    def make_room(self) -> None:
        """Free memory by ending the streams that hold too much, starting with the longest unread.

        The windows fit in the limit together, and each may be overdrawn by an item. So a stream
        that holds no more than twice its own is never ended.
        """
        excess = sum(entry.buffer.held for entry in self.readers) - self.limits.buffered_bytes
        holders = [entry for entry in self.readers if entry.buffer.held > 2 * entry.window.size]
        for entry in sorted(holders, key=lambda entry: entry.unread_since):
            if excess <= 0:
                return
            excess -= entry.buffer.held
            entry.discard(_too_slow("buffered_bytes"))
