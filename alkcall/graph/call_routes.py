"""The routes that one forwarded call may take."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Hashable
from typing import Any, Final

from alkcall.calling.failover import Hop, ResumingFeed
from alkcall.calling.link import CallingLink
from alkcall.dispatch.context import OperationContext
from alkcall.dispatch.table import admits
from alkcall.graph.candidates import Candidate
from alkcall.graph.forwarding import request_for
from alkcall.graph.graph import Graph
from alkcall.graph.local_link import LocalLink
from alkcall.graph.offers import ImportRules, Offer
from alkcall.loops.runtime import Runtime
from alkcall.loops.trio_runtime import TRIO
from alkcall.operation.schemas import SchemaCheck, read_output
from alkcall.operation.spec import OperationSpec, OperationType
from alkcall.wire.errors import (
    CONNECTION_CLOSED,
    INTERNAL,
    CallError,
    access_revoked,
    turned_away,
)
from alkcall.wire.values import Packed, pack

SLOT: Final = OperationSpec(
    "services/slot",
    OperationType.SUBSCRIPTION,
    {
        "type": "object",
        "properties": {"name": {"type": "string"}, "peer": {"type": "string"}},
        "required": ["name", "peer"],
    },
    {"type": "string"},
    description="For hubs: a ticket for the next free slot of an operation on one node.",
)


class CallRoutes:
    """Chooses the route for each attempt of one call.

    It is a `Routes` to the failover code, and a `WaitingCall` to `Replicas`.
    """

    __slots__ = (
        "_ctx", "_graph", "_input", "_replicas", "_resuming", "_spec", "admitted", "affinity",
        "attempts", "failed", "feed", "first", "limits", "order", "patience", "pin", "refused_by",
        "resumption", "runtime",
    )  # fmt: skip

    def __init__(
        self, graph: Graph, spec: OperationSpec, input: Packed, ctx: OperationContext
    ) -> None:
        self._graph = graph
        self._spec = spec
        self._input = input
        self._ctx = ctx
        self._resuming = self.admitted = False
        self.runtime: Runtime = TRIO
        self.first = not ctx.via
        self.limits = limits = graph.limits
        left = ctx.state.attempts
        self.attempts = min(left, limits.attempts) if left else limits.attempts
        self.resumption = ctx.state.resumption
        self.patience = limits.route_wait
        self.order = next(graph.turns)
        self.affinity, self.pin = ctx.affinity, ctx.peer
        self.refused_by: set[str] | None = None
        # For a stream. The reference is weak because the feed refers to these routes.
        self.feed: weakref.ref[ResumingFeed] | None = None

    async def pick(self, failed: list[Hashable], resuming: bool, deadline: float) -> Hop | None:
        graph, name = self._graph, self._spec.name
        self.failed, self._resuming = failed, resuming or self._ctx.resume_from is not None
        self.admitted |= resuming
        while True:
            if not (candidates := self.candidates()):
                if self.first and await graph.wait_for_route(name, self._ctx, deadline):
                    continue
                return None
            if not self.first:  # The first node has chosen the replica, and keeps the queue.
                return self.hop(min(candidates, key=self._distance), self._ctx.state.ticket)
            self._replicas = replicas = graph.replicas[name]
            hop, waited = replicas.choose(self, candidates), 0.0
            if hop is None:
                began = TRIO.now()
                hop = await replicas.wait(self, candidates, deadline, self.release)
                waited = TRIO.now() - began
            if hop and "ticket" in hop.payload and (meter := graph.registry.spine.meter):
                meter.queued(name, waited)
            if hop is not None or TRIO.now() >= deadline:
                return hop

    def candidates(self) -> list[Candidate]:
        """The routes that this call may take now."""
        ctx, candidates, itself = self._ctx, [], self._graph.itself
        via, hops = ctx.via, self.limits.hops - len(ctx.via)
        for candidate in self._graph.candidates(self._spec.name, ctx.peer):
            spec = candidate.spec
            if (
                spec.op_type is self._spec.op_type
                and (spec.resumable or not self._resuming)
                and (spec.repeatable or not ctx.state.repeatable)
                and (
                    self.first
                    if candidate.neighbour is itself
                    else not candidate.neighbour.session.end.ending
                )
                and candidate.hops <= hops
                and (not via or set(via).isdisjoint(candidate.route.path))
                # Each route has its own access rules. Passing those of one opens no other.
                and (spec.open_to_all or admits(spec, ctx))
            ):
                candidates.append(candidate)
        return candidates

    def _distance(self, candidate: Candidate) -> tuple[int, ...]:
        neighbour, failures = candidate.neighbour, self.failed.count(candidate.key)
        return failures, candidate.route.held, candidate.hops, neighbour.calls, neighbour.last_used

    def hop(self, candidate: Candidate, ticket: str | None) -> Hop:
        neighbour, spec, ctx = candidate.neighbour, candidate.spec, self._ctx
        payload, input = request_for(spec.name, ctx), self._input
        if neighbour is self._graph.itself:
            pass
        elif (greeting := neighbour.session.end.greeting) is None:  # A base peer checks no input.
            entry = candidate.entry
            if entry.check_input is None:
                entry.check_input = SchemaCheck(spec.name, spec.input_schema, trusted=False)
            input = pack(entry.check_input(input))
        else:
            payload["access"] = candidate.access
            payload["via"] = ctx.via + candidate.via
            if greeting.node is not None:
                payload["peer"] = candidate.origin
        if ticket is not None and (neighbour is self._graph.itself or greeting is not None):
            payload["ticket"] = ticket
        neighbour.calls += 1
        neighbour.last_used = next(self._graph.turns)
        if self.feed is not None:
            neighbour.streams[self.check_again] = candidate.origin
        link = self._link(candidate)
        return Hop(link, payload, input, spec.repeatable, candidate.key, candidate.origin)

    def _link(self, candidate: Candidate) -> CallingLink | LocalLink:
        if candidate.neighbour is self._graph.itself:
            return LocalLink(self._graph.local_spine, self._ctx)
        return candidate.neighbour.session  # type: ignore[no-any-return]

    def release(self, hop: Hop) -> None:
        key: Any = hop.key
        key[0].calls -= 1
        if self.feed is not None:
            key[0].streams.pop(self.check_again, None)
        if self.first:
            self._replicas.release(self, hop, self._ctx.deadline)

    def check_again(self, rules: ImportRules, offers: list[Offer]) -> None:
        """End this stream if the new import rules of its link no longer allow it."""
        name = self._spec.name
        offered = [offer.entries[name] for offer in offers if name in offer.entries]
        # A node that drains has withdrawn its offer, so then the spec as it was imported decides.
        taken = map(rules.apply, offered or [self._graph.store.entry(self._spec)])
        feed = self.feed and self.feed()
        if feed and not any(entry and admits(entry.spec, self._ctx) for entry in taken):
            feed.end(access_revoked())

    async def ask_for_slot(self, candidate: Candidate, use: Callable[[str], bool]) -> None:
        via = self._ctx.via + candidate.via
        payload = {"operationId": "/" + SLOT.name, "access": candidate.access, "via": via}
        wanted = pack({"name": self._spec.name, "peer": candidate.origin})
        async with self._link(candidate).subscribing(payload, wanted) as feed:
            if not (batch := await feed.take()):
                return
            if not isinstance(ticket := read_output(batch[0].output), str):
                raise CallError(INTERNAL, "the peer gave no ticket")
            if use(ticket[:128]):
                await feed.take()  # To leave sooner could free the slot before the call is there.

    async def wait_for_change(self, deadline: float) -> None:
        await TRIO.wait(self._graph.changed, deadline)

    def no_route(self) -> CallError:
        return turned_away(CONNECTION_CLOSED, f"no route to {self._spec.name} is open")
