"""The calls that the other end has made: identified, admitted, and handed to a worker."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from contextvars import copy_context
from typing import Any, Final

from alkcall.dispatch.callers import first_caller, restore_caller
from alkcall.dispatch.context import OperationContext
from alkcall.dispatch.gate import KeysAwaited
from alkcall.drivers.served import LinkServices, RunningCall
from alkcall.loops.scheduler import current_scheduler
from alkcall.loops.task_pool import TaskPool
from alkcall.operation.access import Identity
from alkcall.wire.errors import CallError, timed_out
from alkcall.wire.events import Request

# The graph's own traffic is outside the limits on calls, up to an allowance for each link.
_OF_THE_GRAPH: Final = frozenset({"/services/watch", "/services/texts", "/services/slot"})
_ALLOWANCE: Final = 1024
_SMALL: Final = 64 * 1024


class Dispatcher:
    """The state machine's `Host`."""

    def __init__(
        self, serving: LinkServices, pool: TaskPool, from_a_node: Callable[[], bool]
    ) -> None:
        self._from_a_node = from_a_node
        self._serving = serving
        self._pool = pool
        self._scheduler = current_scheduler()
        self._context = copy_context()

    @property
    def draining(self) -> bool:
        return self._serving.gate.draining

    def token_shown(self, token: str) -> None:
        with suppress(CallError):  # Each request is still judged by its own token.
            self._serving.identify(token)

    def dispatch(self, id_: str, request: Request[Any], size: int) -> None:
        serving, now = self._serving, self._scheduler.now()
        ctx = OperationContext(
            request_id=id_,
            resume_from=request.resume_from,
            peer=request.peer,
            via=request.via,
            affinity=request.affinity,
        )
        state = ctx.state
        state.vetted, state.repeatable = request.access, request.repeatable
        state.attempts, state.ticket = request.attempts, request.ticket
        if request.traceparent is not None or request.baggage is not None:
            ctx.take_trace(request.traceparent, request.tracestate, request.baggage)
        exempt = request.operation in _OF_THE_GRAPH and self._has_allowance(size)
        if request.forwarded_for is not None:
            ctx.forwarded_for = Identity.from_wire(request.forwarded_for)
        keys = None
        try:
            try:
                ctx.identity = ctx.on_behalf_of = serving.identify(request.auth_token)
            except KeysAwaited as awaited:
                keys = awaited
            if request.caller is not None and serving.trusts_callers:
                restore_caller(ctx, request.caller)
            elif (request.via or request.forwarded_for is not None) and self._from_a_node():
                ctx.on_behalf_of = first_caller(ctx, request)
            if not exempt:
                serving.calls.check_room(size)
            if request.expect == "once" or not self._streams(request, ctx):
                if (timeout_ms := request.timeout_ms) == 0:
                    raise timed_out()
                ctx.deadline = now + (
                    timeout_ms / 1000 if timeout_ms else serving.gate.limits.deadline
                )
            call = RunningCall(serving, id_, request, size, ctx)
            call.keys = keys
            if keys is None:
                serving.gate.enter(call, now, exempt=exempt)
        except CallError as error:
            serving.spine.refused(request.operation, ctx, error)
            raise
        serving.calls.add(call, size, streams=ctx.deadline is None)
        if exempt:
            serving.calls.exempt.add(call)
        if serving.spine.needs_task(request.operation):
            self._pool.submit(call.run)
        else:
            call.start_lightly(self._scheduler, self._context.copy())

    def _has_allowance(self, size: int) -> bool:
        return (
            self._from_a_node() and size < _SMALL and len(self._serving.calls.exempt) < _ALLOWANCE
        )

    def _streams(self, request: Request[Any], ctx: OperationContext) -> bool:
        """For a caller that does not say what it expects, the operation's type decides."""
        if request.expect is not None:
            return request.expect == "stream"
        try:
            return self._serving.spine.table.resolve(request.operation, ctx).spec.streams
        except CallError:
            return False  # It is asked again, if the name is worth waiting for.

    def unreadable(self, id_: str, error: CallError) -> None:
        self._serving.spine.refused("(unreadable)", OperationContext(request_id=id_), error)
