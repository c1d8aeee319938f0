"""The calls that the other end has made: admitted, run through the spine, and answered."""

from __future__ import annotations

from typing import Any

import trio

from alkcall.connection.deadlines import Deadlines
from alkcall.connection.outbox import Outbox
from alkcall.connection.served import ServedCall, ServedStream
from alkcall.connection.workers import Workers
from alkcall.dispatch.context import OperationContext
from alkcall.dispatch.gate import Gate, Identify
from alkcall.operation.access import Identity
from alkcall.registry.registry import OperationRegistry
from alkcall.wire import trace
from alkcall.wire.errors import INTERNAL, CallError, overloaded, timed_out
from alkcall.wire.events import Request, Signal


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
        self.held_bytes = 0  # Inputs, unread signals, and answers that wait for the outbox
        self._workers = workers

    def dispatch(self, id_: str, request: Request[Any], size: int) -> None:
        if id_ in self.calls:
            # Any answer would be taken for the first call's, so that call has to end too.
            return self.calls[id_].end(CallError(INTERNAL, "the id of a running call was reused"))
        ctx = OperationContext(
            request_id=id_,
            resume_from=request.resume_from,
            peer=request.peer,
            via=request.via,
        )
        ctx.state.vetted, ctx.state.repeatable = request.access, request.repeatable
        if request.traceparent is not None:
            ctx.traceparent, ctx.tracestate = trace.checked(request.traceparent, request.tracestate)
        if request.forwarded_for is not None:
            ctx.forwarded_for = Identity.from_wire(request.forwarded_for)
        try:
            call = self._admit(request, ctx, size)
        except CallError as error:
            self.registry.spine.refused(request.operation, ctx, error)
            return self.outbox.post_error(id_, error)
        self.calls[id_] = call
        self.running += 1
        self.held_bytes += size
        self._workers.submit(call.run)

    def _admit(self, request: Request[Any], ctx: OperationContext, size: int) -> ServedCall:
        limits = self.gate.limits
        ctx.identity = self.identify(request.auth_token)
        if self.running >= limits.calls_in_flight:
            raise overloaded("calls_in_flight", limits.calls_in_flight)
        if self.held_bytes + size > limits.buffered_bytes and self.held_bytes:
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
            return self.registry.table.resolve(request.operation, ctx).spec.streams
        except CallError:
            return False  # The spine refuses it, the same way on either branch.

    def reject(self, id_: str, error: CallError, *, new: bool) -> None:
        """An event of this call could not be read. `new` if it was the request itself."""
        if id_ in self.calls:
            self.calls[id_].end(error)
        elif new:
            self.registry.spine.refused("(unreadable)", OperationContext(request_id=id_), error)
            self.outbox.post_error(id_, error)

    def abort(self, id_: str) -> None:
        call = self.calls.get(id_)
        if call is not None:
            call.end(None)

    def credit(self, id_: str, count: int) -> None:
        call = self.calls.get(id_)
        if call is not None:
            call.credit(count)

    def signal(self, id_: str, signal: Signal[Any], size: int) -> None:
        call = self.calls.get(id_)
        if isinstance(call, ServedStream):
            call.signal(signal, size)

    def close(self) -> None:
        for call in list(self.calls.values()):
            call.end(None)
