"""Runs a trio connection in a thread, for asyncio and blocking clients that need trio."""

from __future__ import annotations

import math
import os
from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager
from functools import partial
from typing import TypeAlias

import trio

from alkcall.bridges.portal import Portal
from alkcall.bridges.trio_thread import TrioThread
from alkcall.calling.connection import CallConnection, Caller
from alkcall.drivers.loop import Loop
from alkcall.flow.notices import Notifier
from alkcall.flow.portal_feed import PortalFeed
from alkcall.flow.responses import LocalFeed, open_feed
from alkcall.flow.subscription import Feed, OnNotice
from alkcall.transport.errors import ConnectError
from alkcall.wire import errors
from alkcall.wire.events import Notice, Payload
from alkcall.wire.limits import Limits
from alkcall.wire.values import Packed

Opener: TypeAlias = Callable[[], AbstractAsyncContextManager[CallConnection]]


class ThreadCallerFactory:
    """Makes the callers of one connection. In each process they share one trio thread."""

    def __init__(self, opener: Opener, limits: Limits) -> None:
        self.limits = limits
        self.closed = False
        self._opener = opener
        self._thread: TrioThread[CallConnection] | None = None

    def __call__(self, loop: Loop, *, owner: bool) -> ThreadCaller:
        return ThreadCaller(self, loop, owner)

    def thread(self, loop: Loop) -> TrioThread[CallConnection]:
        """Return this process's thread, starting it if necessary.

        A forked child whose dialling has failed tries again at its next call.
        """
        thread = self._thread
        if thread is None or thread.pid != os.getpid():
            self.closed = False
        elif self.closed or not thread.stopped.done:
            return thread
        self._thread = TrioThread(self._opener, loop)
        return self._thread

    def stop(self) -> TrioThread[CallConnection] | None:
        self.closed, thread = True, self._thread
        if thread is None or thread.pid != os.getpid():
            return None
        thread.stop()
        return thread


class ThreadCaller:
    """A `Caller` that passes each call from its own loop to the shared trio thread."""

    def __init__(self, shared: ThreadCallerFactory, loop: Loop, owner: bool) -> None:
        self.limits = shared.limits
        self.runtime = loop
        self._shared = shared
        self._owner = owner

    async def start(self) -> None:
        """Wait for the connection to open, and raise whatever opening it raised."""
        opened = self._shared.thread(self.runtime).opened
        await opened.wait(self.runtime)
        opened.result()

    async def close(self) -> None:
        if self._owner and (thread := self._shared.stop()):
            await thread.stopped.wait(self.runtime)

    def close_at_once(self) -> None:
        if self._owner:
            self._shared.stop()

    async def _opened(self, deadline: float) -> tuple[Portal, Caller]:
        opened = self._shared.thread(self.runtime).opened
        if not await opened.wait(self.runtime, deadline):
            raise errors.timed_out()
        if opened.failure is not None:
            cause = f"; {opened.failure}" if isinstance(opened.failure, ConnectError) else ""
            raise errors.turned_away(errors.CONNECTION_CLOSED, f"connection closed{cause}")
        portal, connection = opened.result()
        return portal, connection.caller

    async def call(
        self, payload: Payload, input: Packed, deadline: float, on_notice: OnNotice | None = None
    ) -> Packed:
        portal, caller = await self._opened(deadline)

        def work(on_notice: OnNotice | None = None) -> Awaitable[Packed]:
            left = deadline - self.runtime.now()
            return caller.call(payload, input, trio.current_time() + left, on_notice)

        async def produce(feed: LocalFeed) -> None:
            try:
                output = await work(notifier := Notifier(feed))
            finally:
                notifier.flush()
            feed.put(output, None)

        if on_notice is None:
            return await portal.run(self.runtime, work)
        # Its notices and then its output cross as a stream.
        async with PortalFeed(portal, self.runtime, partial(open_feed, produce)) as feed:
            while True:
                for item in await feed.take():
                    if type(item) is not Notice:
                        return item.output  # type: ignore[no-any-return]
                    await self.runtime.call_user(on_notice, item)

    def subscribing(self, payload: Payload, input: Packed) -> _FeedOpener:
        async def opening() -> PortalFeed:
            portal, caller = await self._opened(math.inf)
            return PortalFeed(portal, self.runtime, partial(caller.subscribing, payload, input))

        return _FeedOpener(opening)


class _FeedOpener(AbstractAsyncContextManager[Feed]):
    """Makes a `PortalFeed` when the block is entered, and then enters and leaves that feed."""

    def __init__(self, opening: Callable[[], Awaitable[PortalFeed]]) -> None:
        self._opening = opening

    async def __aenter__(self) -> Feed:
        self._feed = await self._opening()
        return await self._feed.__aenter__()

    async def __aexit__(self, *_: object) -> None:
        await self._feed.__aexit__()
