"""Calls that may outlive their parent, and so need another owner."""

from __future__ import annotations

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager

import trio

from alkcall.flow.tasks import background


class Detached:
    def __init__(self) -> None:
        self.count = 0
        self._nursery: trio.Nursery | None = None
        self._idle = trio.lowlevel.ParkingLot()

    @asynccontextmanager
    async def open(self) -> AsyncIterator[None]:
        """Of blocks that overlap, the first owns the calls."""
        if self._nursery is not None:
            yield
            return
        async with background() as self._nursery:
            try:
                yield
            finally:
                self._nursery = None

    def start(self, call: Callable[[], Awaitable[None]]) -> bool:
        """False if nothing is open to own it."""
        if self._nursery is None:
            return False
        self.count += 1
        self._nursery.start_soon(self._run, call)
        return True

    async def _run(self, call: Callable[[], Awaitable[None]]) -> None:
        try:
            await call()
        finally:
            self.count -= 1
            if not self.count:
                self._idle.unpark_all()

    async def wait_until_idle(self) -> None:
        while self.count:
            await self._idle.park()
