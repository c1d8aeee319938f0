"""Dialling a session."""

from __future__ import annotations

from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from alkcall.drivers.session import Session
from alkcall.loops.tasks import background
from alkcall.transport.address import Address
from alkcall.transport.dial import dial
from alkcall.transport.link import Link
from alkcall.transport.options import DialOptions
from alkcall.wire.limits import Limits


@asynccontextmanager
async def dialled(
    address: Address,
    options: DialOptions,
    limits: Limits,
    token: str | None,
    start: Callable[[Link], Session],
) -> AsyncIterator[Session]:
    """Dial an address, and run its session for the length of the block. Raises `ConnectError`."""
    async with background() as nursery:
        link = await dial(nursery, address, options, limits, token)
        try:
            session = start(link)
            await nursery.start(session.run)
            try:
                yield session
            finally:
                await session.finish()
        finally:
            link.carrier.close()
