"""The client for asyncio. Cancelling a task aborts the call that it waits for."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator, Callable, Sequence
from concurrent.futures import Future
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from functools import partial
from typing import Any, Self, TypeVar, Unpack

from alkcall.calling.connection import CallConnection
from alkcall.calling.options import ConnectOptions
from alkcall.connection import connect as client
from alkcall.portal import Held, NoticeBox, Portal, Reader
from alkcall.transport.address import DEFAULT_ADDRESS

__all__ = ["Connection", "Subscription", "connect"]

T = TypeVar("T")


def _when_done(future: Future[Any]) -> asyncio.Event:
    """To wait on, in a way that leaves the future running if the task is cancelled."""
    loop, done = asyncio.get_running_loop(), asyncio.Event()
    future.add_done_callback(lambda _: loop.is_closed() or loop.call_soon_threadsafe(done.set))
    return done


@asynccontextmanager
async def _holding(held: Held[T]) -> AsyncIterator[T]:
    try:
        await _when_done(held.entered).wait()
        yield held.entered.result()
    finally:
        held.release()
        await _when_done(held.exited).wait()


class Subscription(Reader):
    """As `alkcall.Subscription`."""

    _arrival: asyncio.Event | None = None

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Any:
        while coming := self._wait_for():
            self._arrival = self._arrival or _when_done(coming)
            await self._arrival.wait()
            self._arrival = None
            if not self._arrived(coming.result()):
                raise StopAsyncIteration
        return self._next()

    async def signal(self, value: Any) -> bool:
        return await asyncio.wrap_future(
            self._portal.submit(partial(self._subscription.signal, value))
        )

    async def end_signals(self) -> None:
        await asyncio.wrap_future(self._portal.submit(self._subscription.end_signals))


class Connection:
    """As `alkcall.CallConnection`."""

    def __init__(self, portal: Portal, connection: CallConnection) -> None:
        self._portal = portal
        self._connection = connection

    async def call(self, operation: str, input: Any = None, **options: Any) -> Any:
        if on_notice := options.get("on_notice"):
            loop = asyncio.get_running_loop()
            box: NoticeBox = NoticeBox(lambda: loop.call_soon_threadsafe(box.deliver, on_notice))
            options["on_notice"] = box.put
        work = partial(self._connection.call, operation, input, **options)
        return await asyncio.wrap_future(self._portal.submit(work))

    @asynccontextmanager
    async def subscribe(
        self, operation: str, input: Any = None, **options: Any
    ) -> AsyncIterator[Subscription]:
        opener = partial(self._connection.subscribe, operation, input, **options)
        async with _holding(Held(self._portal, opener)) as inner:
            subscription = Subscription(self._portal, inner, options.get("on_notice"))
            try:
                yield subscription
            finally:
                subscription.leave()


@asynccontextmanager
async def opened(
    opener: Callable[[], AbstractAsyncContextManager[CallConnection]],
) -> AsyncIterator[Connection]:
    portal = Portal()
    held = Held(portal, opener)
    held.exited.add_done_callback(lambda _: portal.stop())
    async with _holding(held) as connection:
        yield Connection(portal, connection)


def connect(
    address: str | Sequence[str] = DEFAULT_ADDRESS, **options: Unpack[ConnectOptions]
) -> AbstractAsyncContextManager[Connection]:
    """As `alkcall.connect`."""
    return opened(partial(client.connect, address, **options))
