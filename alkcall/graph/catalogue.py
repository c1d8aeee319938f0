"""Serves this node's catalogue: `services/watch`, `services/texts` and `services/list-peers`."""

from __future__ import annotations

from collections import Counter
from collections.abc import AsyncIterator
from typing import Any, Final

import trio

from alkcall.dispatch.context import OperationContext
from alkcall.dispatch.table import admits
from alkcall.graph.graph import Changes, Graph
from alkcall.graph.offers import Entry, Offer
from alkcall.graph.routes import Route
from alkcall.log import Log
from alkcall.operation.access import Identity
from alkcall.operation.handlers import HandlerRegistration, Once, Stream
from alkcall.operation.spec import OperationSpec, OperationType
from alkcall.registry.discovery import built_in
from alkcall.wire.errors import SHUTTING_DOWN, clip, internal

log = Log("graph")

WATCH_FEATURE: Final = "watch"

_WATCH: Final = OperationSpec(
    "services/watch",
    OperationType.SUBSCRIPTION,
    {"type": "object", "properties": {"node": {"type": "string"}, "brief": {"type": "boolean"}}},
    {"type": "object", "properties": {"routes": {"type": "object"}}},
    description="The catalogue with its routes, and then its changes.",
)
_TEXTS: Final = OperationSpec(
    "services/texts",
    OperationType.SUBSCRIPTION,
    {
        "type": "object",
        "properties": {"digests": {"type": "array", "items": {"type": "string"}}},
        "required": ["digests"],
    },
    {"type": "string"},
    description="The offers and schemas that a watch names by digest.",
)
_LIST_PEERS: Final = OperationSpec(
    "services/list-peers",
    OperationType.QUERY,
    {"type": "object", "properties": {"counts": {"type": "boolean", "default": False}}},
    {"type": "object", "properties": {"peers": {"type": "array"}}},
    description="The operations that you may call, by the node that serves them.",
)


