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
from contextvars import Context
from time import perf_counter
from typing import Any, Final, TypeAlias

import trio

from alkcall.loops.poller import Poller
from alkcall.wire.deadlines import Deadlines
from alkcall.wire.waiters import Waiters

log = logging.getLogger("alkcall.call")

Callback: TypeAlias = Callable[[], object]

_LONGEST_BATCH: Final = 0.002
_ROUND: Final = range(64)  # Callbacks between looks at the clock
_LATE: Final = 0.1
# docs/adr/light-tasks.md
_QUIET_TIME: Final = 0.02
_PAUSE_TIME: Final = 0.003
_STAY_TIME: Final = 0.01
_FOR_GOOD: Final = 1 << 16


class Stopped(BaseException):
    """A light task's cancellation. As with trio's, each later wait raises it too."""


class _Running(threading.local):
    task: LightTask | None = None


running: Final = _Running()


class LightTask:
    """Called, it is woken."""

    __slots__ = ("_context", "_coroutine", "_parked", "cancelled", "scheduler")

    def __init__(
        self, scheduler: Scheduler, coroutine: Coroutine[Any, Any, None], context: Context
    ) -> None:
        self.scheduler = scheduler
        self._coroutine = coroutine
        self._context = context
        self._parked = False
        self.cancelled = 0  # One for each `LightScope` that is, and `_FOR_GOOD` for the whole task
        scheduler.soon(self._step)

    def __call__(self) -> None:
        if self._parked:
            self._parked = False
            self.scheduler.soon(self._step)

    expire = __call__

    def cancel(self) -> None:
        self.cancelled |= _FOR_GOOD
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

    @types.coroutine
    def wait(self, waiters: Waiters, deadline: float) -> Generator[None, None, None]:
        if not self.cancelled:
            waiters[self] = None
            if deadline != math.inf:
                self.scheduler.timers.add(self, deadline)
            self._parked = True
            yield
            waiters.pop(self, None)
            if deadline != math.inf:
                self.scheduler.timers.discard(self)
        if self.cancelled:
            raise Stopped


class LightScope:
    """As `trio.CancelScope`, for a light task. It may be cancelled before it is entered."""

    __slots__ = ("_deadline", "_scheduler", "_task", "cancel_called")

    def __init__(self, deadline: float = math.inf) -> None:
        self._deadline = deadline
        self._task: LightTask | None = None
        self.cancel_called = False

    def __enter__(self) -> LightScope:
        self._task = task = running.task
        assert task is not None
        self._scheduler = task.scheduler
        task.cancelled += self.cancel_called
        if self._deadline != math.inf:
            self._scheduler.timers.add(self, self._deadline)
        return self

    def __exit__(self, kind: object, *_: object) -> bool:
        task, self._task = self._task, None
        assert task is not None
        if self._deadline != math.inf:
            self._scheduler.timers.discard(self)
        task.cancelled -= self.cancel_called
        return kind is Stopped and self.cancel_called and not task.cancelled

    def cancel(self) -> None:
        if not self.cancel_called:
            self.cancel_called = True
            if self._task is not None:
                self._task.cancelled += 1
                self._task()

    expire = cancel


class _Wakings(trio.abc.Instrument):
    """Of trio's tasks, other than the scheduler's own."""

    count = 0
    own: tuple[trio.lowlevel.Task, ...] = ()

    def task_scheduled(self, task: trio.lowlevel.Task) -> None:
        if task not in self.own:
            self.count += 1


