"""The buffer in which a stream's items wait for their reader."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from typing import Any

from alkcall.wire.errors import CallError
from alkcall.wire.events import Response
from alkcall.wire.waiters import Waiters


def ignore_consumed(size: int) -> None:
    """The `on_consumed` of a buffer that gives no credit back."""


class Tap:
    """A shortcut that passes an item straight to the reader's own sink, without waking the reader.

    It is used only while the reader is waiting on an empty buffer.
    """

    __slots__ = ("_put", "cursor", "failure", "is_open", "was_used")

    def __init__(self, put: Callable[[Any, str | None], bool]) -> None:
        self._put = put
        self.is_open = True  # False once there is no room, until the reader has waited for some
        self.failure: Exception | None = None  # What `put` raised, for the reader to raise
        self.was_used = False
        self.cursor: str | None = None

    def push(self, item: Response[Any]) -> bool:
        """Pass the item on. Returns False if it must be buffered for the reader instead."""
        if not self.is_open:
            return False
        try:
            self.is_open = not self._put(item.output, item.cursor)
        except Exception as exc:
            self.is_open, self.failure = False, exc
            return False
        self.was_used, self.cursor = True, item.cursor
        return True


class ItemBuffer:
    """Holds a stream's items between one writer and one reader, who takes them in batches.

    Items are kept in batches of about `batch_size` bytes. A batch counts toward `size` until the
    reader comes back for the next, and `on_consumed` is then called. An ending comes after every
    item that was added before it.

    A reader that may pause pops its batch in place. So the buffer can see what it still holds, and
    can take that back when the stream is discarded.
    """

    __slots__ = (
        "_on_consumed", "_open", "_open_size", "_sealed", "_taken", "_taken_size", "batch_size",
        "ended", "error", "size", "tap", "waiters",
    )  # fmt: skip

    def __init__(self, batch_size: int, on_consumed: Callable[[int], None]) -> None:
        self.batch_size = batch_size
        self._on_consumed = on_consumed
        # Deques are large, so this one is made only when it is needed.
        self._sealed: deque[tuple[list[Any], int]] | None = None
        self._open: list[Any] = []
        self._open_size = 0
        self._taken: list[Any] | None = None
        self._taken_size = 0
        self.waiters = Waiters()
        self.tap: Tap | None = None  # Set only while the buffer is empty
        self.size = 0
        self.ended = False
        self.error: CallError | None = None

    def add(self, item: Any, size: int) -> None:
        if self._open_size >= self.batch_size:
            if self._sealed is None:
                self._sealed = deque()
            self._sealed.append((self._open, self._open_size))
            self._open, self._open_size = [], 0
        self.tap = None
        self._open.append(item)
        self._open_size += size
        self.size += size
        if self.waiters:
            self.waiters.wake()

    def extend(self, items: list[Any], size: int) -> None:
        """Add items to the newest batch. Call it only straight after another item has arrived."""
        self._open += items
        self._open_size += size
        self.size += size
        self.tap = None
        if self.waiters:
            self.waiters.wake()

    def end(self, error: CallError | None) -> None:
        if not self.ended:
            self.ended, self.error = True, error
            self.waiters.wake()

    def discard(self, error: CallError) -> None:
        """Drop every unread item, for good. A reader that has missed anything gets `error`."""
        if self.ready or self._taken or not self.ended:
            self.ended, self.error = True, error
        if self._taken:
            self._taken.clear()
        self._sealed, self._open = None, []
        self._open_size, self._taken_size = 0, self.size
        self.release()
        self._on_consumed = ignore_consumed  # The owner's method would make a reference cycle.
        self.waiters.wake()

    @property
    def ready(self) -> bool:
        return bool(self._open or self._sealed)

    @property
    def held(self) -> int:
        """The bytes really in memory: `size`, less a batch that the reader has emptied."""
        return self.size if self._taken else self.size - self._taken_size

    def next_batch(self) -> list[Any]:
        """Release the previous batch and return the next, which is empty if none is ready."""
        if self._taken is not None:
            self.release()
        if self._sealed:
            batch, self._taken_size = self._sealed.popleft()
        else:
            batch, self._taken_size = self._open, self._open_size
            self._open, self._open_size = [], 0
        self._taken = batch
        return batch

    def release(self) -> None:
        """Count the reader's current batch as consumed."""
        size, self._taken_size, self._taken = self._taken_size, 0, None
        if size:
            self.size -= size
            self._on_consumed(size)
