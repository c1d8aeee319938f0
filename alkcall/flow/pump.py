"""Drives a handler's generator into a sink.

One task steps the generator and does the waiting, and whatever interrupts a wait is thrown into
the generator. So a generator may yield inside its own nursery or timeout: the wait happens
within those scopes, and their cancellation goes back to where it is caught.
"""

from __future__ import annotations

from collections.abc import AsyncGenerator, AsyncIterable
from time import perf_counter
from types import AsyncGeneratorType
from typing import Any, Protocol

import trio

from alkcall.flow.notices import NoticeSink
from alkcall.flow.runtime import TIME_SLICE
from alkcall.flow.signals import Signals
from alkcall.operation.handlers import Item, ResponseEnvelope
from alkcall.wire.events import Notice, Response
from alkcall.wire.values import Packed, pack


class Sink(NoticeSink, Protocol):
    """Where a stream's items go."""

    closed: bool

    @property
    def signals(self) -> Signals: ...

    def put(self, value: Packed, cursor: str | None) -> bool:
        """Accept an item, always. True asks the producer to `wait_for_room` before the next."""

    async def wait_for_room(self) -> None:
        """Return when there is room, or the sink has closed. A checkpoint if it waits."""


def pack_item(item: Any) -> Item[Packed]:
    """Any of the things that a handler may yield, packed. Raises an envelope's error."""
    if type(item) is Item:
        value, cursor = item.value, item.cursor
    elif type(item) is ResponseEnvelope:
        value, cursor = item.carried(), item.cursor
    else:
        return Item(pack(item))
    if cursor is not None and type(cursor) is not str:
        raise TypeError(f"a cursor is a string, not {type(cursor).__name__}")
    return Item(pack(value), cursor)


async def pump(source: AsyncIterable[Any], sink: Sink) -> None:
    """Return when the source ends or the sink closes. Raises what the source raises."""
    items = source if isinstance(source, AsyncGeneratorType) else _as_generator(source)
    step, put = items.__anext__, sink.put
    interruption: BaseException | None = None
    slice_end = 0.0
    while True:
        try:
            if interruption is None:
                item = await step()
            else:
                item = await items.athrow(interruption)
                # It caught that, as its own timeout would. The last wait is still owed, and
                # cannot be interrupted now without dropping this item. Closing the sink ends it.
                with trio.CancelScope(shield=True):
                    await sink.wait_for_room()
        except StopAsyncIteration:
            return
        finally:
            interruption = None
        try:
            kind = type(item)
            if kind is Response:  # A forwarder passes on what it received.
                full = put(item.output, item.cursor)
            elif kind is Notice:
                full = sink.put_notice(item)
            elif kind is Item or kind is ResponseEnvelope:
                item = pack_item(item)
                full = put(item.value, item.cursor)
            else:
                full = put(pack(item), None)
        except BaseException:
            await _close(items)
            raise
        if full or perf_counter() > slice_end:
            if sink.closed:
                return await _close(items)
            del item  # An idle stream holds nothing.
            try:
                await trio.lowlevel.checkpoint()
                await sink.wait_for_room()
            except BaseException as exc:
                interruption = exc
            slice_end = perf_counter() + TIME_SLICE


async def _close(items: AsyncGenerator[Any]) -> None:
    try:
        await items.aclose()
    except BaseExceptionGroup as group:  # A nursery in the generator wraps the GeneratorExit.
        _, rest = group.split(GeneratorExit)
        if rest is not None:
            raise rest from None


async def _as_generator(source: AsyncIterable[Any]) -> AsyncGenerator[Any]:
    try:
        async for item in source:
            yield item
    finally:
        if hasattr(source, "aclose"):
            await source.aclose()
