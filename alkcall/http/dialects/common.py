"""What the dialects share: their shape, and WebSockets of JSON messages."""

from __future__ import annotations

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Any, Protocol, TypeVar

import msgspec
import trio
from starlette.requests import Request
from starlette.routing import BaseRoute
from starlette.websockets import WebSocket, WebSocketDisconnect

from alkcall.flow.tasks import background
from alkcall.http.requests import Caller, caller_of, parse_json, read_body
from alkcall.http.routes import Gateway
from alkcall.http.upgrade import PLAIN_SUBPROTOCOL
from alkcall.wire.errors import overloaded
from alkcall.wire.limits import Limits

T = TypeVar("T")


class Dialect(Protocol):
    def routes(self, gateway: Gateway) -> list[BaseRoute]: ...


async def read_optional_json(request: Request, shape: type[T], limits: Limits, absent: bytes) -> T:
    return parse_json((await read_body(request, limits)).strip() or absent, shape, limits)


class JsonSocket:
    """Tasks started in `nursery` end with the socket, and so do the calls that they hold."""

    def __init__(
        self, socket: WebSocket, caller: Caller, nursery: trio.Nursery, limits: Limits
    ) -> None:
        self.caller = caller
        self.nursery = nursery
        self._socket = socket
        self._limits = limits

    async def receive(self, shape: type[T]) -> T:
        """Raises `CallError` for a message that does not fit, and the socket goes on."""
        message = await self._socket.receive()
        if message["type"] == "websocket.disconnect":
            raise WebSocketDisconnect
        data = message.get("bytes") or (message.get("text") or "").encode()
        return parse_json(data, shape, self._limits, "the message")

    def check_room(self) -> None:
        """Raises `CallError` if this socket has as many calls as a connection may."""
        if len(self.nursery.child_tasks) >= self._limits.calls_in_flight:
            raise overloaded("calls_in_flight", self._limits.calls_in_flight)

    async def send(self, message: Any) -> None:
        # A message is never half sent. If the client does not read, `send_stall` ends this.
        with trio.CancelScope(shield=True), suppress(WebSocketDisconnect, RuntimeError):
            await self._socket.send_text(msgspec.json.encode(message).decode())


@asynccontextmanager
async def json_socket(socket: WebSocket, limits: Limits) -> AsyncIterator[JsonSocket]:
    caller = caller_of(socket, socket.query_params.get("access_token"))
    await socket.accept(
        PLAIN_SUBPROTOCOL if PLAIN_SUBPROTOCOL in socket.scope["subprotocols"] else None
    )
    with suppress(WebSocketDisconnect):
        async with background() as nursery:
            yield JsonSocket(socket, caller, nursery, limits)
        await socket.close()
