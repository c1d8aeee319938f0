"""Work that may outlive its caller: `continue-running` children, threads and asyncio tasks."""

from __future__ import annotations

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from contextvars import Context
from typing import Final

import trio

from alkcall.bridges.future import Future
from alkcall.bridges.mailbox import current_mailbox
from alkcall.loops.scheduler import LightTask, current_scheduler
from alkcall.loops.task_pool import PoolWork, open_task_pool
from alkcall.loops.tasks import background

_UNWIND_TIME: Final = 5.0


class Detached:
    """Owns and counts the work that may outlive its caller, so that a drain can wait for it."""

    def __init__(self) -> None:
        self.count = 0
        self.unwinding = 0  # How many of those have been cancelled, and should end soon
        self._nursery: trio.Nursery | None = None
        self._changed = trio.lowlevel.ParkingLot()

    @asynccontextmanager
    async def open(self) -> AsyncIterator[None]:
        """Own detached work for the length of the block.

        If blocks overlap, the first one owns it.
        """
        if self._nursery is not None:
            yield
            return
        async with background() as self._nursery:
            try:
                await self._nursery.start(self._own_pool)
                yield
            finally:
                self._nursery = None
                # Their `finally` may still need the resources, which close next.
                with trio.move_on_after(_UNWIND_TIME, shield=True):
                    while self.unwinding:
                        await self._changed.park()

    async def _own_pool(self, task_status: trio.TaskStatus[None]) -> None:
        async with open_task_pool() as (_, self._pool):
            task_status.started()
            await trio.sleep_forever()

    def start(self, call: Callable[[], Awaitable[None]]) -> bool:
        """Run a call in a task of its own. Returns False if no `open` block can own it."""
        if self._nursery is None:
            return False
        self.count += 1
        self._nursery.start_soon(self._run, call)
        return True

    def adopt(self, work: PoolWork) -> bool:
        """Run a light task's child in a trio task. Returns False if no `open` block can own it.

        The child is not counted, since a drain already waits for its parent.
        """
        if self._nursery is not None:
            self._pool.submit(work)
        return self._nursery is not None

    def own(self, unwound: Future[None]) -> None:
        """Count a cancelled asyncio task, until this future says that it has ended."""

        async def wait() -> None:
            await unwound.wait(current_mailbox())
            self.unwinding -= 1
            self.one_ended()

        self.count, self.unwinding = self.count + 1, self.unwinding + 1
        LightTask(current_scheduler(), wait(), Context())

    async def _run(self, call: Callable[[], Awaitable[None]]) -> None:
        try:
            await call()
        finally:
            self.one_ended()

    def one_ended(self) -> None:
        self.count -= 1
        if self._changed:
            self._changed.unpark_all()

    async def wait_until_idle(self) -> None:
        while self.count:
            await self._changed.park()
