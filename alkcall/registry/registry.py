"""`OperationRegistry`: the operations of a node, and the public face of the spine."""

from __future__ import annotations

import weakref
from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from contextlib import AbstractAsyncContextManager, AbstractContextManager
from typing import Any, Protocol, TypeVar, Unpack, overload

import attrs
import trio

from alkcall.dispatch import spine
from alkcall.dispatch.context import OperationContext
from alkcall.dispatch.meter import Meter
from alkcall.flow.notices import NoticeSink
from alkcall.flow.pump import Sink
from alkcall.flow.responses import ResponseStream, open_responses
from alkcall.functions.functions import Options, registration_of
from alkcall.operation.handlers import HandlerRegistration, ResponseEnvelope
from alkcall.operation.spec import BUILT_IN_NAMESPACE, OperationSpec, OperationType
from alkcall.registry import discovery
from alkcall.registry.life import Life, Resource
from alkcall.wire.errors import CallError, timed_out
from alkcall.wire.limits import Limits
from alkcall.wire.values import NotData, pack

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")


class Imports(Protocol):
    """The operations of other nodes, which a graph keeps up to date."""

    def names(self) -> Iterable[str]: ...

    def find(self, name: str, peer: str | None) -> Iterable[HandlerRegistration]:
        """One registration for each distinct spec on offer under this name."""

    def is_this_node(self, peer: str) -> bool: ...

    def local_changed(self) -> None: ...


class OperationRegistry:
    """A set of operations. `services/list` and `services/schema` are in every one."""

    def __init__(self) -> None:
        self._local: dict[str, HandlerRegistration] = {}
        self._imports: Imports | None = None
        self._includers: weakref.WeakSet[OperationRegistry] = weakref.WeakSet()
        self._meter: Meter | None = None
        self._life = Life()
        self._default_deadline = Limits().deadline
        for registration in discovery.registrations(self):
            self._local[registration.spec.name] = registration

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
            self.register(registration_of(function, name, op_type, options))
            return function

        return decorate

    def register(self, registration: HandlerRegistration) -> None:
        """The raw form, which the decorators end in."""
        name = registration.spec.name
        if registration.spec.namespace == BUILT_IN_NAMESPACE:
            raise ValueError(f"{name}: the namespace {BUILT_IN_NAMESPACE} is alkcall's own")
        if name in self._local:
            raise ValueError(f"{name} is registered twice")
        try:
            pack(registration.spec.to_wire())
        except NotData as exc:
            raise ValueError(f"{name}: its schemas and description must be JSON: {exc}") from None
        for includer in self._includers:
            includer.register(registration)
        self._local[name] = registration
        self._life.resources += [r for r in registration.resources if r not in self._life.resources]
        if self._imports is not None:
            self._imports.local_changed()

    def include(self, other: OperationRegistry) -> None:
        """Serve another registry's operations too, present and future, and own its resources."""
        for registration in other._local.values():
            if registration.spec.namespace != BUILT_IN_NAMESPACE:
                self.register(registration)
        self._life.resources += other._life.resources
        other._includers.add(self)

    @overload
    def resource(self, factory: Callable[[], AbstractAsyncContextManager[T]]) -> Resource[T]: ...
    @overload
    def resource(self, factory: Callable[[], AbstractContextManager[T]]) -> Resource[T]: ...
    @overload
    def resource(self, factory: Callable[[], AsyncIterator[T] | Iterator[T]]) -> Resource[T]: ...
    def resource(self, factory: Callable[[], Any]) -> Resource[Any]:
        """Own a context manager, or a generator that yields once, while the registry is open."""
        resource: Resource[Any] = Resource(factory)
        self._life.resources.append(resource)
        return resource

    def open(self) -> AbstractAsyncContextManager[None]:
        """Open the resources, in order. A node or a connection that serves this does it for you."""
        return self._life.open()

    def specs(self) -> list[OperationSpec]:
        """The operations registered here, Internal and built-in ones included."""
        return [registration.spec for registration in self._local.values()]

    async def invoke(
        self, name: str, input: Any = None, context: OperationContext | None = None
    ) -> ResponseEnvelope:
        """Run a query or mutation within its deadline. A failure is returned, not raised."""
        return await self._invoke(name, input, _own_copy(context), None)

    async def _invoke(
        self, name: str, input: Any, ctx: OperationContext, notices: NoticeSink | None
    ) -> ResponseEnvelope:
        if ctx.deadline is None:
            ctx.deadline = trio.current_time() + self._default_deadline
        with trio.move_on_at(ctx.deadline):
            await trio.lowlevel.checkpoint_if_cancelled()
            try:
                outcome = ResponseEnvelope.ok(await spine.answer(self, name, input, ctx, notices))
            except CallError as error:
                outcome = ResponseEnvelope.failure(error)
            await trio.lowlevel.cancel_shielded_checkpoint()
            return outcome
        return ResponseEnvelope.failure(timed_out())

    def invoke_streaming(
        self, name: str, input: Any = None, context: OperationContext | None = None
    ) -> AbstractAsyncContextManager[ResponseStream]:
        """Run a subscription for the length of an `async with` block, which iterates it."""
        ctx = _own_copy(context)

        async def produce(sink: Sink) -> None:
            await spine.stream(self, name, input, ctx, sink)

        return open_responses(produce)


def _own_copy(context: OperationContext | None) -> OperationContext:
    """A context is bound to one handler's secrets, so no two calls may share one."""
    return OperationContext() if context is None else attrs.evolve(context)
