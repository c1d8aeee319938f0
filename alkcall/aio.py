"""The client and the node for asyncio. Cancelling a task aborts the call that it waits for."""

from __future__ import annotations

import asyncio
import math
import os
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractAsyncContextManager
from functools import partial
from typing import TYPE_CHECKING, Unpack

from alkcall.calling.connection import AsyncCalls, Caller
from alkcall.calling.options import ConnectOptions, ConnectSettings
from alkcall.drivers.asyncio_loop import AsyncioLoop
from alkcall.drivers.callers import MakeCaller, OwnedCaller, callers_for
from alkcall.flow.subscription import Subscription
from alkcall.loops.runtime import sleep_until
from alkcall.transport.address import DEFAULT_ADDRESS
from alkcall.wire.errors import connection_closed

__all__ = ["Connection", "Subscription", "connect", "open_node"]

if TYPE_CHECKING:
    from alkcall.node.embedded import EmbeddedNode
    from alkcall.registry.registry import OperationRegistry
    from alkcall.wire.limits import Limits


class Connection(AsyncCalls):
    """The asyncio form of `alkcall.CallConnection`.

    Another loop, in a thread or a forked child, gets a link of its own until its tasks are
    cancelled, as `asyncio.run` does at its end.
    """

    def __init__(
        self, make: MakeCaller, loop: AsyncioLoop, caller: OwnedCaller, arrays: bool
    ) -> None:
        self._arrays = arrays
        self._make = make
        self._loop = loop.loop
        self._caller = caller
        self._guests: dict[asyncio.AbstractEventLoop, tuple[AsyncioLoop, OwnedCaller]] | None = {}

    @property
    def caller(self) -> Caller:
        running = asyncio.get_running_loop()
        if running is self._loop:
            return self._caller
        guests = self._guests
        if guests is None:
            raise connection_closed()
        if running not in guests:
            loop = AsyncioLoop(running)
            caller = self._make(loop, owner=False)
            guests[running] = loop, caller

            async def hold() -> None:
                try:
                    await sleep_until(loop, math.inf)
                finally:
                    del guests[running]
                    caller.close_at_once()

            loop.spawn(hold)
        return guests[running][1]

    def close_guests(self) -> None:
        """Close the links of the other loops that have used this connection."""
        guests, self._guests = self._guests, None
        for loop, _ in list((guests or {}).values()):
            loop.call_soon_threadsafe(loop.cancel_spawned)


class Connecting(AbstractAsyncContextManager[Connection]):
    """The context manager that `connect` returns, which opens and closes a `Connection`."""

    def __init__(self, callers: Callable[[], MakeCaller], *, arrays: bool) -> None:
        self._arrays = arrays
        self._callers = callers

    async def __aenter__(self) -> Connection:
        self._loop = AsyncioLoop.running("alkcall.connect")
        make = self._callers()
        self._pid, self._caller = os.getpid(), make(self._loop, owner=True)
        self._connection = Connection(make, self._loop, self._caller, self._arrays)
        try:
            await self._caller.start()
        except BaseException:
            await self.__aexit__()
            raise
        return self._connection

    async def __aexit__(self, *_: object) -> None:
        if self._pid == os.getpid():  # A child that leaves the block must spare its parent's loop.
            self._connection.close_guests()
            try:
                await self._caller.close()
            finally:
                self._loop.cancel_spawned()


def connect(
    address: str | Sequence[str] = DEFAULT_ADDRESS, **options: Unpack[ConnectOptions]
) -> AbstractAsyncContextManager[Connection]:
    """Connect as `alkcall.connect` does, on asyncio."""
    arrays = options.get("arrays", False)
    return Connecting(lambda: callers_for(ConnectSettings.of(address, options)), arrays=arrays)


def open_node(
    *registries: OperationRegistry,
    config: str | os.PathLike[str] | None = None,
    name: str | None = None,
    listen: Iterable[str] | None = None,
    peers: Iterable[str] = (),
    limits: Limits | None = None,
) -> AbstractAsyncContextManager[EmbeddedNode]:
    """Open a node as `alkcall.open_node` does, from asyncio.

    Handlers and resources with `runtime="asyncio"` run on the calling loop.
    """
    from alkcall.node.embedded import Embedding
    from alkcall.node.opening import open_node as on_trio

    opener = partial(
        on_trio, *registries, config=config, name=name, listen=listen, peers=peers, limits=limits
    )
    return Embedding(opener)
