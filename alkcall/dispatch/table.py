"""Resolves an operation's name to the registration that a given caller may use."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Protocol

from alkcall.dispatch.capacity import Slots
from alkcall.dispatch.context import OperationContext
from alkcall.operation.handlers import HandlerRegistration
from alkcall.operation.spec import OperationSpec, Visibility
from alkcall.wire.errors import NOT_FOUND, CallError, not_found
from alkcall.wire.limits import Limits


class Imports(Protocol):
    """The operations of other nodes, which a graph keeps up to date."""

    def names(self) -> Iterable[str]: ...

    def find(self, name: str, peer: str | None) -> Iterable[HandlerRegistration]:
        """One registration for each distinct spec on offer under this name."""

    def is_this_node(self, peer: str) -> bool: ...

    def relay_of_attempts(self, forwarder: HandlerRegistration) -> HandlerRegistration:
        """The same forwarder as a stream, which is what a job's attempt always is."""

    def local_changed(self) -> None: ...

    async def wait_for_route(self, name: str, ctx: OperationContext) -> bool:
        """Wait for a change of routes.

        Returns False if this missing name is not expected to come.
        """


class Table:
    """A node's operations by name, both local and imported.

    A local operation wins over an import of the same name, unless it `is_replica`.
    """

    def __init__(self) -> None:
        self.local: dict[str, HandlerRegistration] = {}
        self.imports: Imports | None = None
        self.slots: dict[str, Slots] = {}
        # In a worker process, this gives a forwarder for a name that a handler calls and that is
        # not served here.
        self.elsewhere: Callable[[str, OperationContext], HandlerRegistration] | None = None

    def add(self, registration: HandlerRegistration) -> None:
        """Add an operation, or replace one.

        Running and waiting calls keep their slots and turns.
        """
        spec, slots = registration.spec, self.slots.pop(registration.spec.name, None)
        self.local[spec.name] = registration
        if most := spec.concurrency or registration.most_at_once:
            self.slots[spec.name] = slots = slots or Slots()
            slots.resize(most, spec.queue_size if spec.concurrency else Limits().total_calls)
        if self.imports is not None:
            self.imports.local_changed()

    def remove(self, name: str) -> None:
        """Remove an operation. Calls that have begun go on."""
        del self.local[name]
        self.slots.pop(name, None)
        if self.imports is not None:
            self.imports.local_changed()

    def names(self) -> set[str]:
        return {*self.local, *(self.imports.names() if self.imports else ())}

    def resolve(self, name: str, ctx: OperationContext) -> HandlerRegistration:
        """Return the registration that this caller may see and call, or raise `CallError`."""
        refusal = unfit = None
        name, peer, imports = name.removeprefix("/"), ctx.peer, self.imports
        if (local := self.local.get(name)) is not None and (
            peer is None or (imports is not None and imports.is_this_node(peer))
        ):
            candidates: Iterable[HandlerRegistration] = (local,)
            if local.is_replica and peer is None and imports is not None and not ctx.via:
                candidates = imports.find(name, None) or candidates
        else:
            candidates = () if imports is None else imports.find(name, peer)
        for registration in candidates:
            spec = registration.spec
            if spec.open_to_all or (
                _is_visible(spec, ctx)
                and (refusal := spec.access_control.refusal(ctx.identity)) is None
            ):
                if ctx.resume_from is None or spec.resumable:
                    return registration
                unfit = unfit or registration  # Another replica may take the cursor.
        if unfit is not None:
            return unfit
        if refusal is None and ctx.internal and self.elsewhere is not None:
            return self.elsewhere(name, ctx)
        raise refusal or not_found(name, pinned=ctx.peer)

    async def resolve_soon(self, name: str, ctx: OperationContext) -> HandlerRegistration:
        """As `resolve`. Just after a start, or the loss of a route, it waits for the name."""
        while True:
            try:
                return self.resolve(name, ctx)
            except CallError as error:
                if error.code != NOT_FOUND or self.imports is None:
                    raise
                if not await self.imports.wait_for_route(name.removeprefix("/"), ctx):
                    raise


def admits(spec: OperationSpec, ctx: OperationContext) -> bool:
    """Whether this caller passes the visibility and access checks."""
    return _is_visible(spec, ctx) and spec.access_control.refusal(ctx.identity) is None


def _is_visible(spec: OperationSpec, ctx: OperationContext) -> bool:
    vetted = ctx.state.vetted
    return (ctx.internal or spec.visibility is Visibility.EXTERNAL) and (
        vetted is None or spec.access_control.follows_from(vetted)
    )
