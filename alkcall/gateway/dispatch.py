"""`GatewayDispatch`, through which every HTTP route makes its calls."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager
from functools import partial
from typing import Any, TypedDict, Unpack

import trio

from alkcall.calling.failover import Resumption
from alkcall.dispatch.context import OperationContext, new_request_id
from alkcall.dispatch.gate import Gate
from alkcall.dispatch.meter import Meter
from alkcall.flow.notices import NoticeSink
from alkcall.flow.responses import ResponseStream, StoppableSink, open_responses
from alkcall.loops.children import Child
from alkcall.operation.access import Identity
from alkcall.operation.handlers import ResponseEnvelope
from alkcall.operation.spec import OperationSpec
from alkcall.registry.registry import OperationRegistry
from alkcall.wire.errors import CallError, copy_of, timed_out
from alkcall.wire.events import affinity_key
from alkcall.wire.limits import Limits
from alkcall.wire.values import as_lists


class CallOptions(TypedDict, total=False):
    """The optional details of a call, which mostly come from its HTTP request."""

    request_id: str
    peer: str | None
    affinity: str | None
    resumption: Resumption
    traceparent: str | None
    tracestate: str | None
    baggage: str | None
    # Asked again when tokens or peers change, so that a revoked caller loses the call.
    identify: Callable[[], Identity | None]


class _RootCall:
    """A call from outside, in the form that the `Gate` tracks while it runs."""

    __slots__ = ("ctx", "end", "identify_again", "operation")

    def __init__(self, identity: Identity | None, operation: str, options: CallOptions) -> None:
        self.operation = operation
        self.identify_again = options.get("identify") or (lambda: identity)
        self.end: Callable[[CallError], None]
        # A call from outside is never internal, and never has a `forwarded_for`.
        self.ctx = OperationContext(
            request_id=options.get("request_id") or new_request_id(),
            identity=identity,
            on_behalf_of=identity,
            peer=options.get("peer"),
            affinity=affinity_key(options.get("affinity")),
        )
        self.ctx.state.resumption = options.get("resumption")
        self.ctx.take_trace(
            options.get("traceparent"), options.get("tracestate"), options.get("baggage")
        )


class GatewayDispatch:
    """Calls a registry for an outside caller. Each call has context variables of its own."""

    def __init__(
        self, registry: OperationRegistry, gate: Gate | None = None, *, for_json: bool = False
    ) -> None:
        self._for_json = for_json  # Arrays then become lists here, so a failure fails the call.
        self._spine = registry.spine
        self._gate = Gate(Limits()) if gate is None else gate
        self.adopt = registry.spine.detached.adopt

    async def invoke(
        self,
        identity: Identity | None,
        operation: str,
        input: Any = None,
        *,
        timeout: float | None = None,
        notices: NoticeSink | None = None,
        **options: Unpack[CallOptions],
    ) -> ResponseEnvelope:
        """Run a query or mutation. A failure is returned, not raised."""
        call = _RootCall(identity, operation, options)
        seconds = self._gate.limits.deadline if timeout is None else timeout
        call.ctx.deadline = trio.current_time() + seconds
        work = partial(self._spine.answer, operation, input, call.ctx, notices)
        try:
            if seconds <= 0:
                raise timed_out()
            output = await self._run(call, work, None)
            return ResponseEnvelope.ok(as_lists(output) if self._for_json else output)
        except CallError as error:
            return ResponseEnvelope.failure(copy_of(error))

    def invoke_streaming(
        self,
        identity: Identity | None,
        operation: str,
        input: Any = None,
        *,
        resume_from: str | None = None,
        timeout: float | None = None,
        notices: bool = False,
        **options: Unpack[CallOptions],
    ) -> AbstractAsyncContextManager[ResponseStream]:
        """Run a subscription for the length of an `async with` block, which iterates it."""
        more: Any = {"resume_from": resume_from, "timeout": timeout, "notices": notices, **options}
        return open_responses(partial(self.stream, identity, operation, input, **more))

    def stream(
        self,
        identity: Identity | None,
        operation: str,
        input: Any,
        sink: StoppableSink,
        *,
        resume_from: str | None = None,
        timeout: float | None = None,
        notices: bool = False,
        **options: Unpack[CallOptions],
    ) -> Awaitable[None]:
        """Run a subscription into a sink. Raises its `CallError`."""
        call = _RootCall(identity, operation, options)
        call.ctx.resume_from = resume_from
        sink.takes_arrays = not self._for_json
        deadline = None if timeout is None else trio.current_time() + timeout
        work = partial(self._spine.stream, operation, input, call.ctx, sink, notices, deadline)
        return self._run(call, work, sink.stop)

    def spec(
        self, identity: Identity | None, operation: str, peer: str | None = None
    ) -> OperationSpec | None:
        """Returns the spec of the operation that this caller would reach, or None if refused."""
        ctx = OperationContext(request_id="", identity=identity, peer=peer)
        try:
            return self._spine.table.resolve(operation, ctx).spec
        except CallError:
            return None

    def specs(self, identity: Identity | None, prefix: str = "") -> list[OperationSpec]:
        """Returns the specs of all that this caller may call whose names start with `prefix`."""
        names = sorted(name for name in self._spine.table.names() if name.startswith(prefix))
        return [spec for name in names if (spec := self.spec(identity, name))]

    @property
    def meter(self) -> Meter | None:
        return self._spine.meter

    async def resolve(self, identity: Identity | None, operation: str) -> OperationSpec:
        """Like `spec`, but waits for a route that is expected soon, and raises a refusal."""
        ctx = OperationContext(request_id="", identity=identity)
        return (await self._spine.table.resolve_soon(operation, ctx)).spec

    def _run(
        self,
        call: _RootCall,
        work: Callable[[], Awaitable[Any]],
        on_stop: Callable[[], None] | None,
    ) -> Awaitable[Any]:
        child = Child(partial(self._counted, call, work), on_stop)
        call.end = call.ctx.state.end = child.end
        return child.run(self.adopt, needs_task=self._spine.needs_task(call.operation))

    async def _counted(self, call: _RootCall, work: Callable[[], Awaitable[Any]]) -> Any:
        """Runs `work` inside the gate, which counts the call and may refuse it."""
        try:
            # The tokens may have been reloaded during a batch, or while a slow body arrived.
            call.ctx.identity = call.identify_again()
            self._gate.enter(call, trio.current_time())
        except CallError as error:
            self._spine.refused(call.operation, call.ctx, error)
            raise
        try:
            return await work()
        finally:
            self._gate.leave(call)
