"""A node inside an asyncio program. It runs on trio, in a thread."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager

from alkcall.bridges.portal import Portal
from alkcall.bridges.trio_thread import TrioThread
from alkcall.drivers.asyncio_loop import AsyncioLoop
from alkcall.node.node import Node, NodeStatistics


class EmbeddedNode:
    """The interface of `alkcall.Node`, for a node that runs in another thread."""

    def __init__(self, node: Node, portal: Portal) -> None:
        self.name, self.addresses, self.registry = node.name, node.addresses, node.registry
        self._node = node
        self._portal = portal

    def reload(self) -> None:
        self._portal.call(self._node.reload)

    def statistics(self) -> NodeStatistics:
        return self._portal.call(self._node.statistics)


class Embedding(AbstractAsyncContextManager[EmbeddedNode]):
    """Runs a node in a trio thread for the length of an asyncio `async with` block."""

    def __init__(self, opener: Callable[[], AbstractAsyncContextManager[Node]]) -> None:
        self._opener = opener

    async def __aenter__(self) -> EmbeddedNode:
        self._loop = AsyncioLoop.running("alkcall.open_node")
        self._thread = thread = TrioThread(self._opener, self._loop)
        try:
            await thread.opened.wait(self._loop)
        except BaseException:
            await self._stop(at_once=True)
            raise
        portal, node = thread.opened.result()
        return EmbeddedNode(node, Portal(portal.mailbox))  # It works during the drain too.

    async def __aexit__(self, raised: object, *_: object) -> None:
        try:
            await self._stop(at_once=raised is not None)
        except asyncio.CancelledError:
            await self._stop(at_once=True)
            raise
        self._thread.stopped.result()

    async def _stop(self, *, at_once: bool) -> None:
        """Stop the node and wait, since its handlers and resources need this loop till it ends."""
        self._thread.stop(at_once=at_once)
        await self._thread.stopped.wait(self._loop)
