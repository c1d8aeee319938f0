"""Accepting connections, and telling frames, HTTP and WebSocket apart on one port."""

from __future__ import annotations

import contextlib
import errno
import logging
import socket
from typing import TYPE_CHECKING, Final

import trio

from alkcall.connection.session import Session
from alkcall.flow.tasks import background
from alkcall.http.messages import Client
from alkcall.http.server import HttpServer
from alkcall.node.links import Links
from alkcall.node.refusal import refuse
from alkcall.operation.access import Identity
from alkcall.transport.address import Address
from alkcall.transport.link import STREAM_ERRORS, ByteStream, Link, Rewound
from alkcall.transport.sockets import Socket
from alkcall.transport.tls_engine import ALPN_FRAMES
from alkcall.wire.end import CLOSED_HERE, CLOSED_THERE
from alkcall.wire.errors import CallError, overloaded
from alkcall.wire.framing import starts_a_frame

if TYPE_CHECKING:
    from alkcall.transport.tls_server import TlsServer

log = logging.getLogger("alkcall.link")

_OUT_OF_RESOURCES: Final = (errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.ENOBUFS)
_REFUSING_AT_ONCE: Final = 256
_TLS_HANDSHAKE_BYTE: Final = 0x16


class Acceptor:
    def __init__(self, links: Links, http: HttpServer) -> None:
        self.links = links
        self.http = http
        self.limits = links.endpoint.gate.limits
        self.tls: TlsServer | None = None
        self.connections = 0
        self._refusing = 0

    async def accept_from(
        self, listener: socket.socket, address: Address, nursery: trio.Nursery
    ) -> None:
        while True:
            await trio.lowlevel.wait_readable(listener)
            try:
                for _ in range(64):
                    sock, remote = listener.accept()
                    label = (
                        f"{remote[0]}:{remote[1]}" if isinstance(remote, tuple) else str(address)
                    )
                    nursery.start_soon(self._guard, Socket(sock, self.limits), address, label)
            except OSError as exc:  # Nothing more to accept, or a client that has left already
                if exc.errno in _OUT_OF_RESOURCES:
                    log.error(
                        "cannot accept a connection", extra={"fields": {"cause": exc.strerror}}
                    )
                    await trio.sleep(0.1)

    async def _guard(self, carrier: Socket, address: Address, label: str) -> None:
        """Whatever happens on one connection ends that connection alone."""
        admitted = self.connections < self.limits.connections
        self.connections += admitted
        self._refusing += not admitted
        try:
            if admitted or self._refusing <= _REFUSING_AT_ONCE:
                await _Visitor(self, carrier, address, label).serve(admitted)
        except STREAM_ERRORS as exc:
            log.info("connection failed", extra={"fields": {"from": label, "cause": str(exc)}})
        except Exception:
            log.exception("connection failed", extra={"fields": {"from": label}})
        finally:
            carrier.close()
            self.connections -= admitted
            self._refusing -= not admitted


