"""The nodes that serve one operation, and this node's queue for them. See `adr/queues.md`."""

from __future__ import annotations

import itertools
import zlib
from collections import Counter
from collections.abc import Awaitable, Callable, Hashable
from contextlib import suppress
from contextvars import Context
from functools import partial
from typing import Any, Final, Protocol

from alkcall.calling.failover import Hop
from alkcall.dispatch.capacity import Place, Queue
from alkcall.graph.candidates import Way
from alkcall.graph.health import Health, is_failure
from alkcall.log import Log
from alkcall.loops.runtime import sleep_until
from alkcall.loops.scheduler import LightTask, current_scheduler
from alkcall.loops.trio_runtime import TRIO
from alkcall.wire.errors import TIMEOUT, CallError, is_busy, overloaded

log = Log("graph")

_KEYS_REMEMBERED: Final = 10_000
_ASK_AGAIN: Final = 0.25
_turns = itertools.count(1)


class Seeker(Protocol):
    """One call that is looking for a replica."""

    order: int
    pin: str | None
    affinity: str | None
    failed: list[Hashable]
    refused_by: set[str] | None  # Replicas that were busy with other nodes' calls
    admitted: bool  # It has had its place, or is a stream that moves.

    def ways(self) -> list[Way]: ...

    def hop(self, way: Way, ticket: str | None) -> Hop: ...

    def ask_for_slot(self, way: Way, use: Callable[[str], bool]) -> Awaitable[None]: ...


class Replica:
    __slots__ = (
        "asking", "calls", "calls_through", "expire", "health", "holding", "last_used", "started",
        "ticket", "ticket_from", "trial",
    )  # fmt: skip

    def __init__(self, after_a_rest: Callable[[], None]) -> None:
        self.expire = after_a_rest
        self.trial: Hop | None = None  # The one call that it has, while it is set aside
        self.calls = self.started = self.last_used = 0
        self.calls_through: Counter[object] = Counter()  # Those that take a slot, by neighbour
        self.health = Health()
        self.asking: dict[object, LightTask] = {}  # For its next free slot, by neighbour
        self.holding: dict[str, LightTask] = {}  # The slot of each ticket that a call has taken
        # A ticket that is being given out, and the neighbour through which it came
        self.ticket: str | None = None
        self.ticket_from: object = None


class _ByOrigin(dict[str, Replica]):
    def __init__(self, after_a_rest: Callable[[str], None]) -> None:
        self._after_a_rest = after_a_rest

    def __missing__(self, origin: str) -> Replica:
        return self.setdefault(origin, Replica(partial(self._after_a_rest, origin)))


class _Waiting(Place):
    def __init__(self, seeker: Seeker, deadline: float) -> None:
        super().__init__(deadline)
        self.seeker = seeker


