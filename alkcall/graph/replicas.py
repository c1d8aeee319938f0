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
from alkcall.dispatch.capacity import Queue, QueueEntry
from alkcall.graph.candidates import Candidate
from alkcall.graph.health import Health, is_failure
from alkcall.log import Log
from alkcall.loops.runtime import sleep_until
from alkcall.loops.scheduler import LightTask, current_scheduler
from alkcall.loops.trio_runtime import TRIO
from alkcall.wire.errors import TIMEOUT, CallError, is_busy, overloaded

log = Log("graph")

_KEYS_REMEMBERED: Final = 10_000
_ASK_INTERVAL: Final = 0.25
_turns = itertools.count(1)


class WaitingCall(Protocol):
    """One call that is looking for a replica."""

    order: int
    pin: str | None
    affinity: str | None
    failed: list[Hashable]
    refused_by: set[str] | None  # Replicas that were busy with other nodes' calls
    # It has been queued before, or is a stream that is resuming, so a full queue does not refuse
    # it.
    admitted: bool

    def candidates(self) -> list[Candidate]: ...

    def hop(self, candidate: Candidate, ticket: str | None) -> Hop: ...

    def ask_for_slot(self, candidate: Candidate, use: Callable[[str], bool]) -> Awaitable[None]: ...


class Replica:
    """What this node knows of one origin of an operation: its load, its health and its tickets."""

    __slots__ = (
        "asking", "calls", "calls_through", "expire", "health", "holding", "last_used", "started",
        "ticket", "ticket_from", "trial",
    )  # fmt: skip

    def __init__(self, after_a_rest: Callable[[], None]) -> None:
        self.expire = after_a_rest
        self.trial: Hop | None = None  # Its one trial call, while it is set aside
        self.calls = self.started = self.last_used = 0
        self.calls_through: Counter[object] = Counter()  # Calls that take a slot, by neighbour
        self.health = Health()
        self.asking: dict[object, LightTask] = {}  # Requests for its next free slot, by neighbour
        # The requests that hold a slot for a call, by ticket
        self.holding: dict[str, LightTask] = {}
        # A ticket that is being given out, and the neighbour through which it came
        self.ticket: str | None = None
        self.ticket_from: object = None


class _ByOrigin(dict[str, Replica]):
    def __init__(self, after_a_rest: Callable[[str], None]) -> None:
        self._after_a_rest = after_a_rest

    def __missing__(self, origin: str) -> Replica:
        return self.setdefault(origin, Replica(partial(self._after_a_rest, origin)))


class _WaitingEntry(QueueEntry):
    def __init__(self, call: WaitingCall, deadline: float) -> None:
        super().__init__(deadline)
        self.call = call


