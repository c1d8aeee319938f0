"""A trio block, held open in a thread of its own for a program that is not on trio."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager, suppress
from contextvars import copy_context
from functools import partial
from typing import Generic, TypeVar

import trio

from alkcall.bridges.portal import Portal
from alkcall.bridges.runtimes import programs_loop
from alkcall.drivers.loop import Loop, OwnThread
from alkcall.loops.runtime import wait_until
from alkcall.loops.tasks import background
from alkcall.wire.waiters import Waiters

T = TypeVar("T")


class TrioThread(Generic[T]):
    """If `loop` is asyncio's, that is where handlers with `runtime="asyncio"` run."""

    token: trio.lowlevel.TrioToken

    def __init__(self, opener: Callable[[], AbstractAsyncContextManager[T]], loop: Loop) -> None:
        self.pid = os.getpid()
        self.opened: tuple[Portal, T] | None = None
        self.failure: BaseException | None = None
        self.stopped = False
        self._opener = opener
        self._asyncio_loop = getattr(loop, "loop", None)
        self._lock = threading.RLock()
        self._watchers: list[Callable[[], object]] = []
        self._running = self._stopping = False
        self._scope = trio.CancelScope()
        self._leave = trio.Event()
        OwnThread(partial(copy_context().run, self._run)).start()

    def _run(self) -> None:
        try:
            trio.run(self._main)
        except BaseException as exc:
            self.failure = exc
        finally:
            self.stopped = True
            self._tell_watchers()

    async def _main(self) -> None:
        self.token = trio.lowlevel.current_trio_token()
        programs_loop.set(self._asyncio_loop)
        with self._scope:
            with self._lock:
                self._running = True
                if self._stopping:
                    return
            async with self._opener() as value, background() as nursery:
                self.opened = Portal(self.token, nursery), value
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

    def stop(self, *, at_once: bool = False) -> None:
        """A block that has been entered reaches its end, unless it is cancelled `at_once`."""
        with self._lock:
            self._stopping, running = True, self._running
        if running:
            with suppress(trio.RunFinishedError):
                self.token.run_sync_soon(self._stop, at_once)

    def _stop(self, at_once: bool) -> None:
        if at_once or self.opened is None:
            self._scope.cancel()
        else:
            self._leave.set()
