"""A subscription read inside the process that dispatches it."""

from __future__ import annotations

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import Any, Final

import trio

from alkcall.registry.buffer import ItemBuffer
from alkcall.registry.handlers import ResponseEnvelope
from alkcall.registry.pump import Sink
from alkcall.registry.tasks import background
from alkcall.wire.errors import CallError, aborted
from alkcall.wire.events import Response
from alkcall.wire.values import Packed

_BATCH_SIZE: Final = 128 * 1024
_ITEM_OVERHEAD: Final = 32


class _BufferSink:
    def __init__(self) -> None:
        self.closed = False
        self.buffer = ItemBuffer(_BATCH_SIZE, self._consumed)
        self._room = trio.lowlevel.ParkingLot()

    def put(self, value: Packed, cursor: str | None) -> bool:
        if self.closed:
            return True
        size = len(value) + _ITEM_OVERHEAD
        self.buffer.add(Response(value, cursor), size if cursor is None else size + len(cursor))
        return self.buffer.size >= 2 * _BATCH_SIZE

    async def wait_for_room(self) -> None:
        while self.buffer.size >= 2 * _BATCH_SIZE and not self.closed:
            await self._room.park()

    def _consumed(self, _: int) -> None:
        self._room.unpark()

    def close(self, error: CallError | None) -> None:
        self.closed = True
        self.buffer.end(error)
        self._room.unpark()


class ResponseStream:
    """An async iterator of `ResponseEnvelope`s. One with an error is the last."""

    def __init__(self) -> None:
        self._sink = _BufferSink()
        self._scope = trio.CancelScope()
        self._batch: list[Response[Any]] = []
        self._failed = False

    def __aiter__(self) -> ResponseStream:
        return self

    async def __anext__(self) -> ResponseEnvelope:
        if not self._batch:
            if self._failed:
                raise StopAsyncIteration
            try:
                self._batch = (await self._sink.buffer.take())[::-1]
            except CallError as error:
                self._failed = True
                return ResponseEnvelope.failure(error)
            if not self._batch:
                raise StopAsyncIteration
        item = self._batch.pop()
        return ResponseEnvelope.ok(item.output, cursor=item.cursor)

    async def _run(self, produce: Callable[[Sink], Awaitable[None]]) -> None:
        error: CallError | None = aborted()
        try:
            with self._scope:
                await produce(self._sink)
                error = None
        except CallError as failure:
            error = failure
        finally:
            self._sink.close(error)


def buffer_of(stream: ResponseStream) -> ItemBuffer:
    """For a reader that wants whole batches, still packed."""
    return stream._sink.buffer


def end_stream(stream: ResponseStream, error: CallError) -> None:
    """Stop the handler. The reader gets what was already produced, and then `error`."""
    stream._sink.close(error)
    stream._scope.cancel()


@asynccontextmanager
async def open_responses(
    produce: Callable[[Sink], Awaitable[None]],
) -> AsyncIterator[ResponseStream]:
    stream = ResponseStream()
    async with background() as nursery:
        nursery.start_soon(stream._run, produce)
        try:
            yield stream
        finally:
            stream._sink.buffer.discard(aborted())
            end_stream(stream, aborted())
