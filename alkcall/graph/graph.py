"""A node's view of the graph: the routes that it has, by the names that they lead to."""

from __future__ import annotations

import itertools
import logging
import math
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any, Final, TypeAlias

import attrs
import trio

from alkcall.connection.session import Session
from alkcall.graph.offers import Entry, ImportRules, Offer, OfferStore
from alkcall.graph.routes import Route, RouteTable
from alkcall.operation.spec import BUILT_IN_NAMESPACE, OperationType, Visibility
from alkcall.registry.registry import OperationRegistry
from alkcall.wire.events import NodeName
from alkcall.wire.limits import Limits
from alkcall.wire.waiters import Waiters

log = logging.getLogger("alkcall.graph")

# Changes that come within this time go out as one.
_BATCH_TIME: Final = 0.005

Destination: TypeAlias = tuple[str, Offer]  # An origin's id, and one of its offers


@attrs.define(eq=False)
class Neighbour:
    """A link that this node imports over."""

    session: Session
    name: str
    rules: ImportRules
    calls: int = 0
    last_used: int = 0


class Changes:
    """The origins of which one watcher has yet to be told."""

    def __init__(self, origins: Iterable[str]) -> None:
        self.origins = set(origins)
        self.arrived = trio.Event()


class Graph:
    def __init__(self, registry: OperationRegistry, node: NodeName, limits: Limits) -> None:
        self.registry = registry
        self.node = node
        self.limits = limits
        self.store = OfferStore()
        self.table: RouteTable[Offer] = RouteTable(node.id, limits.hops)
        self.watchers: set[Changes] = set()
        self.closing = False
        self.changed = Waiters()  # Woken whenever a route comes or goes
        self.local = self.store.offer(())
        self.local_version = 0
        self.fetching: dict[str, trio.Event] = {}
        self.calls: Counter[str] = Counter()  # In flight, by origin
        self.last_used: dict[str, int] = {}
        self.turns = itertools.count(1)
        self._by_name: dict[str, dict[Destination, None]] = {}
        self._offers: dict[str, set[Offer]] = {}
        self._local_stale = True
        self._work = trio.Event()

    def learn(self, neighbour: Neighbour, origin: str, routes: Iterable[Route[Offer]]) -> None:
        """Take what the neighbour's rules allow of these routes, in place of its earlier ones."""
        rules = neighbour.rules
        taken = [
            attrs.evolve(route, offer=offer, onward=rules.export)
            for route in routes
            if (offer := self.store.variant(route.offer, rules, rules.apply)).entries
        ]
        if self.table.learn(neighbour, origin, taken):
            self._index(origin)
            self._work.set()
            self.changed.wake()

    def forget(self, neighbour: Neighbour) -> None:
        for origin in list(self.table.origins()):
            self.learn(neighbour, origin, ())

    def _index(self, origin: str) -> None:
        before = self._offers.pop(origin, set())
        offers = {route.offer for _, route in self.table.routes(origin)}
        if offers:
            self._offers[origin] = offers
        else:
            self.last_used.pop(origin, None)
        for offer in before - offers:
            self.store.keep_a_while(offer)
            for name in offer.entries:
                del self._by_name[name][origin, offer]
                if not self._by_name[name]:
                    del self._by_name[name]
        for offer in offers - before:
            for name, entry in offer.entries.items():
                rivals = self._by_name.setdefault(name, {})
                if rivals and entry.spec.op_type not in self.types(name):
                    self._report_conflict(name, origin, entry.spec.op_type)
                rivals[origin, offer] = None

    def _report_conflict(self, name: str, origin: str, op_type: OperationType) -> None:
        others = ", ".join(sorted(self.types(name)))
        fields = {"operation": name, "node": origin, "type": op_type.value, "elsewhere": others}
        log.warning("one name is offered with different types", extra={"fields": fields})

    def names(self) -> Iterable[str]:
        return self._by_name.keys()

    def types(self, name: str) -> set[OperationType]:
        return {offer.entries[name].spec.op_type for _, offer in self._by_name.get(name, ())}

    def ways(self, name: str, pin: str | None) -> Iterator[tuple[Neighbour, Route[Offer]]]:
        """Every route to an operation of this name, on the pinned node if there is one."""
        for origin, offer in self._by_name.get(name, ()):
            for neighbour, route in self.table.routes(origin):
                if route.offer is offer and (pin is None or pin == origin or pin == route.label):
                    yield neighbour, route

    def entries(self, name: str, pin: str | None) -> list[Entry]:
        """The distinct specs under a name, nearest first, and all of the nearest one's type."""
        destinations = self._by_name.get(name, {})
        if len(destinations) == 1:
            ((origin, offer),) = destinations
            if pin is None or pin == origin:
                return [offer.entries[name]]
        ways = sorted(self.ways(name, pin), key=lambda way: (len(way[1].path), way[1].label))
        entries = list(dict.fromkeys(route.offer.entries[name] for _, route in ways))
        served = [e for e in entries if e.spec.visibility is Visibility.EXTERNAL] or entries
        return [entry for entry in entries if entry.spec.op_type is served[0].spec.op_type]

    def local_changed(self) -> None:
        self._local_stale = True
        self._work.set()

    def refresh_local(self) -> None:
        if self._local_stale:
            self._local_stale = False
            self.local_version += 1
            self.local = self.store.offer(
                self.store.entry(spec)
                for spec in self.registry.specs()
                if spec.namespace != BUILT_IN_NAMESPACE and spec.visibility is Visibility.EXTERNAL
            )
            self.tell_everything()

    def tell_everything(self) -> None:
        """Have each watcher look again at all that it may see."""
        self._tell_watchers({self.node.id, *self.table.told_origins()})

    def close(self) -> None:
        """End every watch, which withdraws all routes through this node."""
        self.closing = True
        self._tell_watchers({self.node.id})

    async def run(self) -> None:
        """The table's clock goes by turns of this loop. On a busy node holds so last longer,
        and do not end while the news that they wait for lies unread."""
        now = 0.0
        while True:
            self.refresh_local()
            self._tell_watchers(self.table.settle(now))
            idle_since = trio.current_time()
            if self.table.next_timer() == math.inf:
                await self._work.wait()
                now += trio.current_time() - idle_since
            await trio.sleep(_BATCH_TIME)
            now += _BATCH_TIME
            self._work = trio.Event()

    def _tell_watchers(self, origins: set[Any]) -> None:
        for watcher in self.watchers if origins else ():
            watcher.origins |= origins
            watcher.arrived.set()
