"""One call that the other end has made, from its admission to the end of its handler."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import trio
from msgspec import Raw

from alkcall.connection.outbox import CALL_LEVEL, STREAM_LEVEL
from alkcall.dispatch.context import OperationContext
from alkcall.flow.signals import Signals
from alkcall.operation.access import Identity
from alkcall.wire import cbor, codec, events
from alkcall.wire.credit import NOTICE_ALLOWANCE, SIGNAL_WINDOW, ReceiveWindow
from alkcall.wire.errors import (
    INTERNAL,
    OVERLOADED,
    SLOW_CONSUMER,
    CallError,
    aborted,
    connection_closed,
    internal,
    timed_out,
)
from alkcall.wire.events import Notice, Request, Signal
from alkcall.wire.framing import length_prefix
from alkcall.wire.values import Binary, Packed, unpack

if TYPE_CHECKING:
    from alkcall.connection.dispatcher import Dispatcher


class ServedCall:
    """A query or mutation. It is `closed` from the moment that its caller has its ending."""

    __slots__ = (
        "_balance", "_dispatcher", "_outbox", "_request", "_scope", "_size", "closed", "ctx",
    )  # fmt: skip

    def __init__(
        self, dispatcher: Dispatcher, request: Request[Any], ctx: OperationContext, size: int
    ) -> None:
        self._dispatcher = dispatcher
        self._outbox = dispatcher.outbox
        self._request = request
        self._size = size
        self._scope: trio.CancelScope | None = None
        self._balance: float = request.window or math.inf  # A base caller is paced by the socket.
        self.ctx = ctx
        self.closed = False

    @property
    def operation(self) -> str:
        return self._request.operation

    async def run(self, scope: trio.CancelScope) -> None:
        dispatcher = self._dispatcher
        self._scope = scope
        try:
            if self._outbox.size >= CALL_LEVEL:
                await self._outbox.wait_below(CALL_LEVEL)
            if not self.closed:
                await self._serve()
        except CallError as error:
            if not self.closed:
                self._outbox.post_error(self.ctx.request_id, error)
        except trio.Cancelled:
            if not self.closed:  # The link is ending, or another handler left a scope open.
                self.end(connection_closed(", or the node cancelled the call"))
            raise
        finally:
            self._scope = None
            self._close()
            dispatcher.running -= 1
            dispatcher.held_bytes -= self._size
            dispatcher.gate.leave(self)

    async def _serve(self) -> None:
        request, ctx, outbox = self._request, self.ctx, self._outbox
        notices = self if request.notices else None
        output = await self._dispatcher.registry.spine.answer(
            request.operation, request.input, ctx, notices
        )
        if outbox.size >= CALL_LEVEL:
            self._hold(len(output))
            await outbox.wait_below(CALL_LEVEL)
        if not self.closed:
            alone = self._dispatcher.deadlines.has_one_call()
            outbox.post_call(events.RESPONDED, ctx.request_id, {}, "output", output, alone)

    def _hold(self, size: int) -> None:
        """Count an answer that waits for its caller to read the earlier ones."""
        dispatcher = self._dispatcher
        if dispatcher.held_bytes > dispatcher.gate.limits.buffered_bytes:
            message = "the call ran, but too many answers are unread (the limit buffered_bytes)"
            raise internal(SLOW_CONSUMER, message, limit="buffered_bytes")
        dispatcher.held_bytes += size
        self._size += size

    def _close(self) -> None:
        if not self.closed:
            self.closed = True
            del self._dispatcher.calls[self.ctx.request_id]
            self._dispatcher.deadlines.discard(self)

    def end(self, error: CallError | None) -> None:
        """Answer now, without waiting for the handler to unwind. None answers nothing."""
        if not self.closed:
            self._close()
            if error is not None:
                self._outbox.post_error(self.ctx.request_id, error)
            if self._scope is not None:
                self._scope.cancel()

    def expire(self) -> None:
        self.end(timed_out())

    def identify_again(self) -> Identity | None:
        return self._dispatcher.identify(self._request.auth_token)

    def credit(self, count: int) -> None:
        self._balance += count

    def put_notice(self, notice: Notice) -> bool:
        if not self.closed:
            body = codec.encode(events.NOTICE, self.ctx.request_id, notice)
            if len(body) <= self._outbox.frame_size:
                self._outbox.queue(body)
                self._balance -= len(body)
        return self.closed or self._balance <= 0 or self._outbox.size >= STREAM_LEVEL

    def is_overdrawn(self) -> bool:
        return self._balance <= -NOTICE_ALLOWANCE or self._outbox.size >= 2 * CALL_LEVEL


def _is_chunk(value: Packed) -> bool:
    return isinstance(value, Binary) and type(value.plain) is bytes and len(value.plain) >= 256


class ServedStream(ServedCall):
    """A subscription, and the sink that its handler is pumped into."""

    __slots__ = ("_chunk_prefix", "_credited", "_overhead", "_prefix", "_signal_window", "_signals")

    def __init__(
        self, dispatcher: Dispatcher, request: Request[Any], ctx: OperationContext, size: int
    ) -> None:
        super().__init__(dispatcher, request, ctx, size)
        self._prefix = codec.response_prefix(ctx.request_id)
        self._overhead = len(self._prefix) + len(codec.RESPONSE_SUFFIX)
        self._chunk_prefix = b""
        self._credited: trio.Event | None = None
        self._signals: Signals | None = None  # Most streams never need them.

    async def _serve(self) -> None:
        request, ctx = self._request, self.ctx
        registry = self._dispatcher.registry
        await registry.spine.stream(request.operation, request.input, ctx, self, request.notices)
        if not self.closed:
            self._outbox.post(events.COMPLETED, ctx.request_id, {})

    def put(self, value: Packed, cursor: str | None) -> bool:
        if self.closed:
            return True
        outbox = self._outbox
        size = self._overhead + len(value)
        # The common items need no encoder: each frame is four pieces, which the writer joins.
        if cursor is None and size <= outbox.frame_size and type(value) is Raw:
            outbox.parts += (length_prefix(size), self._prefix, value, codec.RESPONSE_SUFFIX)
            outbox.size += size + 4
            if outbox.writer_waits:
                outbox.wake_writer()
        elif cursor is None and size <= outbox.frame_size and _is_chunk(value) and outbox.use_cbor:
            data = unpack(value)
            self._chunk_prefix = self._chunk_prefix or codec.chunk_prefix(self.ctx.request_id)
            size = outbox.queue(self._chunk_prefix + cbor.bytes_head(len(data)), data)
        else:
            payload = {} if cursor is None else {"cursor": cursor}
            size = outbox.post_with(events.RESPONDED, self.ctx.request_id, payload, "output", value)
        self._balance -= size
        return self._balance <= 0 or outbox.size >= STREAM_LEVEL

    async def wait_for_room(self) -> None:
        while self._balance <= 0 and not self.closed:
            self._credited = trio.Event()
            await self._credited.wait()
        if not self.closed:
            await self._outbox.wait_for_turn()

    def credit(self, count: int) -> None:
        self._balance += count
        self._wake()

    @property
    def signals(self) -> Signals:
        if self._signals is None:
            self._signals = Signals(self._signals_consumed)
            self._signal_window = ReceiveWindow(SIGNAL_WINDOW, 0.0)
            if self.closed:
                self._signals.inbox.discard(aborted())
            elif self._request.expect is None:  # A base caller sends none, nor their end mark.
                self._signals.inbox.end(None)
        return self._signals

    def signal(self, signal: Signal[Any], size: int) -> None:
        inbox, dispatcher = self.signals.inbox, self._dispatcher
        most = dispatcher.gate.limits.buffered_bytes
        if signal.end or inbox.ended:
            inbox.end(None)
        elif self._signal_window.balance <= 0:
            self.end(CallError(INTERNAL, "the caller sent signals past its credit"))
        elif dispatcher.held_bytes > most:
            message = f"overloaded: the limit buffered_bytes is {most}"
            self.end(internal(OVERLOADED, message, limit="buffered_bytes"))
        else:
            self._signal_window.balance -= size
            dispatcher.held_bytes += size
            inbox.add(signal.value, size)

    def _signals_consumed(self, size: int) -> None:
        self._dispatcher.held_bytes -= size
        grant = self._signal_window.consumed(size, 0.0, 0.0, SIGNAL_WINDOW)
        if grant and not self.closed:
            self._outbox.post(events.CREDIT, self.ctx.request_id, {"bytes": grant, "signals": True})

    def _close(self) -> None:
        super()._close()
        self._wake()
        if self._signals is not None:
            self._signals.inbox.discard(aborted())

    def _wake(self) -> None:
        if self._credited is not None:
            self._credited.set()
            self._credited = None
