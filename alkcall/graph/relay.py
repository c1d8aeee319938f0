"""Passing a caller's signals on toward the handler, as fast as the next hop takes them."""

from __future__ import annotations

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from alkcall.flow.signals import Signals
from alkcall.flow.subscription import Feed
from alkcall.flow.tasks import background
from alkcall.wire.errors import CallError


class SignalRelay:
    def __init__(self, signals: Signals) -> None:
        self._signals = signals
        self.used = False  # A value has left, so another handler would not get them all.

    @asynccontextmanager
    async def to(self, feed: Feed) -> AsyncIterator[None]:
        async with background() as nursery:
            nursery.start_soon(self._relay, feed)
            yield

    async def _relay(self, feed: Feed) -> None:
        try:
            while (value := await self._signals.next_packed()) is not None:
                self.used = True
                await feed.send_signal(value)  # Toward a base peer this drops it.
            await feed.send_signal(None)
        except CallError as error:  # Too large for the next hop, or the call has ended
            feed.buffer.end(error)
