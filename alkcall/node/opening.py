"""`open_node`: a whole daemon, inside a program's own trio run."""

from __future__ import annotations

import os
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager
from pathlib import Path

import attrs
import trio

from alkcall.loops.tasks import require_trio
from alkcall.node.config import Config, ConfigError
from alkcall.node.config_file import load_config
from alkcall.node.job_store import opened_store
from alkcall.node.loading import build_registry
from alkcall.node.node import Node, key_and_tls
from alkcall.node.starting import StartupServer
from alkcall.operation.access import strings
from alkcall.registry.registry import OperationRegistry
from alkcall.transport.address import Address
from alkcall.transport.errors import describe
from alkcall.transport.sockets import Listener, listening
from alkcall.wire.limits import Limits


class Ports(ExitStack):
    """A node's listeners, and the server that answers them while it loads.

    They are opened first, since a busy port should not cost the minute that loading a model may.
    """

    def __init__(self, config: Config) -> None:
        super().__init__()
        self.config = config

    def open(self) -> None:
        """Bind every address. Raises `ConfigError`, and blocks if an address is a NATS broker's."""
        config = self.config
        self.listeners = [self._bind(address) for address in config.addresses]
        tls = key_and_tls(config, http2=False)[1]
        self.startup = StartupServer(self.listeners, config.limits, tls)
        self.callback(self.startup.stop)

    def _bind(self, address: Address) -> Listener:
        try:
            if address.scheme != "nats":
                return self.enter_context(listening(address, self.config.addresses))
            from alkcall.transport.nats import listening_on_nats

            return self.enter_context(listening_on_nats(address, self.config.limits))
        except OSError as exc:
            raise ConfigError(f"cannot listen on {address}: {describe(exc)}") from None


@asynccontextmanager
async def running(
    load: Callable[[], Config],
    registries: Iterable[OperationRegistry],
    ports: Ports | None = None,
    loaded: Callable[[], Awaitable[None]] | None = None,
) -> AsyncIterator[Node]:
    """Run a node, on `ports` if they are given. `loaded` is awaited just before it serves."""
    async with AsyncExitStack() as stack:
        if ports is None:
            ports = stack.enter_context(Ports(load()))
            if any(address.scheme == "nats" for address in ports.config.addresses):
                await trio.to_thread.run_sync(ports.open)
            else:
                ports.open()
        config, listeners, startup = ports.config, ports.listeners, ports.startup
        make_jobs = None
        if config.jobs is not None:
            startup.note("the job store")
            make_jobs = await stack.enter_async_context(opened_store(config.jobs))
        here = config if config.workers is None else attrs.evolve(config, operations=())
        registry = build_registry(here, registries, startup.note)
        await stack.enter_async_context(registry.open_noting(startup.note))
        node = Node(load, config, registry, listeners, make_jobs)
        if config.workers is not None:
            from alkcall.node.processes.supervisor import supervising

            startup.note("the worker processes")
            node.workers = await stack.enter_async_context(supervising(config, registry, node.name))
        if loaded is not None:
            await loaded()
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
