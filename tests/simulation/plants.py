"""Faults of the graph, to put back in, to show that the simulation finds them."""

import contextlib
from unittest import mock

from alkcall.graph import follower
from alkcall.graph.graph import Neighbour
from alkcall.graph.routes import Route
from alkcall.node.links import Links
from alkcall.wire.errors import CallError


def slow_start():
    """A peer that has said nothing by the deadline is taken for a base peer, for good."""
    follow = Links._follow

    async def hasty(self, neighbour: Neighbour, peer):
        await neighbour.session.settle()
        if neighbour.session.end.heard:
            return await follow(self, neighbour, peer)
        while not (neighbour.session.end.heard or neighbour.session.end.closed):
            await neighbour.session.settle()
        with contextlib.suppress(CallError):  # The link may break, as under the real follower.
            await follower._poll(_WithInventedId(self._graph), neighbour, "")

    return mock.patch.object(Links, "_follow", hasty)


class _WithInventedId:
    def __init__(self, graph):
        self._graph = graph

    def __getattr__(self, name):
        return getattr(self._graph, name)

    def learn(self, neighbour, origin, routes):
        self._graph.learn(
            neighbour, "invented", [Route(("invented",), r.offer, r.label) for r in routes]
        )


def lost_catalogue():
    """The graph's traffic counts as calls, and a refresh that fails drops every route."""
    stack = contextlib.ExitStack()
    stack.enter_context(mock.patch("alkcall.connection.dispatcher._ALLOWANCE", 0))
    stack.enter_context(mock.patch.object(follower, "_is_passing", lambda _: False))
    return stack


PLANTS = {"slow-start": slow_start, "lost-catalogue": lost_catalogue}
