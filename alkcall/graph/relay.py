"""Relays a stream: its items toward the caller, and the caller's signals toward the handler."""

from __future__ import annotations

from contextlib import AbstractAsyncContextManager
from contextvars import copy_context

from alkcall.flow.pump import Sink, Source, pour
from alkcall.flow.signals import Signals
from alkcall.flow.subscription import Feed
from alkcall.loops.scheduler import LightTask, current_scheduler
from alkcall.wire.errors import CallError


class Relay(Source):
    """What a forwarder gives for a subscription. It pours the next hop's feed into the sink."""

    __slots__ = ("_opening",)

    def __init__(self, opening: AbstractAsyncContextManager[Feed]) -> None:
        self._opening = opening

    async def pour_into(self, sink: Sink) -> None:
        async with self._opening as feed:
            signals, relay = sink.signals, None
            if signals.ended and signals.inbox.error is None:  # As for every caller over HTTP
                await feed.send_signal(None)
            else:
                relaying = _relay_signals(signals, feed)
                relay = LightTask(current_scheduler(), relaying, copy_context())
            try:
                await pour(feed.take, sink)
            finally:
                if relay is not None:
                    relay.cancel()


async def _relay_signals(signals: Signals, feed: Feed) -> None:
    """Pass the caller's signals on, as fast as the next hop takes them."""
    try:
        while (value := await signals.next_packed()) is not None:
            await feed.send_signal(value)  # Toward a base peer this drops it.
        await feed.send_signal(None)
    except CallError as error:  # Too large for the next hop, or the call has ended
        feed.end(error)