class Replicas:
    """Chooses among the replicas of one operation, and queues calls while all are full.

    No call waits while a replica that it may use is known to have room.
    """

    def __init__(self, name: str, origins: Callable[[], set[str]]) -> None:
        self.name = name
        self.by_origin = _ByOrigin(self._after_a_rest)
        self.queue: Queue[_WaitingEntry] = Queue()
        self._origins = origins
        self._now = current_scheduler().now
        self._affinities: dict[str, str] = {}  # The origin of each affinity key, the oldest first

    def choose(self, call: WaitingCall, candidates: list[Candidate]) -> Hop | None:
        """Send a call to the cheapest of the best candidates. Returns None if they are all full."""
        candidate = candidates[0] if len(candidates) == 1 else self._cheapest(call, candidates)
        origin, limited = candidate.origin, candidate.spec.concurrency is not None
        if limited and not self._has_room(candidate, call):
            return None
        replica = self.by_origin[origin]
        hop = call.hop(candidate, (replica.ticket or "") if limited else None)
        hop.began = now = self._now()
        replica.calls += 1
        replica.started += 1
        replica.last_used = next(_turns)
        if "ticket" in hop.payload:
            replica.calls_through[candidate.neighbour] += 1
            replica.ticket = replica.ticket_from = None
        if replica.health.rests_until is not None:
            replica.trial = hop
            current_scheduler().timers.add(replica, replica.health.tried(now))
        if (key := call.affinity) is not None:
            self._affinities.pop(key, None)
            self._affinities[key] = origin
            if len(self._affinities) > _KEYS_REMEMBERED:
                del self._affinities[next(iter(self._affinities))]
        return hop

    def _cheapest(self, call: WaitingCall, candidates: list[Candidate]) -> Candidate:
        """The cheapest of the best candidates that have room, or a full one if none has."""
        best = self._best(call, candidates)
        free = [candidate for candidate in best if self._has_room(candidate, call)]
        return min(free, key=lambda candidate: self._cost(candidate, call)) if free else best[0]

    def _best(self, call: WaitingCall, candidates: list[Candidate]) -> list[Candidate]:
        """The candidates that have failed this call least, preferring those not resting."""
        now, failures = TRIO.now(), call.failed.count
        replicas = self.by_origin
        ranks = [(failures(c.key), replicas[c.origin].health.is_resting(now)) for c in candidates]
        best = min(ranks)
        return [c for c, rank in zip(candidates, ranks, strict=True) if rank == best]

    def _has_room(self, candidate: Candidate, call: WaitingCall) -> bool:
        if (concurrency := candidate.spec.concurrency) is None:
            return True
        replica = self.by_origin[candidate.origin]
        return replica.ticket is not None or (
            not replica.asking
            and replica.calls < concurrency
            and candidate.origin not in (call.refused_by or ())
        )

    def _cost(self, candidate: Candidate, call: WaitingCall) -> tuple[float, ...]:
        replica, key = self.by_origin[origin := candidate.origin], call.affinity
        failed: Any = call.failed
        return (
            replica.ticket is None,
            replica.ticket_from is not candidate.neighbour,  # That route has just worked.
            sum(key[1] == origin for key in failed) if failed else 0,
            candidate.route.held,
            key is not None and self._affinities.get(key) != origin,
            # Slots are scarcer than hops.
            replica.calls / concurrency if (concurrency := candidate.spec.concurrency) else 0,
            candidate.hops,
            replica.calls,
            # Other hubs give a new key the same replica, if their loads allow.
            replica.last_used if key is None else zlib.crc32(f"{key} {origin}".encode()),
            candidate.neighbour.calls,
            candidate.neighbour.last_used,
        )

    async def wait(
        self,
        call: WaitingCall,
        candidates: list[Candidate],
        deadline: float,
        give_back: Callable[[Hop], object],
    ) -> Hop | None:
        """Queue a call until a replica has room for it.

        Returns None at the deadline, or once the call has no candidate left. Raises `overloaded` if
        the queue is full.
        """
        specs = {candidate.origin: candidate.spec for candidate in candidates}
        size, entries = sum(spec.queue_size for spec in specs.values()), self.queue.places
        is_full = len(entries) >= size and sum(p.call.pin == call.pin for p in entries) >= size
        if is_full and not call.admitted:
            raise overloaded("queue", size)
        call.admitted, entry = True, _WaitingEntry(call, deadline)
        later = itertools.takewhile(lambda p: p.call.order > call.order, reversed(entries))
        for moved in [entry, *reversed(list(later))]:
            entries.pop(moved, None)
            entries[moved] = None
        try:
            if call.refused_by or len(candidates) > len(specs):
                self.serve()
            return await self.queue.wait(entry, give_back) or None
        finally:
            if not entries:
                self.serve()

    def serve(self, *, routes_changed: bool = False) -> None:
        """Send waiting calls to the replicas that have room, and ask the busy ones for tickets."""
        queue, spoken_for = self.queue, set[str]()
        everyone = self._origins() if queue.places else spoken_for
        for entry in list(queue.places):
            if spoken_for >= everyone and not routes_changed:
                break
            call = entry.call
            if not (candidates := call.candidates()):
                queue.settle(entry, False)
                continue
            best = self._best(call, candidates)
            if not any(self._has_room(candidate, call) for candidate in best):
                spoken_for.update(self._ask(candidate, call) for candidate in best)
            elif not queue.turn_away_if_late(entry):
                try:
                    queue.settle(entry, self.choose(call, best))
                except CallError as error:
                    queue.settle(entry, error)
        for replica in () if queue.places else self.by_origin.values():
            while replica.asking:
                replica.asking.popitem()[1].cancel()

    def _after_a_rest(self, origin: str) -> None:
        trial = replica.trial if (replica := self.by_origin.get(origin)) else None
        if trial is not None and trial.has_items():  # A stream with items proves it healthy.
            self._note_health(origin, trial.began, False)
        self.serve()

    def _ask(self, candidate: Candidate, call: WaitingCall) -> str:
        """Ask for a replica's next free slot by this route, unless our calls on it fill every slot.

        Calls that went by another route do not count, as that route may be frozen and the slots
        idle. Returns the replica's origin.
        """
        replica, neighbour = self.by_origin[candidate.origin], candidate.neighbour
        is_full = replica.calls_through[neighbour] >= (candidate.spec.concurrency or 0)
        if not is_full and neighbour not in replica.asking:
            asking = self._request_ticket(candidate, call)
            replica.asking[neighbour] = LightTask(current_scheduler(), asking, Context())
        return candidate.origin

    async def _request_ticket(self, candidate: Candidate, call: WaitingCall) -> None:
        await TRIO.pause()
        replica, neighbour = self.by_origin[origin := candidate.origin], candidate.neighbour
        task, again = replica.asking[neighbour], TRIO.now() + _ASK_INTERVAL

        def use(ticket: str) -> bool:
            del replica.asking[neighbour]
            replica.ticket, replica.ticket_from = ticket, neighbour
            self.serve()
            unused, replica.ticket, replica.ticket_from = replica.ticket, None, None
            if unused is None:
                replica.holding[ticket] = task
            return unused is None

        with suppress(CallError):  # As from a node on the way that knows no tickets
            await call.ask_for_slot(candidate, use)
        if replica.asking.get(neighbour) is task:
            await sleep_until(TRIO, again)
        if replica.asking.get(neighbour) is task:
            del replica.asking[neighbour]
            for entry in self.queue.places:
                (entry.call.refused_by or set()).discard(origin)
            self.serve()

    def release(self, call: WaitingCall, hop: Hop, deadline: float | None) -> None:
        """Account for an attempt that has ended: free its slot, and note the replica's health."""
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
                call.refused_by = {hop.node, *(call.refused_by or ())}
                if first := next(iter(self.queue.places), None):  # So that it asks for a ticket
                    first.call.refused_by = {hop.node, *(first.call.refused_by or ())}
        # The caller's own timer fires first, so an abort near the deadline counts as a timeout. It
        # is a failure only if the call was unusually slow, since the deadline may just be short.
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
        replicas = self.by_origin.items()
        return [origin for origin, replica in replicas if replica.health.rests_until is not None]

    def forget_the_departed(self) -> bool:
        """Drop the idle replicas that no route leads to. Returns True if nothing at all is left."""
        origins = self._origins()
        for origin, replica in list(self.by_origin.items()):
            if origin not in origins and not replica.calls and not replica.asking:
                del self.by_origin[origin]
        return not (origins or self.by_origin or self.queue.places)
