"""asyncio's versions of the trio features that the stream operators use."""

from __future__ import annotations

import asyncio
import math
from collections import deque
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Coroutine
from contextlib import asynccontextmanager
from typing import Any, Generic, Self, TypeVar

from alkcall.loops.asyncio_runtime import AsyncioRuntime
from alkcall.loops.runtime import wait_until
from alkcall.wire.waiters import Waiters

T = TypeVar("T")


class Background:
    """A group of tasks that lasts for one block. Leaving it cancels them and waits for them."""

    def __init__(self) -> None:
        self._tasks: list[asyncio.Task[None]] = []

    def start_soon(self, work: Callable[..., Coroutine[Any, Any, None]], *arguments: Any) -> None:
        self._tasks.append(asyncio.create_task(work(*arguments)))

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        interruption = None
        for task in self._tasks:
            task.cancel()
        while not all(task.done() for task in self._tasks):
            try:
                await asyncio.wait(self._tasks)
            except asyncio.CancelledError as exc:  # Raised later, so that their clean-up can end.
                interruption = exc
        for task in self._tasks:
            if not task.cancelled():
                task.result()
        if interruption is not None:
            raise interruption


class InOwnTask(Generic[T]):
    """A generator, stepped on demand by a task of its own, so that it may yield inside a timeout.

    Iterating over it gives each item in a tuple of one, and then the generator's exception if it
    raised one. If the reader's wait is cancelled, the item is kept for its next wait.
    """

    def __init__(self, generate: Callable[[], AsyncGenerator[T, None]]) -> None:
        self._generate = generate
        self._runtime = AsyncioRuntime()
        self._tasks = Background()
        self._changed = Waiters()
        self._ready: deque[tuple[T] | Exception] = deque()
        self._wanted = self._ended = self._closing = False

    async def __aenter__(self) -> Self:
        self._tasks.start_soon(self._run)
        return self

    async def __aexit__(self, *_: object) -> None:
        self._closing = self._ended = True
        await self._tasks.__aexit__()

    async def _run(self) -> None:
        items = self._generate()
        try:
            while not self._closing:
                try:
                    await wait_until(self._runtime, lambda: self._wanted, self._changed)
                    step: Awaitable[T] = anext(items)
                except asyncio.CancelledError as exc:  # It may be the generator's own timeout.
                    step = items.athrow(exc)
                self._ready.append((await step,))
                self._wanted = False
                self._changed.wake()
        except StopAsyncIteration:
            pass
        except Exception as exc:
            if self._closing:
                raise
            self._ready.append(exc)
        except asyncio.CancelledError:
            if not self._closing:  # A stream that was cut short must not look complete.
                self._ready.append(RuntimeError("the stream's source was cancelled"))
        finally:
            self._ended = True
            self._changed.wake()
            await items.aclose()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> tuple[T] | Exception:
        while not (self._ready or self._ended):
            if not self._wanted:
                self._wanted = True
                self._changed.wake()
            await self._runtime.wait(self._changed)
        if not self._ready:
            raise StopAsyncIteration
        return self._ready.popleft()


@asynccontextmanager
async def move_on_after(seconds: float) -> AsyncIterator[None]:
    try:
        async with asyncio.timeout(None if seconds == math.inf else seconds) as timeout:
            yield
    except TimeoutError:
        if not timeout.expired():
            raise
