"""From a name to the registration that a caller gets for it."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Protocol

from alkcall.dispatch.context import OperationContext
from alkcall.operation.handlers import HandlerRegistration
from alkcall.operation.spec import OperationSpec, Visibility
from alkcall.wire.errors import not_found


class Imports(Protocol):
    """The operations of other nodes, which a graph keeps up to date."""

    def names(self) -> Iterable[str]: ...

    def find(self, name: str, peer: str | None) -> Iterable[HandlerRegistration]:
        """One registration for each distinct spec on offer under this name."""

    def is_this_node(self, peer: str) -> bool: ...

    def local_changed(self) -> None: ...


class Table:
    """A local operation always wins over an import of the same name."""

    def __init__(self) -> None:
        self.local: dict[str, HandlerRegistration] = {}
        self.imports: Imports | None = None

    def add(self, registration: HandlerRegistration) -> None:
        self.local[registration.spec.name] = registration
        if self.imports is not None:
            self.imports.local_changed()

    def names(self) -> set[str]:
        return {*self.local, *(self.imports.names() if self.imports else ())}

    def needs_task(self, name: str) -> bool:
        """False if whatever this name resolves to now can run in a light task."""
        local = self.local.get(name.removeprefix("/"))
        return local is not None and local.needs_task

    def resolve(self, name: str, ctx: OperationContext) -> HandlerRegistration:
        """The registration that this caller gets for a name, past visibility and access."""
        refusal = None
        for registration in self._candidates(name.removeprefix("/"), ctx.peer):
            if _is_visible(registration.spec, ctx):
                refusal = registration.spec.access_control.refusal(ctx.identity)
                if refusal is None:
                    return registration
        raise refusal or not_found(name.removeprefix("/"), pinned=ctx.peer)

    def _candidates(self, name: str, peer: str | None) -> Iterable[HandlerRegistration]:
        imports = self.imports
        if peer is None or (imports is not None and imports.is_this_node(peer)):
            local = self.local.get(name)
            if local is not None:
                return (local,)
        return () if imports is None else imports.find(name, peer)


def admits(spec: OperationSpec, ctx: OperationContext) -> bool:
    """Whether this caller passes the visibility and access checks."""
    return _is_visible(spec, ctx) and spec.access_control.refusal(ctx.identity) is None


def _is_visible(spec: OperationSpec, ctx: OperationContext) -> bool:
    vetted = ctx.state.vetted
    return (ctx.internal or spec.visibility is Visibility.EXTERNAL) and (
        vetted is None or spec.access_control.follows_from(vetted)
    )