class _Visitor:
    """One accepted connection. Until it is known, it lives only for `handshake_time`."""

    def __init__(self, acceptor: Acceptor, carrier: Socket, address: Address, label: str) -> None:
        self._acceptor = acceptor
        self._identities = acceptor.links.identities
        self._carrier = carrier
        self._address = address
        self._local = address.local
        self._label = label
        self._fingerprint: str | None = None
        self._link_token: str | None = None
        self._probation = trio.move_on_at(trio.current_time() + acceptor.limits.handshake_time)
        self._known = False
        self._session: Session | None = None

    def _identify(self, token: str | None) -> Identity | None:
        token = self._link_token if token is None else token
        identity = self._identities.of_caller(self._fingerprint, self._local, token)
        if not self._known:
            self._known = True
            self._probation.deadline = float("inf")
            if self._session is not None:
                self._session.end.set_known(True)
        return identity

    def _admit_if_known(self) -> None:
        with contextlib.suppress(CallError):  # A request may still bring a token.
            self._identify(None)

    async def serve(self, admitted: bool) -> None:
        with self._probation:
            await self._serve(admitted)
        if self._probation.cancelled_caught:
            raise trio.BrokenResourceError(
                "no handshake, key or token in time (the limit handshake_time)"
            )

    async def _serve(self, admitted: bool) -> None:
        acceptor = self._acceptor
        stream: ByteStream = self._carrier
        said_http = False
        if self._address.encrypted and acceptor.tls is not None:
            stream, self._fingerprint = await acceptor.tls.accept(stream)
            said_http = stream.engine.protocol() not in (None, ALPN_FRAMES)
        head = await self._first_bytes(stream, admitted, said_http)
        if head is None:
            return
        if head[:1] == bytes([_TLS_HANDSHAKE_BYTE]):
            raise trio.BrokenResourceError(f"it speaks TLS, and {self._address} does not")
        framed = not head or starts_a_frame(head[0])
        if not admitted:
            error = overloaded("connections", acceptor.limits.connections)
            log.warning(
                "connection refused",
                extra={"fields": {"from": self._label, "cause": error.message}},
            )
            return await refuse(Rewound(stream, head), error, framed=framed)
        if framed:
            async with background() as nursery:
                return await self._serve_frames(nursery, Rewound(stream, head), pinged=False)
        on_loopback = self._local and self._address.scheme != "unix"
        client = Client(self._identify, self._local, on_loopback, self._address.encrypted)
        self._admit_if_known()
        if upgrade := await acceptor.http.serve(stream, self._carrier, client, head):
            # A proxy's connection may have been known by another user's token. This link is not.
            self._link_token, self._known = upgrade.token, False
            self._probation.deadline = trio.current_time() + acceptor.limits.handshake_time
            async with background() as nursery:
                stream = await upgrade.accept_frames(nursery, acceptor.limits)
                await self._serve_frames(nursery, stream, pinged=True)

    async def _first_bytes(
        self, stream: trio.abc.ReceiveStream, admitted: bool, said_http: bool
    ) -> bytes | None:
        """None if it left. The base protocol has no handshake, so silence means frames."""
        if said_http and admitted:
            return bytes(await stream.receive_some()) or None
        now, deadline = trio.current_time(), self._probation.deadline
        silence = 0.9 * (deadline - now) if admitted else 1.0
        if self._identities.peer_with_key(self._fingerprint) is not None:
            silence = min(silence, 0.5)  # It may be waiting for us to call first.
        # On a busy node both times could pass in one turn, and close a caller that may stay.
        self._probation.deadline = float("inf") if admitted else deadline
        try:
            with trio.move_on_at(now + silence):
                return bytes(await stream.receive_some()) or None
            return b""
        finally:
            self._probation.deadline = deadline

    async def _serve_frames(
        self, nursery: trio.Nursery, stream: ByteStream, *, pinged: bool
    ) -> None:
        links, fingerprint = self._acceptor.links, self._fingerprint
        self._admit_if_known()
        peer = self._identities.peer_with_key(fingerprint)
        link = Link(stream, self._carrier, self._label, fingerprint, pinged)
        session = Session(
            link, links.endpoint, self._identify, peer.token if peer else None, dialled=False
        )
        self._session = session
        session.end.set_known(self._known)
        await nursery.start(session.run)
        fields = {"from": self._label} if peer is None else {"from": self._label, "peer": peer.name}
        level, who = (logging.DEBUG, "client") if peer is None else (logging.INFO, "peer")
        log.log(level, "%s connected", who, extra={"fields": fields})
        await links.attend(session, lambda: self._identities.peer_with_key(fingerprint))
        if session.end.close_reason not in (CLOSED_HERE, CLOSED_THERE):
            level = logging.INFO
        log.log(
            level,
            "%s disconnected",
            who,
            extra={"fields": {**fields, "cause": session.end.close_reason}},
        )
