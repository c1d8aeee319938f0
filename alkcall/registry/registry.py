"""`OperationRegistry`: the operations of a node, and the public face of the spine."""

from __future__ import annotations

import weakref
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import (
    AbstractAsyncContextManager,
    AbstractContextManager,
    AsyncExitStack,
    asynccontextmanager,
)
from functools import partial
from typing import Any, TypeVar, Unpack, overload

import attrs

from alkcall.bridges.mailbox import current_mailbox
from alkcall.bridges.runtimes import RuntimeName, checked_runtime
from alkcall.dispatch import leftovers
from alkcall.dispatch.context import OperationContext
from alkcall.dispatch.spine import Spine
from alkcall.dispatch.table import Table
from alkcall.flow.responses import ResponseStream
from alkcall.functions.functions import Options, on_asyncio, registration_of
from alkcall.functions.middleware import Middleware
from alkcall.loops.tasks import require_trio
from alkcall.operation.handlers import HandlerRegistration, Openable, Provenance, ResponseEnvelope
from alkcall.operation.spec import BUILT_IN_NAMESPACE, OperationSpec, OperationType
from alkcall.registry import discovery
from alkcall.registry.resources import Resource
from alkcall.wire.values import NotData, pack

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")


class OperationRegistry:
    """A set of operations. `services/list` and `services/schema` are in every one.

    `runtime` is the loop that its async handlers and its resources run on.
    """

    def __init__(self, *, runtime: RuntimeName = "trio") -> None:
        self._runtime = checked_runtime(runtime)
        self.table = Table()
        self.spine = Spine(self.table)
        self._includers: weakref.WeakSet[OperationRegistry] = weakref.WeakSet()
        self._resources: list[Openable] = []
        self._middleware: list[Middleware] = []
        self._lenders: list[OperationRegistry] = []
        self._included_from: dict[str, OperationRegistry] = {}
        for registration in discovery.registrations(self.table):
            self.table.add(registration)

    def query(self, name: str, **options: Unpack[Options]) -> Callable[[F], F]:
        """Register a function that changes nothing, and so may be run again after a failure."""
        return self._decorator(name, OperationType.QUERY, options)

    def mutation(self, name: str, **options: Unpack[Options]) -> Callable[[F], F]:
        """Register a function with effects. alkcall never runs one call of it twice."""
        return self._decorator(name, OperationType.MUTATION, options)

    def subscription(self, name: str, **options: Unpack[Options]) -> Callable[[F], F]:
        """Register a generator. Each value that it yields is one item."""
        return self._decorator(name, OperationType.SUBSCRIPTION, options)

    def _decorator(self, name: str, op_type: OperationType, options: Options) -> Callable[[F], F]:
        if callable(name):
            raise TypeError(f'an operation needs a name, as in @ops.{op_type}("math/add")')

        def decorate(function: F) -> F:
            with_runtime: Options = {"runtime": self._runtime, **options}
            self.add(registration_of(function, name, op_type, with_runtime))
            return function

        return decorate

    def register(self, registration: HandlerRegistration) -> None:
        """Register a spec and a handler that were built without the decorators."""
        if self._runtime == "asyncio" and registration.provenance is Provenance.LOCAL:
            registration = on_asyncio(registration)
        self.add(registration)

    def add(self, registration: HandlerRegistration, home: OperationRegistry | None = None) -> None:
        """Add a registration as it is, without moving its handler to this registry's runtime.

        `home` is the registry that it is included from, if any.
        """
        name = registration.spec.name
        if registration.spec.namespace == BUILT_IN_NAMESPACE:
            raise ValueError(f"{name}: the namespace {BUILT_IN_NAMESPACE} is alkcall's own")
        if name in self.table.local:
            raise ValueError(f"{name} is registered twice")
        try:
            pack(registration.spec.to_wire())
        except NotData as exc:
            raise ValueError(f"{name}: its schemas and description must be JSON: {exc}") from None
        for includer in self._includers:
            includer.add(registration, self)
        if home is not None:
            self._included_from[name] = home
        self.table.add(registration)
        self._resources += [r for r in registration.resources if r not in self._resources]

    def remove(self, name: str) -> None:
        """Remove an operation. Calls that have begun go on."""
        for includer in self._includers:
            includer.remove(name)
        self._included_from.pop(name, None)
        self.table.remove(name)

    def include(self, other: OperationRegistry) -> None:
        """Serve another registry's operations too, present and future, and own its resources."""
        for registration in other.table.local.values():
            if registration.spec.namespace != BUILT_IN_NAMESPACE:
                self.add(registration, other)
        self._resources += other._resources
        other._includers.add(self)
        if other.spine.layers_of is not None:
            self.note_middleware()

    @overload
    def middleware(self, function: F) -> F: ...
    @overload
    def middleware(self, *, runtime: RuntimeName) -> Callable[[F], F]: ...
    def middleware(self, function: Any = None, *, runtime: RuntimeName | None = None) -> Any:
        """Run a generator of `ctx` around every call that this registry serves. It yields once."""
        if function is None:
            return partial(self.middleware, runtime=runtime)
        self._middleware.append(Middleware(function, checked_runtime(runtime or self._runtime)))
        self.note_middleware()
        return function

    def borrow_middleware(self, other: OperationRegistry) -> None:
        """Run another registry's middleware around the calls that no included registry serves.

        A node uses this so that what it forwards or adapts passes its served modules' middleware.
        """
        self._lenders.append(other)

    def note_middleware(self) -> None:
        """Turn middleware on in this registry's spine, and in those of all that include it."""
        self.spine.layers_of = self.layers_of
        for includer in self._includers:
            includer.note_middleware()

    def layers_of(self, name: str, is_local: bool) -> list[Any]:
        """Return the middleware for a call of this name, outermost first."""
        if name.startswith(f"{BUILT_IN_NAMESPACE}/"):
            return []
        source = self._included_from.get(name) if is_local else None
        others = self._lenders if source is None else [source]
        is_theirs = source is not None
        return [*self._middleware, *(m for o in others for m in o.layers_of(name, is_theirs))]

    @overload
    def resource(self, factory: Callable[[], AbstractAsyncContextManager[T]]) -> Resource[T]: ...
    @overload
    def resource(self, factory: Callable[[], AbstractContextManager[T]]) -> Resource[T]: ...
    @overload
    def resource(self, factory: Callable[[], AsyncIterator[T] | Iterator[T]]) -> Resource[T]: ...
    @overload
    def resource(self, *, runtime: RuntimeName) -> Callable[[Callable[[], Any]], Resource[Any]]: ...
    def resource(
        self, factory: Callable[[], Any] | None = None, *, runtime: RuntimeName | None = None
    ) -> Any:
        """Own a context manager, or a generator that yields once, while the registry is open."""
        if factory is None:
            return partial(self.resource, runtime=runtime)
        resource: Resource[Any] = Resource(factory, checked_runtime(runtime or self._runtime))
        self._resources.append(resource)
        return resource

    def open(self) -> AbstractAsyncContextManager[None]:
        """Open the resources, in order. A node or a connection that serves this does it for you."""
        return self.open_noting(lambda _: None)

    @asynccontextmanager
    async def open_noting(self, note: Callable[[str], object]) -> AsyncIterator[None]:
        """Like `open`, but calls `note` with a description of each resource before it is opened."""
        require_trio("open", "alkcall.testing.aio_connect or alkcall.aio.open_node")
        leftovers.watch()
        current_mailbox()
        async with AsyncExitStack() as stack:
            for resource in self._resources:
                if not resource.is_open:
                    note(f"the resource {getattr(resource, 'name', type(resource).__name__)}")
                    await stack.enter_async_context(resource.opened())
            await stack.enter_async_context(self.spine.detached.open())
            yield

    def runtimes(self) -> set[RuntimeName]:
        """The loops that its own handlers, resources and middleware need. Adapters do not count."""
        served = [r for r in self.table.local.values() if r.spec.namespace != BUILT_IN_NAMESPACE]
        layers = [layer for r in served for layer in self.layers_of(r.spec.name, True)]
        parts = [*self._resources, *self._middleware, *layers]
        needed: set[Any] = {getattr(part, "runtime", None) for part in parts} - {None}
        if any(r.needs_task and r.provenance is Provenance.LOCAL for r in served):
            needed.add("trio")
        return needed

    def specs(self) -> list[OperationSpec]:
        """The operations registered here, Internal and built-in ones included."""
        return [registration.spec for registration in self.table.local.values()]

    async def invoke(
        self, name: str, input: Any = None, context: OperationContext | None = None
    ) -> ResponseEnvelope:
        """Run a query or mutation within its deadline. A failure is returned, not raised."""
        require_trio("invoke", "alkcall.testing.aio_connect")
        return await self.spine.invoke(name, input, _own_copy(context))

    def invoke_streaming(
        self, name: str, input: Any = None, context: OperationContext | None = None
    ) -> AbstractAsyncContextManager[ResponseStream]:
        """Run a subscription for the length of an `async with` block, which iterates it."""
        return self.spine.invoke_streaming(name, input, _own_copy(context))


def _own_copy(context: OperationContext | None) -> OperationContext:
    """Return a context for one call. It gets a handler's secrets, so no two calls may share one."""
    return OperationContext() if context is None else attrs.evolve(context)
