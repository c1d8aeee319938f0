"""A `Loop` that is run by whichever thread is waiting on it.

`run` steps a coroutine under the loop's one lock. When the coroutine waits, its thread polls the
sockets, so a lone caller reads its own answer. Callers who come meanwhile sleep until the one who
polls wakes them, and one takes over when it leaves. While nobody has polled for a moment, a thread
of the loop's own does, so that an idle program still sends its heartbeats.

Everything that blocks is looked up when it is used, so gevent's replacements are found.
"""

from __future__ import annotations

import math
import os
import select
import sys
import threading
import time
import types
from collections.abc import Callable, Collection, Coroutine, Generator
from contextlib import suppress
from functools import partial
from typing import Any, Final, TypeVar

from alkcall.bridges.own_thread import OwnThread
from alkcall.bridges.waker import Waker
from alkcall.drivers.loop import Callback
from alkcall.loops.runtime import sleep_until
from alkcall.transport.errors import ConnectError
from alkcall.transport.forks import keep_from_children
from alkcall.wire.errors import CallError, connection_closed
from alkcall.wire.waiters import Waiters

T = TypeVar("T")

_IDLE_TIME: Final = 0.05
_LONGEST_WAIT: Final = 3600.0  # Neither `poll` nor a lock takes infinity.


class _Poll:
    """A reusable `select.poll` of the loop's sockets and a waker, for one task at a time."""

    __slots__ = ("_poll", "timeout", "version", "waker", "waker_descriptor")

    def __init__(self) -> None:
        self.waker = Waker()
        for end in self.waker.ends:
            keep_from_children(end)
        self.waker_descriptor = self.waker.reader.fileno()
        self.version = -1  # The version of the loop's readers and writers that it watches
        self.timeout = 0.0

    def watch(self, readers: Collection[int], writers: Collection[int], version: int) -> None:
        self._poll = poll = select.poll()
        for descriptor in (self.waker_descriptor, *readers):
            poll.register(descriptor, select.POLLIN)
        for descriptor in writers:
            poll.register(descriptor, select.POLLOUT | select.POLLIN * (descriptor in readers))
        self.version = version

    def wait(self) -> list[tuple[int, int]]:
        return self._poll.poll(math.ceil(1000 * self.timeout))


class _BlockingTask:
    """A coroutine that one thread is running.

    Calling the task wakes it, so it can be used as a callback. Between steps its thread polls,
    sleeps, or runs a user's function.
    """

    __slots__ = (
        "block", "coroutine", "deadline", "done", "events", "failure", "poll", "sleep_lock",
        "thread", "value", "woken",
    )  # fmt: skip

    def __init__(self, coroutine: Coroutine[Any, Any, Any]) -> None:
        self.coroutine = coroutine
        self.thread = threading.get_ident()
        self.woken = True
        self.deadline = math.inf
        self.done = False
        self.value: Any
        self.failure: Exception | None = None
        self.block: Callable[[], Any]  # What to do outside the lock
        self.events: Any  # What that returned
        self.poll: _Poll | None = None
        self.sleep_lock: Any = None

    def __call__(self) -> None:
        self.woken = True
        if self.poll is not None or self.sleep_lock is not None:
            self.unblock()

    def unblock(self) -> None:
        """End the thread's poll or sleep, so that it takes the lock and checks its state again."""
        if self.poll is not None:
            self.poll.waker.wake()
        elif self.sleep_lock is not None:
            sleep_lock, self.sleep_lock = self.sleep_lock, None
            sleep_lock.release()


class _Timer:
    def __init__(self, timers: dict[_Timer, float], callback: Callback) -> None:
        self.callback = callback
        self._timers = timers

    def cancel(self) -> None:
        self._timers.pop(self, None)


@types.coroutine
def _suspend(outside: Callback) -> Generator[Callback, None, None]:
    """Have the task's thread call `outside` without the lock, and then resume the task."""
    yield outside


