"""The one way to stream from another thread to trio's: a bounded queue."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Any

from alkcall.bridges.mailbox import Mailbox, current_mailbox
from alkcall.loops.trio_runtime import TRIO
from alkcall.wire.buffer import Tap
from alkcall.wire.credit import NOTICE_ALLOWANCE
from alkcall.wire.events import Response
from alkcall.wire.waiters import Waiters


class Handoff:
    """A queue from a producer on another thread to one reader on trio's thread.

    A producer that waits for room gets at most `read_ahead` bytes and one entry ahead. The reader
    may hold as much again, in the batch that it took last. Passing entries one at a time would
    cost two thread switches for each.

    Entries pass without the lock, which only protects a producer's wait. That is safe because both
    sides keep to an order. A side that is about to wait first asks to be woken, and then checks
    the queue. A side that changes the queue does so first, and then checks for a waiter. So a
    waiter may be woken for nothing, but is never missed.
    """

    __slots__ = (
        "_changed",
        "_entries",
        "_entry_overhead",
        "_finished",
        "_in_hand",
        "_lock",
        "_mailbox",
        "_on_change",
        "_read_ahead",
        "_reader",
        "_reader_waits_on",
        "_size",
        "_tap",
        "closed",
    )  # fmt: skip

    def __init__(self, read_ahead: int, entry_overhead: int) -> None:
        self._read_ahead = read_ahead
        self._entry_overhead = entry_overhead
        self._lock = threading.RLock()  # Re-entrant, since a finalizer may log.
        self._changed: threading.Condition | None = None  # Made on first use, as it is large
        self._entries: list[Any] = []
        self._size = 0
        self._in_hand = False  # Whether the reader is still busy with a batch
        self._finished = False
        self._mailbox: Mailbox | None = None  # Known once there is a reader
        self._reader = Waiters()
        self._reader_waits_on: Mailbox | None = None  # Set while the reader wants to be woken
        self._tap: Tap | None = None
        self._on_change: Callable[[], object] | None = None
        self.closed = False

    # The thread's side

    def has_room(self) -> bool:
        return self._size < self._read_ahead

    def is_overdrawn(self) -> bool:
        return self._size >= self._read_ahead + NOTICE_ALLOWANCE

    def is_drained(self) -> bool:
        return not (self._entries or self._in_hand)

    def wait_until(self, condition: Callable[[], bool]) -> None:
        """Block until the condition holds or the queue is closed."""
        self._sleep(lambda: self.closed or condition(), None)

    def call_when_there_is_room(self, callback: Callable[[], object]) -> bool:
        """Ask for one call, on trio's thread, when there may be room or the queue is closed.

        This is for a producer that cannot block. Returns false if it need not wait.
        """
        with self._lock:
            self._on_change = callback
            if self.closed or self.has_room():
                self._on_change = None
            return self._on_change is not None

    def rest(self, seconds: float) -> None:
        """Block for that long, or until the queue is closed."""
        self._sleep(lambda: self.closed, seconds)

    def _sleep(self, condition: Callable[[], bool], seconds: float | None) -> None:
        with self._lock:
            self._changed = self._changed or threading.Condition(self._lock)
            self._changed.wait_for(condition, seconds)

    def put(self, entry: Any, size: int) -> bool:
        """Add an entry at once. Returns false if the queue is now full, or is closed."""
        if self.closed:
            return False
        self._entries.append(entry)
        self._size = size = self._size + size + self._entry_overhead
        if (mailbox := self._reader_waits_on) is not None:
            self._reader_waits_on = None
            mailbox.post(self._deliver)
        return size < self._read_ahead

    # The loop's side

    async def take(self, tap: Tap | None = None) -> list[Any]:
        """Wait for entries and return them all. The list is empty once the producer has ended.

        Calling this also tells the producer that the reader has finished with the previous batch.
        """
        self._mailbox = self._mailbox or current_mailbox()
        while True:
            self._reader_waits_on, self._size = self._mailbox, 0
            batch = [] if self.closed else self._entries[:]
            self._in_hand = bool(batch)
            if batch:
                self._reader_waits_on = None
                del self._entries[: len(batch)]  # The producer may have added more since the copy.
            if self._changed is not None or self._on_change is not None:
                self._tell_producer()
            if batch or self._finished:
                return batch
            self._tap = tap
            try:
                await TRIO.wait(self._reader)
            finally:
                self._tap = None

    def _deliver(self) -> None:
        """Pass a lone item straight to the waiting reader's tap, or else wake the reader."""
        entries, tap = self._entries, self._tap
        if tap and len(entries) == 1 and type(entries[0]) is Response and tap.push(entries[0]):
            del entries[0]
            self._reader_waits_on, self._size = self._mailbox, 0
            if not entries:
                if self._changed is not None or self._on_change is not None:
                    self._tell_producer()
                return
        self._reader.wake()

    def finish(self) -> None:
        """Note that the producer has ended. Only trio's thread may call this."""
        self._finished = True
        self._reader.wake()

    def close(self) -> None:
        """Note that the reader has gone, which drops all entries and ends the producer's wait."""
        self.closed, self._tap, self._entries = True, None, []
        self._tell_producer()

    def _tell_producer(self) -> None:
        with self._lock:
            if self._changed is not None:
                self._changed.notify_all()
            on_change, self._on_change = self._on_change, None
        if on_change is not None:
            on_change()
