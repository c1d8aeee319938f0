"""Runs work as a child of the current task. Either may be a trio task or a light task."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from contextvars import copy_context
from typing import Any, Generic, TypeAlias, TypeVar

import trio

from alkcall.loops.runtime import wait_until
from alkcall.loops.scheduler import LightScope, LightTask, current_scheduler, running
from alkcall.loops.task_pool import PoolWork
from alkcall.loops.tasks import background
from alkcall.loops.trio_runtime import TRIO
from alkcall.wire.errors import CallError, aborted, copy_of
from alkcall.wire.waiters import Waiters

T = TypeVar("T")

# Starts work in a trio task that its parent does not own. Returns false if it cannot.
Adopt: TypeAlias = Callable[[PoolWork], bool]


class Child(Generic[T]):
    """One piece of work that a parent task waits for, and that others can end early.

    If the parent stops waiting in `run`, for any reason, the work is cancelled. A parent that is a
    trio task then waits for the work to unwind. A light task cannot wait once it is cancelled, so
    it has `adopt` find another owner for the child's trio task. `on_stop` is called just before
    such a task is cancelled. Work that needs no trio task runs in its light parent, in a scope.
    """

    __slots__ = ("_done", "_failure", "_on_stop", "_scope", "_value", "_waiters", "_work")

    def __init__(
        self, work: Callable[[], Awaitable[T]], on_stop: Callable[[], None] | None = None
    ) -> None:
        self._work: Any = work  # None once it has ended
        self._on_stop = on_stop
        self._scope: trio.CancelScope | LightScope | None = None
        self._done = False
        self._failure: Exception | None = None

    def run(self, adopt: Adopt, *, needs_task: bool) -> Awaitable[T]:
        """Run the work and return its result. Raises its error, or the one given to `end`."""
        if needs_task or running.task is None:
            return self._run_apart(adopt)
        return self._run_lightly()

    def end(self, error: CallError) -> None:
        """Cancel the work, and have `run` raise this error. `run` must have begun."""
        if not isinstance(self._scope, LightScope):
            self._settle(None, copy_of(error))
        elif not self._scope.cancel_called:
            self._failure = copy_of(error)
            self._scope.cancel()

    async def _run_lightly(self) -> T:
        work, self._work = self._work, None  # The work may refer to this, in order to `end` it.
        with LightScope() as self._scope:
            return await work()  # type: ignore[no-any-return]
        self._raise_any_failure()
        raise aborted()

    def _raise_any_failure(self) -> None:
        if self._failure is not None:
            try:
                raise self._failure
            finally:
                self._failure = None  # Its traceback holds this object.

    async def _run_apart(self, adopt: Adopt) -> T:
        self._waiters = Waiters()
        if running.task is None:
            await trio.lowlevel.checkpoint_if_cancelled()
            async with background() as nursery:
                nursery.start_soon(self._run)
                await self._wait()
        elif adopt(self._run_in_scope):
            await self._wait()
        else:
            self._work = None
            raise aborted()
        self._raise_any_failure()
        return self._value  # type: ignore[no-any-return]

    async def _wait(self) -> None:
        finished = False
        try:
            await wait_until(TRIO, lambda: self._done, self._waiters)
            finished = self._work is None
        finally:
            if not finished:
                self._done = True
                if self._on_stop is not None:
                    self._on_stop()
                if self._scope is not None:
                    self._scope.cancel()

    def _settle(self, value: Any, failure: Exception | None) -> None:
        if not self._done:
            self._done, self._value, self._failure = True, value, failure
            self._waiters.wake()

    async def _run_in_scope(self, scope: trio.CancelScope) -> None:
        self._scope = scope
        try:
            await self._run()
        finally:
            self._scope = None

    async def _run(self) -> None:
        value = failure = None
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
            del failure  # Its traceback holds this frame.


def on_trio(nursery: trio.Nursery, work: Callable[[], Awaitable[T]]) -> Awaitable[T]:
    """Run work in a trio task and wait for it. A light task's child belongs to the nursery."""

    async def run(pooled: PoolWork) -> None:
        with trio.CancelScope() as scope:
            await pooled(scope)

    def adopt(pooled: PoolWork) -> bool:
        nursery.start_soon(run, pooled)
        return True

    return Child(work).run(adopt, needs_task=True)


async def lightly(work: Callable[[], Awaitable[None]]) -> None:
    """Run work as a light task, which the calling trio task owns. Raises what the work raised."""
    done, failures = trio.Event(), []

    async def run() -> None:
        try:
            await work()
        except Exception as exc:
            failures.append(exc)
        finally:
            done.set()

    task = LightTask(current_scheduler(), run(), copy_context())
    try:
        await done.wait()
    finally:
        task.cancel()
        task.scheduler.run_until(done.is_set)
    if failures:
        raise failures.pop()
