"""A stream as its reader sees it, whether it comes over a link or from this process."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from time import perf_counter
from typing import Any, Protocol, Self, TypeAlias

from msgspec import Raw

from alkcall.loops.runtime import TIME_SLICE, Runtime
from alkcall.operation.schemas import pack_input, unreadable_output
from alkcall.wire.buffer import Tap
from alkcall.wire.errors import CallError, copy_of
from alkcall.wire.events import Notice
from alkcall.wire.values import Packed, from_json, unpack

OnNotice: TypeAlias = Callable[[Notice], object]


class Feed(Protocol):
    """A running subscription: its items come in batches, still packed, and signals go back."""

    @property
    def runtime(self) -> Runtime: ...

    async def take(self, tap: Tap | None = None) -> list[Any]:
        """Return a batch of `Response`s and `Notice`s, empty at the end. Raises the stream's error.

        It is cancel-safe. A reader that may pause empties the list as it goes; see `ItemBuffer`.
        While it waits, items may go through `tap` instead.
        """

    async def send_signal(self, value: Packed | None) -> bool:
        """Send a signal once there is room, or the end mark for None.

        Returns False if there is nobody to receive it.
        """

    def end(self, error: CallError) -> None:
        """Stop the handler. The reader gets what has already arrived, and then `error`."""


class SubscriptionReader:
    """Unpacks a feed's items. It is the base of the asynchronous and blocking subscriptions."""

    def __init__(self, feed: Feed, on_notice: OnNotice | None, arrays: bool = False) -> None:
        self._arrays = arrays
        self.feed = feed
        self.cursor: str | None = None  # The last item's cursor, to pass as `resume_from`
        self._on_notice = on_notice
        self._batch: list[Any] = []  # Reversed
        self._failure: CallError | None = None
        self._signals_ended = False

    async def _refill(self) -> bool:
        """Wait for the next batch. Returns False at the end of the stream."""
        if self._failure is not None:
            raise copy_of(self._failure)
        self._batch = await self.feed.take()
        self._batch.reverse()
        return bool(self._batch)

    def _output_of(self, item: Any) -> Any:
        try:
            output = item.output
            output = from_json(output) if type(output) is Raw else unpack(output, self._arrays)
        except (ValueError, RecursionError) as exc:
            self._batch, self._failure = [], unreadable_output(exc)  # Reading on would skip it.
            raise copy_of(self._failure) from None
        self.cursor = item.cursor
        return output

    def _packed_signal(self, value: Any) -> Packed:
        if self._signals_ended:
            raise RuntimeError("no signal can follow end_signals()")
        return pack_input(value)

    async def _end_signals(self) -> None:
        if not self._signals_ended:
            await self.feed.send_signal(None)
            self._signals_ended = True


class Subscription(SubscriptionReader):
    """The items of one stream. Iterating raises `CallError` after the last one if it failed."""

    _slice_end = 0.0

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Any:
        while True:
            if not self._batch or perf_counter() > self._slice_end:
                if self._batch:
                    await self.feed.runtime.pause()
                if not self._batch and not await self._refill():
                    raise StopAsyncIteration
                self._slice_end = perf_counter() + TIME_SLICE
            item = self._batch.pop()
            if type(item) is not Notice:
                return self._output_of(item)
            if self._on_notice is not None:
                self._on_notice(item)

    async def signal(self, value: Any) -> bool:
        """Send a value to the handler's `ctx.signals`, waiting while the handler is behind.

        False if the stream has ended, or the other end knows no signals.
        """
        return await self.feed.send_signal(self._packed_signal(value))

    async def end_signals(self) -> None:
        """Say that no more will come, which ends the handler's loop over `ctx.signals`."""
        await self._end_signals()


class Subscribed(AbstractAsyncContextManager[Subscription]):
    """The context manager that `subscribe` returns.

    It is a class and not a generator, because at its end asyncio closes all generators at once,
    inner and outer alike.
    """

    def __init__(
        self,
        opening: Callable[[], AbstractAsyncContextManager[Feed]],
        on_notice: OnNotice | None,
        arrays: bool,
    ) -> None:
        self._arrays = arrays
        self._opening = opening
        self._on_notice = on_notice

    async def __aenter__(self) -> Subscription:
        self._opened = self._opening()
        return Subscription(await self._opened.__aenter__(), self._on_notice, self._arrays)

    async def __aexit__(self, *raised: Any) -> bool | None:
        return await self._opened.__aexit__(*raised)
