"""Identifies and admits the calls that the other end makes, and starts a task for each."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from contextvars import copy_context
from functools import partial
from typing import Any, Final

from alkcall.dispatch.callers import first_caller, restore_caller
from alkcall.dispatch.context import OperationContext
from alkcall.dispatch.gate import KeysAwaited
from alkcall.dispatch.job_call import JobCall
from alkcall.drivers.served import LinkServices, RunningCall
from alkcall.loops.scheduler import current_scheduler
from alkcall.loops.task_pool import TaskPool
from alkcall.operation.access import Identity
from alkcall.wire.errors import CallError, timed_out
from alkcall.wire.events import Request

# The graph's own traffic is outside the limits on calls, up to an allowance for each link.
_GRAPH_OPERATIONS: Final = frozenset({"/services/watch", "/services/texts", "/services/slot"})
_ALLOWANCE: Final = 1024
_SMALL: Final = 64 * 1024


class Dispatcher:
    """Turns each request on a link into a `RunningCall`. It is the state machine's `Host`."""

    def __init__(
        self, services: LinkServices, pool: TaskPool, from_a_node: Callable[[], bool]
    ) -> None:
        self._from_a_node = from_a_node
        self._services = services
        self._pool = pool
        self._scheduler = current_scheduler()
        self._context = copy_context()

    @property
    def draining(self) -> bool:
        return self._services.gate.draining

    def token_shown(self, token: str) -> None:
        with suppress(CallError):  # Each request is still judged by its own token.
            self._services.identify(token)

    def dispatch(self, id_: str, request: Request[Any], size: int) -> None:
        services, now = self._services, self._scheduler.now()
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
        if request.job is not None and request.expect == "stream" and services.holds_jobs:
            state.job, ctx.job_id = JobCall(), request.job.id
            state.job.attempt = request.job
            state.identify_again = partial(services.identify, request.auth_token)
        if request.traceparent is not None or request.baggage is not None:
            ctx.take_trace(request.traceparent, request.tracestate, request.baggage)
        exempt = request.operation in _GRAPH_OPERATIONS and self._has_allowance(size)
        if request.forwarded_for is not None:
            ctx.forwarded_for = Identity.from_wire(request.forwarded_for)
        keys = None
        try:
            try:
                ctx.identity = ctx.on_behalf_of = services.identify(request.auth_token)
            except KeysAwaited as awaited:
                keys = awaited
            if request.caller is not None and services.trusts_callers:
                restore_caller(ctx, request.caller)
            elif (request.via or request.forwarded_for is not None) and self._from_a_node():
                ctx.on_behalf_of = first_caller(ctx, request)
            if not exempt:
                services.calls.check_room(size)
            if request.expect == "once" or not self._streams(request, ctx):
                if (timeout_ms := request.timeout_ms) == 0:
                    raise timed_out()
                timeout = timeout_ms / 1000 if timeout_ms else services.gate.limits.deadline
                ctx.deadline = now + timeout
            call = RunningCall(services, id_, request, size, ctx)
            call.keys = keys
            if keys is None:
                services.gate.enter(call, now, exempt=exempt)
        except CallError as error:
            services.spine.refused(request.operation, ctx, error)
            raise
        services.calls.add(call, size, streams=ctx.deadline is None)
        if exempt:
            services.calls.exempt.add(call)
        if services.spine.needs_task(request.operation):
            self._pool.submit(call.run)
        else:
            call.start_lightly(self._scheduler, self._context.copy())

    def _has_allowance(self, size: int) -> bool:
        exempt = self._services.calls.exempt
        return self._from_a_node() and size < _SMALL and len(exempt) < _ALLOWANCE

    def _streams(self, request: Request[Any], ctx: OperationContext) -> bool:
        """Whether the call is a subscription. If the caller does not say, the operation decides."""
        if request.expect is not None:
            return request.expect == "stream"
        try:
            return self._services.spine.table.resolve(request.operation, ctx).spec.streams
        except CallError:
            return False  # `RunningCall` looks again, if the name is worth waiting for.

    def unreadable(self, id_: str, error: CallError) -> None:
        self._services.spine.refused("(unreadable)", OperationContext(request_id=id_), error)
