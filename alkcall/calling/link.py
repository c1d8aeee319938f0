"""Makes calls over one link, and does the waiting that the state machine cannot do."""

from __future__ import annotations

import math
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import AbstractAsyncContextManager
from typing import Any, Final, Protocol

import attrs

from alkcall.flow.subscription import Feed, OnNotice
from alkcall.loops.runtime import Runtime, take, wait_until
from alkcall.wire import errors, events
from alkcall.wire.buffer import Tap
from alkcall.wire.end import End
from alkcall.wire.errors import CallError
from alkcall.wire.events import Notice, Payload
from alkcall.wire.lanes import LARGE_FRAME
from alkcall.wire.pending import SubscribeEntry
from alkcall.wire.values import Binary, Packed, pack

FAREWELL_TIME: Final = 0.3


@attrs.frozen
class ConnectionStatistics:
    """Counts what a connection holds. Every count is zero when it is idle."""

    pending_calls: int = 0
    pending_subscriptions: int = 0
    served_calls: int = 0
    tasks: int = 0
    buffered_bytes: int = 0


class OpenFeed(Feed, Protocol):
    """A `Feed` that its reader must `leave`."""

    def leave(self) -> None:
        """Abort the stream if it is still running, and drop its unread items."""


class Subscribing(AbstractAsyncContextManager[Feed]):
    """Opens a feed when the block is entered, and leaves the feed when the block ends."""

    def __init__(self, open_feed: Callable[[], Awaitable[OpenFeed]]) -> None:
        self._open_feed = open_feed

    async def __aenter__(self) -> Feed:
        self._feed = await self._open_feed()
        return self._feed

    async def __aexit__(self, *_: object) -> None:
        self._feed.leave()


class CallingLink:
    """The calling side of one link. Each driver subclasses it, and adds the I/O."""

    # The link was lost by this program's own doing, so a new one may take its place unasked.
    lost_here = False

    def __init__(self, end: End, runtime: Runtime) -> None:
        self.end = end
        self.runtime = runtime
        self.limits = end.limits

    def catch_up(self) -> None:
        """Read what has arrived. Only a driver that does not read all the time needs this."""

    async def finish(self) -> None:
        """Send what is queued, and close."""
        raise NotImplementedError

    async def call(
        self,
        payload: Payload,
        input: Packed,
        deadline: float,
        on_notice: OnNotice | None = None,
        *,
        probing: bool = False,
    ) -> Packed:
        end, runtime = self.end, self.runtime
        if not probing and (not end.heard or end.ending or end.pending.must_wait(len(input))):
            await self._wait_to_send(input, deadline)
        if (check := runtime.check_cancelled()) is not None:
            await check  # A call that is cancelled already is not sent.
        if on_notice is not None:
            return await self._call_with_notices(payload, input, deadline, on_notice)
        entry = end.pending.call(payload, input, deadline)
        try:
            while not (entry.done or end.closed):
                await runtime.wait(entry.waiters)
        except BaseException:
            end.pending.abort(entry.id, errors.aborted())
            raise
        if entry.error is not None:
            raise errors.copy_of(entry.error)
        if not entry.done:
            raise errors.connection_closed()
        return entry.output  # type: ignore[no-any-return]

    async def _call_with_notices(
        self, payload: Payload, input: Packed, deadline: float, on_notice: OnNotice
    ) -> Packed:
        entry = self.end.pending.call_with_notices(payload, input, deadline)
        try:
            while True:
                for item in await take(self.runtime, entry.buffer):
                    if type(item) is not Notice:
                        return item.output  # type: ignore[no-any-return]
                    await self.runtime.call_user(on_notice, item)
        finally:
            entry.discard(errors.aborted())

    async def subscribe(self, payload: Payload, input: Packed) -> LinkFeed:
        if (check := self.runtime.check_cancelled()) is not None:
            await check
        end = self.end
        if not end.heard or end.ending or end.pending.must_wait(len(input)):
            await self._wait_to_send(input, math.inf)
        return LinkFeed(self, end.pending.subscribe(payload, input))

    def subscribing(self, payload: Payload, input: Packed) -> Subscribing:
        return Subscribing(lambda: self.subscribe(payload, input))

    async def _wait_to_send(self, input: Packed, deadline: float) -> None:
        end, size = self.end, len(input)
        if type(input) is Binary or size > LARGE_FRAME:
            # Whether bytes can stay bytes, and whether it can go in pieces, depends on the hello.
            await self.settle(deadline)
        in_time = await self.wait_for_room(size, deadline)
        if end.closed:
            raise errors.turned_away(errors.CONNECTION_CLOSED, "connection closed")
        if end.ending:
            raise errors.turned_away(errors.SHUTTING_DOWN, "the node is shutting down")
        if not in_time:
            raise errors.timed_out()

    async def wait_for_room(self, size: int, deadline: float = math.inf) -> bool:
        must_wait, progress = self.end.pending.must_wait, self.end.outbox.progress
        return await wait_until(self.runtime, lambda: not must_wait(size), progress, deadline)

    async def settle(self, deadline: float = math.inf) -> None:
        """Wait until it is known whether the other end says hello, which is its first frame."""
        if not self.end.heard:
            await self.round_trip(deadline)

    async def round_trip(self, deadline: float = math.inf) -> CallError | None:
        """Make a request that every peer answers, and return its error if it has one."""
        if self.end.closed:
            return errors.connection_closed()
        deadline = min(deadline, self.runtime.now() + self.limits.deadline)
        try:
            await self.call(*_probe(), deadline, probing=True)
        except CallError as error:
            return errors.copy_of(error)
        return None

    def provoke(self, deadline: float) -> None:
        """Send a request without waiting, so that even a peer with no hello says something."""
        if not self.end.closed and self.runtime.now() < deadline - 0.01:
            self.end.pending.call(*_probe(), deadline)

    async def flush(self, deadline: float = math.inf) -> None:
        outbox = self.end.outbox
        await wait_until(self.runtime, lambda: outbox.is_flushed, outbox.progress, deadline)

    async def wait_until_ending(self) -> None:
        while not self.end.ending:
            await self.runtime.wait(self.end.changed)

    async def wait_until_closed(self) -> None:
        while not self.end.closed:
            await self.runtime.wait(self.end.changed)

    def statistics(self) -> ConnectionStatistics:
        entries = self.end.pending.entries.values()
        subscriptions = sum(type(entry) is SubscribeEntry for entry in entries)
        return ConnectionStatistics(
            pending_calls=len(entries) - subscriptions,
            pending_subscriptions=subscriptions,
            served_calls=self.end.served.running,
            buffered_bytes=self.end.buffered_bytes,
        )


