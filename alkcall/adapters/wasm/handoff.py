"""The bounded queue from a guest's thread to the loop."""

from __future__ import annotations

import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Final

import trio

from alkcall.wire.limits import KIB

# How far a guest may run ahead of the loop. Each wait costs two thread switches, so this holds
# several full chunks.
_READ_AHEAD: Final = 1024 * KIB
_ENTRY_OVERHEAD: Final = 256


class Handoff:
    """At most `_READ_AHEAD` and one entry wait here, and as much again is in the loop's hands."""

    def __init__(self) -> None:
        self._changed = threading.Condition(threading.Lock())
        self._entries: list[Any] = []
        self._size = 0
        self._in_hand = False
        self._finished = False
        self._wake: Callable[[], None] | None = None
        self.closed = False

    # The guest's side

    def has_room(self) -> bool:
        return self._size < _READ_AHEAD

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
            self._size += size + _ENTRY_OVERHEAD
            wake, self._wake = self._wake, None
        if wake is not None:
            with suppress(trio.RunFinishedError):
                wake()
        return True

    # The loop's side

    async def take(self) -> list[Any]:
        """All that is ready, or nothing once the guest has ended. The last batch is done with."""
        while True:
            with self._changed:
                batch, self._entries, self._size = self._entries, [], 0
                self._in_hand = bool(batch)
                self._changed.notify()
                if batch or self._finished:
                    return batch
                ready = self._expect()
            await ready.wait()

    def _expect(self) -> trio.Event:
        token = trio.lowlevel.current_trio_token()
        ready = self._ready = trio.Event()
        self._wake = lambda: token.run_sync_soon(ready.set)
        return ready

    def finish(self) -> None:
        """The guest has ended, and puts nothing more."""
        self._finished = True
        if self._wake is not None:
            self._ready.set()

    def close(self) -> None:
        """The reader has gone."""
        with self._changed:
            self.closed = True
            self._entries = []
            self._changed.notify()
