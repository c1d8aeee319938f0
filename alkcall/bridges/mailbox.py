"""The one way to have a callback run on another thread's loop."""

from __future__ import annotations

import select
from collections import deque
from collections.abc import Callable

import trio

from alkcall.bridges.waker import Waker
from alkcall.loops.scheduler import Callback, current_scheduler
from alkcall.loops.trio_runtime import TrioRuntime


class Mailbox:
    """Callbacks for one loop. They keep their order, and the loop is woken once for a burst.

    It needs no lock. `post` appends before it reads the flag, and `deliver` clears the flag before
    it reads the queue. So the loop may be woken for nothing, but never sleeps on a callback.
    """

    def __init__(self, wake: Callback, run: Callable[[Callback], object]) -> None:
        self._wake = wake  # Has the loop call `deliver`
        self._run = run
        self._callbacks: deque[Callback] = deque()
        self._is_woken = False

    def post(self, callback: Callback) -> None:
        """Any thread may call this. The callback is dropped if the loop has ended."""
        self._callbacks.append(callback)
        if not self._is_woken:
            self._is_woken = True
            self._wake()

    call_soon_threadsafe = post

    def deliver(self) -> None:
        self._is_woken = False
        for _ in range(len(self._callbacks)):  # Later ones wait, so that the loop gets its turn.
            self._run(self._callbacks.popleft())


class TrioMailbox(Mailbox, TrioRuntime):
    """The mailbox of one trio run, which also serves as that run's `GuestRuntime`.

    Any thread may add a callback to `on_close`, and must then check `is_closed`. Closing sets that
    flag before it reads the callbacks, so at least one side sees the other.
    """

    def __init__(self) -> None:
        self.scheduler = scheduler = current_scheduler()
        self.is_closed = False
        self.on_close: set[Callback] = set()
        self._waker = waker = Waker()
        super().__init__(waker.wake, scheduler.ready.append)
        scheduler.poller.register(waker.reader.fileno(), select.POLLIN, self._on_readable)
        scheduler.poller.on_close[self._close] = None

    def _on_readable(self, _: int) -> None:
        self._waker.clear()  # This comes first, or it could swallow a later callback's waking.
        self.deliver()

    def _close(self) -> None:
        self.is_closed = True
        self._waker.close()
        for callback in list(self.on_close):
            callback()


_current: trio.lowlevel.RunVar[TrioMailbox] = trio.lowlevel.RunVar("mailbox")


def current_mailbox() -> TrioMailbox:
    try:
        return _current.get()
    except LookupError:
        _current.set(TrioMailbox())
        return _current.get()
