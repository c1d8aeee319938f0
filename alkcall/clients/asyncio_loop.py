"""The caller's own asyncio loop, as a `Loop`."""

from __future__ import annotations

import asyncio
import math
import time
from collections.abc import Callable, Coroutine
from contextlib import suppress
from functools import partial
from typing import Any

from alkcall.clients.loop import Callback
from alkcall.wire.waiters import Waiters


def _wake(future: asyncio.Future[None]) -> None:
    if not future.done():
        future.set_result(None)


class AsyncioLoop:
    now = staticmethod(time.monotonic)  # uvloop's own clock stands still while a task runs.

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self.loop = loop
        self.on_interruption: set[Callback] = set()  # asyncio makes Ctrl-C a cancellation.
        self.add_reader: Any = loop.add_reader
        self.remove_reader: Any = loop.remove_reader
        self.add_writer: Any = loop.add_writer
        self.remove_writer: Any = loop.remove_writer
        self.call_soon: Any = loop.call_soon
        self.call_later: Any = loop.call_later
        self._tasks: set[asyncio.Task[None]] = set()

    async def wait(self, waiters: Waiters, deadline: float = math.inf) -> None:
        future: asyncio.Future[None] = self.loop.create_future()
        wake = partial(_wake, future)
        waiters[wake] = None
        timer = None if deadline == math.inf else self.call_later(deadline - self.now(), wake)
        try:
            await future
        finally:
            waiters.pop(wake, None)
            if timer is not None:
                timer.cancel()

    async def pause(self) -> None:
        await asyncio.sleep(0)

    def is_cancelled(self) -> bool:
        return False  # A cancellation is raised where the task was waiting, before it goes on.

    async def call_user(self, function: Callable[[Any], object], argument: Any) -> None:
        function(argument)

    def call_soon_threadsafe(self, function: Callback) -> None:
        with suppress(RuntimeError):  # The loop has closed, so nobody waits.
            self.loop.call_soon_threadsafe(function)

    def spawn(self, work: Callable[[], Coroutine[Any, Any, None]]) -> None:
        task = self.loop.create_task(work(), name="alkcall")
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    def cancel_spawned(self) -> None:
        for task in list(self._tasks):
            task.cancel()
