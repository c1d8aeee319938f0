"""`connect`: a program's way into the graph."""

from __future__ import annotations

import os
from collections.abc import AsyncIterator, Sequence
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias, TypedDict

from alkcall.connection.connection import CallConnection
from alkcall.connection.session import Endpoint, Session
from alkcall.dispatch.gate import Gate, identify_nobody
from alkcall.flow.tasks import background
from alkcall.graph.dialler import dialled
from alkcall.graph.reconnecting import Reconnecting
from alkcall.registry.registry import OperationRegistry
from alkcall.transport.address import DEFAULT_ADDRESS, Address
from alkcall.transport.errors import ConnectError
from alkcall.transport.options import DialOptions
from alkcall.wire.limits import Limits

if TYPE_CHECKING:
    from alkcall.transport.keys import Key

FilePath: TypeAlias = str | os.PathLike[str]


class ConnectOptions(TypedDict, total=False):
    """The keywords of `connect`, for the clients that wrap it."""

    token: str | None
    key: FilePath | None
    ca: FilePath | None
    allow_plaintext: bool
    reconnect: bool | None
    registry: OperationRegistry | None
    limits: Limits | None


@asynccontextmanager
async def connect(
    address: str | Sequence[str] = DEFAULT_ADDRESS,
    *,
    token: str | None = None,
    key: FilePath | None = None,
    ca: FilePath | None = None,
    allow_plaintext: bool = False,
    reconnect: bool | None = None,
    registry: OperationRegistry | None = None,
    limits: Limits | None = None,
) -> AsyncIterator[CallConnection]:
    """Connect to a node for the length of an `async with` block. Raises `ConnectError`.

    Several addresses are tried in order. With `reconnect`, which is the default for several, a
    lost link is dialled again, and the calls that safely can go on over the new one. `token` or
    the `key` file says who is calling. The node may call the operations in `registry`.
    """
    addresses = [
        Address.parse(text) for text in ([address] if isinstance(address, str) else address)
    ]
    if not addresses:
        raise ValueError("connect needs at least one address")
    options = DialOptions(_load_key(key), None if ca is None else Path(ca), allow_plaintext)
    gate = Gate(limits or Limits())
    endpoint = Endpoint(OperationRegistry() if registry is None else registry, gate)

    def open_session(address: Address) -> AbstractAsyncContextManager[Session]:
        return dialled(
            address,
            options,
            gate.limits,
            lambda link: Session(link, endpoint, identify_nobody, token),
        )

    async with AsyncExitStack() as stack:
        if registry is not None:
            await stack.enter_async_context(registry.open())
        if len(addresses) > 1 if reconnect is None else reconnect:
            client = Reconnecting(addresses, open_session, gate.limits)
            nursery = await stack.enter_async_context(background())
            await nursery.start(client.run)
            yield CallConnection(client)
            return
        failures = []
        for candidate in addresses:
            try:
                session = await stack.enter_async_context(open_session(candidate))
                break
            except ConnectError as exc:
                failures.append(str(exc))
        else:
            raise ConnectError("; ".join(failures))
        yield CallConnection(session)


def _load_key(path: FilePath | None) -> Key | None:
    if path is None:
        return None
    from alkcall.transport.keys import Key

    return Key(path)
