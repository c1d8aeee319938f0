"""A running node: how its parts are joined, how it reloads, and how it drains."""

from __future__ import annotations

import os
import socket
import time
from collections.abc import AsyncIterator, Callable
from contextlib import ExitStack, asynccontextmanager, nullcontext
from functools import partial
from typing import TYPE_CHECKING, Final

import attrs
import trio

from alkcall.bridges.mailbox import current_mailbox
from alkcall.dispatch.meter import Meter
from alkcall.gateway.admin import Admin, Load
from alkcall.gateway.app import App, Route
from alkcall.gateway.dispatch import GatewayDispatch
from alkcall.gateway.job_routes import JobRoutes
from alkcall.gateway.mcp_route import McpRoute
from alkcall.gateway.routes import Gateway
from alkcall.http.server import HttpServer
from alkcall.log import Log
from alkcall.loops.restarts import keep_running
from alkcall.loops.tasks import background
from alkcall.node.config import Config, ConfigError
from alkcall.node.identities import Identities
from alkcall.node.job_store import knows_owner
from alkcall.node.links import Links
from alkcall.node.listeners import Acceptor
from alkcall.node.member import GraphMember
from alkcall.node.stalls import watching_for_stalls
from alkcall.node.starting import StartupServer
from alkcall.operation.access import Identity, allowed_everything
from alkcall.registry.registry import OperationRegistry
from alkcall.transport.address import Address
from alkcall.transport.errors import describe
from alkcall.transport.keys import Key
from alkcall.transport.options import DialOptions
from alkcall.transport.sockets import Listener, listening
from alkcall.wire.errors import SHUTTING_DOWN, internal

if TYPE_CHECKING:
    from alkcall.adapters.models.pool import ModelPool
    from alkcall.graph.graph import Graph
    from alkcall.jobs.manager import Jobs
    from alkcall.node.issuers import Verifier
    from alkcall.node.processes.supervisor import Supervisor
    from alkcall.transport.tls_server import TlsServer

log = Log("node")

_FLUSH_TIME: Final = 0.3
_CLOCK_CHECK_TIME: Final = 1.0
# The settings that a reload applies. Any other needs a restart.
_CALLER_SETTINGS: Final = ("peers", "tokens", "invitations", "issuers", "allow_anonymous")
_RELOADED_SETTINGS: Final = (*_CALLER_SETTINGS, "key", "certificate", "ca")


@attrs.frozen
class NodeStatistics:
    """What a node has in progress.

    The `services/watch` streams between nodes count as calls, for as long as their links last.
    """

    connections: int
    served_calls: int
    pending_calls: int
    tasks: int
    buffered_bytes: int


