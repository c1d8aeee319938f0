"""Light tasks: coroutines on trio's thread that are not trio tasks.

A forwarded call, or one whose handler runs in a thread or on asyncio, needs nothing of trio but to
wait, and a trio task would cost it more than all its other work. So it is a light task. Waking one
puts its next step in the scheduler's queue of callbacks. Whichever trio task brought the news runs
that queue before it sleeps again, and so is the light task's *host* for that step.

The contract:

1. A light task waits only through `TRIO`, and limits a wait only with `LightScope`. If it awaits
   anything of trio's, or waits inside a trio cancel scope, that wait raises `RuntimeError`. Both
   would act on the host, which is some other call's task.
2. Callbacks run in order, and never inside one another. One that fails is logged.
3. A host runs callbacks for about `_LONGEST_BATCH`, and leaves the rest to the scheduler's own
   task. So a light task with much to do keeps the node responsive by calling `TRIO.pause()`.
4. Once a light task is cancelled, each of its waits raises `Stopped`, so it unwinds without delay.
   An owner that has cancelled its light tasks calls `run_until` before closing what they use.
5. Only trio's thread may use any of this. Other threads go through `bridges.mailbox`.

A turn of trio's loop costs as much as a whole light call. So once no other trio task has woken for
`_QUIET_TIME`, the poller's task waits for the next event itself: for `_POLL_TIME` at a time, and
`_LONGEST_POLLING` in all. The first trio task to wake after that may be late by their sum.
"""

from __future__ import annotations

import math
import threading
import types
from collections import deque
from collections.abc import Callable, Coroutine, Generator
from contextvars import Context
from time import perf_counter
from typing import Any, Final, TypeAlias

import trio

from alkcall.log import Log
from alkcall.loops.poller import Poller
from alkcall.wire.deadlines import Deadlines
from alkcall.wire.waiters import Waiters

log = Log("call")

Callback: TypeAlias = Callable[[], object]

_LONGEST_BATCH: Final = 0.002
_ROUND: Final = range(64)  # The callbacks that are run between two looks at the clock
_QUIET_TIME: Final = 0.02
_POLL_TIME: Final = 0.003
_LONGEST_POLLING: Final = 0.01
_LATE: Final = 0.1  # A timer that fires this late shows that the whole process was held up.
_MISUSE: Final = "a light task can wait only through TRIO, and outside trio's cancel scopes"


class Stopped(BaseException):
    """The cancellation of a light task."""


class _Running(threading.local):
    task: LightTask | None = None


running: Final = _Running()  # `running.task` is the light task that this thread is stepping.


class LightTask:
    """A coroutine that the scheduler steps. Calling the task wakes it, so it can be a callback."""

    __slots__ = ("_context", "_coroutine", "_parked", "cancelled", "scheduler")

    def __init__(
        self, scheduler: Scheduler, coroutine: Coroutine[Any, Any, None], context: Context
    ) -> None:
        self.scheduler = scheduler
        self._coroutine = coroutine
        self._context = context
        self._parked = False
        self.cancelled = 0  # How many cancellations apply: its own, and those of its scopes
        scheduler.soon(self._step)

    def __call__(self) -> None:
        if self._parked:
            self._parked = False
            self.scheduler.soon(self._step)

    expire = __call__

    def cancel(self) -> None:
        self.cancelled += 1
        self()

    def _step(self) -> None:
        # trio has no public way to see a task's innermost cancel scope.
        running.task, host = self, self.scheduler.host
        scopes = host._cancel_status  # noqa: SLF001
        try:
            awaited = self._context.run(self._coroutine.send, None)
            while awaited is not None or host._cancel_status is not scopes:  # noqa: SLF001
                if hasattr(awaited, "abort_func"):  # Withdraw the wait, or trio wakes the host.
                    awaited.abort_func(None)
                self._parked = False
                awaited = self._context.run(self._coroutine.throw, RuntimeError(_MISUSE))
        except (StopIteration, Stopped):
            pass
        finally:
            running.task = None

    @types.coroutine
    def wait(self, waiters: Waiters, deadline: float) -> Generator[None, None, None]:
        if not self.cancelled:
            waiters[self] = None
            if deadline != math.inf:
                self.scheduler.timers.add(self, deadline)
            self._parked = True
            try:
                yield
            finally:
                waiters.pop(self, None)
                if deadline != math.inf:
                    self.scheduler.timers.discard(self)
        if self.cancelled:
            raise Stopped

    def pause(self) -> Generator[None, None, None]:
        """Wait until the callbacks that are already queued have run."""
        self.scheduler.soon(self)
        return self.wait(Waiters(), math.inf)


