"""What one stream has delivered, waiting for its reader."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from typing import Any

import trio

from alkcall.wire.errors import CallError


class ItemBuffer:
    """One writer, one reader, and one wake-up for however many items are ready.

    Items are kept in batches of about `batch_size` bytes. A batch counts toward `size` until the
    reader comes back for the next, and `on_consumed` is then told. An ending comes after every
    item that was added before it.
    """

    __slots__ = (
        "_on_consumed", "_open", "_open_size", "_sealed", "_taken_size", "_waiter", "batch_size",
        "ended", "error", "size",
    )  # fmt: skip

    def __init__(self, batch_size: int, on_consumed: Callable[[int], None]) -> None:
        self.batch_size = batch_size
        self._on_consumed = on_consumed
        self._sealed: deque[tuple[list[Any], int]] | None = None  # Deques are large.
        self._open: list[Any] = []
        self._open_size = 0
        self._taken_size = 0
        self._waiter: trio.Event | None = None
        self.size = 0
        self.ended = False
        self.error: CallError | None = None

    def add(self, item: Any, size: int) -> None:
        if self._open_size >= self.batch_size:
            if self._sealed is None:
                self._sealed = deque()
            self._sealed.append((self._open, self._open_size))
            self._open, self._open_size = [], 0
        self._open.append(item)
        self._open_size += size
        self.size += size
        if self._waiter is not None:
            self._wake()

    def extend(self, items: list[Any], size: int) -> None:
        """Straight after an `add`, into the same batch."""
        self._open += items
        self._open_size += size
        self.size += size

    def end(self, error: CallError | None) -> None:
        if not self.ended:
            self.ended, self.error = True, error
            self._wake()

    def discard(self, error: CallError) -> None:
        """The reader has left. If it reads again after missing items, it gets `error`."""
        if self._sealed or self._open or not self.ended:
            self.ended, self.error = True, error
        self._sealed, self._open = None, []
        self._open_size, self._taken_size = 0, self.size
        self._release()
        self._wake()

    async def take(self) -> list[Any]:
        """The next batch, or an empty one at the end. Raises the stream's error. Cancel-safe."""
        self._release()
        if self._open or self._sealed or self.ended:
            await trio.lowlevel.checkpoint()
        while not (self._open or self._sealed or self.ended):
            if self._waiter is None:
                self._waiter = trio.Event()
            await self._waiter.wait()
        batch = self._next_batch()
        if not batch and self.error is not None:
            raise self.error
        return batch

    def take_nowait(self) -> list[Any]:
        self._release()
        return self._next_batch()

    @property
    def ready(self) -> bool:
        return bool(self._open or self._sealed)

    def _next_batch(self) -> list[Any]:
        if self._sealed:
            batch, size = self._sealed.popleft()
        else:
            batch, size = self._open, self._open_size
            self._open, self._open_size = [], 0
        self._taken_size += size
        return batch

    def _release(self) -> None:
        size, self._taken_size = self._taken_size, 0
        if size:
            self.size -= size
            self._on_consumed(size)

    def _wake(self) -> None:
        if self._waiter is not None:
            self._waiter.set()
            self._waiter = None
