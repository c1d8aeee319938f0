"""An operation's slots, and the queue in which calls wait: for a slot here, or for a replica."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from typing import Any, Final, Generic, TypeVar

from alkcall.loops.runtime import wait_until
from alkcall.loops.trio_runtime import TRIO
from alkcall.wire.errors import OVERLOADED, CallError, copy_of, overloaded, timed_out, turned_away
from alkcall.wire.waiters import Waiters

_MARGIN: Final = 1.25
_WEIGHT: Final = 0.2  # The weight of the latest call in the moving average of call times
_TICKET_TIME: Final = 5.0


class QueueEntry:
    """One call in a queue."""

    def __init__(self, deadline: float | None) -> None:
        self.deadline = math.inf if deadline is None else deadline
        self.outcome: Any = None  # What it was waiting for, or a `CallError`
        self.waiters = Waiters()


P = TypeVar("P", bound=QueueEntry)


class Queue(Generic[P]):
    """A queue of calls, served in their order of arrival.

    There is one exception. In a long queue every call would start just before its deadline, and
    none would finish. So a call with less time left than a call typically takes is refused, if
    another in the queue has enough.
    """

    def __init__(self) -> None:
        self.places: dict[P, None] = {}  # The waiting entries, in order
        self.typical = 0.0

    def note(self, took: float) -> None:
        """Add a call's duration to the moving average, `typical`."""
        self.typical += (took - self.typical) * (_WEIGHT if self.typical else 1)

    def turn_away_if_late(self, entry: P) -> bool:
        enough = TRIO.now() + _MARGIN * self.typical
        if entry.deadline >= enough or all(other.deadline < enough for other in self.places):
            return False
        message = "overloaded: the queue left too little of the call's deadline"
        self.settle(entry, turned_away(OVERLOADED, message, limit="queue"))
        return True

    def settle(self, entry: P, outcome: object) -> None:
        del self.places[entry]
        entry.outcome = outcome
        entry.waiters.wake()

    async def wait(self, entry: P, give_back: Callable[[Any], object]) -> Any:
        """Wait until an entry that is already in `places` is settled, and return its outcome.

        Returns None at the entry's deadline, and raises an outcome that is an error. If the call is
        cancelled or late, whatever it was granted goes to `give_back`, so it never starts.
        """
        try:
            await wait_until(TRIO, lambda: entry not in self.places, entry.waiters, entry.deadline)
            if TRIO.is_cancelled():
                await TRIO.pause()
            if TRIO.now() >= entry.deadline:
                return None
            outcome, entry.outcome = entry.outcome, None
        finally:
            self.places.pop(entry, None)
            if entry.outcome and not isinstance(entry.outcome, CallError):
                give_back(entry.outcome)
        if isinstance(outcome, CallError):
            raise copy_of(outcome)
        return outcome


class Slots:
    """Limits how many calls of one operation run at once, and queues the rest.

    While any call waits, every slot is in use or held for a ticket.
    """

    def __init__(self) -> None:
        self.concurrency = self.queue_size = self.in_use = 0
        self.queue: Queue[QueueEntry] = Queue()
        self._hubs_waiting: set[QueueEntry] = set()
        self._tickets: dict[str, Waiters] = {}

    def resize(self, concurrency: int, queue_size: int) -> None:
        self.concurrency, self.queue_size = concurrency, queue_size
        self.serve()

    @property
    def queued(self) -> int:
        return max(0, len(self.queue.places) - len(self._hubs_waiting))

    def take(self, ticket: str | None, *, always_queues: bool = False) -> bool:
        """Take a slot, or return False if the call must `wait` for one.

        Raises `overloaded` if the queue is full. A call with a ticket, even an empty one, is queued
        by its hub, so it is refused and never waits here.
        """
        if ticket and (claimed := self._tickets.pop(ticket, None)) is not None:
            claimed.wake()
        elif self.in_use < self.concurrency:
            self.in_use += 1
        elif ticket is not None:
            raise overloaded("concurrency", self.concurrency)
        elif self.queued >= self.queue_size and not always_queues:
            raise overloaded("queue", self.queue_size)
        else:
            return False
        return True

    async def wait(self, deadline: float | None) -> None:
        self.queue.places[entry := QueueEntry(deadline)] = None
        if not await self.queue.wait(entry, lambda _: self.give_back(None)):
            raise timed_out()

    def give_back(self, took: float | None) -> None:
        queue = self.queue
        if took is not None:
            queue.note(took)
        self.in_use -= 1
        if queue.places:
            self.serve()

    def serve(self) -> None:
        """Give the free slots to the calls at the front of the queue."""
        queue = self.queue
        while queue.places and self.in_use < self.concurrency:
            if not queue.turn_away_if_late(entry := next(iter(queue.places))):
                self.in_use += 1
                queue.settle(entry, True)

    async def hold_one(self, announce: Callable[[str], object]) -> None:
        """Hold the next free slot for a hub, and announce a ticket with which a call takes it.

        Returns when the ticket is shown or has expired, or with no ticket if another has expired.
        """
        if self.in_use < self.concurrency:
            self.in_use += 1
        else:
            self.queue.places[entry := QueueEntry(None)] = None
            self._hubs_waiting.add(entry)
            try:
                if not await self.queue.wait(entry, lambda _: self.give_back(None)):
                    return
            finally:
                self._hubs_waiting.remove(entry)
        ticket, tickets = os.urandom(8).hex(), self._tickets
        claimed = tickets[ticket] = Waiters()
        try:
            announce(ticket)
            expiry = TRIO.now() + _TICKET_TIME
            if not await wait_until(TRIO, lambda: ticket not in tickets, claimed, expiry):
                # A node on the path to the hub is frozen, and other requests may have come through
                # it. Each would leave the slot idle as long again. So all must ask anew, which only
                # the live ones can do.
                for waiting in self._hubs_waiting & self.queue.places.keys():
                    self.queue.settle(waiting, False)
        finally:
            if tickets.pop(ticket, None) is not None:
                self.give_back(None)
