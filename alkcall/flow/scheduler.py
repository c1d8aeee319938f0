"""Callbacks and light tasks on trio's thread, for the calls that only pass things on.

A forwarded call, or one whose handler runs in a thread or on asyncio, needs nothing of trio but to
wait. A trio task would cost it more than all its other work. So it is a coroutine that waits only
through `TRIO`, and is stepped by whichever task brought its news, before that task sleeps again.
"""

from __future__ import annotations

import logging
import math
import threading
import types
from collections import deque
from collections.abc import Callable, Coroutine, Generator
from contextlib import suppress
from contextvars import Context
from time import perf_counter
from typing import Any, Final, TypeAlias

import trio

from alkcall.wire.deadlines import Deadlines
from alkcall.wire.waiters import Waiters

log = logging.getLogger("alkcall.call")

Callback: TypeAlias = Callable[[], object]

_LONGEST_BATCH: Final = 0.002


class Stopped(BaseException):
    """A light task's cancellation. As with trio's, each later wait raises it too."""


class _Running(threading.local):
    task: LightTask | None = None


running: Final = _Running()


@types.coroutine
def _suspend() -> Generator[None, None, None]:
    yield


class LightTask:
    """Called, it is woken."""

    __slots__ = ("_context", "_coroutine", "_parked", "_scheduler", "cancelled")

    def __init__(
        self, scheduler: Scheduler, coroutine: Coroutine[Any, Any, None], context: Context
    ) -> None:
        self._scheduler = scheduler
        self._coroutine = coroutine
        self._context = context
        self._parked = self.cancelled = False
        scheduler.soon(self._step)

    def __call__(self) -> None:
        if self._parked:
            self._parked = False
            self._scheduler.soon(self._step)

    expire = __call__

    def cancel(self) -> None:
        self.cancelled = True
        self()

    def _step(self) -> None:
        running.task = self
        try:
            if self._context.run(self._coroutine.send, None) is not None:
                self._coroutine.throw(RuntimeError("a light task can wait only through TRIO"))
        except (StopIteration, Stopped):
            pass
        finally:
            running.task = None

    async def wait(self, waiters: Waiters, deadline: float) -> None:
        if not self.cancelled:
            waiters[self] = None
            if deadline != math.inf:
                self._scheduler.timers.add(self, deadline)
            self._parked = True
            await _suspend()
            waiters.pop(self, None)
            if deadline != math.inf:
                self._scheduler.timers.discard(self)
        if self.cancelled:
            raise Stopped


class Scheduler:
    """One for each trio run. A task of its own runs whatever no other task is about to."""

    def __init__(self) -> None:
        self.token = trio.lowlevel.current_trio_token()
        self.timers = Deadlines(self._timer_moved)
        self.in_batch = False
        self._ready: deque[Callback] = deque()
        self._incoming: deque[Callback] = deque()
        self._called = False  # From another thread, and yet to answer
        self._idle = trio.lowlevel.ParkingLot()
        self._sleep = trio.CancelScope()
        trio.lowlevel.spawn_system_task(self._run, name="alkcall scheduler")

    def soon(self, callback: Callback) -> None:
        self._ready.append(callback)
        if not self.in_batch and self._idle:
            self._idle.unpark()

    def batch(self, function: Callable[..., object], *arguments: Any) -> None:
        """Call it, and then run all that it has set off."""
        if self.in_batch:
            function(*arguments)
            return
        ready, self.in_batch = self._ready, True
        try:
            function(*arguments)
            if ready:
                self._run_ready()
        finally:
            self.in_batch = False
            if ready:
                self._idle.unpark()

    def _run_ready(self) -> None:
        ready, give_way = self._ready, perf_counter() + _LONGEST_BATCH
        while True:
            for _ in range(len(ready)):
                try:
                    ready.popleft()()
                except Exception:  # It is no fault of the task that happens to run it.
                    log.exception("a callback failed")
            if not ready or perf_counter() > give_way:
                return

    def from_thread(self, callback: Callback) -> None:
        """Callbacks keep their order, and trio is woken once for as many as come meanwhile."""
        self._incoming.append(callback)
        if not self._called:
            self._called = True
            with suppress(trio.RunFinishedError):
                self.token.run_sync_soon(self.batch, self._take_incoming)

    def _take_incoming(self) -> None:
        self._called = False
        incoming = self._incoming
        for _ in range(len(incoming)):
            self._ready.append(incoming.popleft())

    def _timer_moved(self) -> None:
        self._sleep.deadline = self.timers.next_sweep

    async def _run(self) -> None:
        while True:
            with trio.CancelScope(deadline=self.timers.next_sweep) as self._sleep:
                await (trio.lowlevel.checkpoint() if self._ready else self._idle.park())
            self.batch(self.timers.sweep, trio.current_time())


_current: trio.lowlevel.RunVar[Scheduler] = trio.lowlevel.RunVar("scheduler")


def current_scheduler() -> Scheduler:
    try:
        return _current.get()
    except LookupError:
        _current.set(Scheduler())
        return _current.get()
