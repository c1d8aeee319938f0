"""Either kind of operation as a producer of items, for the routes that frame both alike."""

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

# Fills a response, or the feed of `open_feed`. It raises the stream's `CallError`.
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
    """A query or mutation: its notices, and then its output as the one item."""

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
    """Without `signals`, the handler finds their end mark at once."""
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
    """Whichever kind the operation is."""

    async def produce(sink: StoppableSink) -> None:
        with suppress(CallError):  # The spine refuses it, and logs that.
            await dispatch.resolve(caller.identity, operation)
        start = streaming if streams(dispatch, caller, operation) else answering
        await start(dispatch, caller, operation, input, notices=notices, timeout=timeout)(sink)

    return produce


def generated(dispatch: GatewayDispatch, values: Callable[[], AsyncIterator[Any]]) -> Producer:
    """A generator of a route's own messages. It runs on trio, and may yield inside its feeds."""

    def produce(sink: StoppableSink) -> Awaitable[None]:
        return Child(partial(pump, values(), sink), sink.stop).run(dispatch.adopt, needs_task=True)

    return produce


def failing(error: CallError) -> Producer:
    async def produce(_: StoppableSink) -> None:
        raise copy_of(error)

    return produce
