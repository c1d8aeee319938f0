"""A stream as its reader sees it, whether it comes over a link or from this process."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import perf_counter
from typing import Any, Protocol, TypeAlias

import trio
from msgspec import Raw

from alkcall.flow.buffer import ItemBuffer
from alkcall.flow.pump import TIME_SLICE
from alkcall.operation.handlers import unreadable_output
from alkcall.operation.schemas import pack_input
from alkcall.wire.errors import CallError, aborted
from alkcall.wire.events import Notice
from alkcall.wire.values import Packed, from_json, unpack

OnNotice: TypeAlias = Callable[[Notice], object]


class Feed(Protocol):
    """A running subscription: its items come into `buffer`, and signals go the other way."""

    buffer: ItemBuffer

    async def send_signal(self, value: Packed | None) -> bool:
        """None is the end mark. Waits for room. False if there is nobody to take it."""


class Subscription:
    """The items of one stream. Iterating raises `CallError` after the last one if it failed."""

    def __init__(self, feed: Feed, on_notice: OnNotice | None) -> None:
        self.feed = feed  # For a reader that wants all that is ready, still packed
        self._on_notice = on_notice
        self._batch: list[Any] = []  # Reversed
        self._slice_end = 0.0
        self._failure: CallError | None = None
        self._signals_ended = False
        self.cursor: str | None = None  # Of the last item, to pass as `resume_from`

    def __aiter__(self) -> Subscription:
        return self

    async def __anext__(self) -> Any:
        while True:
            if not self._batch or perf_counter() > self._slice_end:
                await self._refill()
            item = self._batch.pop()
            if type(item) is not Notice:
                break
            if self._on_notice is not None:
                self._on_notice(item)
        try:
            output = item.output
            output = from_json(output) if type(output) is Raw else unpack(output)
        except (ValueError, RecursionError) as exc:
            self._batch, self._failure = [], unreadable_output(exc)  # Reading on would skip it.
            raise self._failure from None
        self.cursor = item.cursor
        return output

    async def _refill(self) -> None:
        if self._batch:
            await trio.lowlevel.checkpoint()
        while not self._batch:
            if self._failure is not None:
                raise self._failure
            batch = await self.feed.buffer.take()
            if not batch:
                raise StopAsyncIteration
            self._batch[:0] = reversed(batch)
        self._slice_end = perf_counter() + TIME_SLICE

    async def signal(self, value: Any) -> bool:
        """Send a value to the handler's `ctx.signals`, waiting while the handler is behind.

        False if the stream has ended, or the other end knows no signals.
        """
        if self._signals_ended:
            raise RuntimeError("no signal can follow end_signals()")
        return await self.feed.send_signal(pack_input(value))

    async def end_signals(self) -> None:
        """Say that no more will come, which ends the handler's loop over `ctx.signals`."""
        if not self._signals_ended:
            await self.feed.send_signal(None)
            self._signals_ended = True

    def leave(self) -> None:
        """Its block has ended. A stream that was left early must not look complete."""
        if self._batch:
            self._batch, self._failure = [], aborted()


@contextmanager
def reading(feed: Feed, on_notice: OnNotice | None) -> Iterator[Subscription]:
    subscription = Subscription(feed, on_notice)
    try:
        yield subscription
    finally:
        subscription.leave()
