"""`GatewayDispatch`: where every HTTP route enters the spine."""

from __future__ import annotations

import math
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import Any, TypedDict, Unpack

import trio

from alkcall.dispatch.context import OperationContext, new_request_id
from alkcall.dispatch.gate import Gate
from alkcall.flow.notices import NoticeSink
from alkcall.flow.responses import LocalFeed, ResponseStream, open_responses
from alkcall.operation.access import Identity
from alkcall.operation.handlers import ResponseEnvelope
from alkcall.operation.spec import OperationSpec
from alkcall.registry.registry import OperationRegistry
from alkcall.wire import trace
from alkcall.wire.errors import CallError, aborted, timed_out
from alkcall.wire.limits import Limits
from alkcall.wire.values import as_lists


class CallOptions(TypedDict, total=False):
    request_id: str
    peer: str | None
    traceparent: str | None
    tracestate: str | None
    # Asked again when tokens or peers change, so that a revoked caller loses the call.
    identify: Callable[[], Identity | None]


class _RootCall:
    def __init__(self, identity: Identity | None, operation: str, options: CallOptions) -> None:
        self.operation = operation
        self.identify_again = options.get("identify", lambda: identity)
        self.end: Callable[[CallError], None]
        # The one root context: never internal, and never with a `forwarded_for`.
        self.ctx = OperationContext(
            request_id=options.get("request_id") or new_request_id(),
            identity=identity,
            peer=options.get("peer"),
        )
        self.ctx.traceparent, self.ctx.tracestate = trace.checked(
            options.get("traceparent"), options.get("tracestate")
        )


class GatewayDispatch:
    """Calls a registry on behalf of an outside caller."""

    def __init__(
        self, registry: OperationRegistry, gate: Gate | None = None, *, for_json: bool = False
    ) -> None:
        self._for_json = for_json  # Then arrays become lists here, where that can fail their call.
        self._registry = registry
        self._gate = Gate(Limits()) if gate is None else gate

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
        call, scope, ending = _RootCall(identity, operation, options), trio.CancelScope(), aborted()

        def end(error: CallError) -> None:
            nonlocal ending
            ending = error
            scope.cancel()

        call.end = end
        seconds = self._gate.limits.deadline if timeout is None else timeout
        call.ctx.deadline = trio.current_time() + seconds
        try:
            self._enter(call)
            with scope:
                outcome = await self._registry.spine.invoke(operation, input, call.ctx, notices)
                if self._for_json and outcome.error is None:
                    return ResponseEnvelope.ok(as_lists(outcome.carried()))
                return outcome
        except CallError as refusal:
            ending = refusal
        finally:
            self._gate.leave(call)
        return ResponseEnvelope.failure(ending)

    @asynccontextmanager
    async def invoke_streaming(
        self,
        identity: Identity | None,
        operation: str,
        input: Any = None,
        *,
        resume_from: str | None = None,
        timeout: float | None = None,
        notices: bool = False,
        **options: Unpack[CallOptions],
    ) -> AsyncIterator[ResponseStream]:
        """Run a subscription for the length of an `async with` block, which iterates it."""
        call = _RootCall(identity, operation, options)
        call.ctx.resume_from = resume_from

        async def produce(sink: LocalFeed) -> None:
            sink.takes_arrays = not self._for_json
            self._enter(call)
            with trio.move_on_after(math.inf if timeout is None else timeout):
                return await self._registry.spine.stream(operation, input, call.ctx, sink, notices)
            raise timed_out()

        try:
            async with open_responses(produce) as responses:
                call.end = responses.feed.end
                yield responses
        finally:
            self._gate.leave(call)

    def spec(
        self, identity: Identity | None, operation: str, peer: str | None = None
    ) -> OperationSpec | None:
        """The operation as this caller would get it, or None if it would be refused."""
        ctx = OperationContext(request_id="", identity=identity, peer=peer)
        try:
            return self._registry.table.resolve(operation, ctx).spec
        except CallError:
            return None

    def _enter(self, call: _RootCall) -> None:
        try:
            call.ctx.identity = call.identify_again()  # A batch or a slow body outlasts a reload.
            self._gate.enter(call, trio.current_time())
        except CallError as error:
            self._registry.spine.refused(call.operation, call.ctx, error)
            raise
