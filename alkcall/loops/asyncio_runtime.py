"""asyncio as a `Runtime`."""

from __future__ import annotations

import asyncio
import math
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from alkcall.wire.waiters import Waiters


def _wake(future: asyncio.Future[None]) -> None:
    if not future.done():
        future.set_result(None)


class AsyncioRuntime:
    """One asyncio loop. Other threads may call only `now` and `call_soon_threadsafe`."""

    now = staticmethod(time.monotonic)  # uvloop's own clock stands still while a task runs.

    def __init__(self, loop: asyncio.AbstractEventLoop | None = None) -> None:
        self.loop = loop or asyncio.get_running_loop()

    async def wait(self, waiters: Waiters, deadline: float = math.inf) -> None:
        future: asyncio.Future[None] = self.loop.create_future()
        wake = partial(_wake, future)
        waiters[wake] = None
        timer = None if deadline == math.inf else self.loop.call_later(deadline - self.now(), wake)
        try:
            await future
        finally:
            waiters.pop(wake, None)
            if timer is not None:
                timer.cancel()

    async def pause(self) -> None:
        await asyncio.sleep(0)

    def check_cancelled(self) -> None:
        pass  # A cancellation is raised where the task was waiting, before it goes on.

    async def call_user(self, function: Callable[[Any], object], argument: Any) -> None:
        function(argument)

    def call_soon_threadsafe(self, function: Callable[[], object]) -> None:
        with suppress(RuntimeError):  # The loop has closed, so nobody waits.
            self.loop.call_soon_threadsafe(function)
