"""The queue of everything that one end has yet to send. Its driver takes it as one send."""

from __future__ import annotations

from collections.abc import Callable, Sized
from typing import Any, Final, Protocol

from alkcall.wire import codec, events
from alkcall.wire.errors import CallError, too_large
from alkcall.wire.framing import length_prefix
from alkcall.wire.lanes import LARGE_FRAME, Lanes
from alkcall.wire.limits import MAX_FRAME_SIZE
from alkcall.wire.runs import ItemBatch
from alkcall.wire.values import Packed, pack
from alkcall.wire.waiters import Waiters

# The queued bytes at which producers wait. Streams wait sooner, so that calls can pass them.
STREAM_LEVEL: Final = 512 * 1024
CALL_LEVEL: Final = 4 * 1024 * 1024
_TURNS_PER_SEND: Final = 32
_BURST: Final = 3 * 16  # Counted in parts; a frame has three
# A frame with a longer id never enters a lane, so its size still counts as `forced`.
_LONGEST_ID: Final = 1024
_REPLY_SIZE: Final = 200  # The rough size of a refusal, without its id


class Writer(Protocol):
    """The driver's sending side.

    It sends what `Outbox.take` returns and then calls `sent`. It calls `rest` before it sleeps.
    """

    def wake_writer(self) -> None:
        """Send soon, so that whatever else is queued meanwhile goes too."""

    def send_now(self) -> None:
        """Send as much as goes without waiting. No other send is under way."""


