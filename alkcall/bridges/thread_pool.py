"""Standing threads for plain functions.

The invariant: while any work is queued, a thread is on its way. So work that blocks delays no other
work, and a batch of quick work is run by one thread, which is woken once.

One lock protects the queue, the idle list, `running`, `_on_its_way` and each thread's `retired`.
An idle thread sleeps on its own gate. Whoever else takes it off the idle list opens that gate.
"""

from __future__ import annotations

import math
import threading
from collections import deque
from contextlib import suppress
from typing import Final, Protocol

import trio

from alkcall.bridges.mailbox import current_mailbox

TASK_NAME: Final = "alkcall thread"
_IDLE_TIME: Final = 60.0


class ThreadWork(Protocol):
    def run(self) -> None:
        """Do the work, in one of the pool's threads. This must not raise."""

    def refuse(self) -> None:
        """Called on trio's thread in place of `run`, if no thread could be started."""


class _Thread:
    def __init__(self) -> None:
        self.gate = threading.Lock()
        self.gate.acquire()
        self.scope = trio.CancelScope()
        self.retired = False


class ThreadPool:
    """The threads of one trio run. trio starts them, so that work can use `trio.from_thread`."""

    def __init__(self) -> None:
        self.running: dict[ThreadWork, _Thread] = {}
        self._mailbox = current_mailbox()
        self._lock = threading.Lock()
        self._queue: deque[ThreadWork] = deque()
        self._idle: list[_Thread] = []
        self._on_its_way = False

    def submit(self, work: ThreadWork) -> None:
        with self._lock:
            self._queue.append(work)
            self._summon()

    def interrupt(self, work: ThreadWork) -> None:
        """Make `trio.from_thread.check_cancelled` raise in this work, if it is running.

        Only trio's thread may call this. It cannot be undone, so that thread takes no more work.
        """
        with self._lock:
            if (thread := self.running.get(work)) is not None:
                thread.retired = True
                thread.scope.cancel()

    def _summon(self) -> None:
        """Restore the invariant, by waking or starting a thread. The caller holds the lock."""
        if self._queue and not self._on_its_way:
            self._on_its_way = True
            if self._idle:
                self._idle.pop().gate.release()
            else:
                self._mailbox.post(self._spawn)

    def _spawn(self) -> None:
        with suppress(RuntimeError):  # The run is ending.
            trio.lowlevel.spawn_system_task(self._own_a_thread, name=TASK_NAME)

    async def _own_a_thread(self) -> None:
        """Run one thread. It avoids trio's default limiter, which name look-ups also need."""
        thread, limiter = _Thread(), trio.CapacityLimiter(math.inf)
        try:
            with thread.scope:
                await trio.to_thread.run_sync(
                    self._run_queue,
                    thread,
                    abandon_on_cancel=True,
                    limiter=limiter,
                    thread_name=TASK_NAME,
                )
        except RuntimeError:  # The system has no more threads.
            with self._lock:
                work = self._queue.popleft() if self._queue else None
                self._on_its_way = False
                self._summon()
            if work is not None:
                work.refuse()
        finally:
            with self._lock:
                thread.retired = True
                if thread in self._idle:
                    self._idle.remove(thread)
                    thread.gate.release()

    def _run_queue(self, thread: _Thread) -> None:
        work: ThreadWork | None = None
        while True:
            with self._lock:
                if work is None:
                    self._on_its_way = False
                else:
                    del self.running[work]
                work = self._queue.popleft() if self._queue and not thread.retired else None
                self._summon()
                if work is not None:
                    self.running[work] = thread
                elif thread.retired:
                    return
                else:
                    self._idle.append(thread)
            if work is not None:
                work.run()
            elif not thread.gate.acquire(timeout=_IDLE_TIME):
                with self._lock:
                    if thread in self._idle:
                        return self._idle.remove(thread)
                thread.gate.acquire()  # It was summoned as it timed out, so shut the gate again.
