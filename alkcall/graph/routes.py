"""Which routes a node knows, and which it advertises to its neighbours.

This is a path-vector protocol, as pure state: no I/O, and time is an argument.

A route is a path to an *origin*, with the *offer*: the set of operations that the path leads to.
A node drops any path through itself, so no route loops, and it advertises only its shortest.

When an origin dies, its neighbours' spare routes all lead through each other, and advertising them
would walk through ever longer dead paths. So good news goes at once and bad news waits: a node
whose route got worse advertises the old one as *held*. A held route may carry calls but is never
built upon, so the dead paths drain away. After `hold_time` the node advertises what is really left.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Iterator
from typing import Any, Final, Generic, Protocol, TypeVar

import attrs

HOLD_TIME: Final = 0.25
_LONGEST_HOLD: Final = 8.0


class OfferLike(Hashable, Protocol):
    def __ge__(self, other: Any, /) -> bool:
        """Whether this gives every caller all that `other` does."""


O = TypeVar("O", bound=OfferLike)  # noqa: E741


@attrs.frozen
class Route(Generic[O]):
    path: tuple[str, ...]  # Node ids, from the neighbour to the origin
    offer: O
    label: str = ""  # The origin's name
    held: bool = False
    onward: bool = True  # Whether it may be advertised to others


@attrs.frozen
class _Advertisement(Generic[O]):
    """A route that this node advertises, and the state of its hold."""

    route: Route[O]
    held_until: float | None = None
    # The length of its latest hold, and when that ended. One that proves too short is doubled.
    last_hold: tuple[float, float] = (0.0, -math.inf)


class RouteTable(Generic[O]):
    """The routes that a node has learned from its links, and those that it advertises."""

    def __init__(self, node: str, hops: int, hold_time: float = HOLD_TIME) -> None:
        self.node = node
        self.hops = hops
        self._hold_time = hold_time
        self._learned: dict[str, dict[Hashable, tuple[Route[O], ...]]] = {}  # Origin, then link
        self._advertised: dict[str, dict[O, _Advertisement[O]]] = {}
        self._stale: set[str] = set()
        self._timers: dict[str, float] = {}

    def learn(self, link: Hashable, origin: str, routes: Iterable[Route[O]]) -> bool:
        """Replace all that `link` has said of `origin`. Returns whether anything changed."""
        usable = tuple(r for r in routes if self.node not in r.path and len(r.path) <= self.hops)
        by_link = self._learned.get(origin, {})
        if usable == by_link.get(link, ()):
            return False
        if usable:
            by_link[link] = usable
            self._learned[origin] = by_link
        else:
            del by_link[link]
            if not by_link:
                del self._learned[origin]
        self._stale.add(origin)
        return True

    def origins(self) -> Iterable[str]:
        return self._learned.keys()

    def routes(self, origin: str) -> Iterator[tuple[Any, Route[O]]]:
        """Every known route to `origin`, with its link."""
        for link, routes in self._learned.get(origin, {}).items():
            for route in routes:
                yield link, route

    def told_origins(self) -> Iterable[str]:
        return self._advertised.keys()

    def told(self, origin: str) -> list[Route[O]]:
        """The routes to advertise for `origin`. Their paths do not begin with this node yet."""
        return [each.route for each in self._advertised.get(origin, {}).values()]

    def next_timer(self) -> float:
        """When `settle` must be called again, if nothing is learned before."""
        return min(self._timers.values(), default=math.inf)

    def settle(self, now: float) -> set[str]:
        """Bring the advertised routes up to date, and return the origins whose routes changed."""
        due = self._stale | {origin for origin, time in self._timers.items() if time <= now}
        self._stale = set()
        changed = set()
        for origin in due:
            before = self.told(origin)
            chosen = self._advertised[origin] = self._choose(origin, now)
            self._timers.pop(origin, None)
            timers = [t.held_until for t in chosen.values() if t.held_until and t.held_until > now]
            if timers:
                self._timers[origin] = min(timers)
            if set(self.told(origin)) != set(before):
                changed.add(origin)
            if not chosen:
                del self._advertised[origin]
        return changed

    def _choose(self, origin: str, now: float) -> dict[O, _Advertisement[O]]:
        before = self._advertised.get(origin, {})
        routes = [r for _, r in self.routes(origin) if r.onward and len(r.path) < self.hops]
        best = _shortest([r for r in routes if not r.held], {t.route for t in before.values()})
        chosen = {
            offer: _Advertisement(route, None, before[offer].last_hold)
            if offer in before
            else _Advertisement(route)
            for offer, route in best.items()
            if offer not in before or len(route.path) <= len(before[offer].route.path)
        }
        firm = [entry.route for entry in chosen.values()]
        for offer, old in before.items():
            others = [route for route in routes if route.offer == offer]
            if offer in chosen or not others or _is_covered(old.route, firm):
                continue
            length, until = old.last_hold
            if old.held_until is None:
                too_short = now < until + 4 * length
                length = min(2 * length, _LONGEST_HOLD) if too_short else self._hold_time
                until = now + length
            # A node nearer to the origin is still deciding. It waits only for nodes nearer
            # still, so this ends, and its answer arrives here without a gap in service.
            undecided = any(r.held and len(r.path) <= len(old.route.path) for r in others)
            if now < until or undecided:
                held = attrs.evolve(old.route, held=True)
                chosen[offer] = _Advertisement(held, until, (length, until))
            elif offer in best:
                chosen[offer] = _Advertisement(best[offer], None, (length, now))
        return chosen


def _shortest(routes: list[Route[O]], current: set[Route[O]]) -> dict[O, Route[O]]:
    """The shortest route to each offer that no other covers. A tie goes to the `current` one."""
    best: dict[O, Route[O]] = {}
    for route in sorted(routes, key=lambda r: (len(r.path), r not in current, r.path)):
        if route.offer not in best and not _is_covered(route, best.values()):
            length = len(route.path)
            best = {o: r for o, r in best.items() if len(r.path) < length or not route.offer >= o}
            best[route.offer] = route
    return best


def _is_covered(route: Route[O], others: Iterable[Route[O]]) -> bool:
    return any(len(o.path) <= len(route.path) and o.offer >= route.offer for o in others)
