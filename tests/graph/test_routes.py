"""Route choice on simulated graphs: messages keep their order on a link, and nowhere else."""

import collections
import itertools
import random

import attrs
import pytest

from alkcall.graph.routes import Route, RouteTable


class Network:
    """`passes[a, b]` is what `a` imports from `b`, when that is not everything."""

    def __init__(self, count, hops, rng):
        self.rng, self.hops, self.now, self.messages = rng, hops, 0.0, 0
        self.tables = {f"n{n}": RouteTable(f"n{n}", hops) for n in range(count)}
        self.own = {node: frozenset([f"{node}/a", f"{node}/b", "same/c"]) for node in self.tables}
        self.queues, self.sent, self.passes = {}, {}, {}

    def link(self, a, b):
        for pair in ((a, b), (b, a)):
            self.queues[pair], self.sent[pair] = collections.deque(), {}
        for watcher, teller in ((a, b), (b, a)):
            self.tell(watcher, teller, self.tables)

    def cut(self, a, b):
        for pair in ((a, b), (b, a)):
            del self.queues[pair]
            for origin in self.tables:
                self.tables[pair[0]].learn(pair[1], origin, ())

    def offer(self, node, names):
        self.own[node] = names
        self.tell_all(node, [node])

    def tell_all(self, teller, origins):
        for watcher, other in self.queues:
            if other == teller:
                self.tell(watcher, teller, origins)

    def tell(self, watcher, teller, origins):
        news, sent = {}, self.sent[watcher, teller]
        for origin in sorted(origins):
            told = (
                [Route((), self.own[teller])]
                if origin == teller
                else self.tables[teller].told(origin)
            )
            routes = [
                attrs.evolve(r, path=(teller, *r.path)) for r in told if watcher not in r.path
            ]
            if routes != sent.get(origin, []):
                news[origin] = sent[origin] = routes
        if news:
            self.queues[watcher, teller].append(news)
            self.messages += 1

    def allowed(self, watcher, teller, names):
        suffixes = self.passes.get((watcher, teller), "abc")
        return frozenset(name for name in names if name[-1] in suffixes)

    def step(self):
        """False once there is nothing in flight and no timer set."""
        for node, table in self.tables.items():
            self.tell_all(node, table.settle(self.now))
        busy = [pair for pair, queue in self.queues.items() if queue]
        for watcher, teller in self.rng.sample(busy, min(len(busy), 1 + len(busy) // 2)):
            for origin, routes in self.queues[watcher, teller].popleft().items():
                taken = [
                    attrs.evolve(r, offer=self.allowed(watcher, teller, r.offer)) for r in routes
                ]
                self.tables[watcher].learn(teller, origin, [r for r in taken if r.offer])
        timer = min(table.next_timer() for table in self.tables.values())
        if not busy and timer == float("inf"):
            return False
        self.now = self.now + self.rng.uniform(0, 0.01) if busy else timer
        return True

    def settle(self):
        assert any(not self.step() for _ in range(5000)), "it never fell silent"

    def distances(self, origin, name):
        """By breadth-first search, which shares nothing with the tables."""
        found, frontier = {origin: 0}, {origin}
        for distance in range(1, self.hops + 1):
            reached = {w for w, t in self.queues if t in frontier and self.allowed(w, t, [name])}
            frontier = reached - found.keys()
            found |= dict.fromkeys(frontier, distance)
        return found

    def walk(self, node, origin, name):
        """The nodes that a call passes, or None if it is refused on the way."""
        via = ()
        while node != origin:
            ways = [way for way in self.tables[node].routes(origin) if name in way[1].offer]
            ways = [
                w for w in ways if len(via + w[1].path) <= self.hops and not {*via} & {*w[1].path}
            ]
            if not ways:
                return None
            chosen = min(ways, key=lambda way: (way[1].held, len(way[1].path), self.rng.random()))
            assert node not in via and len(via) < self.hops
            via, node = (*via, node), chosen[0]
        return via


@pytest.mark.parametrize("seed", range(150))
def test_random_graphs_settle_on_exactly_the_shortest_routes(seed):
    rng = random.Random(seed)
    network = Network(rng.randint(2, 9), rng.choice([2, 3, 32]), rng)
    nodes = list(network.tables)
    pairs = list(itertools.combinations(nodes, 2))
    for a, b in itertools.permutations(nodes, 2):
        if seed % 2 and rng.random() < 0.3:
            network.passes[a, b] = rng.choice(["", "a", "bc", "ac"])
    for _ in range(4):
        for _ in range(rng.randint(1, 15)):
            pair, node = rng.choice(pairs), rng.choice(nodes)
            (network.cut if pair in network.queues else network.link)(*pair)
            if rng.random() < 0.2:
                network.offer(node, frozenset(rng.sample([f"{node}/a", f"{node}/b", "same/c"], 2)))
            for _ in range(rng.randint(0, 3)):
                network.step()
                network.walk(rng.choice(nodes), node, f"{node}/a")  # No loop, even in mid-change
        network.settle()
        for origin, suffix in itertools.product(nodes, "abc"):
            name = "same/c" if suffix == "c" else f"{origin}/{suffix}"
            distances = network.distances(origin, name) if name in network.own[origin] else {}
            for node in nodes:
                if node != origin:
                    via = network.walk(node, origin, name)
                    assert (via and len(via)) == distances.get(node)
                    routes = [r for _, r in network.tables[node].routes(origin) if name in r.offer]
                    assert bool(routes) == (node in distances) and not any(r.held for r in routes)
        messages, network.now = network.messages, network.now + 1000
        assert not network.step() and network.messages == messages


def test_a_death_in_a_full_mesh_is_not_followed_by_a_hunt_through_dead_paths():
    network = Network(12, 32, random.Random(0))
    for pair in itertools.combinations(network.tables, 2):
        network.link(*pair)
    network.settle()
    before = network.messages
    for node in list(network.tables)[1:]:
        network.cut("n0", node)
    network.settle()
    assert network.messages - before <= 2 * 11 * 10  # Held, then withdrawn, on each link


def test_a_longer_way_round_replaces_a_route_with_no_gap_downstream():
    network = Network(6, 32, random.Random(0))
    for pair in ["01", "12", "20", "23", "34", "45"]:
        network.link(f"n{pair[0]}", f"n{pair[1]}")
    network.settle()
    network.cut("n2", "n0")
    while network.step():
        assert network.walk("n5", "n0", "n0/a")
