"""`connect`, by which a trio program connects to a node."""

from __future__ import annotations

from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial

import trio

from alkcall.calling.client import Client
from alkcall.calling.connection import CallConnection
from alkcall.calling.link import CallingLink
from alkcall.calling.options import ConnectOptions, ConnectSettings, FilePath
from alkcall.dispatch.gate import Gate, identify_nobody
from alkcall.drivers.dialler import dialled
from alkcall.drivers.session import Endpoint, Session
from alkcall.loops.tasks import background, require_trio
from alkcall.loops.trio_runtime import TRIO
from alkcall.registry.registry import OperationRegistry
from alkcall.transport.address import DEFAULT_ADDRESS, Address
from alkcall.wire.limits import Limits


@asynccontextmanager
async def connect(
    address: str | Sequence[str] = DEFAULT_ADDRESS,
    *,
    token: str | None = None,
    key: FilePath | None = None,
    ca: FilePath | None = None,
    allow_plaintext: bool = False,
    reconnect: bool | None = None,
    lazy: bool = False,
    arrays: bool = False,
    registry: OperationRegistry | None = None,
    limits: Limits | None = None,
) -> AsyncIterator[CallConnection]:
    """Connect to a node for the length of an `async with` block. Raises `ConnectError`.

    Several addresses are tried in order. With `reconnect`, which is the default for several, a
    lost link is dialled again, and the calls that safely can go on over the new one. With `lazy`
    the block starts at once, and calls wait for the first link too. `token` or the `key` file says
    who is calling. With `arrays`, arrays arrive as numpy's and not as lists. The node may call the
    operations in `registry`.
    """
    require_trio("alkcall.connect", "alkcall.aio.connect")
    options = ConnectOptions(
        token=token,
        key=key,
        ca=ca,
        allow_plaintext=allow_plaintext,
        reconnect=reconnect,
        lazy=lazy,
        arrays=arrays,
        registry=registry,
        limits=limits,
    )
    async with connected(ConnectSettings.of(address, options)) as connection:
        yield CallConnection(connection.caller, arrays=arrays)


@asynccontextmanager
async def connected(settings: ConnectSettings) -> AsyncIterator[CallConnection]:
    """Open a trio connection from settings that have been checked already."""
    registry = OperationRegistry() if settings.registry is None else settings.registry
    limits, token = settings.limits, settings.token
    endpoint = Endpoint(registry.spine, Gate(limits))
    start = partial(Session, endpoint=endpoint, identify=identify_nobody, token=token, dialled=True)

    async def hold(address: Address, task_status: trio.TaskStatus[CallingLink]) -> None:
        async with dialled(address, settings.dialling, limits, token, start) as session:
            task_status.started(session)
            await session.wait_until_closed()

    async with AsyncExitStack() as stack:
        if settings.registry is not None:
            await stack.enter_async_context(registry.open())
        nursery = await stack.enter_async_context(background())
        client = Client(settings, TRIO, partial(nursery.start, hold), nursery.start_soon)
        try:
            await client.start()
            yield CallConnection(client)
        finally:
            await client.close()
