"""The calls that the other end has made, from their requests to the end of their handlers."""

from __future__ import annotations

import math
from typing import Any, Final

from msgspec import Raw

from alkcall.wire import cbor, codec, errors, events
from alkcall.wire.buffer import ItemBuffer
from alkcall.wire.credit import NOTICE_ALLOWANCE, SIGNAL_WINDOW, ReceiveWindow
from alkcall.wire.errors import INTERNAL, OVERLOADED, SLOW_CONSUMER, CallError
from alkcall.wire.events import Notice, Request, Signal
from alkcall.wire.framing import length_prefix
from alkcall.wire.lanes import LARGE_FRAME
from alkcall.wire.limits import KIB, Limits
from alkcall.wire.outbox import CALL_LEVEL, STREAM_LEVEL, Outbox
from alkcall.wire.runs import ITEM_CHARGE, MOST_ITEMS
from alkcall.wire.values import Binary, Packed, unpack
from alkcall.wire.waiters import Waiters

# Each call may hold this much, whatever the others do. `calls_in_flight` bounds the sum.
_OWN_SHARE: Final = 4 * KIB


def _is_chunk(value: Packed) -> bool:
    return isinstance(value, Binary) and type(value.plain) is bytes and len(value.plain) >= 256


class ServedCall:
    """One call that the other end has made, with the credit and the signals that belong to it.

    It is `closed` from the moment that its ending is queued, or its caller has left.

    A driver subclasses it to run the handler, and calls `release` when that has unwound.
    """

    __slots__ = (
        "_balance", "_calls", "_chunk_prefix", "_credited", "_inbox", "_outbox", "_prefix",
        "_signal_window", "_size", "closed", "id", "request",
    )  # fmt: skip

    def __init__(self, calls: ServedCalls, id_: str, request: Request[Any], size: int) -> None:
        self.id = id_
        self.request = request
        self.closed = False
        self._calls = calls
        self._outbox = calls.outbox
        self._size = size
        # A caller that gives no window is paced by the socket.
        self._balance: float = request.window or math.inf
        self._prefix = self._chunk_prefix = b""
        # Most calls never need these.
        self._credited: Waiters | None = None
        self._inbox: ItemBuffer | None = None

    def stop(self) -> None:
        """Stop the handler, because the call has been ended from outside."""

    def must_wait_to_start(self) -> bool:
        """Whether the handler must wait, because the caller is not reading earlier answers.

        Ask again at each `outbox.progress`.
        """
        outbox = self._outbox
        if outbox.lanes.size > self._calls.limits.buffered_bytes // 2:
            # Any other operation may have a small answer, which would pass the large ones.
            operation = self.request.operation
            if any(backlog.operation == operation for backlog in outbox.lanes.backlogs.values()):
                return not self.closed
        return outbox.size >= CALL_LEVEL and not self.closed

    def answer(self, output: Packed) -> None:
        """Send the call's one answer. Raises `CallError` if it cannot be sent."""
        if not self.closed:
            calls, outbox, id_ = self._calls, self._outbox, self.id
            body = codec.encode_with(
                events.RESPONDED, id_, {}, "output", output, outbox.use_cbor, outbox.use_arrays
            )
            if len(body) > _OWN_SHARE:
                calls.check_unread_answers(len(body))
            alone = len(calls.unanswered) == 1
            outbox.post_call(events.RESPONDED, id_, body, alone, self.request.operation)
            self._close()

    def complete(self) -> None:
        if not self.closed:
            self._outbox.queue_in_order(self.id, codec.encode(events.COMPLETED, self.id, {}))
            self._close()

    def fail(self, error: CallError) -> None:
        if not self.closed:
            self._close()
            self._outbox.post_error(self.id, error)

    def end(self, error: CallError | None) -> None:
        """Close the call and stop its handler, without waiting for it. None sends no error."""
        if not self.closed:
            if error is None:
                self._close()
            else:
                self.fail(error)
            self.stop()

    def release(self) -> None:
        if not self.closed:
            self._close()
        calls = self._calls
        calls.running -= 1
        calls.held_bytes -= self._size
        if calls.exempt:
            calls.exempt.discard(self)

    def _close(self) -> None:
        if self.closed:  # Sending its answer may have broken the link.
            return
        self.closed = True
        del self._calls.open[self.id]
        self._calls.unanswered.discard(self)
        if self._credited is not None:
            self._credited.wake()
        if self._inbox is not None:
            self._inbox.discard(errors.aborted())

    # Items and notices

    def put(self, value: Packed, cursor: str | None) -> bool:
        """Queue an item. True asks the producer to wait for `obstacle`. Raises `too_large`."""
        if self.closed:
            return True
        if type(value) is not Raw or cursor is not None:
            return self._encode(value, cursor)
        # The common items need no encoder: the outbox joins the parts of their frames.
        outbox, size = self._outbox, len(value)
        if outbox.last_streamed is self and size <= outbox.largest_in_run:
            if not 0 < len(outbox.run) < MOST_ITEMS:
                self._balance -= outbox.begin_run(self.id)
            outbox.run.append(value)
            outbox.size += size + 1
            self._balance -= size + 1 + ITEM_CHARGE
        else:
            if not (prefix := self._prefix):
                prefix = self._prefix = codec.response_prefix(self.id)
            size += len(prefix) + 2
            if size > outbox.largest_small or self.id in outbox.lanes.backlogs:
                return self._encode(value, None)
            if outbox.run:
                outbox.run.end(outbox.parts)
            outbox.last_streamed = self
            outbox.parts += (length_prefix(size), prefix, value, codec.RESPONSE_SUFFIX)
            outbox.size += size + 4
            if outbox.writer_rests:
                outbox.wake_writer()
            self._balance -= size
        return self._balance <= 0 or outbox.size >= STREAM_LEVEL

    def _encode(self, value: Packed, cursor: str | None) -> bool:
        outbox, operation = self._outbox, self.request.operation
        if cursor is None and outbox.use_cbor and _is_chunk(value):
            data = unpack(value)
            self._chunk_prefix = self._chunk_prefix or codec.chunk_prefix(self.id)
            head = self._chunk_prefix + cbor.bytes_head(len(data))
            size = outbox.queue_in_order(self.id, head, data, operation=operation)
        else:
            payload = {} if cursor is None else {"cursor": cursor}
            size = outbox.post_with(events.RESPONDED, self.id, payload, "output", value, operation)
        self._balance -= size
        return self.obstacle() is not None

    def put_notice(self, notice: Notice) -> bool:
        if not self.closed:
            body = codec.encode(events.NOTICE, self.id, notice)
            if len(body) <= self._outbox.frame_size:
                self._balance -= self._outbox.queue_in_order(self.id, body)
        return self.closed or self.obstacle() is not None

    def is_overdrawn(self) -> bool:
        outbox = self._outbox
        backlog = outbox.lanes.backlogs.get(self.id)
        return (
            self._balance <= -NOTICE_ALLOWANCE
            or outbox.size >= 2 * CALL_LEVEL
            or (backlog is not None and backlog.size - sum(map(len, backlog.unsent)) >= CALL_LEVEL)
        )

    def obstacle(self) -> Waiters | None:
        """Return what the next item must wait for, if anything.

        A producer that has waited for the outbox's `turns` sends its item without asking again.
        """
        if self.closed:
            return None
        if self._balance <= 0:
            if self._credited is None:
                self._credited = Waiters()
            return self._credited
        outbox = self._outbox
        backlog = outbox.lanes.backlogs.get(self.id)
        if backlog is not None and backlog.size >= STREAM_LEVEL:
            return backlog.waiters
        return outbox.turns if outbox.size >= STREAM_LEVEL else None

    def credit(self, count: int) -> None:
        self._balance += count
        if self._credited is not None:
            self._credited.wake()

    # Signals

    @property
    def inbox(self) -> ItemBuffer:
        """The buffer of the caller's signals, which is made on first use."""
        if self._inbox is None:
            self._inbox = ItemBuffer(SIGNAL_WINDOW // 4, self._signals_consumed)
            self._signal_window = ReceiveWindow(SIGNAL_WINDOW, 0.0)
            if self.closed:
                self._inbox.discard(errors.aborted())
            elif self.request.expect is None:  # A base caller sends none, nor their end mark.
                self._inbox.end(None)
        return self._inbox

    def signal(self, signal: Signal[Any], size: int) -> None:
        if self.request.expect == "once":
            return
        inbox, calls = self.inbox, self._calls
        most = calls.limits.buffered_bytes
        if signal.end or inbox.ended:
            inbox.end(None)
        elif self._signal_window.balance <= 0:
            self.end(CallError(INTERNAL, "the caller sent signals past its credit"))
        elif calls.held_bytes > most and inbox.size + size > _OWN_SHARE:
            message = f"overloaded: the limit buffered_bytes is {most}"
            self.end(errors.internal(OVERLOADED, message, limit="buffered_bytes"))
        else:
            self._signal_window.balance -= size
            calls.held_bytes += size
            inbox.add(signal.value, size)

    def _signals_consumed(self, size: int) -> None:
        self._calls.held_bytes -= size
        grant = self._signal_window.consumed(size, 0.0, 0.0, SIGNAL_WINDOW)
        if grant and not self.closed:
            self._outbox.post(events.CREDIT, self.id, {"bytes": grant, "signals": True})


class ServedCalls:
    """All the calls that one link is serving, and the totals that the limits apply to."""

    def __init__(self, outbox: Outbox, limits: Limits) -> None:
        self.outbox = outbox
        self.unanswered: set[ServedCall] = set()  # The queries and mutations that are open
        self.limits = limits
        self.open: dict[str, ServedCall] = {}
        self.running = 0  # Includes closed calls whose handlers are still unwinding
        self.exempt: set[ServedCall] = set()  # Calls that `calls_in_flight` does not count
        self.held_bytes = 0  # Bytes of inputs and of unread signals

    def check_room(self, size: int) -> None:
        """Raises `overloaded` if a request of this size cannot be served now."""
        limits = self.limits
        if self.running - len(self.exempt) >= limits.calls_in_flight:
            raise errors.overloaded("calls_in_flight", limits.calls_in_flight)
        is_too_much = size > _OWN_SHARE and self.held_bytes + size > limits.buffered_bytes
        # A lone input may be of any size. The small calls beside it do not change that.
        if is_too_much and self.held_bytes > self.running * _OWN_SHARE:
            raise errors.overloaded("buffered_bytes", limits.buffered_bytes)

    def add(self, call: ServedCall, size: int, *, streams: bool) -> None:
        self.open[call.id] = call
        self.running += 1
        self.held_bytes += size
        if not streams:
            self.unanswered.add(call)

    def check_unread_answers(self, size: int) -> None:
        """Raise `CallError` if too many answers are unread for one of this size to be queued.

        Small and large answers are counted apart, so that neither kind is refused for the other.
        """
        outbox, most = self.outbox, self.limits.buffered_bytes
        if size <= LARGE_FRAME:
            full = outbox.size > most + CALL_LEVEL
        elif full := outbox.lanes.size > most:
            sizes = [b.size for b in outbox.lanes.backlogs.values() if b.kind == events.RESPONDED]
            full = sum(sizes) - max(sizes, default=0) > most
        if full:
            message = "the call ran, but too many answers are unread (the limit buffered_bytes)"
            raise errors.internal(SLOW_CONSUMER, message, limit="buffered_bytes")

    def abort(self, id_: str) -> None:
        self.outbox.drop(id_)  # Its ending may be queued already, behind a large frame.
        if (call := self.open.get(id_)) is not None:
            call.end(None)
