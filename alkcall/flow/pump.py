"""Drives a handler's items into a sink.

One task steps a generator and does the waiting, and whatever interrupts a wait is thrown into
the generator. So a generator may yield inside its own nursery or timeout: the wait happens
within those scopes, and their cancellation goes back to where it is caught.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import AsyncGenerator, AsyncIterable, Awaitable, Callable
from time import perf_counter
from types import AsyncGeneratorType
from typing import Any, Protocol

import trio

from alkcall.flow.notices import NoticeSink
from alkcall.flow.signals import Signals
from alkcall.loops.runtime import TIME_SLICE
from alkcall.operation.handlers import Item, ResponseEnvelope
from alkcall.wire.buffer import Tap
from alkcall.wire.events import Response
from alkcall.wire.values import Packed, pack


class Outlet(Protocol):
    """The part of a sink that `pump` needs: it accepts items, and says when to wait."""

    closed: bool

    def put(self, value: Packed, cursor: str | None) -> bool:
        """Accept an item, always. True asks the producer to `wait_for_room` before the next."""

    async def wait_for_room(self) -> None:
        """Wait until there is room or the outlet has closed. It is a checkpoint if it waits."""


class Sink(Outlet, NoticeSink, Protocol):
    """Where a stream's items go. It waits only through `TRIO`, so a light task can fill it."""

    @property
    def signals(self) -> Signals: ...


class Source(ABC):
    """What a `Stream` handler gives in place of a generator, if its items are made elsewhere."""

    __slots__ = ()

    @abstractmethod
    async def pour_into(self, sink: Sink) -> None: ...


async def pour(take: Callable[[Tap], Awaitable[list[Any]]], sink: Sink) -> None:
    """Pass on batches of packed `Response`s and `Notice`s, until one is empty.

    An item that comes alone goes through the tap, and this task does not wake for it.
    """
    put = sink.put
    tap = Tap(put)
    while batch := await take(tap):
        if not tap.is_open:
            if tap.failure is not None:
                raise tap.failure
            if sink.closed:
                return
            await sink.wait_for_room()
            tap.is_open = True
        batch.reverse()
        while batch:  # What has been passed on is no longer held.
            item = batch.pop()
            full = (
                put(item.output, item.cursor) if type(item) is Response else sink.put_notice(item)
            )
            del item
            if full:
                if sink.closed:
                    return
                await sink.wait_for_room()


class Pace:
    """Decides how the pump waits and lets other tasks run. This base class does so on trio."""

    __slots__ = ()

    def has_given_way(self) -> bool:
        """Whether other tasks have run since the last time this was asked, so no pause is due."""
        return False

    async def give_way(self, outlet: Outlet) -> None:
        await trio.lowlevel.checkpoint()
        await outlet.wait_for_room()

    async def wait_uninterrupted(self, outlet: Outlet) -> BaseException | None:
        """Wait for room, shielded from cancellation.

        Returns an interruption that was put off, if it would not come again by itself.
        """
        with trio.CancelScope(shield=True):
            await outlet.wait_for_room()
        return None


_ON_TRIO = Pace()


def pack_item(item: Any) -> Response[Packed]:
    """Pack anything that a handler may yield. An envelope that holds an error raises it."""
    if type(item) is Item:
        value, cursor = item.value, item.cursor
    elif type(item) is ResponseEnvelope:
        value, cursor = item.carried(), item.cursor
    else:
        return Response(pack(item))
    if cursor is not None and type(cursor) is not str:
        raise TypeError(f"a cursor is a string, not {type(cursor).__name__}")
    return Response(pack(value), cursor)


async def pump(
    source: AsyncIterable[Any],
    outlet: Outlet,
    prepare: Callable[[Any], Any] | None = None,
    pace: Pace = _ON_TRIO,
) -> None:
    """Put each item of `source` into `outlet`, until the source ends or the outlet closes.

    Raises whatever the source raises.
    """
    items = source if isinstance(source, AsyncGeneratorType) else _as_generator(source)
    step, put = items.__anext__, outlet.put
    interruption: BaseException | None = None
    slice_end = 0.0
    while True:
        try:
            if interruption is None:
                item = await step()
            else:
                thrown, interruption = interruption, None
                try:
                    item = await items.athrow(thrown)
                finally:
                    del thrown
                # The generator caught the interruption, as its own timeout would. The last wait is
                # still owed, and interrupting it would drop this item. Closing the outlet ends it.
                interruption = await pace.wait_uninterrupted(outlet)
        except StopAsyncIteration:
            return
        try:
            if prepare is not None:
                item = prepare(item)
            kind = type(item)
            if kind is Item or kind is ResponseEnvelope:
                item = pack_item(item)
                full = put(item.output, item.cursor)
            else:
                full = put(pack(item), None)
        except BaseException:
            await _close(items)
            raise
        if (now := perf_counter()) > slice_end or full:
            del item  # An idle stream holds nothing.
            if interruption is None:
                if outlet.closed:
                    return await _close(items)
                if full or not pace.has_given_way():
                    try:
                        await pace.give_way(outlet)
                    except BaseException as exc:
                        interruption = exc
                    now = perf_counter()
            slice_end = now + TIME_SLICE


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
