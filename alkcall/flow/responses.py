"""A subscription read inside the process that dispatches it."""

from __future__ import annotations

from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from contextlib import asynccontextmanager
from typing import Any, Final, Protocol

import trio

from alkcall.flow.pump import Sink
from alkcall.flow.signals import Signals
from alkcall.loops.runtime import take
from alkcall.loops.scheduler import LightScope
from alkcall.loops.tasks import background
from alkcall.loops.trio_runtime import TRIO
from alkcall.operation.handlers import ResponseEnvelope
from alkcall.wire.buffer import ItemBuffer, Tap
from alkcall.wire.credit import NOTICE_ALLOWANCE, SIGNAL_WINDOW
from alkcall.wire.errors import CallError, aborted, copy_of
from alkcall.wire.events import Notice, Response
from alkcall.wire.values import Binary, Packed, as_lists, pack
from alkcall.wire.waiters import Waiters

_BATCH_SIZE: Final = 128 * 1024
_FULL: Final = 2 * _BATCH_SIZE
_ITEM_OVERHEAD: Final = 32


class StoppableSink(Sink, Protocol):
    """A `Sink` that can be closed from the producer's side."""

    takes_arrays: bool

    def stop(self) -> None:
        """Accept no more items. The producer still says how the stream ended."""


class LocalFeed:
    """Both ends of a stream in memory: the handler's `Sink`, and the reader's `Feed`."""

    runtime = TRIO

    def __init__(self, scope: trio.CancelScope | LightScope) -> None:
        """`scope` must suit the task that will call `run`: a trio task or a light one."""
        self.closed = False
        self.takes_arrays = True
        self.buffer = ItemBuffer(_BATCH_SIZE, self._consumed)
        self.signals = Signals(ItemBuffer(SIGNAL_WINDOW // 4, self._consumed))
        self._room = Waiters()
        self._scope = scope

    def put(self, value: Packed, cursor: str | None) -> bool:
        if self.closed:
            return True
        if type(value) is Binary and not self.takes_arrays:
            value = as_lists(value)
        if (tap := self.buffer.tap) is not None and tap.push(Response(value, cursor)):
            return False
        size = len(value) + _ITEM_OVERHEAD
        self.buffer.add(Response(value, cursor), size if cursor is None else size + len(cursor))
        return self.buffer.size >= _FULL

    def put_notice(self, notice: Notice) -> bool:
        if not self.closed:
            self.buffer.add(notice, len(pack(notice)) + _ITEM_OVERHEAD)
        return self.closed or self.buffer.size >= _FULL

    def is_overdrawn(self) -> bool:
        return self.buffer.size >= _FULL + NOTICE_ALLOWANCE

    async def wait_for_room(self) -> None:
        while self.buffer.size >= _FULL and not self.closed:
            await TRIO.wait(self._room)

    def take(self, tap: Tap | None = None) -> Coroutine[Any, Any, list[Any]]:
        return take(TRIO, self.buffer, tap)

    async def send_signal(self, value: Packed | None) -> bool:
        inbox = self.signals.inbox
        await TRIO.pause()
        while value is not None and inbox.size >= SIGNAL_WINDOW and not self.closed:
            await TRIO.wait(self._room)
        if self.closed:
            return False
        if value is None:
            inbox.end(None)
        else:
            inbox.add(value, len(value) + _ITEM_OVERHEAD)
        return True

    def end_signals(self) -> None:
        self.signals.inbox.end(None)

    def leave(self) -> None:
        """Stop the handler if it is still running, and drop the unread items."""
        self.buffer.discard(aborted())
        self.end(aborted())

    def _consumed(self, _: int) -> None:
        self._room.wake()

    def stop(self) -> None:
        self.closed = True
        self._room.wake()

    def end(self, error: CallError | None) -> None:
        """Stop the handler. The reader gets what was already produced, and then `error`."""
        self.stop()
        self.buffer.end(error)
        self.signals.inbox.discard(aborted())
        self._scope.cancel()

    async def run(self, produce: Callable[[LocalFeed], Awaitable[None]]) -> None:
        error: CallError | None = aborted()
        try:
            with self._scope:
                await produce(self)
                error = None
        except CallError as failure:
            error = copy_of(failure)
        finally:
            self.end(error)


@asynccontextmanager
async def open_feed(produce: Callable[[LocalFeed], Awaitable[None]]) -> AsyncIterator[LocalFeed]:
    """Run `produce` in a task that fills a feed, for as long as the block lasts."""
    feed = LocalFeed(trio.CancelScope())
    async with background() as nursery:
        nursery.start_soon(feed.run, produce)
        try:
            yield feed
        finally:
            feed.leave()


class ResponseStream:
    """An async iterator of `ResponseEnvelope`s. One with an error is the last."""

    def __init__(self, feed: LocalFeed) -> None:
        self.feed = feed  # For a route that wants whole batches, or notices, or to send signals
        self._batch: list[Any] = []
        self._failed = False

    def __aiter__(self) -> ResponseStream:
        return self

    async def __anext__(self) -> ResponseEnvelope:
        self.feed.end_signals()  # A reader of envelopes has no way to send any.
        while not self._batch:
            if self._failed:
                raise StopAsyncIteration
            try:
                batch = await self.feed.take()
            except CallError as error:
                self._failed = True
                return ResponseEnvelope.failure(copy_of(error))
            if not batch:
                raise StopAsyncIteration
            self._batch = [item for item in reversed(batch) if type(item) is Response]
        item = self._batch.pop()
        return ResponseEnvelope.ok(item.output, cursor=item.cursor)


@asynccontextmanager
async def open_responses(
    produce: Callable[[LocalFeed], Awaitable[None]],
) -> AsyncIterator[ResponseStream]:
    async with open_feed(produce) as feed:
        yield ResponseStream(feed)
