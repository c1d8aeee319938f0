"""The dispatch spine: the checks that every call passes, and the running of its handler.

The order of checks is visibility, access, handler kind, input. Both functions raise nothing but
`CallError` and cancellation. Whoever calls `answer` enforces `ctx.deadline`.
"""

from __future__ import annotations

from collections.abc import Iterable
from time import perf_counter
from typing import TYPE_CHECKING, Any

from alkcall.dispatch.context import OperationContext, bind
from alkcall.dispatch.failures import as_call_error, log_refusal
from alkcall.dispatch.tracing import Span
from alkcall.flow.notices import NoticeSink, Notifier
from alkcall.flow.pump import Sink, pump
from alkcall.operation.handlers import HandlerRegistration, ResponseEnvelope, carried
from alkcall.operation.schemas import invalid_input, pack_input
from alkcall.operation.spec import OperationSpec, Visibility
from alkcall.wire.errors import INVALID_OPERATION_TYPE, CallError, not_found
from alkcall.wire.values import Packed, pack

if TYPE_CHECKING:
    from alkcall.registry.registry import OperationRegistry


async def answer(
    registry: OperationRegistry,
    name: str,
    input: Any,
    ctx: OperationContext,
    notices: NoticeSink | None = None,
) -> Packed:
    registration, checked = _admit(registry, name, input, ctx, streams=False)
    notifier = ctx._notify = None if notices is None else Notifier(notices)
    meter, name = registry._meter, registration.spec.name
    span = Span(meter.node, name, ctx) if meter is not None and meter.traces else None
    began, outcome = perf_counter(), "aborted"
    try:
        output = await registration.handler.handler(checked, ctx)  # type: ignore[misc]
        packed = pack(carried(output) if type(output) is ResponseEnvelope else output)
        outcome = "ok"
        return packed
    except BaseException as exc:
        error = as_call_error(exc, registration, ctx)
        outcome = error.code
        raise error from None
    finally:
        if notifier is not None:
            notifier.flush()
        if meter is not None:
            meter.ended(name, ctx, began, outcome, span)


async def stream(
    registry: OperationRegistry,
    name: str,
    input: Any,
    ctx: OperationContext,
    sink: Sink,
    notices: bool = False,
) -> None:
    ctx.deadline, ctx._sink = None, sink
    registration, checked = _admit(registry, name, input, ctx, streams=True)
    notifier = ctx._notify = Notifier(sink) if notices else None
    meter, name = registry._meter, registration.spec.name
    span = Span(meter.node, name, ctx) if meter is not None and meter.traces else None
    began, outcome = perf_counter(), "aborted"
    try:
        await pump(registration.handler.handler(checked, ctx), sink)  # type: ignore[arg-type]
        outcome = "aborted" if sink.closed else "ok"
    except BaseException as exc:
        error = as_call_error(exc, registration, ctx)
        outcome = error.code
        raise error from None
    finally:
        if notifier is not None:
            notifier.flush()
        if meter is not None:
            meter.ended(name, ctx, began, outcome, span)


def refused(
    registry: OperationRegistry, name: str, ctx: OperationContext, error: CallError
) -> None:
    """Every refusal is logged and counted here, wherever it was made."""
    log_refusal(name, ctx, error)
    if registry._meter is not None:
        registry._meter.refused(error)


def admits(spec: OperationSpec, ctx: OperationContext) -> bool:
    """Whether this caller passes the visibility and access checks."""
    return _is_visible(spec, ctx) and spec.access_control.refusal(ctx.identity) is None


def _is_visible(spec: OperationSpec, ctx: OperationContext) -> bool:
    return (ctx.internal or spec.visibility is Visibility.EXTERNAL) and (
        ctx._vetted is None or spec.access_control.follows_from(ctx._vetted)
    )


def resolve(registry: OperationRegistry, name: str, ctx: OperationContext) -> HandlerRegistration:
    """The registration that this caller gets for a name, past visibility and access."""
    refusal = None
    for registration in _candidates(registry, name.removeprefix("/"), ctx.peer):
        if _is_visible(registration.spec, ctx):
            refusal = registration.spec.access_control.refusal(ctx.identity)
            if refusal is None:
                return registration
    raise refusal or not_found(name.removeprefix("/"), pinned=ctx.peer)


def _candidates(
    registry: OperationRegistry, name: str, peer: str | None
) -> Iterable[HandlerRegistration]:
    imports = registry._imports
    if peer is None or (imports is not None and imports.is_this_node(peer)):
        local = registry._local.get(name)
        if local is not None:
            return (local,)
    return () if imports is None else imports.find(name, peer)


def _admit(
    registry: OperationRegistry, name: str, input: Any, ctx: OperationContext, *, streams: bool
) -> tuple[HandlerRegistration, Any]:
    registration = None
    try:
        registration = resolve(registry, name, ctx)
        spec = registration.spec
        if spec.streams is not streams:
            fix = "subscribe to it" if spec.streams else "call it"
            raise CallError(INVALID_OPERATION_TYPE, f"{spec.name} is a {spec.op_type}: {fix}")
        if ctx._repeatable and not spec.repeatable:
            message = f"{spec.name} is a {spec.op_type} that may not be repeated"
            raise CallError(INVALID_OPERATION_TYPE, message, details={"started": False})
        if ctx.resume_from is not None and not spec.resumable:
            raise invalid_input(f"{spec.name} is not resumable, so it takes no resume_from")
        checked = registration.check_input(pack_input(input))
    except CallError as error:
        refused(registry, name, ctx, error)
        raise
    except BaseException as exc:  # The input's own classes run code: validators, __post_init__
        if registration is None:
            raise
        raise as_call_error(exc, registration, ctx) from None
    bind(ctx, registry, registration)
    return registration, checked
