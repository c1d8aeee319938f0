"""Dialling a session, once or for as long as it is wanted."""

from __future__ import annotations

import random
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from functools import partial
from typing import Final

import trio

from alkcall.connection.session import Session
from alkcall.flow.tasks import background
from alkcall.transport.address import Address
from alkcall.transport.dial import dial
from alkcall.transport.link import Link
from alkcall.transport.options import DialOptions
from alkcall.wire.limits import Limits

_FIRST_DELAY: Final = 0.05
_LONGEST_DELAY: Final = 3.0


@asynccontextmanager
async def dialled(
    address: Address, options: DialOptions, limits: Limits, start: Callable[[Link], Session]
) -> AsyncIterator[Session]:
    """A running session, closed with the block. Raises `ConnectError`."""
    async with background() as nursery:
        link = await dial(nursery, address, options, limits)
        try:
            session = start(link)
            await nursery.start(partial(session.run, dialled=True))
            try:
                yield session
            finally:
                await session.finish(linger=False)
        finally:
            link.carrier.close()


class Backoff:
    """Doubling delays, each a random half to whole of its step so that diallers spread out."""

    def __init__(self) -> None:
        self._step = _FIRST_DELAY

    def next_delay(self) -> float:
        step, self._step = self._step, min(2 * self._step, _LONGEST_DELAY)
        return step * random.uniform(0.5, 1)

    def link_lasted(self, seconds: float) -> None:
        """Only a link that held for a while starts the delays afresh."""
        if seconds > self._step:
            self._step = _FIRST_DELAY

    async def sleep(self) -> None:
        await trio.sleep(self.next_delay())
