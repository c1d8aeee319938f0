"""The values that a subscription's caller sends while it runs."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import trio

from alkcall.flow.runtime import take
from alkcall.flow.trio_runtime import TRIO
from alkcall.operation.schemas import read_input
from alkcall.wire.buffer import ItemBuffer
from alkcall.wire.errors import CallError
from alkcall.wire.values import Packed


class Signals:
    """`ctx.signals`. Iterate it, with `for` in a plain generator, or `poll` it between items.

    Iteration ends at the caller's end mark. A value that does not fit the declared type raises
    `INVALID_INPUT` where it is read; a handler that catches that can read on.
    """

    def __init__(self, inbox: ItemBuffer) -> None:
        self.inbox = inbox  # Where a way in puts what its caller sends
        self._taken: deque[Packed] = deque()
        self.check: Callable[[Any], Any] = read_input

    @property
    def ended(self) -> bool:
        """Whether the end mark has come, and every value before it has been read."""
        return self.inbox.ended and not self._taken and not self.inbox.ready

    def poll(self) -> list[Any]:
        """The values that have arrived, without waiting."""
        if not self._taken and not self.inbox.size:
            return []
        if not trio.lowlevel.in_trio_run():
            return trio.from_thread.run_sync(self.poll)
        if not self._taken:  # Taking gives credit back, so what was taken is finished first.
            while batch := self.inbox.next_batch():
                self._taken += batch
        values: list[Any] = []
        while self._taken:
            try:
                values.append(self.check(self._taken[0]))
            except CallError:
                if values:  # The good ones first. The next poll raises.
                    break
                self._taken.popleft()
                raise
            self._taken.popleft()
        return values

    def __aiter__(self) -> Signals:
        return self

    async def __anext__(self) -> Any:
        packed = await self.next_packed()
        if packed is None:
            raise StopAsyncIteration
        return self.check(packed)

    def __iter__(self) -> Iterator[Any]:
        while (packed := trio.from_thread.run(self.next_packed)) is not None:
            yield self.check(packed)

    async def next_packed(self) -> Packed | None:
        """The next value as it arrived, or None after the end mark."""
        if self._taken:
            await trio.lowlevel.checkpoint_if_cancelled()
        else:
            self._taken += await take(TRIO, self.inbox)
        return self._taken.popleft() if self._taken else None
