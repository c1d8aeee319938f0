"""The calls that the other end has made: admitted, run through the spine, and answered."""

from __future__ import annotations

import math
from typing import Any

import trio
from msgspec import Raw

from alkcall.connection.deadlines import Deadlines
from alkcall.connection.outbox import CALL_LEVEL, STREAM_LEVEL, Outbox
from alkcall.connection.workers import Workers
from alkcall.registry import spine
from alkcall.registry.access import Identity
from alkcall.registry.context import OperationContext
from alkcall.registry.failures import log_refusal
from alkcall.registry.gate import Gate, Identify
from alkcall.registry.registry import OperationRegistry
from alkcall.wire import codec, events
from alkcall.wire.errors import INTERNAL, CallError, overloaded, timed_out
from alkcall.wire.events import Request
from alkcall.wire.framing import length_prefix
from alkcall.wire.values import Packed


class Dispatcher:
    def __init__(
        self,
        registry: OperationRegistry,
        gate: Gate,
        identify: Identify,
        outbox: Outbox,
        deadlines: Deadlines,
        workers: Workers,
    ) -> None:
        self.registry = registry
        self.gate = gate
        self.identify = identify
        self.outbox = outbox
        self.deadlines = deadlines
        self.calls: dict[str, ServedCall] = {}  # Not yet answered
        self.running = 0  # Also those that are answered, but whose handlers are still unwinding
        self.input_bytes = 0
        self._workers = workers

    def dispatch(self, id_: str, request: Request[Any], size: int) -> None:
        if id_ in self.calls:
            # Any answer would be taken for the first call's, so that call has to end too.
            return self.calls[id_].end(CallError(INTERNAL, "the id of a running call was reused"))
        ctx = OperationContext(
            request_id=id_, resume_from=request.resume_from, peer=request.peer, via=request.via
        )
        if request.forwarded_for is not None:
            ctx.forwarded_for = Identity.from_wire(request.forwarded_for)
        try:
            call = self._admit(request, ctx, size)
        except CallError as error:
            log_refusal(request.operation, ctx, error)
            return self.outbox.post_error(id_, error)
        self.calls[id_] = call
        self.running += 1
        self.input_bytes += size
        self._workers.submit(call)

    def _admit(self, request: Request[Any], ctx: OperationContext, size: int) -> ServedCall:
        limits = self.gate.limits
        ctx.identity = self.identify(request.auth_token)
        if self.running >= limits.calls_in_flight:
            raise overloaded("calls_in_flight", limits.calls_in_flight)
        if self.input_bytes + size > limits.buffered_bytes and self.input_bytes:
            raise overloaded("buffered_bytes", limits.buffered_bytes)
        now = trio.current_time()
        call: ServedCall
        if request.expect == "stream" or (request.expect is None and self._streams(request, ctx)):
            call = ServedStream(self, request, ctx, size)
            self.gate.enter(call, now)
            return call
        if request.timeout_ms == 0:
            raise timed_out()
        call = ServedCall(self, request, ctx, size)
        self.gate.enter(call, now)
        ctx.deadline = now + (request.timeout_ms / 1000 if request.timeout_ms else limits.deadline)
        self.deadlines.add(call, ctx.deadline)
        return call

    def _streams(self, request: Request[Any], ctx: OperationContext) -> bool:
        """For a caller that does not say what it expects, the operation's type decides."""
        try:
            return spine.resolve(self.registry, request.operation, ctx).spec.streams
        except CallError:
            return False  # The spine refuses it, the same way on either branch.

    def reject(self, id_: str, error: CallError, *, new: bool) -> None:
        """An event of this call could not be read. `new` if it was the request itself."""
        if id_ in self.calls:
            self.calls[id_].end(error)
        elif new:
            log_refusal("(unreadable)", OperationContext(request_id=id_), error)
            self.outbox.post_error(id_, error)

    def abort(self, id_: str) -> None:
        call = self.calls.get(id_)
        if call is not None:
            call.end(None)

    def credit(self, id_: str, count: int) -> None:
        call = self.calls.get(id_)
        if isinstance(call, ServedStream):
            call.credit(count)

    def close(self) -> None:
        for call in list(self.calls.values()):
            call.end(None)


