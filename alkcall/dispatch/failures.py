"""Turns whatever a handler raises into the one error that its caller gets."""

from __future__ import annotations

import os
import sys
import traceback
from collections.abc import Iterator
from typing import Final

import trio

from alkcall.dispatch.context import OperationContext
from alkcall.log import Log
from alkcall.loops.tasks import leaves
from alkcall.loops.trio_runtime import CANCELLATIONS, TRIO
from alkcall.operation.handlers import HandlerRegistration, Provenance
from alkcall.wire.errors import (
    CONNECTION_CLOSED,
    FORBIDDEN,
    INTERNAL,
    SHUTTING_DOWN,
    CallError,
    clip,
    copy_of,
    never_started,
)
from alkcall.wire.trace import trace_id
from alkcall.wire.values import pack, plain_copy

log = Log("call")

# Where a signal receiver takes Ctrl-C, a KeyboardInterrupt can only be a handler's own.
sigint_is_received = trio.lowlevel.RunVar("sigint_is_received", default=False)


_WRONG_RUNTIME: Final = (
    (
        ("no running event loop", "no current event loop", "unrecognized yield message"),
        "it used asyncio outside an asyncio loop: "
        'write async def, and OperationRegistry(runtime="asyncio")',
    ),
    (
        ("must be called from async context", "Task got bad yield"),
        'it used trio outside trio: write async def, and runtime="trio" for this operation',
    ),
)


class Redacted(Exception):
    """Stands for an exception that held one of its handler's secrets."""


class NotReached(Exception):
    """Carries an error from the code that runs a handler, and not from the handler itself.

    The error reaches the caller unchanged, so it can still say that the call never started.
    """

    def __init__(self, error: CallError) -> None:
        self.error = error


def is_interruption(exc: BaseException, ctx: OperationContext) -> bool:
    """Whether `exc` is a cancellation or the user's Ctrl-C, and so no failure of the handler's.

    If the task is cancelled, this also marks the call as aborted.
    """
    found = list(leaves(exc))
    if any(isinstance(leaf, KeyboardInterrupt) for leaf in found) and not sigint_is_received.get():
        return True
    if not TRIO.is_cancelled():
        return False
    ctx.state.abort()
    return all(isinstance(leaf, CANCELLATIONS) for leaf in found)


def as_call_error(
    exc: BaseException, registration: HandlerRegistration, ctx: OperationContext
) -> CallError:
    """Return the error that the caller gets for a handler's exception.

    The exception may lose its traceback here, so do not use it afterwards.
    """
    if isinstance(exc, NotReached):
        return copy_of(exc.error)
    ignored = CANCELLATIONS if TRIO.is_cancelled() else ()
    found = [_from_starlette(leaf) for leaf in leaves(exc) if not isinstance(leaf, ignored)]
    errors = [leaf for leaf in found if isinstance(leaf, CallError)]
    if len(errors) < len(found):
        return report_failure(exc, registration, ctx)
    try:
        error = _passed_on(errors[0], registration)
    except Exception as problem:  # Its details are the handler's own objects.
        return report_failure(problem, registration, ctx)
    drop_tracebacks(exc, sparing=error.__cause__)
    return error


def _from_starlette(exc: BaseException) -> BaseException:
    """FastAPI's or Starlette's `HTTPException` as a `CallError`. Any other is returned as it is."""
    starlette = sys.modules.get("starlette.exceptions")
    # A redirect is no error, and a handler cannot give one.
    if not (
        starlette and isinstance(exc, starlette.HTTPException) and 400 <= exc.status_code < 600
    ):
        return exc
    status = int(exc.status_code)
    details = {"status": status, "detail": exc.detail}
    if exc.headers:
        details["headers"] = {name.lower(): value for name, value in exc.headers.items()}
    message = exc.detail if isinstance(exc.detail, str) else f"refused with status {status}"
    return CallError(f"HTTP_{status}", message, details=details)


def drop_tracebacks(exc: BaseException, sparing: BaseException | None = None) -> None:
    """Free the frames of an exception that has been dealt with, and of those chained to it.

    Those frames hold the handler's arguments, and a handler or a library that keeps an exception
    in a variable makes a cycle of them, which reference counting would never free.
    """
    spared = set() if sparing is None else set(map(id, _chain(sparing)))
    for chained in _chain(exc):
        if id(chained) not in spared:
            chained.__traceback__ = None


