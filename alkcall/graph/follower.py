"""Keeps one neighbour's routes in the graph up to date. All that it reads is untrusted."""

from __future__ import annotations

import os
from collections import Counter
from typing import Annotated, Any, Final

import msgspec
import trio

from alkcall.calling.connection import CallConnection
from alkcall.graph.catalogue import WATCH_FEATURE
from alkcall.graph.forwarding import past_catalogue_limit, read_names, read_specs
from alkcall.graph.graph import Graph, Neighbour
from alkcall.graph.offers import SCHEMA_KEYS, Entry, Offer, Schema, digest_of, parse_text
from alkcall.graph.routes import Route
from alkcall.log import Log
from alkcall.loops.restarts import keep_running
from alkcall.loops.runtime import wait_until
from alkcall.loops.tasks import background
from alkcall.loops.trio_runtime import TRIO
from alkcall.operation.spec import OperationSpec
from alkcall.wire.errors import (
    CONNECTION_CLOSED,
    OVERLOADED,
    SHUTTING_DOWN,
    SLOW_CONSUMER,
    TIMEOUT,
    CallError,
    clip,
)
from alkcall.wire.events import Label

log = Log("graph")

_FIRST_RETRY: Final = 0.2
_LAST_RETRY: Final = 30.0
_LAST_FETCH_RETRY: Final = 2.0
# How long to leave a fetch to the neighbour that began it, who may be slow on purpose.
_SHARED_FETCH_TIME: Final = 2.0
_ROUTES_PER_ORIGIN: Final = 256


class _AdvertisedRoute(msgspec.Struct, frozen=True):
    name: Label
    path: Annotated[tuple[Label, ...], msgspec.Meta(min_length=1, max_length=255)]
    offer: Annotated[str, msgspec.Meta(max_length=64)]
    held: bool = False


class _Update(msgspec.Struct):
    routes: dict[
        Label, Annotated[list[_AdvertisedRoute], msgspec.Meta(max_length=_ROUTES_PER_ORIGIN)]
    ]
    withheld: int = 0


async def follow(graph: Graph, neighbour: Neighbour) -> None:
    """Import a neighbour's routes until its link is ending, and then withdraw them."""
    end = neighbour.session.end

    def withdraw_at_once() -> None:
        """Withdraw the routes as soon as the link is ending, before any caller hears of it."""
        if end.ending:
            graph.forget(neighbour)
        else:
            end.changed[withdraw_at_once] = None

    withdraw_at_once()
    try:
        async with background() as nursery:
            nursery.start_soon(
                keep_running, "peer's catalogue", _follow_with_retries, graph, neighbour
            )
            await neighbour.session.wait_until_ending()
    finally:
        end.changed.pop(withdraw_at_once, None)
        graph.forget(neighbour)


async def _follow_with_retries(graph: Graph, neighbour: Neighbour) -> None:
    session, delay, last_cause = neighbour.session, _FIRST_RETRY, None
    stand_in = f"{neighbour.name[:64]}~{os.urandom(4).hex()}"  # For a peer that has no id
    while True:
        greeting, began = session.end.greeting, trio.current_time()
        try:
            if greeting and greeting.node and WATCH_FEATURE in greeting.features:
                await _Watch(graph, neighbour, greeting.node.id).run()
            else:
                await _poll(graph, neighbour, stand_in)
                continue
        except (CallError, ValueError) as exc:
            reason = exc.reason if isinstance(exc, CallError) else None
            leaving = reason in (CONNECTION_CLOSED, SHUTTING_DOWN)
            if not _is_passing(exc):
                graph.forget(neighbour)
            if not leaving and str(exc) != last_cause:
                last_cause = str(exc)
                log.warning(
                    "cannot read the peer's catalogue", peer=neighbour.name, cause=clip(last_cause)
                )
        if trio.current_time() - began > 2 * delay:
            delay = _FIRST_RETRY
        await trio.sleep(delay)
        delay = min(2 * delay, _LAST_RETRY)


def _is_passing(exc: Exception) -> bool:
    """Whether a failure is temporary, so that the known routes are still the best there are."""
    return isinstance(exc, CallError) and (
        exc.code == TIMEOUT or exc.reason in (OVERLOADED, SLOW_CONSUMER)
    )


