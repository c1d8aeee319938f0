"""Call a registry in memory, in your own tests.

Calls pass the checks of a real caller, values are encoded as for the wire, and the registry's
resources are open. Only the socket is missing. An `INTERNAL` has the handler's exception as its
cause.
"""

from __future__ import annotations

from collections.abc import AsyncIterator, Mapping
from contextlib import AbstractAsyncContextManager, ExitStack, asynccontextmanager
from functools import partial
from typing import Any

import trio

from alkcall import aio, sync
from alkcall.calling.connection import CallConnection
from alkcall.calling.link import ConnectionStatistics
from alkcall.dispatch.gate import Gate
from alkcall.drivers.threaded import ThreadCallerFactory
from alkcall.flow.subscription import Feed, OnNotice
from alkcall.gateway.dispatch import GatewayDispatch
from alkcall.loops.tasks import require_trio
from alkcall.loops.trio_runtime import TRIO
from alkcall.operation.access import Identity
from alkcall.registry.registry import OperationRegistry
from alkcall.registry.resources import Resource
from alkcall.wire.events import Notice, Payload
from alkcall.wire.limits import Limits
from alkcall.wire.values import Packed

__all__ = ["aio_connect", "connect", "sync_connect"]


@asynccontextmanager
async def connect(
    registry: OperationRegistry,
    *,
    identity: Identity | None = None,
    resources: Mapping[Resource[Any], Any] | None = None,
    arrays: bool = False,
) -> AsyncIterator[CallConnection]:
    """Connect to a registry from trio. The calls are made as `identity`, or anonymously.

    Each resource in `resources` is not opened, and has the value given there instead.
    """
    require_trio("alkcall.testing.connect", "alkcall.testing.aio_connect")
    with ExitStack() as stack:
        for resource, value in (resources or {}).items():
            if not isinstance(resource, Resource):
                raise TypeError(f"{resource!r} is not a resource; name one that ops.resource made")
            stack.enter_context(resource.replaced(value))
        async with registry.open():
            yield CallConnection(_InMemoryCaller(registry, identity), arrays=arrays)


def sync_connect(
    registry: OperationRegistry,
    *,
    identity: Identity | None = None,
    resources: Mapping[Resource[Any], Any] | None = None,
    arrays: bool = False,
) -> sync.Connection:
    """Connect to a registry from a plain test function. The arguments are those of `connect`."""
    opener = partial(connect, registry, identity=identity, resources=resources)
    return sync.Connection(ThreadCallerFactory(opener, Limits()), arrays=arrays)


def aio_connect(
    registry: OperationRegistry,
    *,
    identity: Identity | None = None,
    resources: Mapping[Resource[Any], Any] | None = None,
    arrays: bool = False,
) -> AbstractAsyncContextManager[aio.Connection]:
    """Connect to a registry from asyncio. The arguments are those of `connect`.

    Handlers and resources with `runtime="asyncio"` run on the test's own loop.
    """
    opener = partial(connect, registry, identity=identity, resources=resources)
    return aio.Connecting(lambda: ThreadCallerFactory(opener, Limits()), arrays=arrays)


class _Notices:
    """A `NoticeSink` that hands each notice straight to the caller's `on_notice`."""

    def __init__(self, on_notice: OnNotice) -> None:
        self._on_notice = on_notice

    def put_notice(self, notice: Notice) -> bool:
        self._on_notice(notice)
        return False

    def is_overdrawn(self) -> bool:
        return False


class _InMemoryCaller:
    """A `Caller` that dispatches to a registry in this process, with no link."""

    runtime = TRIO

    def __init__(self, registry: OperationRegistry, identity: Identity | None) -> None:
        self.limits = Limits()
        self._gate = Gate(self.limits)
        self._dispatch = GatewayDispatch(registry, self._gate)
        self._identity = identity

    async def call(
        self, payload: Payload, input: Packed, deadline: float, on_notice: OnNotice | None = None
    ) -> Packed:
        outcome = await self._dispatch.invoke(
            self._identity,
            payload["operationId"],
            input,
            timeout=deadline - trio.current_time(),
            notices=None if on_notice is None else _Notices(on_notice),
            traceparent=payload.get("traceparent"),
        )
        return outcome.carried()  # type: ignore[no-any-return]

    @asynccontextmanager
    async def subscribing(self, payload: Payload, input: Packed) -> AsyncIterator[Feed]:
        async with self._dispatch.invoke_streaming(
            self._identity,
            payload["operationId"],
            input,
            resume_from=payload.get("resume_from"),
            notices=payload.get("notices", False),
            traceparent=payload.get("traceparent"),
        ) as responses:
            yield responses.feed

    def statistics(self) -> ConnectionStatistics:
        return ConnectionStatistics(served_calls=len(self._gate))
