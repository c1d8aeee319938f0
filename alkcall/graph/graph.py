"""A node's view of the graph: the routes that it has, by the names that they lead to."""

from __future__ import annotations

import itertools
import math
import typing
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, Final, TypeAlias

import attrs
import trio

from alkcall.dispatch.context import OperationContext
from alkcall.dispatch.spine import Spine
from alkcall.dispatch.table import admits
from alkcall.drivers.session import Session
from alkcall.graph.candidates import Candidate
from alkcall.graph.offers import Entry, ImportRules, Offer, OfferStore
from alkcall.graph.replicas import Replicas
from alkcall.graph.routes import Route, RouteTable
from alkcall.log import Log
from alkcall.loops.restarts import keep_running
from alkcall.loops.trio_runtime import TRIO
from alkcall.operation.spec import BUILT_IN_NAMESPACE, OperationSpec, Visibility
from alkcall.registry.registry import OperationRegistry
from alkcall.wire.events import NodeName
from alkcall.wire.limits import Limits
from alkcall.wire.waiters import Waiters

log = Log("graph")

# Changes that come within this time go out as one.
_BATCH_TIME: Final = 0.005
_NAMES_CACHED: Final = 1024

Destination: TypeAlias = tuple[str, Offer]  # An origin's id, and one of its offers


@attrs.define(eq=False)
class Neighbour:
    """A link that this node imports over."""

    session: Session
    name: str
    rules: ImportRules
    calls: int = 0
    last_used: int = 0
    has_catalogue: bool = False  # Its first catalogue is in.
    must_fit: bool = False  # Warn once if the rules import nothing that it offers.
    # The routes that it has advertised, by origin, before the import rules are applied
    told: dict[str, list[Route[Offer]]] = attrs.Factory(dict)
    # A callback for each stream on this link, with its origin. They are called if `rules` change.
    streams: dict[Callable[[ImportRules, list[Offer]], None], str] = attrs.Factory(dict)


class _ReplicasByName(dict[str, Replicas]):
    def __init__(self, origins: Callable[[str], set[str]]) -> None:
        self._origins = origins

    def __missing__(self, name: str) -> Replicas:
        return self.setdefault(name, Replicas(name, partial(self._origins, name)))


class Changes:
    """The origins whose routes have changed since one watcher was last updated."""

    def __init__(self, origins: Iterable[str]) -> None:
        self.origins = set(origins)
        self.arrived = trio.Event()


