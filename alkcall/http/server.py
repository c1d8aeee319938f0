"""HTTP on the streams that the node has accepted. Each request is answered by a light task."""

from __future__ import annotations

import time
from collections.abc import Awaitable, Callable
from contextvars import copy_context
from email.utils import formatdate
from functools import partial
from typing import Final, Protocol

import trio

from alkcall.http.connection import HttpConnection, ServerState
from alkcall.http.http1 import Http1
from alkcall.http.http2 import PREFACE, Http2
from alkcall.http.messages import Exchange, HttpPeer, Request, Response
from alkcall.http.upgrade import Upgrade
from alkcall.log import Log
from alkcall.loops.children import on_trio
from alkcall.loops.restarts import keep_running
from alkcall.loops.runtime import wait_until
from alkcall.loops.scheduler import LightScope, LightTask, current_scheduler
from alkcall.loops.trio_runtime import TRIO
from alkcall.transport.link import ByteStream, Rewound
from alkcall.transport.sockets import Socket
from alkcall.wire.errors import INTERNAL, CallError, copy_of
from alkcall.wire.limits import Limits
from alkcall.wire.waiters import Waiters

log = Log("http")

_TICKS: Final = 4  # Timer ticks within the shortest time limit
_H2C_RESPONSE: Final = (
    b"HTTP/1.1 101 Switching Protocols\r\nconnection: upgrade\r\nupgrade: h2c\r\n\r\n"
)


class Application(Protocol):
    """Answers the server's requests. It refuses one by raising `CallError`."""

    @property
    def refusal(self) -> Callable[[CallError], Response]: ...

    def respond(self, request: Request) -> Awaitable[Response]:
        """Return the response to a request. This runs in a light task."""

    async def socket_route(self, request: Request) -> Callable[[Upgrade], Awaitable[None]] | None:
        """Return the function that serves this WebSocket.

        None hands the WebSocket back to the caller of `HttpServer.serve`.
        """


class HttpServer:
    """Serves HTTP/1 and HTTP/2 for an `Application`, on streams that others have accepted."""

    def __init__(self, app: Application, limits: Limits) -> None:
        self.requests = self.websockets = self._lingering = 0
        self._app = app
        self._limits = limits
        self._connections: dict[HttpConnection, None] = {}
        self._context = copy_context()
        self._changed = Waiters()
        self._date = (0, "")

    def start(self, nursery: trio.Nursery) -> None:
        self._state = ServerState(self._limits, current_scheduler(), self._begin, self._now)
        self._nursery = nursery
        nursery.start_soon(keep_running, "HTTP timers", self._tick)

    async def _tick(self) -> None:
        """Run every connection's timers.

        A timer for each would add a cost to every streamed item.
        """
        limits = self._limits
        shortest = min(limits.heartbeat, limits.handshake_time, limits.send_stall, limits.http_idle)
        while True:
            await trio.sleep(shortest / _TICKS)
            self._state.scheduler.catch_up()
            for connection in list(self._connections):
                self._state.scheduler.batch(connection.tick, trio.current_time())

    def _now(self) -> str:
        if (second := int(time.time())) != self._date[0]:
            self._date = second, formatdate(second, usegmt=True)
        return self._date[1]

    async def serve(
        self, stream: ByteStream, socket: Socket, client: HttpPeer, data: bytes
    ) -> Upgrade | None:
        """Serve one connection, of which `data` has been read already.

        Call it in a light task. Returns an `Upgrade` if the client opens a WebSocket that the
        application does not serve.
        """
        if len(data) < 4:
            with LightScope(TRIO.now() + self._limits.handshake_time):
                while len(data) < 4 and (more := await stream.receive_some()):
                    data += more
        request = None
        if not data.startswith(PREFACE[:4]):
            first = Http1(self._state, stream, socket, client)
            await self._run(first, data)
            if not first.upgraded or first.upgrade is None:
                await self._linger(first)
                return None
            (request, head), data = first.upgrade, b"".join(first.unparsed)
            first.unparsed.clear()
            if request.wants_websocket:
                return await self._upgrade(Upgrade(request, Rewound(stream, head + data)), socket)
            await stream.send_all(_H2C_RESPONSE)
        second = Http2(self._state, stream, socket, client)
        second.open(request)
        await self._run(second, data)
        await self._linger(second)
        return None

    async def _run(self, connection: HttpConnection, data: bytes) -> None:
        self._connections[connection] = None
        try:
            await connection.run(data)
        finally:
            del self._connections[connection]
            self._changed.wake()

    async def _linger(self, connection: HttpConnection) -> None:
        self._lingering += 1
        try:
            await connection.linger()
        finally:
            self._lingering -= 1
            self._changed.wake()

    async def _upgrade(self, upgrade: Upgrade, socket: Socket) -> Upgrade | None:
        try:
            if (route := await self._app.socket_route(upgrade.request)) is None:
                return upgrade
            self.websockets += 1
            try:
                await on_trio(self._nursery, partial(route, upgrade))
            finally:
                self.websockets -= 1
                self._changed.wake()
        except CallError as refusal:
            last = Http1(self._state, upgrade.stream.inner, socket, upgrade.request.client)
            last.answer_last(upgrade.request, refusal)
            await self._run(last, b"")
            await self._linger(last)
        return None

    def _begin(self, exchange: Exchange) -> None:
        self.requests += 1
        scheduler = self._state.scheduler
        exchange.task = LightTask(scheduler, self._answer(exchange), self._context.copy())

    async def _answer(self, exchange: Exchange) -> None:
        try:
            if exchange.task.cancelled:
                return
            try:
                if exchange.refusal is not None:
                    raise copy_of(exchange.refusal)
                response = await self._app.respond(exchange.request)
                await response.send(exchange)
            except Exception as exc:
                if not isinstance(exc, CallError):
                    log.exception("a request failed")
                    exc = CallError(INTERNAL, "internal error; see the node's log")
                if not exchange.started:
                    await self._app.refusal(exc).send(exchange)
            if not exchange.finished:
                exchange.cut()
            while exchange.unsent:
                await TRIO.wait(exchange.progress)
        finally:
            exchange.ticker = None
            del exchange.request.exchange  # They refer to each other.
            self.requests -= 1
            if self._changed:
                self._changed.wake()

    def drain(self) -> None:
        self._state.draining = True
        for connection in self._connections:
            connection.drain()

    async def wait_until_idle(self, *, websockets: bool) -> None:
        def is_idle() -> bool:
            return not (self.requests or self._lingering or (websockets and self.websockets))

        await wait_until(TRIO, is_idle, self._changed)

    async def close(self) -> None:
        """Close every connection as its protocol prescribes, and wait until none is reading."""
        for connection in list(self._connections):
            connection.close()
        await wait_until(TRIO, lambda: not self._connections, self._changed)
