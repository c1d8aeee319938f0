"""A subscription that runs on trio, read from another loop or thread."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from functools import partial
from typing import Any

import trio

from alkcall.bridges.future import Future
from alkcall.bridges.portal import Portal
from alkcall.flow.subscription import Feed
from alkcall.loops.runtime import GuestRuntime
from alkcall.wire.buffer import Tap
from alkcall.wire.errors import CallError
from alkcall.wire.values import Packed


class PortalFeed(AbstractAsyncContextManager[Feed]):
    """A `Feed` for another loop or thread, of a subscription that runs on trio.

    A trio task holds the subscription open, and its items cross one batch at a time.
    """

    def __init__(
        self,
        portal: Portal,
        runtime: GuestRuntime,
        opener: Callable[[], AbstractAsyncContextManager[Feed]],
    ) -> None:
        self.runtime = runtime
        self._portal = portal
        self._opener = opener
        self._feed: Any = None
        self._released = trio.Event()
        # The batch being fetched. It is kept here so that a cancelled wait does not lose it.
        self._coming: Future[list[Any] | None] | None = None

    async def __aenter__(self) -> Feed:
        entered: Future[None] = Future()

        async def hold() -> None:
            async with self._opener() as self._feed:
                entered.settle()
                await self._released.wait()

        self._holder = holder = self._portal.start(hold)
        holder.when_done(entered.settle)
        try:
            await entered.wait(self.runtime)
        except BaseException:
            holder.cancel()
            raise
        if self._feed is None:
            holder.result()
        return self

    async def __aexit__(self, *_: object) -> None:
        self._portal.post(self._released.set)
        await self._holder.wait(self.runtime)

    async def take(self, tap: Tap | None = None) -> list[Any]:
        while True:
            coming = self._coming = self._coming or self._portal.start(self._take)
            await coming.wait(self.runtime)
            self._coming = None
            # An empty batch was discarded on its way, and the next try says why.
            if (batch := coming.result()) != []:
                return batch or []

    async def _take(self) -> list[Any] | None:
        return await self._feed.take() or None

    async def send_signal(self, value: Packed | None) -> bool:
        return bool(await self._portal.run(self.runtime, partial(self._feed.send_signal, value)))

    def end(self, error: CallError) -> None:
        self._portal.post(partial(self._feed.end, error))
