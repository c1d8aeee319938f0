"""The values that a subscription's caller sends while it runs."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import trio

from alkcall.bridges.future import Future
from alkcall.bridges.mailbox import current_mailbox
from alkcall.bridges.portal import Portal, asyncio_runtime
from alkcall.loops.runtime import take
from alkcall.loops.trio_runtime import TRIO
from alkcall.operation.schemas import read_input
from alkcall.wire.buffer import ItemBuffer
from alkcall.wire.errors import CallError
from alkcall.wire.values import Packed


class Signals:
    """The values that the caller sends, which a handler reads as `ctx.signals`.

    Iterate it, with `for` in a plain generator, or `poll` it between items.

    Iteration ends at the caller's end mark. A value that does not fit the declared type raises
    `INVALID_INPUT` where it is read; a handler that catches that can read on.
    """

    def __init__(self, inbox: ItemBuffer) -> None:
        self.inbox = inbox  # Filled by the link or route that the call came by
        self.check: Callable[[Any], Any] = read_input
        self._taken: list[Packed] = []  # Reversed. Only trio's thread adds to it.
        # A task that waits for more values. It ends when the inbox does, at the latest.
        self._refilling: Future[bool] | None = None
        self._portal = Portal(current_mailbox())

    @property
    def ended(self) -> bool:
        """Whether the end mark has come, and every value before it has been read."""
        return self.inbox.ended and not self.inbox.ready and not self._taken

    def poll(self) -> list[Any]:
        """Return the values that have arrived, without waiting."""
        if not self._taken and self.inbox.size:
            # Taking gives credit back, so what was taken is finished first.
            if trio.lowlevel.in_trio_run():
                self._take_ready()
            else:
                self._portal.call(self._take_ready)
        values: list[Any] = []
        while self._taken:
            try:
                values.append(self.check(self._taken[-1]))
            except CallError:
                if values:  # The good ones first. The next poll raises.
                    break
                self._taken.pop()
                raise
            self._taken.pop()
        return values

    def _take_ready(self) -> None:
        while batch := self.inbox.next_batch():
            self._taken[:0] = reversed(batch)

    async def _refill(self) -> bool:
        """Wait until there is a value to read. Returns False after the end mark."""
        if not self._taken:
            batch = await take(TRIO, self.inbox)
            self._taken[:0] = reversed(batch)
        return bool(self._taken)

    async def next_packed(self) -> Packed | None:
        """Return the next value still packed, or None after the end mark. Only on trio's thread."""
        if TRIO.is_cancelled():
            await TRIO.pause()
        return self._taken.pop() if await self._refill() else None

    def __aiter__(self) -> Signals:
        return self

    async def __anext__(self) -> Any:
        if trio.lowlevel.in_trio_run():
            packed = await self.next_packed()
        else:  # The value is taken here, so that a cancelled wait loses none.
            more = await self._refill_from_asyncio()
            packed = self._taken.pop() if more else None
        if packed is None:
            raise StopAsyncIteration
        return self.check(packed)

    async def _refill_from_asyncio(self) -> bool:
        """Run `_refill` on trio's thread, and wait for it on asyncio.

        Its task outlasts a cancelled wait, or a loop of short waits might never see it finish.
        """
        while not self._taken:
            refill = self._refilling = self._refilling or self._portal.start(self._refill)
            await refill.wait(asyncio_runtime())
            self._refilling = None if self._refilling is refill else self._refilling
            if not refill.result():
                break
        return bool(self._taken)

    def __iter__(self) -> Iterator[Any]:
        while bool(self._taken) or self._portal.start(self._refill).block():
            yield self.check(self._taken.pop())
