"""Faults of the graph and of jobs, to put back in, to show that the simulation finds them."""

import contextlib
from unittest import mock

from alkcall.graph import follower
from alkcall.graph.graph import Neighbour
from alkcall.graph.replicas import Replicas
from alkcall.graph.routes import Route
from alkcall.node.links import Links
from alkcall.wire.errors import CallError
from tests.chaos.job_plants import JOB_PLANTS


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
    stack.enter_context(mock.patch("alkcall.drivers.dispatcher._ALLOWANCE", 0))
    stack.enter_context(mock.patch.object(follower, "_is_passing", lambda _: False))
    return stack


def kept_ticket():
    """A hub does not free the slot of a call that left, or was refused, with its ticket."""
    release = Replicas.release

    def forgetful(self, seeker, hop, deadline):
        self.by_origin[hop.node].holding.clear()
        release(self, seeker, hop, deadline)

    return mock.patch.object(Replicas, "release", forgetful)


def one_way():
    """A node asks for a slot by one way only, however long that stays silent."""
    ask = Replicas._ask

    def trusting(self, way, seeker):
        return way.origin if self.by_origin[way.origin].asking else ask(self, way, seeker)

    return mock.patch.object(Replicas, "_ask", trusting)


PLANTS = {
    "slow-start": slow_start,
    "lost-catalogue": lost_catalogue,
    "kept-ticket": kept_ticket,
    "one-way": one_way,
    **JOB_PLANTS,
}