async def _poll(graph: Graph, neighbour: Neighbour, stand_in: str) -> None:
    """List a peer's operations at every heartbeat, for a peer that cannot be watched.

    Returns when a new greeting arrives, since the peer may then support watching.
    """
    end = neighbour.session.end
    connection, greeting, known = CallConnection(neighbour.session), end.greeting, None
    origin = greeting.node.id if greeting and greeting.node else stand_in
    while end.greeting is greeting:
        rules = neighbour.rules
        names = await read_names(connection, rules.allows)
        if names != known:
            offer = graph.store.offer(map(graph.store.entry, await read_specs(connection, names)))
            graph.learn(neighbour, origin, [Route((origin,), offer, neighbour.name)])
            known, neighbour.has_catalogue = names, True
        next_time = TRIO.now() + graph.limits.heartbeat
        await wait_until(TRIO, lambda: neighbour.rules != rules, graph.changed, next_time)  # noqa: B023


class _Watch:
    """One subscription to a neighbour's `services/watch`.

    One task reads the routes and another fetches their offers, so that a withdrawal never waits for
    a fetch.
    """

    def __init__(self, graph: Graph, neighbour: Neighbour, peer_id: str) -> None:
        self._graph = graph
        self._neighbour = neighbour
        self._peer_id = peer_id
        self._connection = CallConnection(neighbour.session)
        self._routes: dict[str, list[_AdvertisedRoute]] = {}
        self._path_length = 0  # Of all the routes' paths together
        self._uses: Counter[str] = Counter()  # How many routes use each offer, by its digest
        self._offers: dict[str, Offer] = {}
        self._operations = self._bytes = 0
        self._schema_uses: Counter[Schema] = Counter()
        self._waiting: set[str] = set()  # Origins with an offer that is not here yet
        self._wanted = trio.Event()
        self._failure: Exception | None = None
        self._withheld: int | None = None  # None until the first update

    async def run(self) -> None:
        async with background() as nursery:
            nursery.start_soon(self._fetch_missing, nursery.cancel_scope)
            request = {"node": self._graph.node.id, "brief": True}
            async with self._connection.subscribe("services/watch", request) as updates:
                async for update in updates:
                    self._update(msgspec.convert(update, _Update))
        if self._failure is not None:
            raise self._failure
        self._graph.forget(self._neighbour)

    def _update(self, update: _Update) -> None:
        unused = set()
        for origin, routes in update.routes.items():
            if any(r.path[0] != self._peer_id or r.path[-1] != origin for r in routes):
                raise ValueError("a path does not lead from the peer to its origin")
            for route in self._routes.pop(origin, ()):
                self._uses[route.offer] -= 1
                self._path_length -= len(route.path)
                unused.add(route.offer)
            if routes:
                self._routes[origin] = routes
            for route in routes:
                self._uses[route.offer] += 1
                self._path_length += len(route.path)
        for digest in unused:
            if not self._uses[digest]:
                del self._uses[digest]
                self._count(self._offers.pop(digest, None), -1)
        self._check_limits()
        neighbour = self._neighbour
        earlier = list(neighbour.told) if self._withheld is None else ()  # From an earlier watch
        for origin in dict.fromkeys([*update.routes, *earlier]):
            self._install(origin)
        neighbour.has_catalogue |= not self._waiting
        if update.withheld > (self._withheld or 0):
            log.warning(
                "some operations cannot be forwarded, for want of a scope on the peer",
                peer=neighbour.name,
                count=update.withheld,
            )
        self._withheld = update.withheld

    def _count(self, offer: Offer | None, sign: int) -> None:
        """Add an offer to the totals that the limits apply to. A `sign` of -1 subtracts it."""
        if offer is not None:
            self._operations += sign * len(offer.entries)
            self._bytes += sign * len(offer.text)
            for schema in offer.schemas.values():
                before = self._schema_uses.pop(schema, 0)
                if before + sign:
                    self._schema_uses[schema] = before + sign
                if not before or not before + sign:
                    self._bytes += sign * len(schema.text)

    def _check_limits(self, arriving: int = 0) -> None:
        limits = self._graph.limits
        if max(self._operations, len(self._routes)) > limits.catalogue_operations:
            raise past_catalogue_limit("catalogue_operations", limits)
        if self._bytes + 128 * self._path_length + arriving > limits.catalogue_bytes:
            raise past_catalogue_limit("catalogue_bytes", limits)

    def _keep(self, digest: str, offer: Offer) -> None:
        if digest in self._uses and digest not in self._offers:
            self._offers[digest] = offer
            self._count(offer, 1)
            self._check_limits()

    def _install(self, origin: str) -> None:
        """Give the graph an origin's new routes.

        The old ones stay until all the offers are here.
        """
        advertised = self._routes.get(origin, [])
        for route in advertised:
            if route.offer not in self._offers and (
                known := self._graph.store.offers.get(route.offer)
            ):
                self._keep(route.offer, known)
        if any(route.offer not in self._offers for route in advertised):
            self._waiting.add(origin)
            self._wanted.set()
            return
        self._waiting.discard(origin)
        own_name = self._neighbour.name  # The configured name counts, not the peer's own.
        routes = [
            Route(r.path, self._offers[r.offer], own_name if len(r.path) == 1 else r.name, r.held)
            for r in advertised
        ]
        self._graph.learn(self._neighbour, origin, routes)

    async def _fetch_missing(self, watch: trio.CancelScope) -> None:
        delay = _FIRST_RETRY
        while True:
            await self._wanted.wait()
            self._wanted = trio.Event()
            try:
                await self._fetch_once()
                self._neighbour.has_catalogue |= not self._waiting
                delay = _FIRST_RETRY
            except (CallError, ValueError) as exc:
                if not _is_passing(exc):
                    self._failure = exc
                    return watch.cancel()
                await trio.sleep(delay)
                delay = min(2 * delay, _LAST_FETCH_RETRY)
                self._wanted.set()

    async def _fetch_once(self) -> None:
        fetching = self._graph.fetching
        with trio.move_on_after(_SHARED_FETCH_TIME):
            while others := [fetching[d] for d in sorted(self._missing()) if d in fetching]:
                await others[0].wait()
        missing, done = self._missing(), trio.Event()
        ours = missing - fetching.keys()
        fetching.update(dict.fromkeys(ours, done))
        try:
            await self._fetch_offers(missing)
        finally:
            done.set()
            for digest in ours:
                del fetching[digest]
        if missing & self._missing():
            # The offer was withdrawn as we asked for it, and that update is on its way.
            await trio.sleep(_FIRST_RETRY)

    def _missing(self) -> set[str]:
        for origin in sorted(self._waiting):
            self._install(origin)
        routes = (route for origin in self._waiting for route in self._routes[origin])
        return {route.offer for route in routes} - self._offers.keys()

    async def _fetch_offers(self, digests: set[str]) -> None:
        store, limits = self._graph.store, self._graph.limits
        offers = {
            digest: msgspec.convert(parse_text(text, limits), list[dict[str, Any]])
            for digest, text in (await self._texts(digests)).items()
            if digest not in store.offers
        }
        if sum(map(len, offers.values())) > limits.catalogue_operations:
            raise past_catalogue_limit("catalogue_operations", limits)
        named = {
            str(e.get(key)) for entries in offers.values() for e in entries for key in SCHEMA_KEYS
        }
        schemas: dict[str, Schema | None] = {d: s for d in named if (s := store.schemas.get(d))}
        for digest, text in (await self._texts(named - schemas.keys())).items():
            try:
                schemas[digest] = store.schema(text, parse_text(text, limits))
            except ValueError:
                schemas[digest] = None  # Only the operations that use it are lost.
        for digest, entries in offers.items():
            if digest in store.offers:
                continue  # On a busy node, several neighbours' fetches overlap.
            if all(str(entry.get(key)) in schemas for entry in entries for key in SCHEMA_KEYS):
                usable = filter(None, (self._entry(entry, schemas) for entry in entries))
                self._keep(digest, store.offer(usable))
                await trio.lowlevel.checkpoint()

    async def _texts(self, digests: set[str]) -> dict[str, bytes]:
        texts: dict[str, bytes] = {}
        if digests:
            size, request = 0, {"digests": sorted(digests)}
            async with self._connection.subscribe("services/texts", request) as items:
                async for item in items:
                    text = str(item).encode()
                    size += len(text) + 1
                    self._check_limits(size)
                    if (digest := digest_of(text)) not in digests:
                        raise ValueError("a text does not match its digest")
                    texts[digest] = text
        return texts

    def _entry(self, described: dict[str, Any], known: dict[str, Schema | None]) -> Entry | None:
        schemas = {key: schema for key in SCHEMA_KEYS if (schema := known[str(described.get(key))])}
        try:
            if len(schemas) < len(SCHEMA_KEYS):
                raise ValueError("a schema is not JSON, or is nested too deeply")
            spec = OperationSpec.from_wire(described | {key: s.value for key, s in schemas.items()})
        except ValueError as exc:
            peer, name = self._neighbour.name, clip(str(described.get("name")))
            log.warning("operation not imported", peer=peer, operation=name, cause=clip(str(exc)))
            return None
        return Entry(spec, tuple(schemas.values()))
