"""`[[models]]`. Each server is a small node of its own, inside this process.

So several servers here and those on other machines are all replicas alike, and the graph's queues,
health and failover hold for them.
"""

from __future__ import annotations

import socket

import attrs

from alkcall.adapters.models.settings import ModelServer
from alkcall.graph.offers import ImportRules
from alkcall.loops.restarts import keep_running
from alkcall.loops.tasks import background
from alkcall.node.config import Peer
from alkcall.node.core import Core
from alkcall.node.links import Links
from alkcall.operation.access import Identity
from alkcall.registry.registry import OperationRegistry


class ModelNode:
    def __init__(self, server: ModelServer, outer: Core, links: Links) -> None:
        self._server = server
        self._outer = outer
        self._links = links
        # The node in front enforces its limits. Both ends of this link stall together, if at all.
        limits = attrs.evolve(outer.gate.limits, call_rate=1e9, heartbeat=30_000.0)
        self._core = Core(OperationRegistry(), outer.graph.node.name, limits)

    def is_in(self) -> bool:
        return self._core.graph.node.id in self._outer.graph.table.origins()

    async def run(self) -> None:
        from alkcall.adapters.models.following import follow_server

        server, core = self._server, self._core
        rules = ImportRules(["models/*"], server.export, server.scopes)
        peer = Peer(Identity(core.graph.node.name), rules=rules)
        async with background() as nursery:
            nursery.start_soon(core.graph.run)
            nursery.start_soon(
                keep_running, "list of models", follow_server, server, core.registry.table
            )
            while not self._outer.gate.draining:
                near, far = socket.socketpair()
                session = self._outer.session_on(near, dialled=True)
                nursery.start_soon(core.session_on(far, dialled=False).run)
                nursery.start_soon(session.run)
                await self._links.attend(session, lambda: peer)