class Scheduler:
    """One for each trio run. A task of its own runs whatever no other task is about to."""

    def __init__(self) -> None:
        self.token = trio.lowlevel.current_trio_token()
        self.now = trio.lowlevel.current_clock().current_time  # A third of trio's own cost
        self.timers = Deadlines(self._timer_moved)
        self.in_batch = False
        self.rounds = 0  # Of running what is ready
        self.asyncio_home: Any = None  # Once a handler or a resource has needed one
        self.ready: deque[Callback] = deque()
        self._incoming: deque[Callback] = deque()
        self._called = False  # From another thread, and yet to answer
        self._stays = False  # The poller's task, which takes what is incoming as it leaves
        self._idle = trio.lowlevel.ParkingLot()
        self._sleep = trio.CancelScope()
        self.wakings = _Wakings()
        self.poller = Poller(self._on_bell)
        trio.lowlevel.add_instrument(self.wakings)
        self.wakings.own = (
            trio.lowlevel.spawn_system_task(self._run, name="alkcall scheduler"),
            trio.lowlevel.spawn_system_task(self._poll, name="alkcall poller"),
        )

    def soon(self, callback: Callback) -> None:
        self.ready.append(callback)
        if not self.in_batch and self._idle:
            self._idle.unpark()

    def batch(self, function: Callable[..., object], *arguments: Any) -> None:
        """Call it, and then run all that it has set off."""
        if self.in_batch:
            function(*arguments)
            return
        ready, self.in_batch = self.ready, True
        try:
            function(*arguments)
            if ready:
                self._run_ready()
        finally:
            self.in_batch = False
            if ready:
                self._idle.unpark()

    def _run_ready(self) -> None:
        ready, give_way = self.ready, perf_counter() + _LONGEST_BATCH
        self.rounds += 1
        while ready:
            try:
                for _ in _ROUND:
                    ready.popleft()()
                    if not ready:
                        return
            except Exception:  # It is no fault of the task that happens to run it.
                log.exception("a callback failed")
            if perf_counter() > give_way:
                return

    def from_thread(self, callback: Callback) -> None:
        """Callbacks keep their order, and trio is woken once for as many as come meanwhile."""
        self._incoming.append(callback)
        self.ring()

    def from_loop(self, callback: Callback) -> bool:
        """As `from_thread`, for a loop with more to do. True asks it to `ring` after its turn.

        A turn may block, so that is asked only while trio will look in a moment anyway.
        """
        self._incoming.append(callback)
        if self._stays:
            return True
        self.ring()
        return False

    def ring(self) -> None:
        if self._incoming and not self._called:
            self._called = True
            self.poller.ring()

    def _on_bell(self, _: int) -> None:
        self._called = False
        self._take_incoming()

    def _take_incoming(self) -> None:
        incoming, ready = self._incoming, self.ready
        while incoming:
            ready.append(incoming.popleft())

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
        """Before a deadline is judged. If this process was held up, that is no client's fault."""
        give_up = perf_counter() + _LATE
        for descriptor, events in self.poller.poll(0):
            self.poller.callbacks[descriptor](events)
        while self.ready and perf_counter() < give_up:
            self.batch(self._run_ready)

    async def _poll(self) -> None:
        """While trio has had nothing else to do, it stays a moment for what comes next, since a
        turn of trio's loop costs as much as a whole call."""
        poller, wakings, seen, quiet_at = self.poller, self.wakings, 0, 0.0
        callbacks = poller.callbacks
        try:
            while True:
                await trio.lowlevel.wait_readable(poller)
                leave_at, found, self.in_batch = perf_counter() + _STAY_TIME, poller.poll(0), True
                self._stays = True
                while found:
                    for descriptor, events in found:
                        callbacks[descriptor](events)
                    self._run_ready()
                    now = perf_counter()
                    if wakings.count != seen:
                        seen, quiet_at = wakings.count, now + _QUIET_TIME
                    if self.ready or not quiet_at <= now <= leave_at:
                        break
                    found = poller.poll(_PAUSE_TIME)
                self.in_batch = self._stays = False
                self._take_incoming()
                if self.ready:
                    self._idle.unpark()
        finally:
            poller.close()


_current: trio.lowlevel.RunVar[Scheduler] = trio.lowlevel.RunVar("scheduler")


def current_scheduler() -> Scheduler:
    if (task := running.task) is not None:
        return task.scheduler
    try:
        return _current.get()
    except LookupError:
        _current.set(Scheduler())
        return _current.get()
