"""Typed functions and generators as handlers: what the decorators do."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypedDict

import attrs

from alkcall.bridges.runtimes import RuntimeName, checked_runtime
from alkcall.dispatch.context import OperationContext
from alkcall.functions import threads
from alkcall.functions.annotations import layers_of
from alkcall.functions.output import Output
from alkcall.functions.signature import Signature
from alkcall.operation.access import AccessControl, Identity
from alkcall.operation.handlers import HandlerRegistration, Once, Stream
from alkcall.operation.inputs import Reader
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
    runtime: RuntimeName
    concurrency: int
    queue: int


def registration_of(
    function: Callable[..., Any], name: str, op_type: OperationType, options: Options
) -> HandlerRegistration:
    """Build the spec and the handler of a function, from its hints and its decorator's options."""
    for unknown in options.keys() - Options.__annotations__.keys():
        known = ", ".join(Options.__annotations__)
        raise TypeError(f"{name}: unknown option {unknown!r}; the options are {known}")
    signature = Signature(function, name)
    resource_type, resource_action = options.get("resource", (None, None))
    output = Output(signature.annotations, name, streams=op_type is OperationType.SUBSCRIPTION)
    try:
        signals = Reader(options.get("signals", Any))
    except TypeError as exc:
        raise TypeError(f"{name}: its signals are not data: {exc}") from None
    spec = OperationSpec(
        name,
        op_type,
        signature.input_schema,
        output.schema,
        description=options.get("description", _docstring_of(function)),
        visibility=Visibility(options.get("visibility", Visibility.EXTERNAL)),
        error_schemas=options.get("errors", ()),
        access_control=AccessControl(
            options.get("scopes", ()), options.get("any_scope"), resource_type, resource_action
        ),
        resumable=options.get("resumable", False),
        signal_schema=signals.schema if "signals" in options else None,
        concurrency=options.get("concurrency"),
        queue=options.get("queue"),
    )
    handler, in_a_thread = _handler(function, signature.context_parameter, spec)
    runtime = checked_runtime(options.get("runtime", "trio"))
    registration = HandlerRegistration(
        spec,
        handler,
        needs_task=not in_a_thread,
        most_at_once=threads.FUNCTION_THREADS if in_a_thread and not spec.streams else None,
        uses=options.get("uses", ()),
        authority=options.get("authority"),
        capabilities=options.get("capabilities"),
        check_input=signature.arguments,
        check_signal=lambda packed: signals.read_packed(packed, "signal"),
        prepare_output=output.prepare,
    )
    return on_asyncio(registration) if runtime == "asyncio" and not in_a_thread else registration


def _docstring_of(function: Callable[..., Any]) -> str:
    return next(filter(None, map(inspect.getdoc, layers_of(function))), "")


def on_asyncio(registration: HandlerRegistration) -> HandlerRegistration:
    """Return a copy of the registration whose handler runs on asyncio."""
    # Imported here, since most trio programs never load asyncio.
    from alkcall.functions.on_asyncio import STARTED_LOOP, call, iterate

    start = registration.handler.handler
    handler = (
        Stream(functools.partial(iterate, start))
        if registration.spec.streams
        else Once(functools.partial(call, start))
    )
    resources = (*registration.resources, STARTED_LOOP)
    return attrs.evolve(registration, handler=handler, needs_task=False, resources=resources)


def _handler(
    function: Callable[..., Any], context: str | None, spec: OperationSpec
) -> tuple[Once | Stream, bool]:
    """Return the function's handler, and whether it runs in a thread."""

    def start(arguments: dict[str, Any], ctx: OperationContext) -> Any:
        if context is not None:
            arguments[context] = ctx
        return function(**arguments)

    layers = layers_of(function)  # A plain decorator hides what it wraps.
    async_generator = any(map(inspect.isasyncgenfunction, layers))
    generator = any(map(inspect.isgeneratorfunction, layers))
    if spec.streams:
        if not (async_generator or generator):
            raise TypeError(
                f"{spec.name} is a subscription, so its function must yield; "
                "for one result, use a query or a mutation"
            )
        handler = start if async_generator else functools.partial(threads.iterate, start)
        return Stream(handler), not async_generator
    if async_generator or generator:
        raise TypeError(f"{spec.name} yields, so it must be a subscription, not a {spec.op_type}")
    if any(map(inspect.iscoroutinefunction, layers)):
        return Once(start), False
    return Once(functools.partial(threads.call, start)), True