class Replicas:
    """The invariant: no call waits while a replica that it may take is known to have room."""

    def __init__(self, name: str, origins: Callable[[], set[str]]) -> None:
        self.name = name
        self.by_origin = _ByOrigin(self._after_a_rest)
        self.queue: Queue[_Waiting] = Queue()
        self._origins = origins
        self._now = current_scheduler().now
        self._had: dict[str, str] = {}  # The origin of each affinity key, the oldest first

    def choose(self, seeker: Seeker, ways: list[Way]) -> Hop | None:
        """None if the best of them are full."""
        way = ways[0] if len(ways) == 1 else self._cheapest(seeker, ways)
        origin, limited = way.origin, way.spec.concurrency is not None
        if limited and not self._has_room(way, seeker):
            return None
        replica = self.by_origin[origin]
        hop = seeker.hop(way, (replica.ticket or "") if limited else None)
        hop.began = now = self._now()
        replica.calls += 1
        replica.started += 1
        replica.last_used = next(_turns)
        if "ticket" in hop.payload:
            replica.calls_through[way.neighbour] += 1
            replica.ticket = replica.ticket_from = None
        if replica.health.rests_until is not None:
            replica.trial = hop
            current_scheduler().timers.add(replica, replica.health.tried(now))
        if (key := seeker.affinity) is not None:
            self._had.pop(key, None)
            self._had[key] = origin
            if len(self._had) > _KEYS_REMEMBERED:
                del self._had[next(iter(self._had))]
        return hop

    def _cheapest(self, seeker: Seeker, ways: list[Way]) -> Way:
        """Of the best. It is full only if they all are."""
        best = self._best(seeker, ways)
        free = [way for way in best if self._has_room(way, seeker)]
        return min(free, key=lambda way: self._cost(way, seeker)) if free else best[0]

    def _best(self, seeker: Seeker, ways: list[Way]) -> list[Way]:
        """Those that have failed this call least, and of them the ones that are not set aside."""
        now, failures = TRIO.now(), seeker.failed.count
        ranks = [(failures(w.key), self.by_origin[w.origin].health.is_resting(now)) for w in ways]
        best = min(ranks)
        return [way for way, rank in zip(ways, ranks, strict=True) if rank == best]

    def _has_room(self, way: Way, seeker: Seeker) -> bool:
        if (concurrency := way.spec.concurrency) is None:
            return True
        replica = self.by_origin[way.origin]
        return replica.ticket is not None or (
            not replica.asking
            and replica.calls < concurrency
            and way.origin not in (seeker.refused_by or ())
        )

    def _cost(self, way: Way, seeker: Seeker) -> tuple[float, ...]:
        replica, key = self.by_origin[origin := way.origin], seeker.affinity
        failed: Any = seeker.failed
        return (
            replica.ticket is None,
            replica.ticket_from is not way.neighbour,  # That way has just been seen to work.
            sum(key[1] == origin for key in failed) if failed else 0,
            way.route.held,
            key is not None and self._had.get(key) != origin,
            # Slots are scarcer than hops.
            replica.calls / concurrency if (concurrency := way.spec.concurrency) else 0,
            way.hops,
            replica.calls,
            # Other hubs give a new key the same replica, if their loads allow.
            replica.last_used if key is None else zlib.crc32(f"{key} {origin}".encode()),
            way.neighbour.calls,
            way.neighbour.last_used,
        )

    async def wait(
        self, seeker: Seeker, ways: list[Way], deadline: float, give_back: Callable[[Hop], object]
    ) -> Hop | None:
        """None at the deadline, or once it has no way left. Raises `overloaded`."""
        specs = {way.origin: way.spec for way in ways}
        size, places = sum(spec.queue_size for spec in specs.values()), self.queue.places
        is_full = len(places) >= size and sum(p.seeker.pin == seeker.pin for p in places) >= size
        if not size or (is_full and not seeker.admitted):
            raise overloaded("queue", size)
        seeker.admitted, place = True, _Waiting(seeker, deadline)
        later = itertools.takewhile(lambda p: p.seeker.order > seeker.order, reversed(places))
        for moved in [place, *reversed(list(later))]:
            places.pop(moved, None)
            places[moved] = None
        try:
            if seeker.refused_by or len(ways) > len(specs):
                self.serve()
            return await self.queue.wait(place, give_back) or None
        finally:
            if not places:
                self.serve()

    def serve(self, *, routes_changed: bool = False) -> None:
        """Give each waiting call what there is for it, and ask the busy replicas for more."""
        queue, spoken_for = self.queue, set[str]()
        everyone = self._origins() if queue.places else spoken_for
        for place in list(queue.places):
            if spoken_for >= everyone and not routes_changed:
                break
            seeker = place.seeker
            if not (ways := seeker.ways()):
                queue.settle(place, False)
                continue
            best = self._best(seeker, ways)
            if not any(self._has_room(way, seeker) for way in best):
                spoken_for.update(self._ask(way, seeker) for way in best)
            elif not queue.turn_away_if_late(place):
                try:
                    queue.settle(place, self.choose(seeker, best))
                except CallError as error:
                    queue.settle(place, error)
        for replica in () if queue.places else self.by_origin.values():
            while replica.asking:
                replica.asking.popitem()[1].cancel()

    def _after_a_rest(self, origin: str) -> None:
        trial = replica.trial if (replica := self.by_origin.get(origin)) else None
        if trial is not None and trial.has_items():  # A stream need not end to prove it well.
            self._note_health(origin, trial.began, False)
        self.serve()

    def _ask(self, way: Way, seeker: Seeker) -> str:
        """Ask for the replica's next slot by this way, unless our calls on it fill every slot.

        Calls that went by another way do not count, as that way may be frozen and the slots idle.
        """
        replica, neighbour = self.by_origin[way.origin], way.neighbour
        is_full = replica.calls_through[neighbour] >= (way.spec.concurrency or 0)
        if not is_full and neighbour not in replica.asking:
            asking = self._asking(way, seeker)
            replica.asking[neighbour] = LightTask(current_scheduler(), asking, Context())
        return way.origin

    async def _asking(self, way: Way, seeker: Seeker) -> None:
        await TRIO.pause()
        replica, neighbour = self.by_origin[origin := way.origin], way.neighbour
        task, again = replica.asking[neighbour], TRIO.now() + _ASK_AGAIN

        def use(ticket: str) -> bool:
            del replica.asking[neighbour]
            replica.ticket, replica.ticket_from = ticket, neighbour
            self.serve()
            unused, replica.ticket, replica.ticket_from = replica.ticket, None, None
            if unused is None:
                replica.holding[ticket] = task
            return unused is None

        with suppress(CallError):  # As from a node on the way that knows no tickets
            await seeker.ask_for_slot(way, use)
        if replica.asking.get(neighbour) is task:
            await sleep_until(TRIO, again)
        if replica.asking.get(neighbour) is task:
            del replica.asking[neighbour]
            for place in self.queue.places:
                (place.seeker.refused_by or set()).discard(origin)
            self.serve()

    def release(self, seeker: Seeker, hop: Hop, deadline: float | None) -> None:
        assert hop.node is not None
        replica, outcome, now = self.by_origin[hop.node], hop.outcome, self._now()
        replica.calls -= 1
        if (ticket := hop.payload.get("ticket")) is not None:
            key: Any = hop.key
            replica.calls_through -= Counter([key[0]])
            # If the call was left or refused before it took its slot, that frees the slot.
            if (holder := replica.holding.pop(ticket, None)) is not None:
                holder.cancel()
        if replica.trial is hop:
            replica.trial = None
            if isinstance(outcome, CallError) and is_failure(outcome) is None:
                replica.health.not_tried(now)
        failure = None
        if outcome is True:
            self.queue.note(now - hop.began)
            failure = False
        elif isinstance(outcome, CallError) and outcome.code != TIMEOUT:
            failure = is_failure(outcome)
            if is_busy(outcome):
                seeker.refused_by = {hop.node, *(seeker.refused_by or ())}
                if first := next(iter(self.queue.places), None):  # So that it asks for a ticket
                    first.seeker.refused_by = {hop.node, *(first.seeker.refused_by or ())}
        # A caller's own timer is the first to fire. Not every short deadline is a slow replica.
        elif outcome or (deadline is not None and deadline - now < 0.1 * (now - hop.began)):
            failure = now - hop.began > 2 * self.queue.typical or None
        health = replica.health
        if failure or (failure is not None and health.failures):
            self._note_health(hop.node, hop.began, failure)
        if self.queue.places:
            self.serve()

    def _note_health(self, origin: str, began: float, failure: bool) -> None:
        health, now = self.by_origin[origin].health, TRIO.now()
        was_aside = health.rests_until is not None
        if failure:
            health.failed(began, now, is_last=not self._origins() - {origin, *self.set_aside()})
        else:
            health.succeeded(began, now)
        fields = {"operation": self.name, "node": origin}
        if health.rests_until is not None:
            current_scheduler().timers.add(self.by_origin[origin], health.rests_until)
            if not was_aside:
                log.warning("a replica keeps failing, and is set aside", **fields)
        elif was_aside:
            log.info("a replica that was set aside is back", **fields)

    def set_aside(self) -> list[str]:
        return [
            origin
            for origin, replica in self.by_origin.items()
            if replica.health.rests_until is not None
        ]

    def forget_the_departed(self) -> bool:
        """True if nothing is left to remember."""
        origins = self._origins()
        for origin, replica in list(self.by_origin.items()):
            if origin not in origins and not replica.calls and not replica.asking:
                del self.by_origin[origin]
        return not (origins or self.by_origin or self.queue.places)
