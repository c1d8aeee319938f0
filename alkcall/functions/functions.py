"""Typed functions and generators as handlers: what the decorators do."""

from __future__ import annotations

import collections.abc
import functools
import inspect
import typing
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypedDict

import msgspec

from alkcall.dispatch.context import OperationContext
from alkcall.functions import threads
from alkcall.operation import hints
from alkcall.operation.access import AccessControl, Identity
from alkcall.operation.handlers import HandlerRegistration, Item, Once, ResponseEnvelope, Stream
from alkcall.operation.schemas import invalid_input, read_input
from alkcall.operation.spec import ErrorSpec, OperationSpec, OperationType, Visibility


class Options(TypedDict, total=False):
    """The keywords of `query`, `mutation` and `subscription`."""

    description: str
    visibility: Visibility | str
    scopes: Iterable[str]
    any_scope: Iterable[str]
    resource: tuple[str, str]
    errors: Iterable[ErrorSpec]
    uses: Iterable[str]
    authority: Identity
    capabilities: Mapping[str, Any]
    resumable: bool
    signals: Any


def registration_of(
    function: Callable[..., Any], name: str, op_type: OperationType, options: Options
) -> HandlerRegistration:
    for unknown in options.keys() - Options.__annotations__.keys():
        known = ", ".join(Options.__annotations__)
        raise TypeError(f"{name}: unknown option {unknown!r}; the options are {known}")
    signature = _Signature(function, name)
    resource_type, resource_action = options.get("resource", (None, None))
    signals = _input_hint(name, "signals", options.get("signals", Any))
    spec = OperationSpec(
        name,
        op_type,
        signature.input_schema,
        _output_schema(signature.returns, op_type),
        description=options.get("description", inspect.getdoc(_underlying(function)) or ""),
        visibility=Visibility(options.get("visibility", Visibility.EXTERNAL)),
        error_schemas=options.get("errors", ()),
        access_control=AccessControl(
            options.get("scopes", ()), options.get("any_scope"), resource_type, resource_action
        ),
        resumable=options.get("resumable", False),
        signal_schema=hints.schema_of(signals) if "signals" in options else None,
    )
    return HandlerRegistration(
        spec,
        _handler(function, signature.context_parameter, spec),
        uses=options.get("uses", ()),
        authority=options.get("authority"),
        capabilities=options.get("capabilities"),
        check_input=signature.arguments,
        check_signal=lambda packed: _converted(read_input(packed), signals, "signal"),
    )


def _underlying(function: Any) -> Any:
    """The function whose hints and nature count: inside partials and callable objects."""
    while isinstance(function, functools.partial):
        function = function.func
    return function if inspect.isroutine(function) else function.__call__


def _handler(
    function: Callable[..., Any], context: str | None, spec: OperationSpec
) -> Once | Stream:
    def start(arguments: dict[str, Any], ctx: OperationContext) -> Any:
        if context is not None:
            arguments[context] = ctx
        return function(**arguments)

    outer = _underlying(function)
    natures = (outer, inspect.unwrap(outer))  # A plain decorator hides what it wraps.
    async_generator = any(map(inspect.isasyncgenfunction, natures))
    generator = any(map(inspect.isgeneratorfunction, natures))
    if spec.streams:
        if not (async_generator or generator):
            raise TypeError(
                f"{spec.name} is a subscription, so its function must yield; "
                "for one result, use a query or a mutation"
            )
        return Stream(start if async_generator else functools.partial(threads.iterate, start))
    if async_generator or generator:
        raise TypeError(f"{spec.name} yields, so it must be a subscription, not a {spec.op_type}")
    if any(map(inspect.iscoroutinefunction, natures)):
        return Once(start)
    return Once(functools.partial(threads.call, start))


class _Signature:
    """A function's parameters as the members of one input object."""

    def __init__(self, function: Callable[..., Any], name: str) -> None:
        try:
            annotations = typing.get_type_hints(_underlying(function), include_extras=True)
        except NameError as exc:
            raise TypeError(f"{name}: a type hint cannot be resolved: {exc}") from None
        self.returns = annotations.get("return", Any)
        self.context_parameter: str | None = None
        self._rest: Any = None  # The hint of **kwargs, if there are any
        fields: list[Any] = []
        bound = function.keywords if isinstance(function, functools.partial) else {}
        for parameter in inspect.signature(function).parameters.values():
            hint = annotations.get(parameter.name, Any)
            if parameter.name in bound:
                continue
            if parameter.kind in (parameter.POSITIONAL_ONLY, parameter.VAR_POSITIONAL):
                raise TypeError(f"{name}: input is passed by name, which {parameter} cannot take")
            if hint is OperationContext or (hint is Any and parameter.name == "ctx"):
                self.context_parameter = parameter.name
            elif parameter.kind is parameter.VAR_KEYWORD:
                self._rest = _input_hint(name, parameter.name, hint)
            else:
                hint = _input_hint(name, parameter.name, hint)
                fields.append((parameter.name, hint, _default(parameter)))
        self._struct = msgspec.defstruct(
            "_Input", fields, kw_only=True, forbid_unknown_fields=self._rest is None
        )
        self.input_schema = hints.schema_of(self._struct)
        del self.input_schema["title"]

    def arguments(self, packed: Any) -> dict[str, Any]:
        value = read_input(packed)
        if value is None:
            value = {}
        arguments = msgspec.structs.asdict(_converted(value, self._struct))
        if self._rest is Any:
            return value | arguments  # type: ignore[no-any-return]
        if self._rest is not None:
            for key in [key for key in value if key not in arguments]:
                arguments[key] = _converted(value[key], self._rest, f"$.{key}")
        return arguments


def _converted(value: Any, hint: Any, place: str = "$") -> Any:
    try:
        return hints.convert(value, hint)
    except msgspec.ValidationError as exc:
        problem, _, path = str(exc).partition(" - at `$")
        raise invalid_input(problem, place + path.removesuffix("`")) from None


def _input_hint(name: str, parameter: str, hint: Any) -> Any:
    try:
        hint = hints.supported(hint)
        hints.schema_of(hint)
    except TypeError as exc:
        raise TypeError(f"{name}: the parameter {parameter!r} is not data: {exc}") from None
    return hint


def _default(parameter: inspect.Parameter) -> Any:
    default = parameter.default
    if default is parameter.empty:
        return msgspec.field()
    if default is None or isinstance(default, str | int | float | bytes):
        return default
    return msgspec.field(default_factory=lambda: default)


def _output_schema(hint: Any, op_type: OperationType) -> dict[str, Any]:
    if op_type is OperationType.SUBSCRIPTION:
        origin = typing.get_origin(hint)
        iterates = isinstance(origin, type) and issubclass(
            origin, collections.abc.Iterable | collections.abc.AsyncIterable
        )
        hint = next(iter(typing.get_args(hint)), Any) if iterates else Any
        if typing.get_origin(hint) is Item:
            (hint,) = typing.get_args(hint)
    if hint is Item or hint is ResponseEnvelope:
        return {}
    try:
        return hints.schema_of(hints.supported(hint))
    except TypeError:
        return {}  # An array type, say. Outputs are described, not checked.