class Node:
    """A running node, as `open_node` gives it."""

    def __init__(
        self,
        load: Callable[[], Config],
        config: Config,
        registry: OperationRegistry,
        listeners: list[Listener],
        make_jobs: Callable[[Graph], Jobs] | None = None,
    ) -> None:
        self.registry = registry
        self.addresses = [str(listener.address) for listener in listeners]
        self.name = config.name or _default_name(listeners)
        self.workers: Supervisor | None = None
        self._load = load
        self._config = config
        self._listeners = listeners
        core = GraphMember(registry, self.name, config.limits)
        self._gate, self._graph = core.gate, core.graph
        self._holder = core.holder
        self._jobs = jobs = None if make_jobs is None else make_jobs(core.graph)
        self._identities = Identities(config)
        self._identities.hub = self._identity_of_a_hub
        if jobs is not None:
            from alkcall.jobs.operations import JobOperations

            self._identities.of_read_token = jobs.read_tokens.identify
            for registration in JobOperations(jobs).registrations():
                registry.table.add(registration)
        self._bound = set(config.addresses)
        self._added_listeners = ExitStack()  # For the listeners that a reload has added
        self._fetchers: dict[object, trio.CancelScope] = {}
        self._hub_rights: tuple[int, Identity] | None = None
        self._was_ready = False
        self._links = Links(core.endpoint, core.graph, self._identities)
        self._models: ModelPool | None = None
        dispatch = GatewayDispatch(registry, self._gate, for_json=True)
        knows_tokens = self._identities.knows_tokens
        gateway = Gateway(dispatch, self._gate, self.is_ready, knows_tokens)
        self._mcp = McpRoute(gateway)
        # Configured paths first, so that a route which a later release adds takes none of them.
        routes = [route for dialect in config.dialects for route in dialect.routes(gateway)]
        routes += [
            *gateway.routes(),
            *JobRoutes(gateway).routes(),
            Route("/mcp", self._mcp, ("POST", "DELETE")),
        ]
        registry.spine.meter = meter = Meter(self.name)
        routes += Admin(
            self._gate,
            meter,
            self._gauges,
            self._loads,
            knows_tokens,
            jobs.figures if jobs else None,
        ).routes()
        self._app = App(routes, config.origin_rules, config.http_prefix)
        self._http = HttpServer(self._app, config.limits)
        self._acceptor = Acceptor(self._links, self._http)

    def _identity_of_a_hub(self, name: str) -> Identity:
        """Return the identity of a hub that this node has joined, which may call everything.

        The hub checks its own callers against each operation's rules.
        """
        if self._hub_rights is None or self._hub_rights[0] != self._graph.local_version:
            rules = (spec.access_control for spec in self.registry.specs())
            scopes = (scope for server in self._config.models for scope in server.scopes)
            self._hub_rights = self._graph.local_version, allowed_everything("hub", rules, scopes)
        return self._hub_rights[1]

    def statistics(self) -> NodeStatistics:
        each = [session.statistics() for session in self._links.sessions]
        http_tasks = self._http.requests + self._http.websockets
        return NodeStatistics(
            connections=self._acceptor.connections + self._links.dialled,
            served_calls=len(self._gate),
            pending_calls=sum(s.pending_calls + s.pending_subscriptions for s in each),
            tasks=sum(s.tasks for s in each) + http_tasks + self.registry.spine.detached.count,
            buffered_bytes=sum(s.buffered_bytes for s in each),
        )

    def _gauges(self) -> dict[str, int]:
        return attrs.asdict(self.statistics()) | {"origins": len(list(self._graph.table.origins()))}

    def _loads(self) -> dict[str, Load]:
        graph, table = self._graph, self.registry.table
        loads = {
            name: Load(slots.concurrency, slots.in_use, slots.queued, 0)
            for name, slots in table.slots.items()
            if table.local[name].spec.concurrency
        }
        for name in graph.names():
            replicas, slots = graph.replicas.get(name), graph.slots(name)
            if name in table.local and not table.local[name].is_replica:
                continue
            if replicas is not None:
                others = (r for origin, r in replicas.by_origin.items() if origin != graph.node.id)
                own = table.slots[name].in_use if name in table.slots else 0
                running = own + sum(replica.calls for replica in others)
                queued, set_aside = len(replicas.queue.places), len(replicas.set_aside())
                loads[name] = Load(slots, running, queued, set_aside)
            elif slots and name not in loads:
                loads[name] = Load(slots, 0, 0, 0)
        return loads

    def is_ready(self) -> bool:
        """Whether the node can serve, and has the routes that it expects.

        It waits `route_wait` for a peer that stays away, and longer if it would otherwise have
        nothing to serve.
        """
        if not self._was_ready:
            self._graph.refresh_local()
            expected = {peer.name for peer in self._config.peers if peer.rules.patterns}
            has_all = expected <= self._links.peers_with_catalogues()
            has_all &= all(
                self._models and self._models.models_of(id(s)) for s in self._config.models
            )
            has_some = bool(self._graph.local.entries or self._graph.names())
            has_waited = trio.current_time() >= self._graph.any_name_expected_until
            if self._config.invitations:  # Nobody knows how many will join, and they need it ready.
                has_all &= has_waited or bool(self._graph.names())
            has_keys = all(verifier.has_keys for verifier in self._identities.verifiers)
            self._was_ready = has_keys and (has_all or (has_waited and has_some))
        has_workers = self.workers is None or self.workers.is_serving()
        return self._was_ready and has_workers and not self._gate.draining

    def reload(self) -> None:
        """Read the configuration again, and apply its peers, tokens, keys and certificates.

        Callers that it no longer admits lose their running calls. If it raises `ConfigError`,
        nothing has changed.
        """
        if self._gate.draining:
            return
        new = self._load()
        changes = {key: getattr(new, key) for key in _RELOADED_SETTINGS}
        self._apply(attrs.evolve(self._config, **changes))
        log.info("configuration reloaded", peers=len(new.peers), tokens=len(new.tokens))
        keys = attrs.fields_dict(Config)
        waiting = [key for key in keys if getattr(new, key) != getattr(self._config, key)]
        if waiting:
            log.warning("some changes need a restart", keys=",".join(waiting))

    def _apply(self, config: Config) -> None:
        key, tls = key_and_tls(config)
        for invitation in config.invitations:
            if invitation.listen in config.addresses and invitation.listen not in self._bound:
                self._listen_too(invitation.listen)
        self._acceptor.tls = tls or self._acceptor.tls
        if key is not None and key.path.stat().st_mode & 0o077:
            log.warning("others can read the key; chmod 600 it", key=key.path)
        self._config = config
        self._identities.update(config)
        self._follow_issuers()
        self._gate.revalidate()
        if self._jobs is not None:
            self._jobs.check_owners(partial(knows_owner, config))
        self._graph.tell_everything()
        options = DialOptions(key, config.ca, config.allow_plaintext)
        self._links.configure(self._nursery, config.peers, options)

    def _listen_too(self, address: Address) -> None:
        try:
            listener = self._added_listeners.enter_context(listening(address))
        except OSError as exc:
            raise ConfigError(f"cannot listen on {address}: {describe(exc)}") from None
        self._bound.add(address)
        self._listeners.append(listener)
        self.addresses.append(str(listener.address))
        self._accept_from(listener)

    def _accept_from(self, listener: Listener) -> None:
        for sock in listener.sockets:
            self._accepting.start_soon(self._acceptor.accept_from, sock, listener.address)
        log.info("listening on %s", listener.address, node=self.name)

    def _follow_issuers(self) -> None:
        async def fetch(verifier: Verifier, scope: trio.CancelScope) -> None:
            with scope:
                await keep_running("issuer's keys", verifier.keep_fetching, self._gate.revalidate)

        verifiers = self._identities.verifiers
        self._app.has_issuers = bool(verifiers)
        for gone in [verifier for verifier in self._fetchers if verifier not in verifiers]:
            self._fetchers.pop(gone).cancel()
        for verifier in verifiers:
            if verifier not in self._fetchers:
                self._fetchers[verifier] = scope = trio.CancelScope()
                self._nursery.start_soon(fetch, verifier, scope)

    @asynccontextmanager
    async def serving(self, startup: StartupServer) -> AsyncIterator[None]:
        async with background() as nursery:
            await nursery.start(self._acceptor.run)
            await nursery.start(self._accept)
            self._start(nursery)
            async with self._jobs.running() if self._jobs else nullcontext():
                post = current_mailbox().post
                startup.stop(lambda arrival: post(partial(self._acceptor.admit, arrival)))
                with watching_for_stalls(self.registry.spine):
                    yield
                    await self._drain()

    def _start(self, nursery: trio.Nursery) -> None:
        self._nursery, config = nursery, self._config
        self._apply(config)
        if config.models:
            from alkcall.adapters.models import following, pool

            self._models = models = pool.ModelPool(self.registry.table)
            for server in config.models:
                nursery.start_soon(
                    keep_running, "list of models", following.follow_server, server, models
                )
        imports = any(peer.rules.patterns for peer in config.peers)
        if config.models or config.invitations or imports:
            self._graph.any_name_expected_until = trio.current_time() + config.limits.route_wait
        self._http.start(nursery)
        nursery.start_soon(self._graph.run)
        nursery.start_soon(keep_running, "/mcp", self._mcp.run)
        nursery.start_soon(keep_running, "token expiry", self._end_calls_of_expired_tokens)
        for listener in self._listeners:
            self._accept_from(listener)

    async def _accept(self, task_status: trio.TaskStatus[None]) -> None:
        with self._added_listeners:
            async with trio.open_nursery() as self._accepting:
                task_status.started()
                await trio.sleep_forever()
        for listener in self._listeners:
            for sock in listener.sockets:
                sock.close()

    async def _end_calls_of_expired_tokens(self) -> None:
        """End calls as their tokens expire. It polls the wall clock, since that clock may jump."""
        while True:
            checked = time.time()
            await trio.sleep(_CLOCK_CHECK_TIME)
            if self._identities.next_expiry(checked - _CLOCK_CHECK_TIME) <= time.time():
                self._gate.revalidate()
                self._links.look_again()
            if self._identities.verifiers:
                self._gate.end_expired(time.time())

    async def _drain(self) -> None:
        gate = self._gate
        gate.draining = True
        self._graph.close()
        self._http.drain()
        if self._jobs is not None:
            self._jobs.drain()
        for listener in self._listeners:
            listener.withdraw()
        with trio.move_on_after(gate.limits.grace):
            async with trio.open_nursery() as nursery:
                for session in self._links.sessions:
                    nursery.start_soon(session.announce_closing)
                await gate.wait_until_drained()
                if self._jobs is not None:
                    await self._jobs.wait_until_drained()
                await self.registry.spine.detached.wait_until_idle()
                await self._http.wait_until_idle(websockets=False)
                for session in list(self._links.sessions):
                    await session.flush()
                nursery.cancel_scope.deadline = trio.current_time() + gate.limits.heartbeat / 10
        self._accepting.cancel_scope.cancel()
        stopping = internal(SHUTTING_DOWN, "the node is shutting down")
        if self._holder.held:  # Their hubs hear that they have ended, and need not wait to be sure.
            self._holder.end_all(stopping)
            with trio.move_on_after(_FLUSH_TIME):
                await gate.wait_until_drained()
        gate.end_all(stopping)
        with trio.move_on_after(_FLUSH_TIME):
            await self._http.wait_until_idle(websockets=True)
        async with trio.open_nursery() as nursery:
            for session in self._links.sessions:
                nursery.start_soon(partial(session.finish, linger=True))
            with trio.move_on_after(_FLUSH_TIME):
                await self._http.close()


def key_and_tls(config: Config, *, http2: bool = True) -> tuple[Key | None, TlsServer | None]:
    try:
        key = None if config.key is None else Key(config.key)
        if not any(address.encrypted for address in config.addresses):
            return key, None
        from alkcall.transport.tls_server import TlsServer

        knows_keys = any(peer.fingerprints and not peer.is_joined for peer in config.peers)
        return key, TlsServer(key, config.certificate, knows_keys=knows_keys, http2=http2)
    except (OSError, ValueError) as exc:
        raise ConfigError(str(exc)) from None


def _default_name(listeners: list[Listener]) -> str:
    host = socket.gethostname().partition(".")[0][:50].replace("~", "-") or "node"
    port = next((listener.address.port for listener in listeners if listener.address.port), None)
    return f"{host}-{port or os.getpid()}"
