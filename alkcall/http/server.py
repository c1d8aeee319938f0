"""Hypercorn's HTTP/1.1 and HTTP/2 on one stream that the node has already accepted.

Hypercorn's own `serve` can be ended by one bad header and held up by one deaf client. So each
connection runs alone inside a guard, and is closed by force.
"""

from __future__ import annotations

import contextlib
import logging
import sys
from typing import Any, Final

import attrs
import trio
from h2.settings import SettingCodes, Settings
from hypercorn.app_wrappers import ASGIWrapper
from hypercorn.config import Config
from hypercorn.protocol.h2 import H2Protocol
from hypercorn.trio.tcp_server import TCPServer
from hypercorn.trio.worker_context import WorkerContext
from starlette.types import ASGIApp, Receive, Scope, Send

from alkcall.dispatch.gate import Identify
from alkcall.flow.tasks import background
from alkcall.http.exchange import Exchange
from alkcall.transport.link import STREAM_ERRORS, ByteStream, Layer
from alkcall.transport.sockets import Socket
from alkcall.wire.limits import Limits

log = logging.getLogger("alkcall.http")

_LINGER_TIME: Final = 0.3


@attrs.define
class Client:
    """One connection, as its requests see it."""

    socket: Socket
    identify: Identify
    local: bool  # Only this machine can reach its listener
    on_loopback: bool  # And by TCP, so a browser can too
    body_bytes: int = 0  # In the request bodies that it has open


class HttpServer:
    def __init__(self, app: ASGIApp, limits: Limits) -> None:
        self._app = app
        self._limits = limits
        self._idle = trio.lowlevel.ParkingLot()
        self.requests = self._websockets = 0
        self._config = config = Config()
        config.errorlog = log
        config.include_server_header = False
        config.keep_alive_timeout = limits.handshake_time  # Also bounds the request's head
        config.keep_alive_max_requests = sys.maxsize  # On HTTP/2 it would cut running streams.
        config.websocket_max_message_size = limits.frame_size
        config.websocket_ping_interval = limits.heartbeat

    async def serve(self, stream: ByteStream, client: Client, alpn: str | None) -> None:
        wrapped: Any = _HypercornStream(stream, client.socket, alpn)
        state: Any = {"client": client}
        app: Any = self._request
        server = _Server(ASGIWrapper(app), self._config, WorkerContext(None), state, wrapped)
        stopped = trio.Event()
        async with background() as nursery:
            nursery.start_soon(self._guard, server, wrapped.finished, stopped)
            try:
                await wrapped.finished.wait()
                nursery.cancel_scope.cancel()
                with trio.move_on_after(_LINGER_TIME, shield=True):
                    await stopped.wait()
                    await _linger(stream, client.socket)
            finally:
                client.socket.close()  # Hypercorn shields its sends. Nothing else ends them.

    async def _guard(self, server: TCPServer, finished: trio.Event, stopped: trio.Event) -> None:
        try:
            await server.run()
        except Exception as exc:
            log.debug("HTTP connection failed", extra={"fields": {"cause": type(exc).__name__}})
        finally:
            finished.set()
            stopped.set()

    async def _request(self, scope: Scope, receive: Receive, send: Send) -> None:
        websocket = scope["type"] == "websocket"
        self.requests += 1
        self._websockets += websocket
        try:
            if websocket and scope["http_version"] == "2":
                await send({"type": "websocket.close"})
            elif websocket:
                await self._app(scope, receive, send)
            else:
                await Exchange(scope, receive, send, self._limits).run(self._app)
        finally:
            self.requests -= 1
            self._websockets -= websocket
            self._idle.unpark_all()

    async def wait_until_idle(self, *, websockets: bool) -> None:
        while self.requests > (0 if websockets else self._websockets):
            await self._idle.park()


async def _linger(stream: ByteStream, socket: Socket) -> None:
    """Closing on unread bytes resets the connection, and can destroy the last response."""
    with contextlib.suppress(*STREAM_ERRORS):
        await stream.send_eof()
        while await socket.receive_some():
            pass


class _Server(TCPServer):
    """Offers no WebSockets over HTTP/2, where Hypercorn has no backpressure for them.

    A browser then opens each one over HTTP/1.1. The setting can be reached only as it is made.
    """

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "protocol" and isinstance(value.protocol, H2Protocol):
            connection = value.protocol.connection
            settings: Any = {**connection.local_settings, SettingCodes.ENABLE_CONNECT_PROTOCOL: 0}
            connection.local_settings = Settings(client=False, initial_values=settings)
        super().__setattr__(name, value)


class _HypercornStream(Layer):
    """Has the attributes of the trio stream that Hypercorn expects, and notices the end."""

    def __init__(self, inner: ByteStream, socket: Socket, alpn: str | None) -> None:
        super().__init__(inner)
        self.finished = trio.Event()
        self.socket = socket.socket
        self.transport_stream = self
        if alpn is not None:  # Hypercorn knows TLS by these two.
            self.selected_alpn_protocol = lambda: alpn
            self.do_handshake = trio.lowlevel.checkpoint

    async def receive_some(self, max_bytes: int | None = None) -> bytes | bytearray:
        data: bytes | bytearray = b""
        with contextlib.suppress(*STREAM_ERRORS):
            data = await self.inner.receive_some(max_bytes)
        if not data:
            self.finished.set()
        return data

    async def send_all(self, data: bytes | bytearray | memoryview) -> None:
        try:
            await self.inner.send_all(data)
        except STREAM_ERRORS:
            self.finished.set()

    async def send_eof(self) -> None:
        self.finished.set()

    async def aclose(self) -> None:
        self.finished.set()
