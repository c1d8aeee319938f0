"""What HTTP/1.1 and HTTP/2 share on one connection: its reader, its output and its ending."""

from __future__ import annotations

import contextlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextvars import copy_context
from typing import Final

import attrs
import trio

from alkcall.http.messages import BadRequest, Exchange, HttpPeer
from alkcall.loops.scheduler import LightScope, LightTask, Scheduler
from alkcall.loops.trio_runtime import TRIO
from alkcall.transport.link import STREAM_ERRORS, ByteStream
from alkcall.transport.sockets import Socket
from alkcall.transport.tuning import unacknowledged
from alkcall.wire.errors import overloaded, too_large
from alkcall.wire.limits import Limits
from alkcall.wire.waiters import Waiters

# How long a request's body may go on arriving once it has been answered
DISCARD_TIME: Final = 2.0
_LINGER_TIME: Final = 0.3


@attrs.define
class ServerState:
    """What all the connections of one server share."""

    limits: Limits
    scheduler: Scheduler
    begin: Callable[[Exchange], None]  # Starts the light task that answers an exchange
    date: Callable[[], str]
    draining: bool = False


class HttpConnection(ABC):
    """One client's connection, which `Http1` and `Http2` subclass.

    One light task reads. Whoever has something to write sends it directly, and a second task is
    started only for what does not go at once.
    """

    __slots__ = (
        "_queued", "_reading", "changed", "client", "closing", "deadline", "linger_time", "server",
        "socket", "stream", "unsent",
    )  # fmt: skip

    def __init__(
        self, server: ServerState, stream: ByteStream, socket: Socket, client: HttpPeer
    ) -> None:
        self.server = server
        self.stream = stream
        self.socket = socket
        self.client = client
        self.unsent = 0
        self.closing = False  # It will close once everything is sent.
        self.linger_time = _LINGER_TIME
        # When to close the connection. It is infinite while a request is being answered.
        self.deadline = trio.current_time() + server.limits.handshake_time
        self.changed = Waiters()  # Wakes the reader
        self._queued: list[bytes] | None = None  # None unless a task is sending
        self._reading = LightScope()

    @abstractmethod
    def feed(self, data: bytes) -> None: ...

    @abstractmethod
    def wants_to_read(self) -> bool: ...

    @abstractmethod
    def exchanges(self) -> list[Exchange]:
        """Return the exchanges that are being answered."""

    @abstractmethod
    def sent(self) -> None:
        """React to the sending of output that had been queued."""

    def drain(self) -> None:  # noqa: B027 (HTTP/1.1 can say so only in a response.)
        """React to the node's starting to drain."""

    def tick(self, now: float) -> None:
        if now >= self.deadline:
            return self.close()
        for exchange in self.exchanges():
            if exchange.ticker is not None:
                exchange.ticker(now)

    async def run(self, data: bytes) -> None:
        """Feed `data` and then all that arrives, until the client leaves or `stop_reading`."""
        receive = self.stream.receive_some
        try:
            with self._reading:
                while True:
                    self.feed(data)
                    del data
                    while not self.wants_to_read():
                        await TRIO.wait(self.changed)
                    if not (data := bytes(await receive())):
                        break
        except STREAM_ERRORS:
            pass
        finally:
            for exchange in self.exchanges():
                exchange.task.cancel()

    def stop_reading(self) -> None:
        self._reading.cancel()

    async def linger(self) -> None:
        """Give the client time to read the last response before the socket is closed.

        Closing on unread bytes resets the connection, which can destroy that response.
        """
        if not self._reading.cancel_called:
            # A client that has only half closed may still be reading an answer that is whole.
            while self._queued is not None and self.socket.socket.fileno() != -1:
                await TRIO.wait(self.changed)
            return self.stream.say_goodbye()
        with contextlib.suppress(*STREAM_ERRORS):
            with LightScope(TRIO.now() + self.linger_time):
                await self.end_output()
            held, moved_at = math.inf, TRIO.now()
            while held and TRIO.now() - moved_at < self.server.limits.send_stall:
                with LightScope(TRIO.now() + self.linger_time):
                    while await self.socket.receive_some():
                        pass
                    return
                before, held = held, unacknowledged(self.socket.socket)
                moved_at = TRIO.now() if held < before else moved_at

    async def end_output(self) -> None:
        await self.stream.send_eof()

    def close(self) -> None:
        """Close the connection, once everything that was written has been sent."""
        self.closing = True
        if self._queued is None:
            self.stop_reading()

    def send(self, data: bytes) -> None:
        if self._queued is not None:
            self._queued.append(data)
            self.unsent += len(data)
        elif (rest := self.stream.try_send(data)) is not None:
            self._queued, self.unsent = [rest], len(rest) + 1  # TLS may hold all of it.
            LightTask(self.server.scheduler, self._send_queued(), copy_context())

    async def _send_queued(self) -> None:
        try:
            while self._queued:
                data, self._queued = b"".join(self._queued), []
                await self.stream.send_all(data)
                self.unsent -= len(data)
                del data
                if not self._queued:
                    self._queued, self.unsent = None, 0
                    if self.closing:
                        self.stop_reading()
                    return self.sent()
                self.sent()
        except STREAM_ERRORS:
            self.socket.close()
            self.stop_reading()
        finally:
            self.changed.wake()

    def add_to_body(self, exchange: Exchange, data: bytes) -> None:
        body, client, limits = exchange.body, self.client, self.server.limits
        if body is None:
            return
        body += data
        client.body_bytes += len(data)
        if len(body) > limits.frame_size:
            exchange.body_failure = oversized(limits)
        elif client.body_bytes > max(limits.buffered_bytes, limits.frame_size):
            refusal = overloaded("buffered_bytes", limits.buffered_bytes)
            exchange.body_failure = BadRequest(503, refusal)
        if exchange.body_failure is not None:
            exchange.take_body()
        exchange.progress.wake()


def oversized(limits: Limits) -> BadRequest:
    return BadRequest(413, too_large("the request", "frame_size", limits.frame_size))