class Graph:
    """All the routes that a node knows, indexed by the operations that they lead to."""

    def __init__(self, registry: OperationRegistry, node: NodeName, limits: Limits) -> None:
        self.registry = registry
        self.node = node
        self.limits = limits
        self.store = OfferStore()
        self.table: RouteTable[Offer] = RouteTable(node.id, limits.hops)
        self.watchers: dict[Changes, None] = {}
        self.closing = False
        self.changed = Waiters()  # Woken whenever a route comes or goes
        self.local = self.store.offer(())
        self.local_version = 0
        self.fetching: dict[str, trio.Event] = {}
        self.replicas = _ReplicasByName(self.origins)
        self.any_name_expected_until = -math.inf
        # Names that have lost a route, each with the time until which calls wait for it
        self._lost: dict[str, tuple[float, OperationSpec]] = {}
        self.turns = itertools.count(1)
        self._by_name: dict[str, dict[Destination, None]] = {}
        self._candidates: dict[str, list[Candidate]] = {}  # For the names that have been asked for
        self._offers: dict[str, dict[Offer, None]] = {}
        # This node's own replicas are routed to as a neighbour's are, but over no link.
        self.local_spine = Spine(registry.table, registry.spine.detached)
        self.local_spine.keeps_tracebacks = False
        self.itself = Neighbour(typing.cast(Session, None), node.name, ImportRules())
        self._own_route = Route((node.id,), self.local, node.name)
        self._local_stale = True
        self._work = trio.Event()
        self._table_time = 0.0

    def learn(self, neighbour: Neighbour, origin: str, routes: Iterable[Route[Offer]]) -> None:
        """Take what the neighbour's rules allow of these routes, in place of its earlier ones."""
        rules, routes = neighbour.rules, list(routes)
        neighbour.told[origin] = routes
        if not routes:
            del neighbour.told[origin]
        taken = [
            attrs.evolve(route, offer=offer, onward=rules.export)
            for route in routes
            if (offer := self.store.variant(route.offer, rules, rules.apply)).entries
        ]
        if neighbour.must_fit and not taken and any(route.offer.entries for route in routes):
            neighbour.must_fit = False
            log.warning(
                "no operation of a worker fits its invitation",
                peer=neighbour.name,
                import_=" ".join(rules.patterns),
            )
        if self.table.learn(neighbour, origin, taken):
            self._index(origin)
            self._work.set()
            self.changed.wake()

    def forget(self, neighbour: Neighbour) -> None:
        for origin in list(neighbour.told):
            self.learn(neighbour, origin, ())

    def change_rules(self, neighbour: Neighbour, rules: ImportRules) -> None:
        """Apply new import rules to a neighbour.

        An operation that both the old and the new rules allow is never missing, and its streams go
        on.
        """
        neighbour.rules, lost = rules, dict(self._lost)
        for check, origin in list(neighbour.streams.items()):
            check(rules, [route.offer for route in neighbour.told.get(origin, ())])
        for origin, routes in list(neighbour.told.items()):
            self.learn(neighbour, origin, routes)
        self._lost = lost  # What the rules have taken away is not expected back.
        self.changed.wake()

    def _routes(self, origin: str) -> Iterable[tuple[Neighbour, Route[Offer]]]:
        if origin != self.node.id:
            return self.table.routes(origin)
        return [(self.itself, self._own_route)] if self._own_route.offer.entries else []

    def _index(self, origin: str) -> None:
        """Update the index of names, after an origin's routes have changed."""
        before = self._offers.pop(origin, {})
        offers = dict.fromkeys(route.offer for _, route in self._routes(origin))
        if offers:
            self._offers[origin] = offers
        expected_until = trio.current_time() + self.limits.route_wait
        for offer in [offer for offer in before if offer not in offers]:
            self.store.keep_a_while(offer)
            for name, entry in offer.entries.items():
                del self._by_name[name][origin, offer]
                if not self._by_name[name]:
                    del self._by_name[name]
                self._lost.pop(name, None)
                self._lost[name] = expected_until, entry.spec
        for offer in [offer for offer in offers if offer not in before]:
            for name, entry in offer.entries.items():
                rivals = self._by_name.setdefault(name, {})
                if rivals:
                    self._report_conflict(entry, origin, next(iter(rivals)))
                rivals[origin, offer] = None
        self._candidates.clear()
        for name in dict.fromkeys(name for offer in before | offers for name in offer.entries):
            if (replicas := self.replicas.get(name)) is not None:
                replicas.serve(routes_changed=True)
                if replicas.forget_the_departed():
                    del self.replicas[name]

    def _report_conflict(self, entry: Entry, origin: str, rival: Destination) -> None:
        name, op_type = entry.spec.name, entry.spec.op_type
        other = rival[1].entries[name]
        fields = {"operation": name, "node": origin}
        if op_type is not other.spec.op_type:
            fields |= {"type": op_type.value, "elsewhere": other.spec.op_type.value}
            log.warning("one name is offered with different types", **fields)
        elif entry.shape != other.shape and origin != rival[0]:
            fields["elsewhere"] = rival[0]
            log.warning("replicas have different schemas", **fields)

    async def wait_for_route(self, name: str, ctx: OperationContext, deadline: float) -> bool:
        """Wait for any change of routes. Returns False at once if the name is not expected.

        A lost name is expected only for a caller who may call it, so waiting reveals no hidden
        name.
        """
        until = self.any_name_expected_until
        expected_until, spec = self._lost.get(name, (0, None))
        if spec is not None and admits(spec, ctx):
            until = max(until, expected_until)
        if self.closing or TRIO.now() >= min(until, deadline):
            return False
        await TRIO.wait(self.changed, min(until, deadline))
        return True

    def _expire_lost_names(self) -> None:
        now, most = trio.current_time(), self.limits.catalogue_operations
        for name in list(self._lost):
            if self._lost[name][0] > now and len(self._lost) <= most:
                break
            del self._lost[name]
        for name in [name for name in self.replicas if name not in self._by_name]:
            if self.replicas[name].forget_the_departed():
                del self.replicas[name]

    def names(self) -> Iterable[str]:
        return self._by_name.keys()

    def origins(self, name: str) -> set[str]:
        return {origin for origin, _ in self._by_name.get(name, ())}

    def slots(self, name: str) -> int | None:
        """The total concurrency of an operation's replicas, or None if any of them has no limit."""
        destinations = self._by_name.get(name, ())
        by_origin = {o: offer.entries[name].spec.concurrency for o, offer in destinations}
        return sum(filter(None, by_origin.values())) if all(by_origin.values()) else None

    def candidates(self, name: str, pin: str | None) -> list[Candidate]:
        """Every route to an operation of this name, on the pinned node if there is one."""
        if (candidates := self._candidates.get(name)) is None:
            candidates = [
                Candidate(name, neighbour, route, self.node.id)
                for origin, offer in self._by_name.get(name, ())
                for neighbour, route in self._routes(origin)
                if route.offer is offer
            ]
            if candidates:
                if len(self._candidates) >= _NAMES_CACHED:
                    self._candidates.clear()
                self._candidates[name] = candidates
        if pin is None:
            return candidates
        return [each for each in candidates if pin in (each.origin, each.route.label)]

    def entries(self, name: str, pin: str | None) -> list[Entry]:
        """The distinct specs under a name, nearest first, and all of the nearest one's type."""
        destinations = self._by_name.get(name, {})
        if len(destinations) == 1:
            ((origin, offer),) = destinations
            if pin is None or pin == origin:
                return [offer.entries[name]]
        candidates = sorted(self.candidates(name, pin), key=lambda c: (c.hops, c.route.label))
        entries = list(dict.fromkeys(candidate.entry for candidate in candidates))
        served = [e for e in entries if e.spec.visibility is Visibility.EXTERNAL] or entries
        return [entry for entry in entries if entry.spec.op_type is served[0].spec.op_type]

    def local_changed(self) -> None:
        self._local_stale = True
        self._work.set()
        self.changed.wake()

    def refresh_local(self) -> None:
        """Rebuild this node's own offer, if its operations have changed."""
        if self._local_stale:
            self._local_stale = False
            self.local_version += 1
            self.local = self.store.offer(
                self.store.entry(spec)
                for spec in self.registry.specs()
                if spec.namespace != BUILT_IN_NAMESPACE and spec.visibility is Visibility.EXTERNAL
            )
            replicas = (r.spec for r in self.registry.table.local.values() if r.is_replica)
            offer = self.store.offer(map(self.store.entry, replicas))
            self._own_route = attrs.evolve(self._own_route, offer=offer)
            self._index(self.node.id)
            self.changed.wake()
            self.tell_everything()

    def tell_everything(self) -> None:
        """Have each watcher look again at all that it may see."""
        self._tell_watchers({self.node.id, *self.table.told_origins()})

    def close(self) -> None:
        """End every watch, which withdraws all routes through this node."""
        self.closing = True
        self._tell_watchers({self.node.id})

    async def run(self) -> None:
        await keep_running("routing", self._keep_settling)

    async def _keep_settling(self) -> None:
        """Keep the advertised routes up to date, and wake the watchers when they change.

        The table's clock advances by turns of this loop, and not by real time. On a busy node a
        hold therefore lasts longer, and does not end while the update that it waits for lies
        unread.
        """
        while True:
            self.refresh_local()
            self._expire_lost_names()
            self._tell_watchers(self.table.settle(self._table_time))
            idle_since = trio.current_time()
            if self.table.next_timer() == math.inf:
                await self._work.wait()
                self._table_time += trio.current_time() - idle_since
            await trio.sleep(_BATCH_TIME)
            self._table_time += _BATCH_TIME
            self._work = trio.Event()

    def _tell_watchers(self, origins: set[Any]) -> None:
        for watcher in self.watchers if origins else ():
            watcher.origins |= origins
            watcher.arrived.set()
