"""A trio connection in a thread of its own, for what needs the daemon's machinery."""

from __future__ import annotations

import math
import os
import threading
from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager, suppress
from functools import partial
from typing import Any, TypeAlias

import trio

from alkcall.calling.connection import CallConnection, Caller
from alkcall.clients.loop import Loop, OwnThread
from alkcall.flow.portal import Portal, PortalFeed
from alkcall.flow.runtime import wait_until
from alkcall.flow.subscription import Feed, OnNotice
from alkcall.flow.tasks import background
from alkcall.transport.errors import ConnectError
from alkcall.wire import errors
from alkcall.wire.limits import Limits
from alkcall.wire.values import Packed
from alkcall.wire.waiters import Waiters

Opener: TypeAlias = Callable[[], AbstractAsyncContextManager[CallConnection]]


class _TrioThread:
    def __init__(self, opener: Opener) -> None:
        self.pid = os.getpid()
        self.opened: tuple[Portal, Caller] | None = None
        self.failure: BaseException | None = None
        self.stopped = False
        self._opener = opener
        self._lock = threading.RLock()
        self._watchers: list[Callable[[], object]] = []
        self._running = self._stopping = False
        self._scope = trio.CancelScope()
        self._leave = trio.Event()
        OwnThread(self._run).start()

    def _run(self) -> None:
        try:
            trio.run(self._main)
        except BaseException as exc:
            self.failure = exc
        finally:
            self.stopped = True
            self._tell_watchers()

    async def _main(self) -> None:
        self._token = trio.lowlevel.current_trio_token()
        with self._scope:
            with self._lock:
                self._running = True
                if self._stopping:
                    return
            async with self._opener() as connection:
                async with background() as nursery:
                    self.opened = Portal(self._token, nursery), connection.caller
                    self._tell_watchers()
                    await self._leave.wait()

    def _tell_watchers(self) -> None:
        with self._lock:
            watchers, self._watchers = self._watchers, []
        for watcher in watchers:
            watcher()

    async def wait_until(
        self, loop: Loop, condition: Callable[[], object], deadline: float
    ) -> bool:
        waiters = Waiters()

        def is_true() -> object:
            with self._lock:
                if not (result := condition()):
                    self._watchers.append(partial(loop.call_soon_threadsafe, waiters.wake))
            return result

        return await wait_until(loop, is_true, waiters, deadline)

    def stop(self) -> None:
        with self._lock:
            self._stopping, running = True, self._running
        if running:
            with suppress(trio.RunFinishedError):
                self._token.run_sync_soon(self._stop)

    def _stop(self) -> None:
        """A connection that is open is closed in good order."""
        self._leave.set()
        if self.opened is None:
            self._scope.cancel()


class Threaded:
    """Makes the callers of one connection. In each process they share one thread."""

    def __init__(self, opener: Opener, limits: Limits) -> None:
        self.limits = limits
        self.closed = False
        self._opener = opener
        self._thread: _TrioThread | None = None

    def __call__(self, loop: Loop, *, owner: bool) -> ThreadCaller:
        return ThreadCaller(self, loop, owner)

    def thread(self) -> _TrioThread:
        """A child whose dialling has failed tries again at its next call."""
        thread = self._thread
        if thread is None or thread.pid != os.getpid():
            self.closed = False
        elif self.closed or not thread.stopped:
            return thread
        self._thread = _TrioThread(self._opener)
        return self._thread

    def stop(self) -> _TrioThread | None:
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

    async def _settled(self, deadline: float) -> _TrioThread:
        thread = self._shared.thread()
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
        return thread.opened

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
