"""The bounded queue from a generator's or a guest's thread to the loop."""

from __future__ import annotations

import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import trio


class Handoff:
    """A thread that waits for room runs `read_ahead` bytes and one entry ahead of the loop.

    As much again is in the loop's hands. Lockstep would cost two thread switches an entry.
    """

    def __init__(self, read_ahead: int, entry_overhead: int) -> None:
        self._read_ahead = read_ahead
        self._entry_overhead = entry_overhead
        self._changed = threading.Condition()  # Re-entrant, since a finalizer may log.
        self._entries: list[Any] = []
        self._size = 0
        self._in_hand = False
        self._finished = False
        self._waiter: tuple[trio.lowlevel.TrioToken, trio.Event] | None = None
        self.closed = False

    # The thread's side

    def has_room(self) -> bool:
        return self._size < self._read_ahead

    def is_drained(self) -> bool:
        return not (self._entries or self._in_hand)

    def wait_until(self, condition: Callable[[], bool]) -> None:
        """Also returns when the queue is closed."""
        with self._changed:
            self._changed.wait_for(lambda: self.closed or condition())

    def rest(self, seconds: float) -> None:
        """Return after that long, or when the queue is closed."""
        with self._changed:
            self._changed.wait_for(lambda: self.closed, seconds)

    def put(self, entry: Any, size: int) -> bool:
        """Never waits. False if the queue is closed."""
        with self._changed:
            if self.closed:
                return False
            self._entries.append(entry)
            self._size += size + self._entry_overhead
            waiter, self._waiter = self._waiter, None
        if waiter is not None:
            token, ready = waiter
            with suppress(trio.RunFinishedError):
                token.run_sync_soon(ready.set)
        return True

    # The loop's side

    async def take(self) -> list[Any]:
        """All that is ready, or nothing once the thread has ended. The last batch is done with."""
        while True:
            with self._changed:
                batch, self._entries, self._size = self._entries, [], 0
                self._in_hand = bool(batch)
                self._changed.notify_all()
                if batch or self._finished:
                    return batch
                ready = trio.Event()
                self._waiter = trio.lowlevel.current_trio_token(), ready
            await ready.wait()

    def finish(self) -> None:
        """The thread has ended, and puts nothing more."""
        self._finished = True
        if waiter := self._waiter:
            waiter[1].set()

    def close(self) -> None:
        """The reader has gone."""
        with self._changed:
            self.closed = True
            self._entries = []
            self._changed.notify_all()