class Outbox:
    """Holds the frames that one end has queued, until its driver sends them.

    Queueing never waits, and a frame is queued either whole or not at all. Code that can produce
    without end must wait for room itself; aborts, errors and credit need not. The levels count only
    small frames, so nothing waits for another call's large one.
    """

    def __init__(self, writer: Writer, clock: Callable[[], float]) -> None:
        self.parts: list[Any] = []
        self.size = 0  # Bytes of small frames, queued or in the send that is under way
        self.lanes = Lanes(clock)
        # The part of `size` that the other end forced on this one: errors and acknowledgements
        self.forced = 0
        self.sends = 0
        self.sending = False
        self.closed = False
        self.use_cbor = self.use_arrays = False
        self.frame_size = MAX_FRAME_SIZE  # The most that the other end accepts
        self.largest_small = LARGE_FRAME
        self.largest_in_run = 0  # Stays 0 unless the other end reads runs; see `runs.py`
        self.run = ItemBatch()
        # The call whose item was queued last, while its next may join that one in a run
        self.last_streamed: object = None
        self.writer_rests = True
        self.work_in_hand: Sized = ()  # What the driver will run before it next sends
        # Streams that wait for room. A few are woken, in order, after each send.
        self.turns = Waiters()
        self.progress = Waiters()  # Everyone else who waits for room
        self._writer = writer
        self._in_send = (0, 0)  # How much of `size` and of `forced` the current send holds

    def post(self, type_: str, id_: str, payload: dict[str, Any]) -> None:
        """Queue an event that may overtake the other frames of its call."""
        self._queue(codec.encode(type_, id_, payload))

    def acknowledge_pieces(self, count: int) -> None:
        self.forced += _REPLY_SIZE
        self.post(events.RECEIVED, "", {"bytes": count})

    def post_with(
        self,
        type_: str,
        id_: str,
        payload: dict[str, Any],
        key: str,
        value: Packed,
        operation: str | None = None,
    ) -> int:
        """Queue an event that carries a value, and return its size. Raises `too_large`."""
        body = codec.encode_with(type_, id_, payload, key, value, self.use_cbor, self.use_arrays)
        return self.queue_in_order(id_, body, operation=operation)

    def post_call(
        self, type_: str, id_: str, body: bytes, alone: bool, operation: str | None = None
    ) -> None:
        """Queue a request or an answer, and send it at once where waiting would gain nothing.

        A call that is `alone` has no others to be sent with. A long burst goes out in parts, so
        that the other end works on one while this end makes the next. Raises `too_large`.
        """
        if len(body) > self.largest_small or self.lanes.backlogs or self.closed:
            self.queue_in_order(id_, body, kind=type_, operation=operation)
            return
        self.parts += (length_prefix(len(body)), body, b"")
        self.size += len(body) + 4
        if (alone or len(self.parts) >= _BURST) and not self.sending and self.size <= STREAM_LEVEL:
            self._writer.send_now()
        if self.writer_rests and (self.parts or self.turns):
            self.wake_writer()

    def post_error(self, id_: str, error: CallError) -> None:
        payload = error.to_payload()
        if error.attempts > 1:
            payload["attempts"] = error.attempts
        self.forced += len(id_) + _REPLY_SIZE
        try:
            if error.details is None:
                self.queue_in_order(id_, codec.encode(events.ERROR, id_, payload))
            else:
                self.post_with(events.ERROR, id_, payload, "details", pack(error.details))
        except CallError as instead:
            self._queue_behind_backlog(id_, codec.encode(events.ERROR, id_, instead.to_payload()))

    def queue_in_order(
        self,
        id_: str,
        body: bytes,
        rest: bytes = b"",
        *,
        kind: str | None = None,
        operation: str | None = None,
    ) -> int:
        """Queue a frame behind its call's earlier ones, and return its size. Raises `too_large`."""
        size, self.last_streamed = len(body) + len(rest), None
        if size > self.frame_size:
            raise too_large(f"a frame of {size} bytes", "frame_size", self.frame_size)
        if size > LARGE_FRAME and len(id_) <= _LONGEST_ID and not self.closed:
            self.lanes.add(id_, body, rest, kind, operation)
            self.wake_writer()
        else:
            self._queue_behind_backlog(id_, body, rest)
        return size

    def begin_run(self, id_: str) -> int:
        """Start a `call.items` frame, and return the size of its body so far."""
        if self.run:
            self.run.end(self.parts)
        size = self.run.begin(self.parts, codec.run_prefix(id_))
        self.size += size + 4
        return size

    def _queue_behind_backlog(self, id_: str, body: bytes, rest: bytes = b"") -> None:
        if id_ in self.lanes.backlogs:
            self.lanes.add(id_, body, rest, None, None)
        else:
            self._queue(body, rest)

    def _queue(self, body: bytes, rest: bytes = b"") -> None:
        if not self.closed:
            size = len(body) + len(rest)
            self.parts += (length_prefix(size), body, rest)
            self.size += size + 4
            self.wake_writer()

    def drop(self, id_: str) -> None:
        """Drop what is left of the large frames of a call that has ended."""
        if id_ in self.lanes.backlogs:
            if (notice := self.lanes.drop(id_)) is not None:
                self._queue(notice)
            self.progress.wake()

    def wake_writer(self) -> None:
        if self.writer_rests:
            self.writer_rests = False
            self._writer.wake_writer()

    @property
    def is_flushed(self) -> bool:
        return not (self.parts or self.sending or self.lanes.backlogs) or self.closed

    # The driver's side

    def take(self) -> bytes:
        """Return the bytes to send next, which may be none. `sent` must follow."""
        parts, self.parts, self.last_streamed = self.parts, [], None
        if self.run:
            self.run.end(parts)
        self._in_send = self.size, self.forced
        if self.lanes.ready:
            self.lanes.take(parts)
        if parts:
            self.sends += 1
            self.sending = True
        return b"".join(parts)

    def sent(self) -> None:
        """Note that everything from the last `take` has gone, even if that was nothing."""
        if not self.closed:
            self.sending = False
            self.size -= self._in_send[0]
            self.forced -= self._in_send[1]
            self._in_send = (0, 0)
            if self.progress:
                self.progress.wake()
            if self.turns and self.size < STREAM_LEVEL:
                self.turns.wake_first(_TURNS_PER_SEND)

    def rest(self) -> bool:
        """Return whether the writer may sleep. If not, it lets others run and then sends again."""
        self.writer_rests = not (self.parts or self.turns or self.lanes.ready)
        return self.writer_rests

    def close(self) -> None:
        self.closed = True
        self.parts, self.last_streamed = [], None
        self.run.clear()
        self.size = self.forced = 0
        self.lanes.clear()
        self.turns.wake()
        self.progress.wake()
