"""Makes a registry a member of a graph of nodes."""

from __future__ import annotations

import os
import socket

from alkcall.dispatch.gate import Gate, Identify, identify_nobody
from alkcall.drivers.session import Endpoint, Session
from alkcall.graph.catalogue import WATCH_FEATURE, Catalogue
from alkcall.graph.graph import Graph
from alkcall.graph.router import Router
from alkcall.jobs.holder import Holder
from alkcall.registry.registry import OperationRegistry
from alkcall.transport.link import Link
from alkcall.transport.sockets import Socket
from alkcall.wire import attempts
from alkcall.wire.events import NodeName
from alkcall.wire.limits import Limits


class GraphMember:
    """A registry with the gate, graph, router and endpoint that connect it to other nodes.

    A daemon has one, and so do its supervisor and each worker process. The owner runs `graph.run`.
    """

    def __init__(self, registry: OperationRegistry, name: str, limits: Limits) -> None:
        node = NodeName(f"{name}~{os.urandom(4).hex()}", name)
        self.registry = registry
        self.gate = Gate(limits)
        self.graph = Graph(registry, node, limits)
        self.router = registry.table.imports = Router(self.graph)
        self.endpoint = Endpoint(registry.spine, self.gate, node, (WATCH_FEATURE, attempts.FEATURE))
        self.holder = Holder(registry.spine, self.gate)
        registry.spine.hold = self.holder.serve
        registry.spine.default_deadline = limits.deadline
        registry.spine.keeps_tracebacks = False
        for built_in in [*Catalogue(self.graph).registrations(), self.router.slot_registration()]:
            registry.table.add(built_in)

    def session_on(
        self, sock: socket.socket, *, dialled: bool, identify: Identify = identify_nobody
    ) -> Session:
        """Make a session on one end of a socket pair."""
        carrier = Socket(sock, self.gate.limits)
        return Session(Link(carrier, carrier, "inside"), self.endpoint, identify, dialled=dialled)
