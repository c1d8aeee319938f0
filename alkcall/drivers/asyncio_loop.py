"""The caller's own asyncio loop, as a `Loop`."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any

from alkcall.drivers.loop import Callback
from alkcall.loops.asyncio_runtime import AsyncioRuntime


class AsyncioLoop(AsyncioRuntime):
    """Adapts a running asyncio loop to `Loop`, and keeps track of the tasks that it spawns."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        super().__init__(loop)
        self.on_interruption: set[Callback] = set()  # asyncio makes Ctrl-C a cancellation.
        self.add_reader: Any = loop.add_reader
        self.remove_reader: Any = loop.remove_reader
        self.add_writer: Any = loop.add_writer
        self.remove_writer: Any = loop.remove_writer
        self.call_soon: Any = loop.call_soon
        self.call_later: Any = loop.call_later
        self._tasks: set[asyncio.Task[None]] = set()

    @classmethod
    def running(cls, on_trio: str) -> AsyncioLoop:
        """Wrap the running loop. If there is none, the error suggests `on_trio` instead."""
        try:
            return cls(asyncio.get_running_loop())
        except RuntimeError:
            raise RuntimeError(f"alkcall.aio is for asyncio; under trio, use {on_trio}") from None

    def spawn(self, work: Callable[[], Coroutine[Any, Any, None]]) -> None:
        task = self.loop.create_task(work(), name="alkcall")
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    def cancel_spawned(self) -> None:
        for task in list(self._tasks):
            task.cancel()