class ServedCall:
    """A query or mutation. It is `closed` from the moment that its caller has its ending."""

    __slots__ = ("_ctx", "_dispatcher", "_request", "_scope", "_size", "closed", "identity")

    def __init__(
        self, dispatcher: Dispatcher, request: Request[Any], ctx: OperationContext, size: int
    ) -> None:
        self._dispatcher = dispatcher
        self._request = request
        self._ctx = ctx
        self._size = size
        self._scope: trio.CancelScope | None = None
        self.identity = ctx.identity
        self.closed = False

    async def run(self, scope: trio.CancelScope) -> None:
        dispatcher = self._dispatcher
        self._scope = scope
        try:
            if dispatcher.outbox.size >= CALL_LEVEL:
                await dispatcher.outbox.wait_below(CALL_LEVEL)
            if not self.closed:
                await self._serve()
        except CallError as error:
            if not self.closed:
                dispatcher.outbox.post_error(self._ctx.request_id, error)
        finally:
            self._scope = None
            self._close()
            dispatcher.running -= 1
            dispatcher.input_bytes -= self._size
            dispatcher.gate.leave(self)

    async def _serve(self) -> None:
        dispatcher, request, ctx = self._dispatcher, self._request, self._ctx
        output = await spine.answer(dispatcher.registry, request.operation, request.input, ctx)
        outbox = dispatcher.outbox
        if outbox.size >= CALL_LEVEL:
            await outbox.wait_below(CALL_LEVEL)
        if not self.closed:
            outbox.post_with(events.RESPONDED, ctx.request_id, {}, "output", output)

    def _close(self) -> None:
        if not self.closed:
            self.closed = True
            del self._dispatcher.calls[self._ctx.request_id]
            self._dispatcher.deadlines.discard(self)

    def end(self, error: CallError | None) -> None:
        """Answer now, without waiting for the handler to unwind. None answers nothing."""
        if not self.closed:
            self._close()
            if error is not None:
                self._dispatcher.outbox.post_error(self._ctx.request_id, error)
            if self._scope is not None:
                self._scope.cancel()

    def expire(self) -> None:
        self.end(timed_out())

    def identify_again(self) -> Identity | None:
        return self._dispatcher.identify(self._request.auth_token)


class ServedStream(ServedCall):
    """A subscription, and the sink that its handler is pumped into."""

    __slots__ = ("_balance", "_credited", "_outbox", "_prefix")

    def __init__(
        self, dispatcher: Dispatcher, request: Request[Any], ctx: OperationContext, size: int
    ) -> None:
        super().__init__(dispatcher, request, ctx, size)
        self._outbox = dispatcher.outbox
        self._prefix = codec.response_prefix(ctx.request_id)
        self._balance: float = request.window or math.inf  # A base caller is paced by the socket.
        self._credited: trio.Event | None = None

    async def _serve(self) -> None:
        request, ctx = self._request, self._ctx
        await spine.stream(self._dispatcher.registry, request.operation, request.input, ctx, self)
        if not self.closed:
            self._outbox.post(events.COMPLETED, ctx.request_id, {})

    def put(self, value: Packed, cursor: str | None) -> bool:
        if self.closed:
            return True
        outbox = self._outbox
        size = len(self._prefix) + len(value) + 2
        if cursor is None and type(value) is Raw and size <= outbox.frame_size:
            # The common item needs no encoder: its frame is four pieces that the writer joins.
            outbox.parts += (length_prefix(size), self._prefix, value, codec.RESPONSE_SUFFIX)
            outbox.size += size + 4
            if outbox.writer_waits:
                outbox.wake_writer()
        else:
            payload = {} if cursor is None else {"cursor": cursor}
            size = outbox.post_with(
                events.RESPONDED, self._ctx.request_id, payload, "output", value
            )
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

    def _close(self) -> None:
        super()._close()
        self._wake()

    def _wake(self) -> None:
        if self._credited is not None:
            self._credited.set()
            self._credited = None
