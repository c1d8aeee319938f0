"""The little that readers and callers need of an event loop.

Code that waits only through a `Runtime` is written once, as coroutines, and runs on trio, on
asyncio, and in a thread that blocks.
"""

from __future__ import annotations

import math
from collections.abc import Awaitable, Callable
from typing import Any, Final, Protocol

from alkcall.wire.buffer import ItemBuffer, Tap
from alkcall.wire.errors import copy_of
from alkcall.wire.waiters import Waiters

# How long a task with work in hand runs before it lets the others, in seconds. Time, not a count
# of items, so that a slow producer's items go out one by one and a fast one's in batches.
TIME_SLICE: Final = 0.0005


class Runtime(Protocol):
    """The clock of one event loop, and the ways for its tasks to wait."""

    def now(self) -> float: ...

    def wait(self, waiters: Waiters, deadline: float = math.inf) -> Awaitable[None]:
        """Wait until the waiters are woken or the deadline comes. It may also return early."""

    def pause(self) -> Awaitable[None]:
        """Let other tasks run, and raise this one's cancellation."""

    def check_cancelled(self) -> Awaitable[None] | None:
        """What to await, if anything, to have this task's cancellation raised without a pause."""

    async def call_user(self, function: Callable[[Any], object], argument: Any) -> None:
        """Run a function of the program's, which may take long or make calls of its own."""


class GuestRuntime(Runtime, Protocol):
    """A runtime that other threads can wake."""

    def call_soon_threadsafe(self, function: Callable[[], object], /) -> None: ...


async def wait_until(
    runtime: Runtime, condition: Callable[[], object], waiters: Waiters, deadline: float = math.inf
) -> bool:
    """Wait until the condition holds. Returns false if the deadline came first."""
    while not condition():
        if runtime.now() >= deadline:
            return False
        await runtime.wait(waiters, deadline)
    return True


async def sleep_until(runtime: Runtime, deadline: float) -> None:
    await wait_until(runtime, lambda: False, Waiters(), deadline)


async def take(runtime: Runtime, buffer: ItemBuffer, tap: Tap | None = None) -> list[Any]:
    """Return the buffer's next batch. At the end, return an empty one or raise the stream's error.

    No item is lost if the wait is cancelled.
    """
    buffer.release()
    if buffer.ready or buffer.ended:
        await runtime.pause()
    while not (buffer.ready or buffer.ended):
        buffer.tap = tap
        try:
            await runtime.wait(buffer.waiters)
        finally:
            buffer.tap = None
    batch = buffer.next_batch()
    if not batch and buffer.error is not None:
        raise copy_of(buffer.error)
    return batch
