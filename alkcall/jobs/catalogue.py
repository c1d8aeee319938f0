"""The operations that a node has known, so that their jobs can wait while no worker is up."""

from __future__ import annotations

from functools import partial
from typing import Any, Final

import attrs
import msgspec

from alkcall.graph.graph import Graph
from alkcall.jobs import tables
from alkcall.jobs.store import Store
from alkcall.loops.trio_runtime import TRIO
from alkcall.operation.model_names import ROUTE_MEMBER, members_of
from alkcall.operation.spec import OperationSpec

_MOST_SEEN: Final = 10_000  # Past this, an operation is remembered only once it has had a job.


class KnownOperations:
    """It keeps each one's kind and access rules, and not its schemas."""

    def __init__(self, store: Store, stored: dict[str, str]) -> None:
        self._store = store
        self._specs = {
            name: OperationSpec.from_wire(msgspec.json.decode(text))
            for name, text in stored.items()
        }
        self._sources: dict[str, OperationSpec] = {}  # From which each of those was last made

    def spec(self, name: str) -> OperationSpec | None:
        return self._specs.get(name)

    def note(self, spec: OperationSpec) -> None:
        if self._sources.get(spec.name) is spec:
            return
        self._sources[spec.name] = spec
        schema: Any = {"properties": {ROUTE_MEMBER: {}}} if ROUTE_MEMBER in members_of(spec) else {}
        brief = attrs.evolve(
            spec,
            input_schema=schema,
            output_schema={},
            description="",
            error_schemas=(),
            signal_schema=None,
        )
        if brief != self._specs.get(spec.name):
            self._specs[spec.name] = brief
            text = msgspec.json.encode(brief.to_wire()).decode()
            self._store.write(partial(tables.remember, specs={spec.name: text}))

    async def follow(self, graph: Graph) -> None:
        """Note every operation that gets a route. It is a light task."""
        while True:
            changes: list[None] = []
            graph.changed[partial(changes.append, None)] = None
            for name in list(graph.names())[:_MOST_SEEN]:
                local = graph.registry.table.local.get(name)
                has_room = name in self._specs or len(self._specs) < _MOST_SEEN
                if has_room and (local is None or local.is_replica):
                    for entry in graph.entries(name, None)[:1]:
                        self.note(entry.spec)
                await TRIO.pause()
            if not changes:
                await TRIO.wait(graph.changed)
