"""A candidate: one route by which a call could reach an operation."""

from __future__ import annotations

from typing import Any

from alkcall.graph.offers import Offer
from alkcall.graph.routes import Route


class Candidate:
    """A neighbour, and a route through it to one replica of an operation.

    It holds what is the same for every call, and is cached until the routes change.
    """

    __slots__ = ("access", "entry", "hops", "key", "neighbour", "origin", "route", "spec", "via")

    def __init__(self, name: str, neighbour: Any, route: Route[Offer], node: str) -> None:
        self.neighbour = neighbour
        self.route = route
        self.entry = route.offer.entries[name]
        self.spec = self.entry.spec
        self.origin = route.path[-1]
        self.hops = len(route.path)
        self.via = (node,)  # What this node adds to a request's `via`
        self.key = (neighbour, self.origin)  # What a failure is counted against
        # The next hop trusts this node, and does not know its caller. A peer can claim any id or
        # name, so the rules that the caller passed are sent along, and nothing stricter is served.
        self.access = self.spec.access_control.to_wire()
