"""Serves `/mcp` through the MCP SDK's ASGI application.

The SDK takes a second to import, so that is put off until the first request.
"""

from __future__ import annotations

import importlib
from functools import partial
from typing import Any, Final

import trio

from alkcall.gateway.requests import HttpCaller, caller_of, check_limits, read_body
from alkcall.gateway.routes import Gateway
from alkcall.http.messages import SEND_LEVEL, BadRequest, Exchange, Request, Response
from alkcall.loops.children import Child
from alkcall.loops.tasks import background
from alkcall.loops.trio_runtime import TRIO
from alkcall.wire.errors import INTERNAL, CallError

_GRACE_TIME: Final = 0.2


class McpRoute:
    """Answers requests for `/mcp`. `run` must be running in a task, since it hosts the SDK."""

    def __init__(self, gateway: Gateway) -> None:
        self._gateway = gateway
        self._wanted = trio.Event()
        self._ready = trio.Event()
        self._app: Any = None

    async def run(self) -> None:
        await self._wanted.wait()
        try:
            tools = await trio.to_thread.run_sync(
                importlib.import_module, "alkcall.gateway.mcp_tools"
            )
        except ImportError:
            return self._ready.set()
        manager = tools.session_manager(self._gateway)
        async with manager.run():
            self._app = manager.handle_request
            self._ready.set()
            await trio.sleep_forever()

    async def __call__(self, request: Request) -> Response:
        caller, body = caller_of(request), await read_body(request, self._gateway.limits)
        check_limits(body, self._gateway.limits)
        serve = Child(partial(self._serve, _Asgi(request, caller, body)))
        await serve.run(self._gateway.dispatch.adopt, needs_task=True)
        return _SentResponse()

    async def _serve(self, asgi: _Asgi) -> None:
        self._wanted.set()
        await self._ready.wait()
        if self._app is None:
            message = "/mcp needs the mcp extra: pip install 'alkcall[mcp]'"
            raise BadRequest(501, CallError(INTERNAL, message))
        # A client may leave the moment it has its answer. The SDK sees that by itself, and if it
        # is cancelled just then it throws the session away. So it gets a moment.
        grace = trio.CancelScope(shield=True)
        async with background() as nursery:
            nursery.start_soon(_limit_once_cancelled, grace, asgi.left)
            with grace:
                await self._app(asgi.scope, asgi.receive, asgi.send)


async def _limit_once_cancelled(scope: trio.CancelScope, left: trio.Event) -> None:
    """When this task is cancelled, sets `left` and gives `scope` a short time to finish."""
    try:
        await trio.sleep_forever()
    finally:
        left.set()
        scope.relative_deadline = _GRACE_TIME


class _SentResponse(Response):
    """Stands in for a response that the SDK has already written."""

    async def send(self, exchange: Exchange) -> None:
        if not exchange.started:
            raise CallError(INTERNAL, "the MCP server gave no response")


class _Asgi:
    """Presents one HTTP exchange as ASGI's `scope`, `receive` and `send`."""

    def __init__(self, request: Request, caller: HttpCaller, body: bytes) -> None:
        self.left = trio.Event()
        self._exchange = request.exchange
        self._body: bytes | None = body
        headers = {**request.headers, "content-length": str(len(body))}
        for decoded in ("content-encoding", "transfer-encoding"):
            headers.pop(decoded, None)
        self.scope = {
            "type": "http",
            "asgi": {"version": "3.0"},
            "http_version": "1.1",
            "scheme": "https" if request.client.encrypted else "http",
            "method": request.method,
            "path": request.path,
            "query_string": request.query_string.encode(),
            "headers": [(n.encode(), v.encode("latin-1")) for n, v in headers.items()],
            "state": {"caller": caller},
        }

    async def receive(self) -> dict[str, Any]:
        body, self._body = self._body, None
        if body is not None:
            return {"type": "http.request", "body": body}
        await self.left.wait()
        return {"type": "http.disconnect"}

    async def send(self, message: Any) -> None:
        exchange = self._exchange
        if self.left.is_set():
            return
        if message["type"] == "http.response.start":
            headers = {n.decode().lower(): v.decode("latin-1") for n, v in message["headers"]}
            length = headers.pop("content-length", None)
            headers.pop("connection", None)
            exchange.start(message["status"], headers, None if length is None else int(length))
            if length is None:
                exchange.write(b"")
        else:
            exchange.write(message.get("body", b""), last=not message.get("more_body"))
            while exchange.unsent >= SEND_LEVEL:
                await TRIO.wait(exchange.progress)