class BlockingLoop:
    """The event loop of a blocking connection, which the calling threads take turns to run."""

    now = staticmethod(time.monotonic)

    def __init__(self) -> None:
        self.on_interruption: set[Callback] = set()
        self.pid = os.getpid()
        self._lock = threading.Lock()
        # Its `stepping` is true while that thread takes or holds the lock.
        self._thread = threading.local()
        self._mid_step = self._closed = self._changed = False
        self._readers: dict[int, Callback] = {}
        self._writers: dict[int, Callback] = {}
        self._timers: dict[_Timer, float] = {}
        self._next_timer = math.inf  # Or earlier, if that one was cancelled
        self._soon: list[Callback] = []
        self._current: _BlockingTask
        self._pollers: list[_BlockingTask] = []
        self._sleepers: dict[_BlockingTask, None] = {}
        self._idle_task: _BlockingTask | None = None  # Polls in its own thread while no caller does
        self._last_poll = self.now()
        self._polls: list[_Poll] = []  # Spare ones, which no task is using
        self._version = 0

    @property
    def is_usable(self) -> bool:
        """False in a forked child, and once threads have been frozen for the program's exit."""
        return self.pid == os.getpid() and not sys.is_finalizing()

    @property
    def is_stepping(self) -> bool:
        """True in a finalizer or a signal handler that has interrupted this thread's step."""
        return getattr(self._thread, "stepping", False)

    def run(self, coroutine: Coroutine[Any, Any, T]) -> T:
        return self._run(_BlockingTask(coroutine))  # type: ignore[no-any-return]

    def _run(self, task: _BlockingTask) -> Any:
        try:
            while True:
                if self.pid != os.getpid() or sys.is_finalizing():
                    exiting = sys.is_finalizing()
                    raise connection_closed(": the program is exiting" if exiting else " by a fork")
                self._locked(self._advance, task)
                if task.done:
                    break
                task.events = task.block()
        except BaseException:
            if self.is_usable and not self.is_stepping:
                self._locked(self._abandon, task)
            else:
                with suppress(Exception):
                    task.coroutine.close()
            raise
        if task.failure is not None:
            try:
                raise task.failure
            finally:
                task.failure = None  # Its traceback holds the task.
        value, task.value = task.value, None  # The loop remembers its last task.
        return value

    def _locked(self, step: Callable[[Any], object], argument: Any) -> None:
        """Run one step under the lock.

        The lock is only ever held by a `with`, so that not even Ctrl-C can leave it locked.
        """
        thread = self._thread
        if getattr(thread, "stepping", False):
            raise RuntimeError("a finalizer or signal handler cannot wait inside another call")
        try:
            thread.stepping = True
            with self._lock:
                interrupted, self._mid_step = self._mid_step, True
                if interrupted:
                    self._recover()
                step(argument)
                if self._soon:
                    self._run_soon()
                if self._changed or self._sleepers:
                    self._unblock_others(argument)
                self._mid_step = False
        finally:
            thread.stepping = False

    def _recover(self) -> None:
        """Recover from an interrupted step, which may have lost bytes that it had read or sent."""
        self._sockets_changed()
        for callback in list(self.on_interruption):
            callback()
        for task in (*self._pollers, *self._sleepers):
            task()

    def _advance(self, task: _BlockingTask) -> None:
        """Step a task until it ends, or has something to do outside the lock."""
        if task.poll is not None:
            self._after_poll(task, task.poll)
        elif self._sleepers or task.sleep_lock is not None:
            self._stop_waiting(task)
        while task.woken or self.now() >= task.deadline:
            self._current = task
            try:
                outside = task.coroutine.send(None)
            except StopIteration as stop:
                task.value, task.done = stop.value, True
                return
            except (CallError, ConnectError) as exc:
                task.failure, task.done = exc, True
                return
            if outside is not None:
                task.block, task.woken = outside, True
                return
            if self._soon:
                self._run_soon()
        if self._closed:
            task.coroutine.close()
            task.failure, task.done = connection_closed(), True
        else:
            self._plan_wait(task)

    def _abandon(self, task: _BlockingTask) -> None:
        self._stop_waiting(task)
        task.coroutine.close()  # This aborts its call.

    def _plan_wait(self, task: _BlockingTask) -> None:
        """Choose whether the task's thread polls or sleeps, and set `task.block` to do that."""
        now, until = self.now(), task.deadline
        if task is self._idle_task:
            polls = not self._pollers and now - self._last_poll >= _IDLE_TIME
            until = until if polls else now + _IDLE_TIME
        else:
            # A poller on this same thread cannot be polling now: it is a call that a signal handler
            # has interrupted, or a greenlet.
            polls = not self._pollers or all(o.thread == task.thread for o in self._pollers)
        if polls:
            poll = task.poll = self._polls.pop() if self._polls else _Poll()
            if task is not self._idle_task:
                self._pollers.append(task)
            if poll.version != self._version:
                poll.watch(self._readers, self._writers, self._version)
            poll.timeout = _seconds((until if until < self._next_timer else self._next_timer) - now)
            task.block = poll.wait
        else:
            if task is not self._idle_task:
                self._sleepers[task] = None
            task.sleep_lock = threading.Lock()
            task.sleep_lock.acquire()
            task.block = partial(task.sleep_lock.acquire, True, _seconds(until - now))

    def _stop_waiting(self, task: _BlockingTask) -> None:
        self._sleepers.pop(task, None)
        poll, task.poll, task.sleep_lock = task.poll, None, None
        if task in self._pollers:
            self._pollers.remove(task)
            self._last_poll = self.now()
        if poll is not None and self._closed:
            poll.waker.close()
        elif poll is not None:
            self._polls.append(poll)

    def _after_poll(self, task: _BlockingTask, poll: _Poll) -> None:
        self._stop_waiting(task)
        # A caller that is polling reads its own answer.
        yields = task is self._idle_task and self._pollers
        for descriptor, event in task.events:
            if descriptor == poll.waker_descriptor:
                poll.waker.clear()
            elif not yields:
                if event & ~select.POLLOUT and (on_readable := self._readers.get(descriptor)):
                    on_readable()
                if event & ~select.POLLIN and (on_writable := self._writers.get(descriptor)):
                    on_writable()
        if (now := self.now()) >= self._next_timer:
            for timer in [timer for timer, when in self._timers.items() if when <= now]:
                if self._timers.pop(timer, None) is not None:
                    timer.callback()
            self._next_timer = min(self._timers.values(), default=math.inf)
        if self._soon:
            self._run_soon()

    def _run_soon(self) -> None:
        """Run one round of callbacks.

        Any that they add wait for the next poll, so that reading goes on.
        """
        callbacks, self._soon = self._soon, []
        for callback in callbacks:
            callback()
        for callback in self._soon:
            self.call_later(0, callback)
        self._soon = []

    def _unblock_others(self, current: object) -> None:
        """Have other pollers see changed sockets and timers, and a sleeper poll if nobody does."""
        if self._changed:
            self._changed = False
            for task in (*self._pollers, self._idle_task):
                if task is not None and task is not current and task.poll is not None:
                    task.unblock()
        if self._sleepers and not self._pollers:
            next(iter(self._sleepers)).unblock()

    def close(self) -> None:
        """Close the loop, from inside a step. Every task that waits, now or later, fails."""
        self._closed = True
        for task in (*self._pollers, *self._sleepers, self._idle_task):
            if task is not None:
                task()
        while self._polls:
            self._polls.pop().waker.close()

    # The `Loop`

    @types.coroutine
    def wait(self, waiters: Waiters, deadline: float = math.inf) -> Generator[None, None, None]:
        task = self._current
        task.woken, task.deadline = False, deadline
        waiters[task] = None
        try:
            yield
        finally:
            waiters.pop(task, None)

    async def pause(self) -> None:
        pass  # Threads take turns by themselves.

    def check_cancelled(self) -> None:
        pass  # Ctrl-C is raised wherever it comes.

    async def call_user(self, function: Callable[[Any], object], argument: Any) -> None:
        await _suspend(partial(function, argument))

    def add_reader(self, descriptor: int, callback: Callback) -> None:
        self._readers[descriptor] = callback
        self._sockets_changed()
        if self._idle_task is None:
            self._idle_task = _BlockingTask(sleep_until(self, math.inf))
            self._start_thread(self._idle_task)

    def remove_reader(self, descriptor: int) -> None:
        self._readers.pop(descriptor, None)
        self._sockets_changed()

    def add_writer(self, descriptor: int, callback: Callback) -> None:
        self._writers[descriptor] = callback
        self._sockets_changed()

    def remove_writer(self, descriptor: int) -> None:
        self._writers.pop(descriptor, None)
        self._sockets_changed()

    def _sockets_changed(self) -> None:
        self._version += 1
        self._changed = True

    def call_soon(self, callback: Callback) -> None:
        self._soon.append(callback)

    def call_soon_threadsafe(self, function: Callback) -> None:
        if self.is_usable:
            self._locked(self.call_soon, function)

    def call_later(self, delay: float, callback: Callback) -> _Timer:
        timer = _Timer(self._timers, callback)
        due, self._changed = self.now() + delay, True
        self._next_timer = min(self._next_timer, due)
        self._timers[timer] = due
        return timer

    def spawn(self, work: Callable[[], Coroutine[Any, Any, None]]) -> None:
        self._start_thread(_BlockingTask(work()))

    def _start_thread(self, task: _BlockingTask) -> None:
        def run() -> None:
            task.thread = threading.get_ident()
            with suppress(CallError):  # The loop has closed.
                self._run(task)

        OwnThread(run).start()


def _seconds(left: float) -> float:
    return 0 if left < 0 else left if left < _LONGEST_WAIT else _LONGEST_WAIT
