"""`/mcp`. The SDK takes a second to import, so it is loaded by the first request for it."""

from __future__ import annotations

import importlib
from typing import Final

import trio
from starlette.requests import Request
from starlette.types import ASGIApp, Receive, Scope, Send

from alkcall.flow.tasks import background
from alkcall.http.requests import BadRequest, caller_of
from alkcall.http.routes import Gateway
from alkcall.wire.errors import INTERNAL, CallError

_PATIENCE: Final = 0.2


class McpRoute:
    def __init__(self, gateway: Gateway) -> None:
        self._gateway = gateway
        self._wanted = trio.Event()
        self._ready = trio.Event()
        self._app: ASGIApp | None = None

    async def run(self) -> None:
        await self._wanted.wait()
        try:
            tools = await trio.to_thread.run_sync(importlib.import_module, "alkcall.http.mcp_tools")
        except ImportError:
            return self._ready.set()
        manager = tools.session_manager(self._gateway)
        async with manager.run():
            self._app = manager.handle_request
            self._ready.set()
            await trio.sleep_forever()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        scope["state"]["caller"] = caller_of(Request(scope))
        self._wanted.set()
        await self._ready.wait()
        if self._app is None:
            raise BadRequest(
                501, CallError(INTERNAL, "/mcp needs the mcp extra: pip install 'alkcall[mcp]'")
            )
        # A client may leave the moment it has its answer. The SDK sees that by itself, and if it
        # is cancelled just then it throws the session away. So it gets a moment.
        patience = trio.CancelScope(shield=True)
        async with background() as nursery:
            nursery.start_soon(_limit_once_cancelled, patience)
            with patience:
                await self._app(scope, receive, send)


async def _limit_once_cancelled(scope: trio.CancelScope) -> None:
    try:
        await trio.sleep_forever()
    finally:
        scope.relative_deadline = _PATIENCE
