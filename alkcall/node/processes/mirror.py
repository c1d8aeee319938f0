"""The worker processes' operations, as the daemon's own.

The processes are replicas in a graph of their own, which nobody outside sees. For each name there,
the daemon has a local operation that forwards into that graph.
"""

from __future__ import annotations

from typing import Any

import attrs

from alkcall.dispatch.context import OperationContext
from alkcall.dispatch.table import Table
from alkcall.graph.offers import Entry
from alkcall.node.config import ConfigError
from alkcall.node.member import GraphMember
from alkcall.operation.handlers import HandlerRegistration


class WorkerOperations:
    """Keeps a forwarder in the daemon's table for each operation of its worker processes."""

    def __init__(self, inner: GraphMember, table: Table, count: int) -> None:
        self._inner = inner
        self._table = table
        self._count = count
        self.shown: dict[str, bytes] = {}

    def show(self, entries: dict[str, Entry]) -> None:
        """Make the table match these entries. Raises `ConfigError` if a name is already taken.

        An operation stays in the table while its processes are being replaced.
        """
        for name in (entries.keys() & self._table.local.keys()) - self.shown.keys():
            raise ConfigError(f"{name} is registered twice")
        for name in [name for name in self.shown if name not in entries]:
            del self.shown[name]
            self._table.remove(name)
        for name, entry in entries.items():
            if self.shown.get(name) != entry.text:
                self.shown[name] = entry.text
                self._table.add(self._registration(entry))

    def _registration(self, entry: Entry) -> HandlerRegistration:
        forwarder, spec = self._inner.router.forwarder(entry), entry.spec
        forward: Any = forwarder.handler.handler

        def handler(input: Any, ctx: OperationContext) -> Any:
            inner = attrs.evolve(ctx, via=(), peer=None)
            state, outer = inner.state, ctx.state
            state.notify, state.attempts, state.within_node = outer.notify, outer.attempts, True
            state.repeatable = outer.repeatable
            return forward(input, inner)

        if spec.concurrency is not None:
            concurrency, queue = self._count * spec.concurrency, self._count * spec.queue_size
            spec = attrs.evolve(spec, concurrency=concurrency, queue=queue)
        return attrs.evolve(forwarder, spec=spec, handler=type(forwarder.handler)(handler))
