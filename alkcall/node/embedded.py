"""A node inside an asyncio program. It runs on trio, in a thread."""

from __future__ import annotations

import asyncio
import math
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager

import trio

from alkcall.bridges.trio_thread import TrioThread
from alkcall.drivers.asyncio_loop import AsyncioLoop
from alkcall.node.node import Node, NodeStatistics


class EmbeddedNode:
    """As `alkcall.Node`."""

    def __init__(self, node: Node, token: trio.lowlevel.TrioToken) -> None:
        self.name, self.addresses, self.registry = node.name, node.addresses, node.registry
        self._node = node
        self._token = token

    def reload(self) -> None:
        trio.from_thread.run_sync(self._node.reload, trio_token=self._token)

    def statistics(self) -> NodeStatistics:
        return trio.from_thread.run_sync(self._node.statistics, trio_token=self._token)


class Embedding(AbstractAsyncContextManager[EmbeddedNode]):
    def __init__(self, opener: Callable[[], AbstractAsyncContextManager[Node]]) -> None:
        self._opener = opener

    async def __aenter__(self) -> EmbeddedNode:
        self._loop = AsyncioLoop.running("alkcall.open_node")
        self._thread = thread = TrioThread(self._opener, self._loop)
        try:
            await thread.wait_until(self._loop, lambda: thread.opened or thread.stopped, math.inf)
        except BaseException:
            await self._stop(at_once=True)
            raise
        if thread.opened is None:
            assert thread.failure is not None
            raise thread.failure
        return EmbeddedNode(thread.opened[1], thread.token)

    async def __aexit__(self, raised: object, *_: object) -> None:
        try:
            await self._stop(at_once=raised is not None)
        except asyncio.CancelledError:
            await self._stop(at_once=True)
            raise
        if self._thread.failure is not None:
            raise self._thread.failure

    async def _stop(self, *, at_once: bool) -> None:
        """The node needs this loop until it has ended, for its handlers and its resources."""
        self._thread.stop(at_once=at_once)
        await self._thread.wait_until(self._loop, lambda: self._thread.stopped, math.inf)
