"""Passing a stream on: its items one way, and its caller's signals the other."""

from __future__ import annotations

from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager
from typing import Any

from alkcall.flow.signals import Signals
from alkcall.flow.subscription import Feed
from alkcall.flow.tasks import background
from alkcall.wire.errors import CallError


async def relayed(
    opening: AbstractAsyncContextManager[Feed], signals: Signals
) -> AsyncIterator[Any]:
    async with opening as feed, background() as nursery:
        nursery.start_soon(_relay_signals, signals, feed)
        while batch := await feed.take():
            batch.reverse()
            while batch:  # What has been passed on is no longer held.
                yield batch.pop()


async def _relay_signals(signals: Signals, feed: Feed) -> None:
    """As fast as the next hop takes them."""
    try:
        while (value := await signals.next_packed()) is not None:
            await feed.send_signal(value)  # Toward a base peer this drops it.
        await feed.send_signal(None)
    except CallError as error:  # Too large for the next hop, or the call has ended
        feed.end(error)
