"""Forwarding a call that is made for a job. `protocol/README.md` specifies it, under "Jobs"."""

from __future__ import annotations

from collections.abc import Hashable
from contextlib import AbstractAsyncContextManager

import msgspec

from alkcall.calling.failover import Hop
from alkcall.dispatch.context import OperationContext
from alkcall.dispatch.job_call import JobCall
from alkcall.flow.pump import Sink
from alkcall.flow.subscription import Feed
from alkcall.graph.call_routes import CallRoutes
from alkcall.graph.graph import Graph
from alkcall.graph.local_link import LocalLink
from alkcall.graph.relay import Relay
from alkcall.operation.spec import OperationSpec
from alkcall.wire import attempts
from alkcall.wire.errors import CallError, never_started
from alkcall.wire.values import Packed


class JobRoutes(CallRoutes):
    """Failover may move such a call only while it has certainly not started."""

    __slots__ = ("_job",)

    def __init__(
        self, graph: Graph, spec: OperationSpec, input: Packed, ctx: OperationContext
    ) -> None:
        super().__init__(graph, spec, input, ctx)
        assert ctx.state.job is not None
        self._job = ctx.state.job
        self.admitted = True
        self.first &= self._job.attempt is None  # An attempt that exists has its replica and slot.

    async def pick(self, failed: list[Hashable], resuming: bool, deadline: float) -> Hop | None:
        if (hop := await super().pick(failed, resuming, deadline)) is None:
            return None
        job, hop.repeatable = self._job, False
        is_held = job.is_held and not isinstance(hop.link, LocalLink)
        try:
            if is_held and attempts.FEATURE not in getattr(hop.link.end.greeting, "features", ()):
                raise attempts.not_held(hop.node or "")
            attempt = job.attempt or await job.before_start(
                self._spec, hop.node if is_held else None
            )
        except BaseException:
            super().release(hop)
            raise
        if attempt is not None:
            hop.payload["job"] = msgspec.to_builtins(attempt)
        return hop

    def release(self, hop: Hop) -> None:
        if isinstance(hop.outcome, CallError) and never_started(hop.outcome) and self.first:
            self._job.not_started()
        hop.outcome = attempts.verdict_in(hop.outcome) or hop.outcome  # For the replica's health
        super().release(hop)


class AttemptRelay(Relay):
    """The relay of the node that stores the job, which unwraps the error that ended an attempt."""

    __slots__ = ("_job",)

    def __init__(self, opening: AbstractAsyncContextManager[Feed], job: JobCall) -> None:
        super().__init__(opening)
        self._job = job

    async def pour_into(self, sink: Sink) -> None:
        try:
            await super().pour_into(sink)
        except CallError as error:
            if attempts.verdict_in(error) is None:
                raise
            self._job.has_verdict = True
            raise attempts.verdict_in(error) or error from None
