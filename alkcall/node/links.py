"""A node's open links, and the dialling of its peers."""

from __future__ import annotations

import logging
from collections.abc import Callable
from functools import partial
from typing import Final

import trio

from alkcall.drivers.dialler import dialled
from alkcall.drivers.session import Endpoint, Session
from alkcall.graph.follower import follow
from alkcall.graph.graph import Graph, Neighbour
from alkcall.log import Log
from alkcall.loops.backoff import Backoff
from alkcall.loops.restarts import keep_running
from alkcall.loops.tasks import background
from alkcall.node.config import Peer
from alkcall.node.identities import Identities
from alkcall.transport.errors import ConnectError
from alkcall.transport.link import Link
from alkcall.transport.options import DialOptions
from alkcall.wire.errors import CONNECTION_CLOSED, FORBIDDEN, JOINED, SHUTTING_DOWN, CallError, clip

log = Log("link")

_FLUSH_TIME: Final = 0.05
_DRAINING: Final = "the peer was already shutting down"
_REFUSED: Final = "the invitation was refused"


class Links:
    """Keeps a node's sessions, imports from those that are peers, and redials its peers."""

    def __init__(self, endpoint: Endpoint, graph: Graph, identities: Identities) -> None:
        self.endpoint = endpoint
        self.identities = identities
        self.sessions: dict[Session, None] = {}
        self._neighbours: dict[Neighbour, str] = {}  # With the name of each one's peer
        self.dialled = 0
        self._graph = graph
        self._options = DialOptions()
        self._diallers: dict[object, trio.Event] = {}  # Set to stop one
        self._reloaded = trio.lowlevel.ParkingLot()

    async def attend(self, session: Session, current_peer: Callable[[], Peer | None]) -> None:
        """Import from a running session as the configuration allows, until it closes.

        `current_peer` is asked again at each reload. If the peer is then gone, so is its link.
        """
        self.sessions[session] = None
        try:
            async with background() as nursery:
                nursery.start_soon(self._import_from, session, current_peer)
                await session.wait_until_closed()
        finally:
            del self.sessions[session]

    async def _import_from(self, session: Session, current_peer: Callable[[], Peer | None]) -> None:
        neighbour = None
        while current_peer() is None:  # A client, unless a reload makes it a peer
            await self._reloaded.park()
        async with background() as nursery:
            while (peer := current_peer()) is not None:
                if neighbour is not None and neighbour.rules != peer.rules:
                    self._graph.change_rules(neighbour, peer.rules)
                elif neighbour is None and peer.rules.patterns:
                    neighbour = Neighbour(session, peer.name, peer.rules)
                    nursery.start_soon(self._follow, neighbour, peer)
                await self._reloaded.park()
        await session.finish(linger=True)

    async def _follow(self, neighbour: Neighbour, peer: Peer) -> None:
        session = neighbour.session
        while not (session.end.heard or session.end.closed):  # It may still be loading.
            await session.settle()
        node = session.end.greeting.node if session.end.greeting else None
        if peer.identity is None and node is not None:
            neighbour.name = node.name
        if peer.invitation is not None:
            neighbour.must_fit = True
            log.info("worker joined", peer=neighbour.name, invitation=peer.invitation)
        self._neighbours[neighbour] = peer.name
        try:
            await follow(self._graph, neighbour)
        finally:
            del self._neighbours[neighbour]

    def peers_with_catalogues(self) -> set[str]:
        return {name for neighbour, name in self._neighbours.items() if neighbour.has_catalogue}

    def configure(
        self, nursery: trio.Nursery, peers: tuple[Peer, ...], options: DialOptions
    ) -> None:
        """Dial these peers from now on. Links that the change does not touch stay as they are."""
        self._options = options
        wanted = {_dialler_key(peer): peer for peer in peers if peer.address is not None}
        for key in [key for key in self._diallers if key not in wanted]:
            self._diallers.pop(key).set()
        for key in [key for key in wanted if key not in self._diallers]:
            self._diallers[key] = stop = trio.Event()
            nursery.start_soon(self._dial_until, stop, wanted[key])
        self.look_again()

    def look_again(self) -> None:
        """Have each link ask again who its peer is."""
        self._reloaded.unpark_all()

    async def _dial_until(self, stop: trio.Event, peer: Peer) -> None:
        async with background() as nursery:
            nursery.start_soon(keep_running, "dialling", self._keep_dialling, nursery, peer)
            await stop.wait()
            await trio.sleep(_FLUSH_TIME)  # For the errors that tell its calls why they ended

    async def _keep_dialling(self, nursery: trio.Nursery, peer: Peer) -> None:
        backoff, last_cause, was_refused = Backoff(), None, False
        while not self.endpoint.gate.draining:
            try:
                session: Session = await nursery.start(self._run_link, peer.name)
            except ConnectError as exc:
                level = logging.DEBUG if str(exc) == last_cause else logging.WARNING
                last_cause = str(exc)
                log.log(level, "peer is not up; still trying", peer=peer.name, cause=last_cause)
            else:
                began, last_cause = trio.current_time(), None
                error = await session.round_trip()
                while not (session.end.heard or session.end.closed):
                    log.info("peer has yet to answer", peer=peer.name)
                    error = await session.round_trip()
                if session.end.greeting and session.end.greeting.node == self.endpoint.node:
                    session.end.close("it is this node")
                    return log.error("refused to dial this node itself", peer=peer.name)
                if _was_draining(session, error):
                    session.end.close(_DRAINING)
                elif peer.is_joined and _is_refusal(error):
                    session.end.close(_REFUSED)
                    if not was_refused:
                        cause = clip(error.message) if error else ""
                        log.error("cannot join the hub; still trying", peer=peer.name, cause=cause)
                else:
                    _report_link(peer.name, error)
                was_refused = _is_refusal(error)
                await session.wait_until_ending()
                backoff.note_uptime(trio.current_time() - began)
            await trio.sleep(backoff.next_delay())

    async def _run_link(self, name: str, task_status: trio.TaskStatus[Session]) -> None:
        """Dial a peer and serve its link. An unexpected failure ends this link alone."""
        started = False

        def report(session: Session) -> None:
            nonlocal started
            started = True
            task_status.started(session)

        try:
            await self._dial_and_attend(name, report)
        except ConnectError:
            raise
        except Exception as exc:
            log.exception("link failed", peer=name)
            if not started:
                raise ConnectError(type(exc).__name__) from None

    async def _dial_and_attend(self, name: str, started: Callable[[Session], None]) -> None:
        """Open one link to a peer, and attend to it until it closes.

        A draining peer's link stays open beside the next one, for the calls that are still on it.
        """
        identities = self.identities
        peer = identities.peer_named(name)
        if peer is None or peer.address is None:
            raise ConnectError("it is no longer configured")
        pinned = peer.address.pins

        def current_peer() -> Peer | None:
            now = identities.peer_named(name)
            pins = now.address.pins if now and now.address else ()
            # A link stays while the key that it proved is listed, whatever else is.
            return now if pins == pinned or session.link.fingerprint in pins else None

        def start(link: Link) -> Session:
            identify = partial(identities.of_dialled, name)
            return Session(link, self.endpoint, identify, peer.token, dialled=True)

        limits = self.endpoint.gate.limits
        async with dialled(peer.address, self._options, limits, peer.token, start) as session:
            started(session)
            self.dialled += 1
            try:
                await self.attend(session, current_peer)
            finally:
                self.dialled -= 1
            reason = session.end.close_reason
            level = logging.DEBUG if reason in (_REFUSED, _DRAINING) else logging.INFO
            log.log(level, "peer disconnected", peer=name, cause=reason)


def _was_draining(session: Session, error: CallError | None) -> bool:
    """Whether the peer was already shutting down when this link opened.

    A hub refuses a joined worker's first request whether or not it drains. So the other sign is
    that it has announced its closing on a link that carries no call.
    """
    end = session.end
    if error is not None and error.reason == SHUTTING_DOWN:
        return True
    carries_calls = len(end.served.open) > len(end.served.exempt)  # Beside the graph's own
    return end.ending and not (end.closed or carries_calls)


def _is_refusal(error: CallError | None) -> bool:
    return error is not None and error.code == FORBIDDEN and error.details != JOINED


def _report_link(name: str, error: CallError | None) -> None:
    """Log how a new link began. A refused one stays open, since the peer may still call over it."""
    if error is not None and _is_refusal(error):
        log.warning("peer refuses this node", peer=name, cause=clip(error.message))
    elif error is None or error.reason != CONNECTION_CLOSED:
        log.info("peer connected", peer=name)


def _dialler_key(peer: Peer) -> object:
    """What identifies a peer's dialler. It has no pins, so that rotating a key keeps the link."""
    return peer.name, str(peer.address), peer.token
