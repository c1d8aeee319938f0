"""The asyncio loop on which handlers and resources run, as trio's thread sees it.

It is the program's own loop where a node or a test client was opened from asyncio. Otherwise it is
one that stands in a thread for the life of the process, since asyncio's objects keep to their loop.
"""

from __future__ import annotations

import asyncio
import os
import threading
from collections import deque
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress
from contextvars import Context, copy_context
from typing import Any

import trio

from alkcall.bridges.runtimes import programs_loop
from alkcall.functions.offloads import CLOSE_TIME
from alkcall.loops.asyncio_runtime import AsyncioRuntime
from alkcall.loops.scheduler import Scheduler, current_scheduler, running


class Home(AsyncioRuntime):
    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        super().__init__(loop)
        self.thread_id: int | None = None
        self._tasks: set[asyncio.Task[None]] = set()  # The loop's own references are weak.
        self._incoming: deque[Callable[[], object]] = deque()
        self._called = self._counting = False
        self._to_ring: list[Scheduler] = []
        self._turn = 0
        self._offset = 0.0

    def clock_offset(self) -> float:
        """Of this loop's clock from trio's. It is measured once for each batch of callbacks."""
        if not (self._called and self._offset):
            self._offset = self.now() - trio.current_time()
        return self._offset

    def soon(self, callback: Callable[[], object]) -> None:
        """Callbacks keep their order, and the loop is woken once for as many as come meanwhile."""
        self._incoming.append(callback)
        if not self._called:
            self._called = True
            if (task := running.task) is None:
                self._wake()
            else:  # After the others of its batch, which would otherwise fight it for the GIL
                task.scheduler.soon(self._wake)

    def _wake(self) -> None:
        self.call_soon_threadsafe(self._take_incoming)

    def _take_incoming(self) -> None:
        self._called, self.thread_id = False, threading.get_ident()
        for _ in range(len(self._incoming)):
            self._incoming.popleft()()

    def spawn(self, coroutine: Coroutine[Any, Any, None], context: Context) -> asyncio.Task[None]:
        task = self.loop.create_task(coroutine, context=context)
        self.hold(task)
        return task

    def hold(self, task: asyncio.Task[None]) -> None:
        """Until it ends."""
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    def turn(self) -> int:
        """The same number until the loop has turned."""
        if not self._counting:
            self._counting = True
            self.loop.call_soon(self._count_turn)
        return self._turn

    def tell(self, scheduler: Scheduler, callback: Callable[[], object]) -> None:
        """From this loop to trio's, which is woken once for a turn, and so fights for no GIL."""
        if scheduler.from_loop(callback) and scheduler not in self._to_ring:
            self._to_ring.append(scheduler)
            self.turn()

    def _count_turn(self) -> None:
        self._counting = False
        self._turn += 1
        while self._to_ring:
            self._to_ring.pop().ring()


_standing: dict[int, Home] = {}  # By process
_starting = threading.Lock()


def current_home() -> Home:
    scheduler = current_scheduler()
    if scheduler.asyncio_home is None:
        loop = programs_loop.get()
        scheduler.asyncio_home = _standing_home() if loop is None else Home(loop)
    return scheduler.asyncio_home  # type: ignore[no-any-return]


def _standing_home() -> Home:
    import uvloop

    with _starting:
        if os.getpid() not in _standing:
            _standing[os.getpid()] = Home(loop := uvloop.new_event_loop())
            run_in_a_thread(loop)
        return _standing[os.getpid()]


def run_in_a_thread(loop: asyncio.AbstractEventLoop) -> None:
    """Run this loop for the rest of the process's life."""

    def run() -> None:
        asyncio.set_event_loop(loop)
        while True:  # Whatever a task of the user's raises, and whoever stops the loop
            with suppress(SystemExit, KeyboardInterrupt):
                loop.run_forever()

    threading.Thread(target=run, name="alkcall asyncio", daemon=True).start()


@asynccontextmanager
async def held_on_asyncio(
    opener: Callable[[], AbstractAsyncContextManager[None]],
) -> AsyncIterator[None]:
    """For trio: a block that one asyncio task enters and leaves. A cancellation reaches it."""
    home, scheduler, context = current_home(), current_scheduler(), copy_context()
    entered, left, release = trio.Event(), trio.Event(), asyncio.Event()
    failures: list[BaseException] = []
    tasks: list[asyncio.Task[None]] = []

    async def hold() -> None:
        try:
            async with opener():
                scheduler.from_thread(entered.set)
                await release.wait()
        except BaseException as exc:
            failures.append(exc)
        finally:
            scheduler.from_thread(entered.set)
            scheduler.from_thread(left.set)

    home.soon(lambda: tasks.append(home.spawn(hold(), context)))
    try:
        await entered.wait()
        if not failures:
            yield
            home.soon(release.set)
        await left.wait()
    finally:
        if not left.is_set():
            home.soon(lambda: home.loop.call_soon(tasks[0].cancel))  # Once it has begun
            with trio.move_on_after(CLOSE_TIME, shield=True):
                await left.wait()
    if failures:
        raise failures[0]