class LightScope:
    """A light task's `trio.CancelScope`. It may be cancelled before it is entered."""

    __slots__ = ("_deadline", "_task", "cancel_called")

    def __init__(self, deadline: float = math.inf) -> None:
        self._deadline = deadline
        self._task: LightTask | None = None
        self.cancel_called = False

    def __enter__(self) -> LightScope:
        self._task = task = running.task
        assert task is not None
        task.cancelled += self.cancel_called
        if self._deadline != math.inf:
            task.scheduler.timers.add(self, self._deadline)
        return self

    def __exit__(self, kind: object, *_: object) -> bool:
        task, self._task = self._task, None
        assert task is not None
        task.scheduler.timers.discard(self)
        task.cancelled -= self.cancel_called
        return kind is Stopped and self.cancel_called and not task.cancelled

    def cancel(self) -> None:
        if not self.cancel_called:
            self.cancel_called = True
            if self._task is not None:
                self._task.cancel()

    expire = cancel


class _WakingCounter(trio.abc.Instrument):
    """Counts how often trio's tasks wake, other than the scheduler's own."""

    def __init__(self, *own: trio.lowlevel.Task) -> None:
        self.count = 0
        self._own = own

    def task_scheduled(self, task: trio.lowlevel.Task) -> None:
        if task not in self._own:
            self.count += 1


class Scheduler:
    """The queue of callbacks, the timers and the sockets of one trio run's light tasks."""

    def __init__(self) -> None:
        self.now = trio.lowlevel.current_clock().current_time  # Cheaper than trio's function
        self.timers = Deadlines(self._timer_moved)
        self.poller = Poller()
        self.ready: deque[Callback] = deque()
        self.in_batch = False  # Whether a host is certain to run what is ready
        self.rounds = 0  # How many times a host has run the queue
        self.host: Any = None
        self._idle = trio.lowlevel.ParkingLot()
        self._sleep = trio.CancelScope()
        self.trio_wakings = _WakingCounter(
            trio.lowlevel.spawn_system_task(self._run, name="alkcall scheduler"),
            trio.lowlevel.spawn_system_task(self._poll, name="alkcall poller"),
        )
        trio.lowlevel.add_instrument(self.trio_wakings)

    def soon(self, callback: Callback) -> None:
        self.ready.append(callback)
        if not self.in_batch:
            self._idle.unpark()

    def batch(self, function: Callable[..., object], *arguments: Any) -> object:
        """Call the function, and then be the host of the callbacks that it has queued."""
        if self.in_batch:
            return function(*arguments)
        ready, self.in_batch = self.ready, True
        try:
            result = function(*arguments)
            if ready:
                self._run_ready()
            return result
        finally:
            self.in_batch, self.host = False, None
            if ready:
                self._idle.unpark()

    def run_until(self, condition: Callable[[], object]) -> None:
        """Run callbacks until the condition holds, or none is left.

        Inside a batch this does nothing, since callbacks never run inside one another.
        """
        while self.ready and not self.in_batch and not condition():
            self.batch(bool)

    def _run_ready(self) -> None:
        ready, give_way = self.ready, perf_counter() + _LONGEST_BATCH
        self.host = trio.lowlevel.current_task()
        self.rounds += 1
        while ready:
            try:
                for _ in _ROUND:
                    ready.popleft()()
                    if not ready:
                        return
            except Exception:
                log.exception("a callback failed")
            if perf_counter() > give_way:
                return

    def _timer_moved(self) -> None:
        self._sleep.deadline = self.timers.next_sweep

    async def _run(self) -> None:
        while True:
            with trio.CancelScope(deadline=self.timers.next_sweep) as self._sleep:
                await (trio.lowlevel.checkpoint() if self.ready else self._idle.park())
            if (now := trio.current_time()) >= self.timers.next_sweep + _LATE:
                self.catch_up()
            self.batch(self.timers.sweep, now)

    def catch_up(self) -> None:
        """Read what has arrived on the sockets, and run the resulting callbacks for up to `_LATE`.

        Call this before judging timeouts, so that no client is blamed for this process's own stall.
        """
        give_up = perf_counter() + _LATE
        self.batch(self.poller.dispatch)
        self.run_until(lambda: perf_counter() > give_up)

    async def _poll(self) -> None:
        dispatch, seen, quiet_at = self.poller.dispatch, 0, 0.0
        try:
            while True:
                await trio.lowlevel.wait_readable(self.poller)
                leave_at = perf_counter() + _LONGEST_POLLING
                self.batch(dispatch)
                while True:
                    now = perf_counter()
                    if self.trio_wakings.count != seen:
                        seen, quiet_at = self.trio_wakings.count, now + _QUIET_TIME
                    if self.ready or not quiet_at <= now <= leave_at:
                        break
                    if not self.batch(dispatch, _POLL_TIME):
                        break
        finally:
            self.poller.close()


_current: trio.lowlevel.RunVar[Scheduler] = trio.lowlevel.RunVar("scheduler")


def current_scheduler() -> Scheduler:
    if (task := running.task) is not None:
        return task.scheduler
    try:
        return _current.get()
    except LookupError:
        _current.set(Scheduler())
        return _current.get()
