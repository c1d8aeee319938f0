"""Running one piece of work as a child of the current task, whichever kind each is."""

from __future__ import annotations

import math
from collections.abc import Awaitable, Callable
from contextvars import copy_context
from typing import Any, Generic, TypeAlias, TypeVar

import trio

from alkcall.flow.runtime import wait_until
from alkcall.flow.scheduler import LightTask, current_scheduler, running
from alkcall.flow.tasks import background
from alkcall.flow.trio_runtime import TRIO
from alkcall.flow.workers import Job
from alkcall.wire.errors import CallError, aborted, timed_out
from alkcall.wire.waiters import Waiters

T = TypeVar("T")

# Starts a trio task that something other than its parent owns. False if it cannot.
Adopt: TypeAlias = Callable[[Job], bool]


class Child(Generic[T]):
    """It has a copy of its parent's context variables, and is cancelled when `run` is left.

    A trio parent waits for it to unwind. A light one cannot, so `adopt` owns its trio child.
    """

    __slots__ = ("_done", "_failure", "_on_stop", "_task", "_value", "_waiters", "_work")

    def __init__(
        self, work: Callable[[], Awaitable[T]], on_stop: Callable[[], None] | None = None
    ) -> None:
        self._work: Any = work  # None once it has ended
        self._on_stop = on_stop
        self._waiters = Waiters()
        self._done = False
        self._value: Any = None
        self._failure: Exception | None = None

    async def run(self, adopt: Adopt, *, needs_task: bool, deadline: float = math.inf) -> T:
        """Raises what the work raised, `TIMEOUT`, or the error that was given to `end`."""
        if running.task is None:
            await trio.lowlevel.checkpoint_if_cancelled()
            async with background() as nursery:
                self._task: Any = nursery.cancel_scope
                nursery.start_soon(self._run)
                await self._wait(deadline, cancels=False)
        else:
            if not needs_task:
                self._task = LightTask(current_scheduler(), self._run(), copy_context())
            else:
                self._task = None
                if not adopt(self._run_in_scope):
                    raise aborted()
            await self._wait(deadline, cancels=True)
        failure, self._failure = self._failure, None
        if failure is not None:
            raise failure
        return self._value  # type: ignore[no-any-return]

    async def _wait(self, deadline: float, *, cancels: bool) -> None:
        finished = False
        try:
            if not await wait_until(TRIO, lambda: self._done, self._waiters, deadline):
                self.end(timed_out())
            finished = self._work is None
        finally:
            if not finished:
                self._done = True
                if self._on_stop is not None:
                    self._on_stop()
                if cancels and self._task is not None:
                    self._task.cancel()

    def end(self, error: CallError) -> None:
        """Its parent gets this at once."""
        self._settle(None, error)

    def _settle(self, value: Any, failure: Exception | None) -> None:
        if not self._done:
            self._done, self._value, self._failure = True, value, failure
            self._waiters.wake()

    async def _run_in_scope(self, scope: trio.CancelScope) -> None:
        self._task = scope
        try:
            await self._run()
        finally:
            self._task = None

    async def _run(self) -> None:
        value = None
        failure: Exception | None = None
        try:
            if not self._done:
                value = await self._work()
        except Exception as exc:
            failure = exc
        except BaseException:
            failure = aborted()
            raise
        finally:
            self._work = None
            self._settle(value, failure)