def report_failure(
    exc: BaseException, registration: HandlerRegistration, ctx: OperationContext
) -> CallError:
    """Log a handler's crash, and return the `INTERNAL` error that stands for it.

    Within this process, the error has the exception as its `__cause__`.
    """
    reference, advice = os.urandom(6).hex(), runtime_advice(exc)
    redact, text = registration.capabilities.redact, "".join(traceback.format_exception(exc))
    trace, shown = redact(text), "".join(map(_shown, _chain(exc)))
    if trace != text or redact(shown) != shown:
        drop_tracebacks(exc)
        exc = Redacted(f"the exception held a secret, so this is its text:\n{trace}")
    log.error(
        "handler failed: reference %s%s",
        reference,
        advice,
        exc_info=exc,
        **call_fields(registration.spec.name, ctx),
        reference=reference,
        traceback=trace,
    )
    if not ctx.state.composer.keeps_tracebacks:
        drop_tracebacks(exc)
    message = f"internal error; the node's log has it under reference {reference}{advice}"
    error = CallError(INTERNAL, message, details={"reference": reference})
    error.__cause__ = exc
    return error


def _chain(exc: BaseException) -> Iterator[BaseException]:
    """Yield the exception and all that a log could reach from it: causes, contexts and members."""
    waiting, seen = [exc], set()
    while waiting:
        if id(exc := waiting.pop()) not in seen:
            seen.add(id(exc))
            yield exc
            waiting += filter(None, (exc.__cause__, exc.__context__))
            waiting += exc.exceptions if isinstance(exc, BaseExceptionGroup) else ()


def _shown(exc: BaseException) -> str:
    try:
        return f"{exc} {exc!r} {exc.args!r}"
    except Exception:
        return ""


def runtime_advice(exc: BaseException) -> str:
    """Return advice for an exception that comes from using the wrong event loop, or else "".

    trio and asyncio each refuse the other's loop in their own words, which name no fix.
    """
    words = [_shown(e) for e in _chain(exc) if isinstance(e, RuntimeError | TypeError)]
    for signs, advice in _WRONG_RUNTIME:
        if any(sign in text for text in words for sign in signs):
            return f"; {advice}"
    return ""


def _passed_on(error: CallError, registration: HandlerRegistration) -> CallError:
    """Copy a handler's `CallError` for its caller, dropping what held only for a child call."""
    # Packing finds what could not be sent, while it can still be reported.
    pack([error.code, error.message])
    details, retryable = plain_copy(error.details), error.retryable
    is_local = registration.provenance is Provenance.LOCAL
    if is_local and never_started(error):
        # That was true of something the handler called. This call did start.
        del details["started"]
        retryable = retryable and registration.spec.op_type != "mutation"
    if is_local and error.reason in (CONNECTION_CLOSED, SHUTTING_DOWN):
        details["nested"] = True  # The route to this handler works, so no failover can help.
    passed = CallError(error.code, error.message, retryable=retryable, details=details)
    if not is_local:
        passed.attempts = error.attempts
    # Only a child's crash keeps its cause. Setting it, even to None, also hides the context.
    is_crash = error.code == INTERNAL and isinstance(details, dict) and "reference" in details
    passed.__cause__ = error.__cause__ if is_crash else None
    return passed


def call_fields(name: str, ctx: OperationContext) -> dict[str, str]:
    """What a log line says of a call."""
    caller = "anonymous" if ctx.identity is None else ctx.identity.id
    operation = clip(name.removeprefix("/"))
    fields = {"request_id": clip(ctx.request_id), "operation": operation, "caller": caller}
    return fields if ctx.traceparent is None else fields | {"trace_id": trace_id(ctx.traceparent)}


def log_refusal(name: str, ctx: OperationContext, error: CallError) -> None:
    """Log a refused call. Only some messages are logged, as `INVALID_INPUT` may quote the input."""
    fields = {**call_fields(name, ctx), "code": error.code}
    if error.code in (FORBIDDEN, INTERNAL):
        fields["cause"] = error.message
    log.info("call refused", **fields)
