"""A trio connection in a thread of its own, for what needs the daemon's machinery."""

from __future__ import annotations

import math
import os
from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager
from functools import partial
from typing import Any, TypeAlias

import trio

from alkcall.bridges.portal import Portal, PortalFeed
from alkcall.bridges.trio_thread import TrioThread
from alkcall.calling.connection import CallConnection, Caller
from alkcall.drivers.loop import Loop
from alkcall.flow.subscription import Feed, OnNotice
from alkcall.transport.errors import ConnectError
from alkcall.wire import errors
from alkcall.wire.limits import Limits
from alkcall.wire.values import Packed

Opener: TypeAlias = Callable[[], AbstractAsyncContextManager[CallConnection]]


class Threaded:
    """Makes the callers of one connection. In each process they share one thread."""

    def __init__(self, opener: Opener, limits: Limits) -> None:
        self.limits = limits
        self.closed = False
        self._opener = opener
        self._thread: TrioThread[CallConnection] | None = None

    def __call__(self, loop: Loop, *, owner: bool) -> ThreadCaller:
        return ThreadCaller(self, loop, owner)

    def thread(self, loop: Loop) -> TrioThread[CallConnection]:
        """A child whose dialling has failed tries again at its next call."""
        thread = self._thread
        if thread is None or thread.pid != os.getpid():
            self.closed = False
        elif self.closed or not thread.stopped:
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
    def __init__(self, shared: Threaded, loop: Loop, owner: bool) -> None:
        self.limits = shared.limits
        self.runtime = loop
        self._shared = shared
        self._owner = owner

    async def start(self) -> None:
        """Raises whatever opening raised."""
        thread = await self._settled(math.inf)
        if thread.opened is None:
            raise thread.failure or errors.connection_closed()

    async def close(self) -> None:
        if self._owner and (thread := self._shared.stop()):
            await thread.wait_until(self.runtime, lambda: thread.stopped, math.inf)

    def close_at_once(self) -> None:
        if self._owner:
            self._shared.stop()

    async def _settled(self, deadline: float) -> TrioThread[CallConnection]:
        thread = self._shared.thread(self.runtime)
        if not await thread.wait_until(
            self.runtime, lambda: thread.opened or thread.stopped, deadline
        ):
            raise errors.timed_out()
        return thread

    async def _opened(self, deadline: float) -> tuple[Portal, Caller]:
        thread = await self._settled(deadline)
        if thread.opened is None:
            cause = f"; {thread.failure}" if isinstance(thread.failure, ConnectError) else ""
            raise errors.turned_away(errors.CONNECTION_CLOSED, f"connection closed{cause}")
        return thread.opened[0], thread.opened[1].caller

    async def call(
        self,
        payload: dict[str, Any],
        input: Packed,
        deadline: float,
        on_notice: OnNotice | None = None,
    ) -> Packed:
        portal, caller = await self._opened(deadline)

        def work(on_notice: OnNotice | None = None) -> Awaitable[Packed]:
            left = deadline - self.runtime.now()
            return caller.call(payload, input, trio.current_time() + left, on_notice)

        if on_notice is None:
            return await portal.run(self.runtime, work)
        return await portal.run_with_notices(self.runtime, work, on_notice)

    def subscribing(self, payload: dict[str, Any], input: Packed) -> _Subscribing:
        async def opening() -> PortalFeed:
            portal, caller = await self._opened(math.inf)
            return PortalFeed(portal, self.runtime, partial(caller.subscribing, payload, input))

        return _Subscribing(opening)


class _Subscribing(AbstractAsyncContextManager[Feed]):
    def __init__(self, opening: Callable[[], Awaitable[PortalFeed]]) -> None:
        self._opening = opening

    async def __aenter__(self) -> Feed:
        self._feed = await self._opening()
        return await self._feed.__aenter__()

    async def __aexit__(self, *_: object) -> None:
        await self._feed.__aexit__()