class Catalogue:
    """The handlers that describe a graph. Each shows a caller only what that caller may call."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph

    def registrations(self) -> list[HandlerRegistration]:
        return [
            built_in(_WATCH, Stream(self._watch)),
            built_in(_TEXTS, Stream(self._texts)),
            built_in(_LIST_PEERS, Once(self._list_peers)),
        ]

    def _advertised(
        self, origin: str, identity: Identity | None
    ) -> list[tuple[Route[Offer], Offer]]:
        """An origin's advertised routes, each with the part of its offer the caller may see."""
        graph = self._graph
        own = origin == graph.node.id
        routes = [Route((), graph.local, graph.node.name)] if own else graph.table.told(origin)
        shown = [(route, self._visible_offer(route.offer, identity, own)) for route in routes]
        return [(route, offer) for route, offer in shown if offer.entries]

    def _visible_offer(self, offer: Offer, identity: Identity | None, own: bool) -> Offer:
        graph = self._graph

        def show(entry: Entry) -> Entry | None:
            if entry.spec.access_control.refusal(identity) is not None:
                return None
            return entry if own or not self._would_shadow(entry.spec) else None

        return graph.store.variant(offer, (identity, own, graph.local_version), show)

    def _would_shadow(self, spec: OperationSpec) -> bool:
        """Whether an import must be withheld, because a local operation of its name differs.

        The local one is nearer, and so normally wins. But if their visibility, type or access rules
        differ, some caller would get only the import.
        """
        local = self._graph.registry.table.local.get(spec.name)
        return local is not None and (
            local.spec.visibility is not spec.visibility
            or local.spec.op_type is not spec.op_type
            or local.spec.access_control != spec.access_control
        )

    async def _watch(self, input: dict[str, Any], ctx: OperationContext) -> AsyncIterator[Any]:
        graph = self._graph
        graph.refresh_local()
        changes = Changes([graph.node.id, *graph.table.told_origins()])
        sent: dict[str, list[dict[str, Any]]] = {}
        withheld: dict[str, dict[str, str]] = {}
        snapshot, count = True, 0
        graph.watchers[changes] = None
        try:
            while not graph.closing:
                origins, changes.origins, changes.arrived = changes.origins, set(), trio.Event()
                news = {}
                for origin in sorted(origins):
                    if input.get("node"):
                        self._note_withheld(origin, input["node"], ctx.identity, withheld)
                    routes = self._describe(origin, input, ctx.identity)
                    if routes != sent.pop(origin, []):
                        news[origin] = routes
                    if routes:
                        sent[origin] = routes
                count, earlier_count = sum(map(len, withheld.values())), count
                if news or snapshot or count != earlier_count:
                    update = {"snapshot": snapshot, "routes": news}
                    yield update | {"withheld": count} if count else update
                snapshot = False
                await changes.arrived.wait()
        finally:
            del graph.watchers[changes]
        raise internal(SHUTTING_DOWN, "the node is shutting down")

    def _note_withheld(
        self, origin: str, watcher: str, identity: Identity | None, known: dict[str, dict[str, str]]
    ) -> None:
        """Log the operations that a watching hub has no right to, and so cannot forward."""
        graph = self._graph
        offers = [route.offer for route in graph.table.told(origin) if watcher not in route.path]
        lacks = {
            name: str(entry.spec.access_control.to_wire())
            for offer in ([graph.local] if origin == graph.node.id else offers)
            for name, entry in offer.restricted.items()
            if entry.spec.access_control.refusal(identity)
        }
        before = known.pop(origin, {})
        if lacks:
            known[origin] = lacks
        if new := [name for name in lacks if name not in before]:
            log.warning(
                "a peer cannot forward these, for want of a scope here",
                peer=clip(watcher) if identity is None else identity.id,
                operations=clip(",".join(new)),
                needs=clip(lacks[new[0]]),
            )

    def _describe(
        self, origin: str, input: dict[str, Any], identity: Identity | None
    ) -> list[dict[str, Any]]:
        routes = []
        for route, offer in self._advertised(origin, identity):
            if input.get("node") not in route.path:
                path = (self._graph.node.id, *route.path)
                routes.append(
                    {"name": route.label, "path": path, "offer": offer.digest, "held": route.held}
                )
                if not input.get("brief"):
                    routes[-1]["operations"] = [e.spec.summary() for e in offer.entries.values()]
        return routes

    async def _texts(self, input: dict[str, Any], ctx: OperationContext) -> AsyncIterator[str]:
        graph = self._graph
        wanted = set(input["digests"])
        for origin in [graph.node.id, *graph.table.told_origins()]:
            for _, offer in self._advertised(origin, ctx.identity):
                texts = {d: offer.schemas[d].text for d in wanted & offer.schemas.keys()}
                if offer.digest in wanted:
                    texts[offer.digest] = offer.text
                wanted -= texts.keys()
                for text in texts.values():
                    yield text.decode()
            if not wanted:
                return

    async def _list_peers(self, input: dict[str, Any], ctx: OperationContext) -> Any:
        graph = self._graph
        outside = OperationContext(request_id=ctx.request_id, identity=ctx.identity)
        own = [self._own_summary(spec) for spec in graph.registry.specs() if admits(spec, outside)]
        local = {"peer_id": "local", "name": graph.node.name, "node": graph.node.id, "paths": []}
        peers = [peer for origin in graph.table.origins() if (peer := self._peer(origin, outside))]
        peers.sort(key=lambda peer: (len(peer["paths"][0]), peer["name"], peer["node"]))
        namesakes = Counter(["local", graph.node.name, *(peer["name"] for peer in peers)])
        served: dict[str, dict[str, Entry]] = {}
        for peer in peers:
            peer["peer_id"] = peer["name"] if namesakes[peer["name"]] == 1 else peer["node"]
            for name, entry in peer["operations"].items():
                served.setdefault(name, {})[peer["peer_id"]] = entry
            entries = peer["operations"].values()
            peer["operations"] = [self._summary(entry.spec, peer["node"]) for entry in entries]
        conflicts = [found for name in sorted(served) if (found := _conflict(name, served[name]))]
        queues = {
            name: len(replicas.queue.places)
            for name, replicas in graph.replicas.items()
            if replicas.queue.places and name in served
        }
        listed = {"peers": [{**local, "operations": own}, *peers], "conflicts": conflicts}
        if input.get("counts"):
            self._add_counts(own, peers)
        return listed | {"queued": queues} if queues else listed

    def _add_counts(self, own: list[dict[str, Any]], peers: list[dict[str, Any]]) -> None:
        """Add how many calls have ended here, and how many this node has sent to each replica."""
        meter = self._graph.registry.spine.meter
        for summary in own:
            if meter is not None and (tally := meter.operations.get(summary["name"])):
                summary["calls"] = sum(tally.outcomes.values())
        for peer in peers:
            for summary in peer["operations"]:
                replicas = self._graph.replicas.get(summary["name"])
                if replicas is not None and (replica := replicas.by_origin.get(peer["node"])):
                    summary |= {"calls": replica.started, "running": replica.calls}

    def _own_summary(self, spec: OperationSpec) -> dict[str, Any]:
        if spec.concurrency is None:
            return spec.summary()
        slots = self._graph.registry.table.slots[spec.name]
        load = {"concurrency": spec.concurrency, "running": slots.in_use, "queued": slots.queued}
        return spec.summary() | load

    def _summary(self, spec: OperationSpec, origin: str) -> dict[str, Any]:
        """Summarise another node's operation. `running` counts only the calls from this node."""
        summary, replicas = spec.summary(), self._graph.replicas.get(spec.name)
        replica = replicas.by_origin.get(origin) if replicas else None
        if spec.concurrency is not None:
            summary |= {"concurrency": spec.concurrency, "running": replica.calls if replica else 0}
        if replica is not None and replica.health.rests_until is not None:
            summary["set_aside"] = True
        return summary

    def _peer(self, origin: str, ctx: OperationContext) -> dict[str, Any] | None:
        routes = sorted((r for _, r in self._graph.table.routes(origin)), key=lambda r: len(r.path))
        visible = {
            offer: [entry for entry in offer.entries.values() if admits(entry.spec, ctx)]
            for offer in {route.offer for route in routes}
        }
        routes = [route for route in routes if visible[route.offer]]
        if not routes:
            return None
        entries = {e.spec.name: e for route in routes for e in visible.pop(route.offer, ())}
        return {
            "name": routes[0].label,
            "node": origin,
            "paths": sorted({route.path for route in routes}, key=lambda path: (len(path), path)),
            "operations": {name: entries[name] for name in sorted(entries)},
        }


def _conflict(name: str, by_peer: dict[str, Entry]) -> dict[str, Any] | None:
    """Describe how the peers that serve a name differ in type or schemas, if they do."""
    types: dict[str, list[str]] = {}
    shapes: dict[tuple[str, str], list[str]] = {}
    for peer, entry in by_peer.items():
        types.setdefault(entry.spec.op_type.value, []).append(peer)
        shapes.setdefault(entry.shape, []).append(peer)
    if len(types) > 1:
        return {"name": name, "types": types}
    if len(shapes) > 1:
        return {"name": name, "types": types, "schemas": [*shapes.values()]}
    return None
