"""`open_node`: a whole daemon, inside a program's own trio run."""

from __future__ import annotations

import os
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path

import attrs
import trio

from alkcall.flow.tasks import require_trio
from alkcall.node.config import Config, ConfigError
from alkcall.node.config_file import load_config
from alkcall.node.loading import build_registry
from alkcall.node.node import Node, key_and_tls
from alkcall.node.starting import StartupServer
from alkcall.operation.access import strings
from alkcall.registry.registry import OperationRegistry
from alkcall.transport.address import Address
from alkcall.transport.errors import describe
from alkcall.transport.sockets import Listener, listening
from alkcall.wire.limits import Limits


async def _bind(stack: AsyncExitStack, address: Address, config: Config) -> Listener:
    try:
        if address.scheme != "nats":
            return stack.enter_context(listening(address, config.addresses))
        from alkcall.transport.nats import listening_on_nats

        return await trio.to_thread.run_sync(
            stack.enter_context, listening_on_nats(address, config.limits)
        )
    except OSError as exc:
        raise ConfigError(f"cannot listen on {address}: {describe(exc)}") from None


@asynccontextmanager
async def running(
    load: Callable[[], Config], registries: Iterable[OperationRegistry]
) -> AsyncIterator[Node]:
    config = load()
    async with AsyncExitStack() as stack:
        # Ports first, since a busy one should not cost the minute that loading a model may.
        listeners = [await _bind(stack, address, config) for address in config.addresses]
        startup = StartupServer(listeners, config.limits, key_and_tls(config, http2=False)[1])
        stack.callback(startup.stop)
        here = config if config.workers is None else attrs.evolve(config, operations=())
        registry = build_registry(here, registries, startup.note)
        await stack.enter_async_context(registry.open_noting(startup.note))
        node = Node(load, config, registry, listeners)
        if config.workers is not None:
            from alkcall.node.processes.supervisor import supervising

            startup.note("the worker processes")
            node.workers = await stack.enter_async_context(supervising(config, registry, node.name))
        async with node.serving(startup):
            yield node


@asynccontextmanager
async def open_node(
    *registries: OperationRegistry,
    config: str | os.PathLike[str] | None = None,
    name: str | None = None,
    listen: Iterable[str] | None = None,
    peers: Iterable[str] = (),
    limits: Limits | None = None,
) -> AsyncIterator[Node]:
    """Serve for the length of an `async with` block. Raises `ConfigError` if it cannot start.

    The arguments are those of `alkcall serve`. Reaching the end of the block drains the node, as
    SIGTERM does a daemon; an exception or a cancellation stops it at once.
    """
    require_trio("alkcall.open_node", "alkcall.aio.open_node")
    file = None if config is None else Path(config).absolute()
    addresses, dialled = None if listen is None else strings(listen), strings(peers)

    def load() -> Config:
        loaded = load_config(file, name=name, listen=addresses, peers=dialled)
        return loaded if limits is None else attrs.evolve(loaded, limits=limits)

    async with running(load, registries) as node:
        yield node
