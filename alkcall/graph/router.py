"""The graph as the registry sees it: a forwarding handler for every name that has a route."""

from __future__ import annotations

from collections.abc import Awaitable, Hashable, Iterable
from typing import Any

from alkcall.calling import failover
from alkcall.calling.failover import Hop, ResumingFeed
from alkcall.calling.link import Subscribing
from alkcall.dispatch.context import OperationContext
from alkcall.dispatch.table import admits
from alkcall.flow.runtime import Runtime
from alkcall.flow.trio_runtime import TRIO
from alkcall.graph import routes
from alkcall.graph.forwarding import request_for
from alkcall.graph.graph import Graph, Neighbour
from alkcall.graph.offers import Entry, Offer
from alkcall.graph.relay import Relay
from alkcall.graph.routes import Route
from alkcall.operation.handlers import HandlerRegistration, Once, Provenance, Stream
from alkcall.operation.schemas import SchemaCheck
from alkcall.operation.spec import OperationSpec
from alkcall.wire.errors import CONNECTION_CLOSED, CallError, turned_away
from alkcall.wire.values import Packed, pack


class Router:
    """Implements the registry's `Imports`."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self.names = graph.names
        self.local_changed = graph.local_changed

    def is_this_node(self, peer: str) -> bool:
        return peer in (self._graph.node.id, self._graph.node.name, "local")

    def find(self, name: str, peer: str | None) -> Iterable[HandlerRegistration]:
        return [
            entry.forwarder or self._forwarder(entry) for entry in self._graph.entries(name, peer)
        ]

    def _forwarder(self, entry: Entry) -> HandlerRegistration:
        graph, spec = self._graph, entry.spec

        def once(input: Packed, ctx: OperationContext) -> Awaitable[Packed]:
            assert ctx.deadline is not None
            return failover.call(
                _CallRoutes(graph, spec, input, ctx), ctx.deadline, ctx.state.notify
            )

        def stream(input: Packed, ctx: OperationContext) -> Any:
            feed = ResumingFeed(_CallRoutes(graph, spec, input, ctx))
            return Relay(Subscribing(feed.open))

        entry.forwarder = HandlerRegistration(
            spec,
            Stream(stream) if spec.streams else Once(once),
            provenance=Provenance.FROM_CALL,
            needs_task=False,
            check_input=pack,  # It stays packed, and the node that owns the schema checks it.
        )
        return entry.forwarder


class _CallRoutes:
    __slots__ = ("_ctx", "_graph", "_input", "_spec", "first", "resume_time", "runtime")

    def __init__(
        self, graph: Graph, spec: OperationSpec, input: Packed, ctx: OperationContext
    ) -> None:
        self._graph = graph
        self._spec = spec
        self._input = input
        self._ctx = ctx
        self.runtime: Runtime = TRIO
        self.first = not ctx.via
        self.resume_time = graph.limits.resume_time

    async def pick(self, failed: list[Hashable], resuming: bool, deadline: float) -> Hop | None:
        graph, ctx, name = self._graph, self._ctx, self._spec.name
        resuming = resuming or ctx.resume_from is not None
        ways = [way for way in graph.ways(name, ctx.peer) if self._may_take(*way, resuming)]

        def failures(neighbour: Neighbour, route: Route[Offer]) -> tuple[int, int]:
            keys: Any = failed
            origin = route.path[-1]
            return keys.count((neighbour, origin)), sum(key[1] == origin for key in keys)

        chosen = routes.choose(ways, ctx.via, graph.limits.hops, failures, self._load)
        return None if chosen is None else self._hop(*chosen)

    def _may_take(self, neighbour: Neighbour, route: Route[Offer], resuming: bool) -> bool:
        # Each route has its own access rules. Passing those of one opens no other.
        spec = route.offer.entries[self._spec.name].spec
        return (
            spec.op_type is self._spec.op_type
            and (spec.resumable or not resuming)
            and (spec.repeatable or not self._ctx.state.repeatable)
            and not neighbour.session.end.ending
            and admits(spec, self._ctx)
        )

    def _load(self, neighbour: Neighbour, route: Route[Offer]) -> tuple[int, ...]:
        graph, origin = self._graph, route.path[-1]
        at_origin = graph.calls[origin], graph.last_used.get(origin, 0)
        return *at_origin, neighbour.calls, neighbour.last_used

    def _hop(self, neighbour: Neighbour, route: Route[Offer]) -> Hop:
        graph, ctx, origin = self._graph, self._ctx, route.path[-1]
        entry = route.offer.entries[self._spec.name]
        payload, input = request_for(entry.spec.name, ctx), self._input
        if neighbour.session.end.greeting is None:  # A base peer checks no input.
            entry.check_input = entry.check_input or SchemaCheck(
                entry.spec.name, entry.spec.input_schema, trusted=False
            )
            input = pack(entry.check_input(input))
        else:
            # The next hop trusts this node, not its caller. Ids and names are a peer's own word,
            # so the rules that the caller passed go along, and nothing stricter is served.
            payload["access"] = entry.spec.access_control.to_wire()
            payload["via"] = (*ctx.via, graph.node.id)
            if neighbour.session.end.greeting.node is not None:
                payload["peer"] = origin
        graph.calls[origin] += 1
        neighbour.calls += 1
        neighbour.last_used = graph.last_used[origin] = next(graph.turns)
        return Hop(neighbour.session, payload, input, entry.spec.repeatable, (neighbour, origin))

    def release(self, hop: Hop) -> None:
        key: Any = hop.key
        neighbour, origin = key
        calls = self._graph.calls
        neighbour.calls -= 1
        calls[origin] -= 1
        if not calls[origin]:
            calls.pop(origin)

    async def wait_for_change(self, deadline: float) -> None:
        await TRIO.wait(self._graph.changed, deadline)

    def no_route(self) -> CallError:
        return turned_away(CONNECTION_CLOSED, f"no route to {self._spec.name} is open")
