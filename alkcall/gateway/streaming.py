"""The sinks that take a stream's items: one sends them as they come, and one collects them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Final

from alkcall.flow.signals import Signals
from alkcall.gateway.feeds import Producer
from alkcall.gateway.framings import Framing
from alkcall.gateway.responses import error_response
from alkcall.http.messages import SEND_LEVEL, Exchange, Response
from alkcall.loops.scheduler import current_scheduler
from alkcall.loops.trio_runtime import TRIO
from alkcall.wire.buffer import ItemBuffer, ignore_consumed
from alkcall.wire.credit import NOTICE_ALLOWANCE
from alkcall.wire.errors import CallError, copy_of, too_large
from alkcall.wire.events import Notice
from alkcall.wire.values import Binary, Packed, as_lists

_HEADERS: Final = {
    "x-content-type-options": "nosniff",
    # Both ask proxies to neither hold the body back nor compress it.
    "cache-control": "no-store, no-transform",
    "x-accel-buffering": "no",
}
_ITEM_OVERHEAD: Final = 64
_QUIET_SHARE: Final = 0.7  # The part of a heartbeat after which a keep-alive cannot wait a tick


class StreamedResponse(Response):
    """A response that runs a producer, and sends its items as they come.

    It is the producer's sink. The first item in each round of the scheduler is sent at once, since
    most items come alone. Any others in that round are sent together.
    """

    __slots__ = (
        "_exchange", "_framing", "_heartbeat", "_parts", "_produce", "_quiet_since", "_refuse",
        "_round", "_scheduler", "_signals", "_size", "closed", "takes_arrays",
    )  # fmt: skip

    def __init__(
        self,
        produce: Producer,
        framing: Framing,
        heartbeat: float,
        refuse: Callable[[CallError], Response] = error_response,
    ) -> None:
        super().__init__(b"", 200, {"content-type": framing.media_type, **_HEADERS})
        self.closed = self.takes_arrays = False
        self._produce = produce
        self._framing = framing
        self._heartbeat = heartbeat
        self._refuse = refuse
        self._parts: list[bytes] = []
        self._size = 0  # The size of the parts, plus what was unsent before them
        self._quiet_since: float | None = None  # The first tick after the last write
        self._signals: Signals | None = None
        self._scheduler = current_scheduler()
        self._round = -1

    async def send(self, exchange: Exchange) -> None:
        self._exchange, exchange.ticker = exchange, self._tick
        if not self._framing.status_tells_refusal:
            self._write()
        failure = None
        try:
            await self._produce(self)
        except CallError as error:
            if not (exchange.started or self._parts):
                return await self._refuse(error).send(exchange)
            failure = copy_of(error)
        finally:
            self.stop()
        ending = self._framing.ending(failure)
        self._parts.append(ending or b"")
        self._write(last=ending is not None)

    def put(self, value: Packed, cursor: str | None) -> bool:
        if self.closed:
            return True
        framing, exchange, scheduler = self._framing, self._exchange, self._scheduler
        data = framing.item(as_lists(value) if type(value) is Binary else value, cursor)
        follows_another = self._parts or self._round == scheduler.rounds
        if follows_another or not (scheduler.in_batch and exchange.started):
            return self._add(data)
        self._round, self._quiet_since, self.closed = scheduler.rounds, None, framing.has_enough
        return exchange.write(data) >= SEND_LEVEL or self.closed

    def put_notice(self, notice: Notice) -> bool:
        return self.closed or self._add(self._framing.notice(notice))

    def _add(self, data: bytes) -> bool:
        if not self._parts:
            self._scheduler.soon(self._flush)
            self._size = self._exchange.unsent
        self._parts.append(data)
        self._size += len(data) + 1
        self.closed = self._framing.has_enough
        return self._size >= SEND_LEVEL or self.closed

    def _flush(self) -> None:
        if self._parts:
            self._write()

    def _write(self, *, last: bool = False) -> None:
        exchange, framing = self._exchange, self._framing
        parts, self._parts, self._size, self._quiet_since = self._parts, [], 0, None
        if not exchange.started:
            exchange.start(200, self.headers, None)
            parts.insert(0, framing.opening)
        for part in parts[:-1] if framing.keeps_chunks_apart else ():
            exchange.write(part)
        exchange.write(parts[-1] if framing.keeps_chunks_apart else b"".join(parts), last)

    def _tick(self, now: float) -> None:
        """Sends a keep-alive if the stream has been quiet for most of a heartbeat."""
        if self._quiet_since is None:
            self._quiet_since = now
        elif (
            now - self._quiet_since >= _QUIET_SHARE * self._heartbeat
            and self._exchange.started
            and not (self.closed or self._exchange.unsent)
        ):
            self._add(self._framing.keep_alive)

    async def wait_for_room(self) -> None:
        exchange = self._exchange
        while not self.closed and max(self._size, exchange.unsent) >= SEND_LEVEL:
            self._flush()
            if exchange.unsent >= SEND_LEVEL:
                await TRIO.wait(exchange.progress)

    def is_overdrawn(self) -> bool:
        return max(self._size, self._exchange.unsent) >= SEND_LEVEL + NOTICE_ALLOWANCE

    def stop(self) -> None:
        self.closed = True
        self._exchange.progress.wake()

    @property
    def signals(self) -> Signals:
        """The stream's signals. None ever arrives, because a response goes one way."""
        if self._signals is None:
            self._signals = Signals(ItemBuffer(0, ignore_consumed))
        return self._signals


class Collector:
    """A sink that keeps all the items, for a route that answers only at the end.

    `each` is called with every item. `put` raises `CallError` once they exceed `most` bytes.
    """

    takes_arrays = False

    def __init__(
        self, most: int, framing: Framing, each: Callable[[Packed], object] | None
    ) -> None:
        self.items: list[Packed] = []
        self.closed = False
        self.signals = Signals(ItemBuffer(0, ignore_consumed))
        self._most = most
        self._framing = framing
        self._each = each
        self._size = 0

    def put(self, value: Packed, cursor: str | None) -> bool:
        if not self.closed:
            self._size += len(value) + _ITEM_OVERHEAD
            if self._size > self._most + _ITEM_OVERHEAD:
                raise too_large("the answer", "frame_size", self._most)
            if self._each is not None:
                self._each(value)
            self.items.append(value)
            self.closed = self._framing.has_enough
        return self.closed

    def put_notice(self, notice: Notice) -> bool:
        return self.closed

    def is_overdrawn(self) -> bool:
        return False

    async def wait_for_room(self) -> None:
        pass  # It is never full, only too large.

    def stop(self) -> None:
        self.closed = True
