"""Accepting connections, and telling frames, HTTP and WebSocket apart on one port."""

from __future__ import annotations

import contextlib
import errno
import logging
import socket
from contextvars import copy_context
from functools import lru_cache, partial
from typing import TYPE_CHECKING, Final

import trio

from alkcall.drivers.session import Session
from alkcall.gateway.requests import token_in
from alkcall.http.messages import HttpPeer
from alkcall.http.server import HttpServer
from alkcall.http.upgrade import Upgrade
from alkcall.log import Log
from alkcall.loops.children import lightly, on_trio
from alkcall.loops.poller import Watch
from alkcall.loops.runtime import sleep_until
from alkcall.loops.scheduler import LightScope, LightTask, current_scheduler
from alkcall.loops.tasks import background
from alkcall.loops.trio_runtime import TRIO
from alkcall.node.config import Peer
from alkcall.node.identities import Invited
from alkcall.node.links import Links
from alkcall.node.refusal import refuse
from alkcall.node.starting import AcceptedConnection, accept
from alkcall.operation.access import Identity
from alkcall.transport.address import Address
from alkcall.transport.link import STREAM_ERRORS, ByteStream, Link, Rewound
from alkcall.transport.sockets import Socket
from alkcall.transport.tls import TlsStream
from alkcall.transport.tls_engine import ALPN_FRAMES
from alkcall.transport.tuning import OPTIONS_ARE_INHERITED, prepare
from alkcall.wire.end import CLOSED_HERE, CLOSED_THERE
from alkcall.wire.errors import CallError, overloaded
from alkcall.wire.framing import starts_a_frame

if TYPE_CHECKING:
    from alkcall.transport.tls_server import TlsServer

log = Log("link")

_OUT_OF_RESOURCES: Final = (errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.ENOBUFS)
_MOST_REFUSALS: Final = 256
_TLS_HANDSHAKE_BYTE: Final = 0x16
_TOO_LATE: Final = "no handshake, key or token in time (the limit handshake_time)"


class Acceptor:
    """Accepts the connections on a node's listeners, up to its limit, and serves each one."""

    def __init__(self, links: Links, http: HttpServer) -> None:
        self.links = links
        self.http = http
        self.limits = links.endpoint.gate.limits
        self.tls: TlsServer | None = None
        self.connections = 0
        self._refusing = 0
        self._ended = False
        self._tasks: dict[Socket, LightTask] = {}
        self._context = copy_context()

    async def run(self, task_status: trio.TaskStatus[None]) -> None:
        """Own every connection until cancelled.

        Each has a light task, and gets a trio task only when it needs one.
        """
        self.scheduler = current_scheduler()
        async with background() as self.nursery:
            task_status.started()
            try:
                await trio.sleep_forever()
            finally:
                self.scheduler.batch(self._end_all)
                self.scheduler.run_until(lambda: not (self._tasks or self.http.requests))

    def _end_all(self) -> None:
        self._ended = True
        for carrier, task in self._tasks.items():
            task.cancel()
            carrier.close()

    async def accept_from(self, listener: socket.socket, address: Address) -> None:
        with contextlib.closing(self.scheduler.poller.watch(listener)) as watch:
            await lightly(partial(self._accept, listener, watch, address))

    async def _accept(self, listener: socket.socket, watch: Watch, address: Address) -> None:
        prepare(listener, self.limits)
        tuned = False
        while not TRIO.is_cancelled():
            await TRIO.wait(watch.readable())
            try:
                for _ in range(64):
                    self.admit(accept(listener, address, self.limits, tuned=tuned))
            except BlockingIOError:  # So none is left that came before the options were set.
                tuned = OPTIONS_ARE_INHERITED
            except OSError as exc:  # Most often a client that has left already
                if exc.errno in _OUT_OF_RESOURCES:
                    log.error("cannot accept a connection", cause=exc.strerror)
                    await sleep_until(TRIO, TRIO.now() + 0.1)

    def admit(self, arrival: AcceptedConnection) -> None:
        if self._ended:
            return arrival.carrier.close()
        serving = self._serve_connection(_IncomingConnection(self, arrival))
        self._tasks[arrival.carrier] = LightTask(self.scheduler, serving, self._context.copy())

    async def _serve_connection(self, incoming: _IncomingConnection) -> None:
        """Serve or refuse one connection. An unexpected failure ends this connection alone."""
        admitted = self.connections < self.limits.connections
        self.connections += admitted
        self._refusing += not admitted
        self.scheduler.timers.add(incoming, TRIO.now() + self.limits.handshake_time)
        try:
            if admitted or self._refusing <= _MOST_REFUSALS:
                with incoming.probation:
                    await incoming.serve(admitted)
                if incoming.probation.cancel_called:
                    raise trio.BrokenResourceError(_TOO_LATE)
        except STREAM_ERRORS as exc:
            log.info("connection failed", from_=incoming.label, cause=str(exc))
        except CallError:
            pass  # The node has cancelled its trio task.
        except Exception:
            log.exception("connection failed", from_=incoming.label)
        finally:
            incoming.carrier.close()
            del self._tasks[incoming.carrier]
            self.scheduler.timers.discard(incoming)
            self.connections -= admitted
            self._refusing -= not admitted


