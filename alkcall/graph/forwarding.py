"""`from_call`: another node's operations as handlers of this one."""

from __future__ import annotations

import typing
from collections.abc import Awaitable, Callable, Iterable
from contextlib import AbstractAsyncContextManager
from typing import Any, Final

import attrs
import msgspec
import trio

from alkcall.calling.connection import CallConnection, Caller
from alkcall.dispatch.callers import describe_caller
from alkcall.dispatch.context import OperationContext
from alkcall.flow.subscription import Feed
from alkcall.graph.offers import ImportRules
from alkcall.graph.relay import Relay
from alkcall.log import Log
from alkcall.operation.handlers import HandlerRegistration, Once, Provenance, Stream
from alkcall.operation.schemas import SchemaCheck
from alkcall.operation.spec import OperationSpec, Visibility
from alkcall.wire.errors import CONNECTION_CLOSED, INTERNAL, CallError, clip
from alkcall.wire.limits import Limits
from alkcall.wire.values import Binary, Packed, pack

log = Log("graph")

_SCHEMAS_AT_ONCE: Final = 16


def request_for(name: str, ctx: OperationContext) -> dict[str, Any]:
    """Build the request that forwards a call.

    This node calls under its own identity. It names its caller too, but only as information.
    """
    payload: dict[str, Any] = {"operationId": "/" + name}
    if ctx.identity is not None:
        payload["forwarded_for"] = ctx.identity.to_wire()
    if ctx.state.within_node:
        payload["caller"] = describe_caller(ctx)
    elif ctx.on_behalf_of is not None and (ctx.via or ctx.on_behalf_of is not ctx.identity):
        payload["on_behalf_of"] = ctx.on_behalf_of.to_wire()
    if ctx.affinity is not None:
        payload["affinity"] = ctx.affinity
    if ctx.resume_from is not None:
        payload["resume_from"] = ctx.resume_from
    if ctx.traceparent is not None or ctx.baggage is not None:
        payload |= ctx.trace_context()
    if ctx.state.notify is not None:
        payload["notices"] = True
    return payload


async def from_call(
    connection: CallConnection,
    *,
    only: Iterable[str] = ("*",),
    prefix: str = "",
    export: bool = False,
) -> list[HandlerRegistration]:
    """Forwarding registrations for what the other end offers now, to `register` here.

    `only` holds names or patterns such as `"llm/*"`, and `prefix` becomes a first segment of each
    name. They are Internal unless `export` is true, and keep their own access rules either way.
    """
    specs = await read_specs(connection, await read_names(connection, ImportRules(only).allows))
    visibility = Visibility.EXTERNAL if export else Visibility.INTERNAL
    prefix = prefix.strip("/") + "/" if prefix else ""
    forwarders = []
    for spec in specs:
        local_spec = attrs.evolve(spec, name=prefix + spec.name, visibility=visibility)
        forwarders.append(forwarding_to(connection.caller, spec.name, local_spec))
    return forwarders


def forwarder_of(
    spec: OperationSpec,
    call: Callable[[Packed, OperationContext, Any], Awaitable[Packed]],
    subscribing: Callable[[Packed, OperationContext], AbstractAsyncContextManager[Feed]],
    check_input: Callable[[Packed], Packed],
    *,
    needs_task: bool,
) -> HandlerRegistration:
    """Make a registration that passes each call on. `call` is also given the call's deadline."""
    handler = (
        Stream(lambda input, ctx: typing.cast(Any, Relay(subscribing(input, ctx))))
        if spec.streams
        else Once(lambda input, ctx: call(input, ctx, ctx.deadline))
    )
    return HandlerRegistration(
        spec,
        handler,
        provenance=Provenance.FROM_CALL,
        needs_task=needs_task,
        check_input=check_input,
    )


def forwarding_to(caller: Caller, name: str, spec: OperationSpec) -> HandlerRegistration:
    """Make a registration that forwards each call to `name`, over one connection."""
    check = SchemaCheck(spec.name, spec.input_schema, trusted=False)

    def check_input(packed: Packed) -> Packed:
        checked = check(packed)
        return packed if isinstance(packed, Binary) and packed.has_arrays else pack(checked)

    return forwarder_of(
        spec,
        lambda input, ctx, until: caller.call(
            request_for(name, ctx), input, until, ctx.state.notify
        ),
        lambda input, ctx: caller.subscribing(request_for(name, ctx), input),
        check_input,
        needs_task=True,
    )


class _OperationEntry(msgspec.Struct):
    name: str


class _Listing(msgspec.Struct):
    operations: list[_OperationEntry]


async def read_names(connection: CallConnection, wanted: Callable[[str], bool]) -> list[str]:
    try:
        listing = msgspec.convert(await connection.call("services/list", {}), _Listing)
    except msgspec.ValidationError as exc:
        raise CallError(INTERNAL, f"the peer's services/list is malformed: {exc}") from None
    names = sorted({listed.name.removeprefix("/") for listed in listing.operations})
    return [name for name in names if wanted(name)]


def past_catalogue_limit(limit: str, limits: Limits) -> CallError:
    value = getattr(limits, limit)
    return CallError(INTERNAL, f"the peer's catalogue is past the limit {limit} of {value}")


async def read_specs(connection: CallConnection, names: list[str]) -> list[OperationSpec]:
    """Fetch the specs of these operations. One that cannot be described is logged and left out."""
    limits = connection.caller.limits
    if len(names) > limits.catalogue_operations:
        raise past_catalogue_limit("catalogue_operations", limits)
    specs: dict[str, OperationSpec] = {}
    remaining, size = iter(names), 0
    failure: CallError | None = None

    async def read_some() -> None:
        nonlocal failure, size
        for name in remaining:
            try:
                described = await connection.call("services/schema", {"name": name})
                size += len(pack(described))
                specs[name] = attrs.evolve(OperationSpec.from_wire(described), name=name)
            except (CallError, ValueError) as exc:
                if isinstance(exc, CallError) and (
                    exc.retryable or exc.reason == CONNECTION_CLOSED
                ):
                    failure = exc
                else:
                    cause = clip(str(exc))
                    log.warning("operation not imported", operation=clip(name), cause=cause)
            if size > limits.catalogue_bytes:
                failure = past_catalogue_limit("catalogue_bytes", limits)
            if failure is not None:
                return

    async with trio.open_nursery() as nursery:
        for _ in range(_SCHEMAS_AT_ONCE):
            nursery.start_soon(read_some)
    if failure is not None:
        raise failure
    return [specs[name] for name in names if name in specs]
