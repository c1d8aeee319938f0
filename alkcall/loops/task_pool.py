"""Runs calls concurrently on trio, without a task and a scope for each."""

from __future__ import annotations

from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from contextvars import copy_context
from time import perf_counter
from typing import Final, TypeAlias

import trio

from alkcall.log import Log

log = Log("call")

_SHIFT: Final = 0.002  # How long one task goes on taking work, before it lets trio run others

# The work may cancel the scope until it returns. After that, other work may be using the scope.
PoolWork: TypeAlias = Callable[[trio.CancelScope], Awaitable[None]]


class TaskPool:
    """A queue of work, and the trio tasks that run it. A task ends when the queue is empty.

    The invariant: while any work is queued, a task is about to start. So work that waits delays no
    other work, and a batch that never waits is run by one task.
    """

    def __init__(self, nursery: trio.Nursery) -> None:
        self._nursery = nursery
        self._queue: deque[PoolWork] = deque()
        self._starting = 0
        self._gave_way: PoolWork | None = None
        self.count = 0

    def submit(self, work: PoolWork) -> None:
        self._queue.append(work)
        if not self._starting:
            self._start(as_backup=False)

    def give_way(self, running: PoolWork) -> bool:
        """Offer the running work's task to the queued work, if just one piece is queued.

        If this returns true, the running work must return, and a new task will run it again. Its
        old task takes the queued work at once, a whole turn of the loop before a new one could.
        """
        if len(self._queue) != 1:
            return False
        self._gave_way = running
        self.submit(running)
        return True

    def _start(self, *, as_backup: bool) -> None:
        self._starting += 1
        self.count += 1
        self._nursery.start_soon(self._run_queue, as_backup, name="alkcall pool")

    async def _run_queue(self, as_backup: bool) -> None:
        self._starting -= 1
        queue = self._queue
        if not queue:
            self.count -= 1
            return
        # A backup finds work only if earlier work waited or ran long, so double the tasks.
        if as_backup and len(queue) > self._starting + 2:
            self._start(as_backup=True)
            self._start(as_backup=True)
        task, variables = trio.lowlevel.current_task(), copy_context()
        shift_end = perf_counter() + _SHIFT
        try:
            with trio.CancelScope() as scope:
                while queue:
                    work = queue.popleft()
                    if queue and not self._starting:
                        self._start(as_backup=True)
                    await work(scope)
                    if work == self._gave_way:
                        continue
                    # A cancellation, an open scope or a context variable that one handler left
                    # behind must not reach the next. trio has no public way to see an open scope.
                    # Work that gave way (a link's reader) always gets a new task.
                    if (
                        scope.cancel_called
                        or task._cancel_status is not scope._cancel_status  # noqa: SLF001
                        or perf_counter() > shift_end
                        or copy_context() != variables
                        or (queue and queue[0] is self._gave_way)
                    ):
                        break
        except RuntimeError as exc:
            if "scope stack corrupted" not in str(exc):
                raise
            log.error("a handler left a cancel scope open; close its generators with aclosing")
        finally:
            self.count -= 1
        if task.child_nurseries:
            # A handler left a nursery open. If this task ended, trio would fail its siblings too.
            await trio.sleep_forever()


@asynccontextmanager
async def open_task_pool() -> AsyncIterator[tuple[trio.Nursery, TaskPool]]:
    """Open a nursery with a pool in it. A nursery that a handler left open is not an error."""
    try:
        async with trio.open_nursery() as nursery:
            yield nursery, TaskPool(nursery)
    except BaseExceptionGroup as group:
        _, rest = group.split(lambda exc: "Nursery stack corrupted" in str(exc))
        try:
            if rest is not None:
                raise rest from None
        finally:
            del rest  # Its traceback holds this frame, and those of the calls that were cancelled.