@lru_cache(64)
def _is_local(address: Address) -> bool:
    return address.local


class _IncomingConnection:
    """One accepted connection. It is closed unless its caller is known within `handshake_time`."""

    def __init__(self, acceptor: Acceptor, arrival: AcceptedConnection) -> None:
        self.carrier = arrival.carrier
        self.label = arrival.label
        self.probation = LightScope()
        self._acceptor = acceptor
        self._arrival = arrival
        self._timers = acceptor.scheduler.timers
        self._identities = acceptor.links.identities
        self._address = arrival.address
        self._local = _is_local(arrival.address)
        self._fingerprint = arrival.fingerprint
        self._link_token: str | None = None
        self._invitation: str | None = None
        self._known = False
        self._session: Session | None = None

    def _identify(self, token: str | None) -> Identity | None:
        token = self._link_token if token is None else token
        try:
            identity = self._identities.of_caller(self._fingerprint, self._local, token)
        except Invited:
            if self._session is not None and self._invitation is None:
                self._invitation = token
                self._become_known()
                self._acceptor.links.look_again()
            raise
        if not self._known:
            self._become_known()
        return identity

    def _become_known(self) -> None:
        self._known = True
        self._timers.discard(self)
        if self._session is not None:
            self._session.end.set_known(True)

    def _current_peer(self) -> Peer | None:
        if self._invitation is not None:
            return self._identities.invited_by(self._invitation)
        return self._identities.peer_with_key(self._fingerprint)

    def _admit_if_known(self) -> None:
        try:
            if not self._known:
                self._identify(None)
        except CallError:
            pass  # A request may still bring a token.

    def expire(self) -> None:
        self.probation.cancel()

    async def serve(self, admitted: bool) -> None:
        acceptor = self._acceptor
        stream = self._arrival.stream or self.carrier
        if self._address.encrypted and acceptor.tls is not None and stream is self.carrier:
            stream, self._fingerprint = await acceptor.tls.accept(stream)
        protocol = stream.engine.protocol() if isinstance(stream, TlsStream) else None
        said_http = protocol not in (None, ALPN_FRAMES)
        head = self._arrival.head or await self._first_bytes(stream, admitted, said_http)
        if head is None:
            return
        if head[:1] == bytes([_TLS_HANDSHAKE_BYTE]):
            raise trio.BrokenResourceError(f"it speaks TLS, and {self._address} does not")
        framed = not head or starts_a_frame(head[0])
        if not admitted:
            error = overloaded("connections", acceptor.limits.connections)
            log.warning("connection refused", from_=self.label, cause=error.message)
            return await refuse(Rewound(stream, head), error, framed=framed)
        self._admit_if_known()
        if framed:
            return await on_trio(acceptor.nursery, partial(self._serve_link, Rewound(stream, head)))
        on_loopback = self._local and self._address.scheme != "unix"
        client = HttpPeer(self._identify, self._local, on_loopback, self._address.encrypted)
        if upgrade := await acceptor.http.serve(stream, self.carrier, client, head):
            # A proxy's connection may have been known by another user's token. This link is not.
            self._link_token, self._known = token_in(upgrade.request.headers), False
            self._timers.add(self, TRIO.now() + acceptor.limits.handshake_time)
            await on_trio(acceptor.nursery, partial(self._serve_link, upgrade))

    async def _first_bytes(
        self, stream: trio.abc.ReceiveStream, admitted: bool, said_http: bool
    ) -> bytes | None:
        """Read the bytes that show which protocol the client speaks, or None if it has left.

        The base protocol has no handshake, so silence may mean frames. The result is then empty.
        """
        if admitted:
            self._admit_if_known()
            if said_http or self._identities.peer_with_key(self._fingerprint) is None:
                return bytes(await stream.receive_some()) or None
        # A peer may be waiting for us to call first.
        with LightScope(TRIO.now() + (0.5 if admitted else 1.0)):
            return bytes(await stream.receive_some()) or None
        return b""

    async def _serve_link(self, stream: ByteStream | Upgrade) -> None:
        async with background() as nursery:
            if pinged := isinstance(stream, Upgrade):
                stream = await stream.accept_frames(nursery, self._acceptor.limits)
            await self._serve_frames(nursery, stream, pinged=pinged)

    async def _serve_frames(
        self, nursery: trio.Nursery, stream: ByteStream, *, pinged: bool
    ) -> None:
        links, fingerprint = self._acceptor.links, self._fingerprint
        self._admit_if_known()
        peer = self._identities.peer_with_key(fingerprint)
        link = Link(stream, self.carrier, self.label, fingerprint, pinged)
        session = Session(
            link, links.endpoint, self._identify, peer.token if peer else None, dialled=False
        )
        self._session = session
        session.end.set_known(self._known)
        await nursery.start(session.run)
        fields = {"from": self.label} if peer is None else {"from": self.label, "peer": peer.name}
        level, who = (logging.DEBUG, "client") if peer is None else (logging.INFO, "peer")
        log.log(level, "%s connected", who, **fields)
        await links.attend(session, self._current_peer)
        if session.end.close_reason not in (CLOSED_HERE, CLOSED_THERE) or self._invitation:
            level = logging.INFO
        log.log(level, "%s disconnected", who, **fields, cause=session.end.close_reason)
