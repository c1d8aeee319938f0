"""Either kind of operation as a feed, for the routes that frame both alike."""

from __future__ import annotations

from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from typing import Any

from alkcall.flow.pump import pump
from alkcall.flow.responses import LocalFeed, open_feed
from alkcall.http.dispatch import GatewayDispatch
from alkcall.http.requests import Caller
from alkcall.wire.errors import CallError


def answering(
    dispatch: GatewayDispatch,
    caller: Caller,
    operation: str,
    input: Any,
    *,
    notices: bool,
    timeout: float | None = None,
) -> AbstractAsyncContextManager[LocalFeed]:
    """A query or mutation: its notices, and then its output as the one item."""

    async def produce(feed: LocalFeed) -> None:
        outcome = await dispatch.invoke(
            caller.identity,
            operation,
            input,
            timeout=timeout,
            notices=feed if notices else None,
            **caller.options(),
        )
        feed.put(outcome.carried(), None)

    return open_feed(produce)


@asynccontextmanager
async def streaming(
    dispatch: GatewayDispatch,
    caller: Caller,
    operation: str,
    input: Any,
    *,
    signals: bool = False,
    **options: Any,
) -> AsyncIterator[LocalFeed]:
    """Without `signals`, the handler finds their end mark at once."""
    options = {**caller.options(), **options}
    async with dispatch.invoke_streaming(caller.identity, operation, input, **options) as responses:
        if not signals:
            responses.feed.signals.inbox.end(None)
        yield responses.feed


def streams(dispatch: GatewayDispatch, caller: Caller, operation: str) -> bool:
    spec = dispatch.spec(caller.identity, operation)
    return spec is not None and spec.streams


def running(
    dispatch: GatewayDispatch,
    caller: Caller,
    operation: str,
    input: Any,
    *,
    notices: bool = False,
    timeout: float | None = None,
) -> AbstractAsyncContextManager[LocalFeed]:
    """Whichever kind the operation is."""
    start = streaming if streams(dispatch, caller, operation) else answering
    return start(dispatch, caller, operation, input, notices=notices, timeout=timeout)


def generated(values: Callable[[], AsyncIterator[Any]]) -> AbstractAsyncContextManager[LocalFeed]:
    """A generator of a route's own messages, which may yield inside the feeds that it reads."""
    return open_feed(lambda feed: pump(values(), feed))


def failing(error: CallError) -> AbstractAsyncContextManager[LocalFeed]:
    async def produce(_: LocalFeed) -> None:
        raise error

    return open_feed(produce)
