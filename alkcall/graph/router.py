"""The graph as the registry sees it: a forwarding handler for every name that has a route."""

from __future__ import annotations

import math
import weakref
from collections.abc import Awaitable, Iterable
from functools import partial
from typing import Any

import attrs

from alkcall.calling import failover
from alkcall.calling.failover import ResumingFeed
from alkcall.calling.link import Subscribing
from alkcall.dispatch.context import OperationContext
from alkcall.flow.pump import Sink, Source
from alkcall.graph.call_routes import SLOT, CallRoutes
from alkcall.graph.forwarding import forwarder_of
from alkcall.graph.graph import Graph
from alkcall.graph.job_routes import AttemptRelay, JobRoutes
from alkcall.graph.offers import Entry
from alkcall.graph.relay import Relay
from alkcall.operation.handlers import HandlerRegistration, Stream
from alkcall.operation.schemas import SchemaCheck
from alkcall.operation.spec import OperationSpec, OperationType
from alkcall.wire.errors import (
    INVALID_INPUT,
    CallError,
)
from alkcall.wire.values import Packed, pack


class Router:
    """The `Imports` of a node's table. It finds or makes the forwarder for each imported name."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._relays = weakref.WeakKeyDictionary[HandlerRegistration, HandlerRegistration]()
        self.names = graph.names
        self.local_changed = graph.local_changed

    def slot_registration(self) -> HandlerRegistration:
        def request(input: dict[str, Any], ctx: OperationContext) -> Any:
            return _SlotRequest(self._graph, input, ctx)

        check = SchemaCheck(SLOT.name, SLOT.input_schema)
        return HandlerRegistration(SLOT, Stream(request), needs_task=False, check_input=check)

    async def wait_for_route(self, name: str, ctx: OperationContext) -> bool:
        return not ctx.via and await self._graph.wait_for_route(name, ctx, math.inf)

    def is_this_node(self, peer: str) -> bool:
        return peer in (self._graph.node.id, self._graph.node.name, "local")

    def find(self, name: str, peer: str | None) -> Iterable[HandlerRegistration]:
        entries = self._graph.entries(name, peer)
        if len(entries) == 1 and (forwarder := entries[0].forwarder) is not None:
            return (forwarder,)
        return [entry.forwarder or self.forwarder(entry) for entry in entries]

    def forwarder(self, entry: Entry) -> HandlerRegistration:
        spec = entry.spec

        def call(input: Packed, ctx: OperationContext, deadline: float) -> Awaitable[Packed]:
            return failover.call(self._routes(spec, input, ctx), deadline, ctx.state.notify)

        # The input stays packed, and the node that owns the schema checks it.
        subscribing = partial(self._subscribing, spec)
        entry.forwarder = forwarder_of(spec, call, subscribing, pack, needs_task=False)
        return entry.forwarder

    def relay_of_attempts(self, forwarder: HandlerRegistration) -> HandlerRegistration:
        if (relay := self._relays.get(forwarder)) is not None:
            return relay
        own = forwarder.spec

        def start(input: Packed, ctx: OperationContext) -> Any:
            opening, job = self._subscribing(own, input, ctx), ctx.state.job
            return Relay(opening) if ctx.via or job is None else AttemptRelay(opening, job)

        spec = attrs.evolve(own, op_type=OperationType.SUBSCRIPTION)
        self._relays[forwarder] = relay = attrs.evolve(forwarder, spec=spec, handler=Stream(start))
        return relay

    def _routes(self, spec: OperationSpec, input: Packed, ctx: OperationContext) -> CallRoutes:
        return (CallRoutes if ctx.state.job is None else JobRoutes)(self._graph, spec, input, ctx)

    def _subscribing(
        self, spec: OperationSpec, input: Packed, ctx: OperationContext
    ) -> Subscribing:
        feed = ResumingFeed(routes := self._routes(spec, input, ctx))
        routes.feed = weakref.ref(feed)
        return Subscribing(feed.open)


class _SlotRequest(Source):
    """Serves `services/slot`: holds a slot of a local operation, or passes the request on."""

    def __init__(self, graph: Graph, input: dict[str, Any], ctx: OperationContext) -> None:
        self._graph = graph
        self._name = input["name"]
        self._ctx = OperationContext(identity=ctx.identity, peer=input["peer"], via=ctx.via)
        self._ctx.state.vetted = ctx.state.vetted

    async def pour_into(self, sink: Sink) -> None:
        def announce(ticket: str) -> bool:
            sink.put(pack(ticket), None)
            return True

        table = self._graph.registry.table
        registration = table.resolve(self._name, self._ctx)
        spec = registration.spec
        if table.local.get(spec.name) is not registration:
            routes = CallRoutes(self._graph, spec, pack(None), self._ctx)
            if not (candidates := routes.candidates()):
                raise routes.no_route()
            nearest = min(candidates, key=lambda candidate: candidate.hops)
            await routes.ask_for_slot(nearest, announce)
        elif spec.concurrency is None:
            raise CallError(INVALID_INPUT, f"{spec.name} has no limit on its concurrency")
        else:
            await table.slots[spec.name].hold_one(announce)
