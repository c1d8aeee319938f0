"""The two kinds of handler, what they produce, and their registration."""

from __future__ import annotations

import enum
import inspect
from collections.abc import AsyncIterable, Awaitable, Callable, Iterable
from contextlib import AbstractAsyncContextManager
from typing import Any, ClassVar, Generic, Protocol, TypeVar

import attrs

from alkcall.operation.access import Capabilities, Identity, strings
from alkcall.operation.schemas import SchemaCheck, read_output
from alkcall.operation.spec import OperationSpec, operation_name
from alkcall.wire.errors import CallError, copy_of

T = TypeVar("T")


@attrs.define
class Item(Generic[T]):
    """An item of a resumable subscription. The stream can go on from just after `cursor`."""

    value: T
    cursor: str | None = None


@attrs.define
class ResponseEnvelope:
    """One outcome: an output or an error. Build it with `ok` or `failure`."""

    _value: Any = None  # It is packed if the envelope comes from the spine.
    error: CallError | None = None
    cursor: str | None = None

    @classmethod
    def ok(cls, output: Any, *, cursor: str | None = None) -> ResponseEnvelope:
        return cls(output, None, cursor)

    @classmethod
    def failure(cls, error: CallError) -> ResponseEnvelope:
        return cls(None, error)

    @property
    def output(self) -> Any:
        return read_output(self._value)

    def unwrap(self) -> Any:
        """Return the output, or raise the error."""
        return read_output(self.carried())

    def carried(self) -> Any:
        """Like `unwrap`, but leaves a packed output packed."""
        if self.error is not None:
            raise copy_of(self.error)
        return self._value


class HandlerKind:
    """The base of `Once`, for queries and mutations, and of `Stream`, for subscriptions."""

    __slots__ = ()
    Once: ClassVar[type[Once]]
    Stream: ClassVar[type[Stream]]


@attrs.frozen
class Once(HandlerKind):
    """`async def handler(input, ctx)`, which returns a value or a `ResponseEnvelope`."""

    handler: Callable[[Any, Any], Awaitable[Any]] = attrs.field()

    @handler.validator
    def _check(self, _: object, handler: object) -> None:
        if inspect.isasyncgenfunction(handler) or inspect.isgeneratorfunction(handler):
            raise TypeError("a generator is a Stream handler, not a Once handler")


@attrs.frozen
class Stream(HandlerKind):
    """An async generator `handler(input, ctx)` of values, `Item`s or `ResponseEnvelope`s."""

    handler: Callable[[Any, Any], AsyncIterable[Any]] = attrs.field()

    @handler.validator
    def _check(self, _: object, handler: object) -> None:
        if inspect.iscoroutinefunction(handler) or inspect.isgeneratorfunction(handler):
            raise TypeError("a Stream handler is an async generator: an async def that yields")


HandlerKind.Once = Once
HandlerKind.Stream = Stream


class Provenance(enum.StrEnum):
    """Where a handler came from. Only a `LOCAL` one may call other operations."""

    LOCAL = "local"
    FROM_CALL = "from_call"
    FROM_OPENAPI = "from_openapi"
    FROM_MCP = "from_mcp"
    WASM = "wasm"
    BUILT_IN = "built_in"


class Openable(Protocol):
    """A resource that must be open for as long as its handler is served."""

    @property
    def is_open(self) -> bool: ...

    def opened(self) -> AbstractAsyncContextManager[None]: ...


def _names(names: Iterable[str]) -> frozenset[str]:
    return frozenset(map(operation_name, strings(names)))


@attrs.frozen(eq=False)
class HandlerRegistration:
    """A spec and its handler, with all that the handler is given.

    `uses` names the operations that the handler may call, and `authority` is the identity that
    those calls are checked against.
    """

    spec: OperationSpec
    handler: Once | Stream = attrs.field()
    uses: frozenset[str] = attrs.field(default=(), converter=_names, kw_only=True)
    authority: Identity | None = attrs.field(default=None, kw_only=True)
    capabilities: Capabilities = attrs.field(default=None, converter=Capabilities, kw_only=True)
    provenance: Provenance = attrs.field(default=Provenance.LOCAL, kw_only=True)
    # False if the handler waits only through `loops.trio_runtime`, so a light task can run it
    needs_task: bool = attrs.field(default=True, kw_only=True, repr=False)
    # True if it shares its calls with other nodes' operations of the same name. Otherwise the local
    # operation takes them all.
    is_replica: bool = attrs.field(default=False, kw_only=True, repr=False)
    # The most calls from outside that run at once, if the spec sets no limit. It is not advertised.
    most_at_once: int | None = attrs.field(default=None, kw_only=True, repr=False)
    # A registry that registers the handler owns these.
    resources: tuple[Openable, ...] = attrs.field(default=(), kw_only=True, repr=False)
    # Takes the input, packed or not, and returns what the handler receives.
    check_input: Callable[[Any], Any] = attrs.field(kw_only=True, repr=False)
    check_signal: Callable[[Any], Any] = attrs.field(kw_only=True, repr=False)
    # Takes what the handler returns or yields, before it is packed.
    prepare_output: Callable[[Any], Any] | None = attrs.field(
        default=None, kw_only=True, repr=False
    )

    @check_signal.default
    def _check_signal_by_schema(self) -> Callable[[Any], Any]:
        return SchemaCheck(self.spec.name, self.spec.signal_schema or {})

    @check_input.default
    def _check_by_schema(self) -> Callable[[Any], Any]:
        check = SchemaCheck(self.spec.name, self.spec.input_schema)
        check.compile()
        return check

    @handler.validator
    def _check_kind(self, _: object, handler: object) -> None:
        wanted = Stream if self.spec.streams else Once
        if not isinstance(handler, wanted):
            raise TypeError(
                f"{self.spec.name} is a {self.spec.op_type}, so its handler must be "
                f"{wanted.__name__}(...), not {type(handler).__name__}"
            )
        if self.uses and self.provenance is not Provenance.LOCAL:
            raise ValueError(f"{self.spec.name} is imported, so it cannot compose")
