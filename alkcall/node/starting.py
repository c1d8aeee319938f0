"""The server that answers a node's ports while the node loads.

Modules and resources load on the main thread, since what they make may be bound to it, and may
block it for minutes. Meanwhile a thread answers `/healthz` and `/readyz`, and logs what is awaited.
Every other connection is kept, with what has been read of it, and handed to the node once it is up.
"""

from __future__ import annotations

import re
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Final

import attrs
import trio

from alkcall.log import Log
from alkcall.transport.address import Address
from alkcall.transport.link import STREAM_ERRORS, ByteStream
from alkcall.transport.sockets import Listener, Socket
from alkcall.wire.limits import Limits

if TYPE_CHECKING:
    from alkcall.transport.tls_server import TlsServer

log = Log("node")

_QUICK_START: Final = 0.1
_POLL_INTERVAL: Final = 0.02
_FIRST_LOG: Final = 1.0
_LOG_TIME: Final = 10.0
_PROBE: Final = re.compile(rb"(GET|HEAD) \S*/(healthz|readyz)(\?\S*)? HTTP/1")
_NODES_HELLO: Final = re.compile(rb'....\{"type":"link.hello".*"node":\{', re.DOTALL)
# The status, any further header, and the body of each answer to a health check
_HEALTHY: Final = (b"200 OK", b"", b"ok")
_NOT_READY: Final = (b"503 Service Unavailable", b"retry-after: 1\r\n", b"starting")
_HEAD: Final = (
    b"HTTP/1.1 %b\r\ncontent-type: text/plain; charset=utf-8\r\n%b"
    b"connection: close\r\ncontent-length: %d\r\n\r\n"
)


@attrs.define(eq=False)
class AcceptedConnection:
    """An accepted connection, and how far it has got."""

    carrier: Socket
    address: Address
    label: str
    stream: ByteStream | None = None  # Once any TLS handshake is done
    fingerprint: str | None = None
    head: bytes = b""


def accept(
    listener: socket.socket, address: Address, limits: Limits, *, tuned: bool = False
) -> AcceptedConnection:
    """Accept one connection. Raises `OSError`, which is `BlockingIOError` if none is waiting."""
    sock, remote = listener.accept()
    label = f"{remote[0]}:{remote[1]}" if isinstance(remote, tuple) else str(address)
    return AcceptedConnection(Socket(sock, limits, tuned=tuned), address, label)


class StartupServer:
    """Answers health checks from its own thread, and holds other connections for the node."""

    def __init__(self, listeners: list[Listener], limits: Limits, tls: TlsServer | None) -> None:
        self.waiting_for = "the configuration"
        self._listeners = listeners
        self._limits = limits
        self._tls = tls
        self._count = self._held = 0
        self._stopped = threading.Event()
        self._hand_over: Callable[[AcceptedConnection], None] = _turn_away
        self._thread = threading.Thread(target=self._run, name="alkcall starting", daemon=True)
        self._thread.start()

    def note(self, waiting_for: str) -> None:
        self.waiting_for = waiting_for

    def stop(self, hand_over: Callable[[AcceptedConnection], None] | None = None) -> None:
        """Stop, and pass each held connection to `hand_over`, on the server's own thread.

        Without `hand_over`, the connections are closed.
        """
        if not self._stopped.is_set():
            self._hand_over = hand_over or _turn_away
            self._stopped.set()

    def _run(self) -> None:
        if not self._stopped.wait(_QUICK_START):
            trio.run(self._serve)

    async def _serve(self) -> None:
        began, next_log = time.monotonic(), _FIRST_LOG
        self._done = trio.Event()
        async with trio.open_nursery() as nursery:
            while not self._stopped.is_set():
                self._accept_all(nursery)
                if (seconds := time.monotonic() - began) >= next_log:
                    next_log = seconds + _LOG_TIME
                    log.info("still starting", waiting_for=self.waiting_for, seconds=round(seconds))
                await trio.sleep(_POLL_INTERVAL)
            self._done.set()

    def _accept_all(self, nursery: trio.Nursery) -> None:
        for listener in self._listeners:
            for sock in listener.sockets:
                with suppress(OSError):
                    while self._count < self._limits.connections:
                        arrival = accept(sock, listener.address, self._limits)
                        nursery.start_soon(self._attend, arrival)
                        self._count += 1

    async def _attend(self, arrival: AcceptedConnection) -> None:
        keep = False
        try:
            with suppress(*STREAM_ERRORS, trio.TooSlowError):
                arrival.stream = arrival.carrier
                if arrival.address.encrypted and self._tls is not None:
                    with trio.fail_after(self._limits.handshake_time):
                        secured = await self._tls.accept(arrival.carrier)
                        arrival.stream, arrival.fingerprint = secured
                keep = True
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(self._cancel_when_done, nursery.cancel_scope)
                    with suppress(*STREAM_ERRORS):
                        await self._keep_waiting(arrival, arrival.stream)
                    keep = False
                    nursery.cancel_scope.cancel()
        except Exception:  # Whatever happens on one connection ends that connection alone.
            log.exception("connection failed", from_=arrival.label)
            keep = False
        finally:
            self._count -= 1
            (self._hand_over if keep else _turn_away)(arrival)

    async def _cancel_when_done(self, scope: trio.CancelScope) -> None:
        await self._done.wait()
        scope.cancel()

    async def _keep_waiting(self, arrival: AcceptedConnection, stream: ByteStream) -> None:
        """Answer a health check, or else keep what the connection sends until this is cancelled.

        Returns only if the connection is to be closed.
        """
        arrival.head = bytes(await stream.receive_some())
        if probe := _PROBE.match(arrival.head):
            status, retry, body = _HEALTHY if probe[2] == b"healthz" else _NOT_READY
            head = _HEAD % (status, retry, len(body))
            stream.try_send(head + body if probe[1] == b"GET" else head)
            return stream.say_goodbye()
        # A first-release hub takes a peer that stays silent for a base one. So it must dial again.
        patience = self._limits.handshake_time if _NODES_HELLO.match(arrival.head) else float("inf")
        with trio.move_on_after(patience):
            read = [arrival.head]
            try:
                # It reads on, to see its caller leave: then that call must never start.
                while read[-1] and self._held <= self._limits.buffered_bytes:
                    read.append(bytes(await stream.receive_some()))
                    self._held += len(read[-1])
            finally:
                arrival.head = b"".join(read)
                self._held -= len(arrival.head) - len(read[0])


def _turn_away(arrival: AcceptedConnection) -> None:
    arrival.carrier.close()