def _probe() -> tuple[Payload, Packed]:
    return {"operationId": "/services/schema"}, pack({"name": "services/list"})


class LinkFeed:
    """The `Feed` of a subscription over one link."""

    __slots__ = ("_entry", "_link", "buffer", "runtime")

    def __init__(self, link: CallingLink, entry: SubscribeEntry) -> None:
        self._link = link
        self._entry = entry
        self.buffer = entry.buffer
        self.runtime = link.runtime

    def take(self, tap: Tap | None = None) -> Coroutine[Any, Any, list[Any]]:
        return take(self.runtime, self.buffer, tap)

    async def send_signal(self, value: Packed | None) -> bool:
        link, entry, buffer = self._link, self._entry, self.buffer
        await self.runtime.pause()
        if value is None:
            self.end_signals()
            return True
        await link.settle()
        if not self._takes_signals():
            return False
        await link.wait_for_room(len(value))
        while entry.signal_balance <= 0 and not buffer.ended:
            await self.runtime.wait(entry.signal_waiters)
        if buffer.ended:
            return False
        entry.signal(value)
        return True

    def end_signals(self) -> None:
        """Send the end mark, which needs no credit.

        If the hello is still to come, it follows that.
        """
        end = self._link.end
        if self.buffer.ended:
            return
        if not end.heard:
            end.changed[self.end_signals] = None
        elif self._takes_signals():
            self._entry.signal(None)

    def _takes_signals(self) -> bool:
        greeting = self._link.end.greeting
        return greeting is not None and events.SIGNAL_FEATURE in greeting.features

    def end(self, error: CallError) -> None:
        self._link.end.pending.abort(self._entry.id, error)

    def leave(self) -> None:
        self._entry.discard(errors.aborted())
