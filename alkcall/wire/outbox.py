"""All that one end has yet to send. Its driver takes what is queued as one send."""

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

# Streams wait at a lower level than calls do, so that those pass them.
STREAM_LEVEL: Final = 512 * 1024
CALL_LEVEL: Final = 4 * 1024 * 1024
_TURNS_PER_SEND: Final = 32
_BURST: Final = 3 * 16  # Parts, of which a frame has three
_LONGEST_ID: Final = 1024  # A frame that is large by its id stays among the forced ones.
_REPLY_SIZE: Final = 200  # About that of a refusal, without its id


class Writer(Protocol):
    """Sends what `Outbox.take` gives it, and then calls `sent`. Calls `rest` when it is done."""

    def wake_writer(self) -> None:
        """Send soon, so that whatever else is queued meanwhile goes too."""

    def send_now(self) -> None:
        """Send as much as goes without waiting. No other send is under way."""


class Outbox:
    """Queueing never waits and never fails, so a frame is either whole in here or not at all.

    Whoever may produce without end waits for room; aborts, errors and credit just go. The levels
    count only small frames, so nothing waits for another call's large one.
    """

    def __init__(self, writer: Writer, clock: Callable[[], float]) -> None:
        self.parts: list[Any] = []
        self.size = 0  # Of small frames: queued, or in the send that is under way
        self.lanes = Lanes(clock)
        # The part of `size` that the other end forced on this one: errors and acknowledgements
        self.forced = 0
        self.sends = 0
        self.sending = False
        self.closed = False
        self.use_cbor = self.use_arrays = False
        self.frame_size = MAX_FRAME_SIZE  # The most that the other end accepts
        self.largest_small = LARGE_FRAME
        self.largest_in_run = 0
        self.run = ItemBatch()
        # The call whose item was queued last, while its next may join that one in a run
        self.last_streamed: object = None
        self.writer_rests = True
        self.work_in_hand: Sized = ()  # What the driver will run before it next sends
        self.turns = Waiters()  # Streams, which are served in order, a few after each send
        self.progress = Waiters()  # Everyone else who waits for room
        self._writer = writer
        self._in_send = (0, 0)  # Of `size`, and of `forced`

    def post(self, type_: str, id_: str, payload: dict[str, Any]) -> None:
        """An event that need not keep its place among those of its call."""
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
        """A request or an answer, which does not always wait for the writer's turn.

        One that is `alone` has nothing to wait for. And a long burst goes out in parts, so that
        the other end can work on the first while this one makes the next. Raises `too_large`.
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
            self._place(id_, codec.encode(events.ERROR, id_, instead.to_payload()))

    def queue_in_order(
        self,
        id_: str,
        body: bytes,
        rest: bytes = b"",
        *,
        kind: str | None = None,
        operation: str | None = None,
    ) -> int:
        """A frame, after all the earlier ones of its call. Returns its size; raises `too_large`."""
        size, self.last_streamed = len(body) + len(rest), None
        if size > self.frame_size:
            raise too_large(f"a frame of {size} bytes", "frame_size", self.frame_size)
        if size > LARGE_FRAME and len(id_) <= _LONGEST_ID and not self.closed:
            self.lanes.add(id_, body, rest, kind, operation)
            self.wake_writer()
        else:
            self._place(id_, body, rest)
        return size

    def begin_run(self, id_: str) -> int:
        """Returns its size so far."""
        if self.run:
            self.run.end(self.parts)
        size = self.run.begin(self.parts, codec.run_prefix(id_))
        self.size += size + 4
        return size

    def _place(self, id_: str, body: bytes, rest: bytes = b"") -> None:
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
        """A call has ended, so nobody wants what is left of its large frames."""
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
        """What to send next, if anything."""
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
        """All that was last taken has gone, even if that was nothing."""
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
        """False if there is more to do, once others have had their turn."""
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
