"""What the dialects share: their interface, and a WebSocket that carries JSON messages."""

from __future__ import annotations

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Any, Protocol, TypeVar

import msgspec
import trio
from trio_websocket import ConnectionClosed

from alkcall.calling.link import FAREWELL_TIME
from alkcall.gateway.app import AnyRoute
from alkcall.gateway.requests import HttpCaller, caller_of, parse_json
from alkcall.gateway.routes import Gateway
from alkcall.http.upgrade import Upgrade
from alkcall.loops.tasks import background
from alkcall.transport.link import GOING_AWAY
from alkcall.transport.websocket import PLAIN_SUBPROTOCOL, SEND_ERRORS, WebSocket
from alkcall.wire.errors import overloaded
from alkcall.wire.limits import Limits

T = TypeVar("T")


class Dialect(Protocol):
    """Another system's API, as a set of routes to add to the gateway."""

    def routes(self, gateway: Gateway) -> list[AnyRoute]: ...


class JsonSocket:
    """An accepted WebSocket that carries JSON messages.

    Tasks started in `nursery` are cancelled when the socket closes, and so are their calls.
    """

    def __init__(
        self, socket: WebSocket, caller: HttpCaller, nursery: trio.Nursery, limits: Limits
    ) -> None:
        self.caller = caller
        self.nursery = nursery
        self._socket = socket
        self._limits = limits

    async def receive(self, shape: type[T]) -> T:
        """Returns the next message.

        An invalid one raises `CallError`, but the socket stays open.
        """
        data = await self._socket.next_message()
        return parse_json(data, shape, self._limits, "the message")

    def check_room(self) -> None:
        """Raises `CallError` if this socket has as many calls as a connection may."""
        if len(self.nursery.child_tasks) >= self._limits.calls_in_flight:
            raise overloaded("calls_in_flight", self._limits.calls_in_flight)

    async def send(self, message: Any) -> None:
        # A message is never half sent. If the client does not read, `send_stall` ends this.
        with trio.CancelScope(shield=True), suppress(*SEND_ERRORS):
            await self._socket.connection.send_message(msgspec.json.encode(message).decode())


@asynccontextmanager
async def json_socket(upgrade: Upgrade, limits: Limits) -> AsyncIterator[JsonSocket]:
    caller = caller_of(upgrade.request, upgrade.request.query_params.get("access_token"))
    async with background() as reading:
        websocket = WebSocket(reading, upgrade.stream, limits, largest=limits.frame_size)
        await websocket.accept(upgrade.choose(PLAIN_SUBPROTOCOL))
        with suppress(ConnectionClosed):
            async with background() as nursery:
                try:
                    yield JsonSocket(websocket, caller, nursery, limits)
                except trio.Cancelled:
                    websocket.say_goodbye(GOING_AWAY)
                    raise
        with trio.move_on_after(FAREWELL_TIME), suppress(*SEND_ERRORS):
            await websocket.connection.aclose()
