"""Runs a connection's incoming calls concurrently, without a task and a scope for each."""

from __future__ import annotations

from collections import deque
from collections.abc import Awaitable, Callable
from contextvars import copy_context
from time import perf_counter
from typing import Final, TypeAlias

import trio

_SHIFT: Final = 0.002

# The scope is the job's to cancel until it returns.
Job: TypeAlias = Callable[[trio.CancelScope], Awaitable[None]]


class Workers:
    """A worker takes jobs until the queue is empty, and then ends.

    The invariant: while a job is queued, a worker is about to start. So a job that waits delays
    no other, and a batch of jobs that never wait is served by one task.
    """

    def __init__(self, nursery: trio.Nursery) -> None:
        self._nursery = nursery
        self._queue: deque[Job] = deque()
        self._starting = 0
        self._shift_end = 0.0
        self.count = 0

    def submit(self, job: Job) -> None:
        self._queue.append(job)
        if not self._starting:
            self._start(relief=False)

    def give_way(self, running: Job) -> bool:
        """Queue the running job again, if just one other waits. If so, it should now return.

        Its worker then runs that other at once, a whole turn of the loop before a new one could.
        """
        if len(self._queue) != 1:
            return False
        self._shift_end = perf_counter() + _SHIFT
        self.submit(running)
        return True

    def _start(self, *, relief: bool) -> None:
        self._starting += 1
        self.count += 1
        self._nursery.start_soon(self._work, relief, name="alkcall worker")

    async def _work(self, relief: bool) -> None:
        self._starting -= 1
        queue = self._queue
        if not queue:
            self.count -= 1
            return
        if relief and len(queue) > 2:  # These jobs do wait, so double the hands.
            self._start(relief=True)
            self._start(relief=True)
        variables = copy_context()
        self._shift_end = perf_counter() + _SHIFT
        try:
            with trio.CancelScope() as scope:
                while queue:
                    job = queue.popleft()
                    if queue and not self._starting:
                        self._start(relief=True)
                    await job(scope)
                    # A context variable that one handler set must not reach the next.
                    if (
                        scope.cancel_called
                        or perf_counter() > self._shift_end
                        or copy_context() != variables
                    ):
                        break
        finally:
            self.count -= 1
