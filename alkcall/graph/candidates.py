"""One way to an operation of another node."""

from __future__ import annotations

from typing import Any

from alkcall.graph.offers import Offer
from alkcall.graph.routes import Route


class Candidate:
    """A neighbour, and a route through it. It holds all that no call changes, until routes do."""

    __slots__ = ("access", "entry", "hops", "key", "neighbour", "origin", "route", "spec", "via")

    def __init__(self, name: str, neighbour: Any, route: Route[Offer], node: str) -> None:
        self.neighbour = neighbour
        self.route = route
        self.entry = route.offer.entries[name]
        self.spec = self.entry.spec
        self.origin = route.path[-1]
        self.hops = len(route.path)
        self.via = (node,)  # What this node adds to a request's
        self.key = (neighbour, self.origin)  # What a failure is counted against
        # The next hop trusts this node, not its caller. Ids and names are a peer's own word, so
        # the rules that the caller passed go along, and nothing stricter is served.
        self.access = self.spec.access_control.to_wire()
