"""Wraps calls as producers of items, so that a route can frame every kind of operation alike."""

from __future__ import annotations

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import Any, TypeAlias

from alkcall.flow.pump import pump
from alkcall.flow.responses import StoppableSink
from alkcall.gateway.dispatch import GatewayDispatch
from alkcall.gateway.requests import HttpCaller
from alkcall.loops.children import Child
from alkcall.wire.errors import CallError, copy_of

# A function that puts a stream's items in a sink, and raises the stream's `CallError`, if any.
Producer: TypeAlias = Callable[[StoppableSink], Awaitable[None]]


def answering(
    dispatch: GatewayDispatch,
    caller: HttpCaller,
    operation: str,
    input: Any,
    *,
    notices: bool,
    timeout: float | None = None,
    peer: str | None = None,
    affinity: str | None = None,
) -> Producer:
    """Returns a producer that runs a query or mutation, whose output is the only item."""

    async def produce(sink: StoppableSink) -> None:
        outcome = await dispatch.invoke(
            caller.identity,
            operation,
            input,
            timeout=timeout,
            notices=sink if notices else None,
            **caller.options(peer, affinity),
        )
        sink.put(outcome.carried(), None)

    return produce


def streaming(
    dispatch: GatewayDispatch,
    caller: HttpCaller,
    operation: str,
    input: Any,
    *,
    signals: bool = False,
    **options: Any,
) -> Producer:
    """Returns a producer that runs a subscription.

    Unless `signals` is true, the handler finds at once that its signals have ended.
    """
    options = options if "request_id" in options else {**caller.options(), **options}

    def produce(sink: StoppableSink) -> Awaitable[None]:
        if not signals:
            sink.signals.inbox.end(None)
        return dispatch.stream(caller.identity, operation, input, sink, **options)

    return produce


def streams(dispatch: GatewayDispatch, caller: HttpCaller, operation: str) -> bool:
    spec = dispatch.spec(caller.identity, operation)
    return spec is not None and spec.streams


def running(
    dispatch: GatewayDispatch,
    caller: HttpCaller,
    operation: str,
    input: Any,
    *,
    notices: bool = False,
    timeout: float | None = None,
) -> Producer:
    """Returns a producer that runs an operation, whether or not it is a subscription."""

    async def produce(sink: StoppableSink) -> None:
        with suppress(CallError):  # The call below is refused in the same way, and logged.
            await dispatch.resolve(caller.identity, operation)
        start = streaming if streams(dispatch, caller, operation) else answering
        await start(dispatch, caller, operation, input, notices=notices, timeout=timeout)(sink)

    return produce


def generated(dispatch: GatewayDispatch, values: Callable[[], AsyncIterator[Any]]) -> Producer:
    """Returns a producer of the messages that a route's own async generator yields.

    The generator runs in a trio task, and may yield from inside an `open_feed` block.
    """

    def produce(sink: StoppableSink) -> Awaitable[None]:
        return Child(partial(pump, values(), sink), sink.stop).run(dispatch.adopt, needs_task=True)

    return produce


def failing(error: CallError) -> Producer:
    async def produce(_: StoppableSink) -> None:
        raise copy_of(error)

    return produce
