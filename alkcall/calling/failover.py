"""Decides when a call is tried again, for forwarding nodes and reconnecting clients alike.

A call that certainly never started may always be repeated. One that was cut off is repeated only if
it is a query, or a resumable subscription, which then goes on from its last delivered cursor. A
stream that has been sent a signal is never repeated, since the signal would be lost.

Each start that is cut off spends one of the call's `attempts`, since the call may be what killed
its worker. A request says how many are left, and an error how many were spent, so the client and
all hops have one budget. Only an item renews it.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Hashable
from typing import Any, Final, Protocol, Self

from msgspec import Struct

from alkcall.calling.link import LinkFeed
from alkcall.flow.subscription import OnNotice
from alkcall.loops.runtime import Runtime, sleep_until
from alkcall.wire import errors
from alkcall.wire.buffer import Tap
from alkcall.wire.errors import CallError, copy_of, never_started
from alkcall.wire.events import Payload, Response
from alkcall.wire.limits import ATTEMPTS, Limits
from alkcall.wire.values import Packed
from alkcall.wire.waiters import Waiters

# How often one route is tried, not counting tries that spend an attempt
_TRIES_OF_A_ROUTE: Final = 4
_MOST_FAILURES: Final = 1024
# Before a route that failed is tried again: time for the news of the failure to spread.
_PAUSE: Final = 0.05
_LONGEST_PAUSE: Final = 1.0


class Hop(Struct):
    """One try of a call: the link to use, the request to send, and how it turned out."""

    link: Any  # A `CallingLink`, or for a stream anything else with its `subscribe`
    payload: Payload
    input: Packed
    repeatable: bool  # A query, or a resumable subscription
    key: Hashable = None
    node: str | None = None  # The id of the node that it leads to
    began: float = 0.0
    has_items: Callable[[], bool] = bool
    outcome: CallError | bool | None = None  # True for an answer, and None if the caller left first


class Resumption(Protocol):
    """Continues a broken stream by some other means than a cursor, as for a model's answer."""

    def is_whole(self) -> bool:
        """Whether the items so far are all that its reader needs."""

    def can_go_on(self, is_resumable: bool) -> bool: ...

    def continue_in(self, hop: Hop) -> None:
        """Change the request, so that it asks for what follows the items so far."""


class Routes(Protocol):
    """Supplies the routes that one call could take."""

    runtime: Runtime
    # False on a node in mid-path. It deals only with the loss of its own link, and leaves the
    # rest to the first node, or the attempts would multiply at every hop.
    first: bool
    limits: Limits
    attempts: int  # The budget that the call came with
    patience: float  # How long news of a lost route may take
    resumption: Resumption | None

    async def pick(self, failed: list[Hashable], resuming: bool, deadline: float) -> Hop | None:
        """Return the best hop now, which counts as in use until `release`.

        It may wait, or raise `CallError`. None means that there is no route.
        """

    def release(self, hop: Hop) -> None: ...

    async def wait_for_change(self, deadline: float) -> None: ...

    def no_route(self) -> CallError: ...


def _was_cut_off(error: CallError) -> bool:
    """Whether the call lost its own link or node. An error from a nested call does not count."""
    is_cut = error.reason in (errors.CONNECTION_CLOSED, errors.SHUTTING_DOWN)
    return is_cut and not error.details.get("nested")


class _Attempts:
    """Tracks one call's failures and its budget of attempts, and chooses each next hop."""

    __slots__ = ("_budget", "_error", "_failed", "_first_failure", "_give_up", "_routes", "spent")

    def __init__(self, routes: Routes) -> None:
        self._routes = routes
        self._budget = routes.attempts
        self.spent = 0
        self._failed: list[Hashable] = []
        # The first failure. Later ones are only its consequences.
        self._error: CallError | None = None
        self._give_up: float | None = None  # Set while a stream that has begun looks for a route

    async def next(self, deadline: float = math.inf) -> Hop:
        """Return the next hop to try, or raise the call's final error."""
        routes, failed, paused = self._routes, self._failed, False
        resuming = self._give_up is not None
        deadline = deadline if self._give_up is None else self._give_up
        while len(failed) < _MOST_FAILURES:
            try:
                hop = await routes.pick(failed, resuming, deadline)
            except CallError as refusal:
                raise self._final(refusal) from None
            if hop is not None:
                if paused or hop.key not in failed:
                    if (left := self._budget - self.spent) != ATTEMPTS:
                        hop.payload["attempts"] = left
                    if hop.repeatable:  # If it no longer is, the call is refused before it starts.
                        hop.payload["repeatable"] = True
                    return hop
                routes.release(hop)
                if not (resuming or self._is_worth_another_try(hop)):
                    break
                pause = min(_PAUSE * failed.count(hop.key), _LONGEST_PAUSE)
                await sleep_until(routes.runtime, min(routes.runtime.now() + pause, deadline))
                paused = True
            elif resuming and routes.first:
                await routes.wait_for_change(deadline)
            else:
                break
            if routes.runtime.now() >= deadline:
                break
        if not resuming and routes.runtime.now() >= deadline:
            raise errors.timed_out()
        raise self._final(self._error or routes.no_route())

    def _is_worth_another_try(self, hop: Hop) -> bool:
        error, routes = self._error, self._routes
        if error is None or error.reason == errors.OVERLOADED:
            return False
        stale = error.code == errors.NOT_FOUND or error.reason == errors.SHUTTING_DOWN
        return self._failed.count(hop.key) < _TRIES_OF_A_ROUTE + self.spent or (
            stale and routes.runtime.now() < self._first_failure + routes.patience
        )

    def _final(self, error: CallError) -> CallError:
        if self._error is not None and never_started(error) and not never_started(self._error):
            error = self._error
        error = copy_of(error)
        error.attempts = max(self.spent, 1)
        return error

    def failed(self, hop: Hop, error: CallError, *, may_repeat: bool) -> None:
        """Record a hop's failure. Raises the call's final error, unless it may be tried again."""
        routes, resuming = self._routes, self._give_up is not None
        if routes.first and "ticket" in hop.payload and errors.is_busy(error):
            return  # It goes back to its place in the queue.
        # A restarted hub has no routes at first.
        if not (never_started(error) or (resuming and error.code == errors.NOT_FOUND)):
            if not (may_repeat and _was_cut_off(error)):
                raise copy_of(error) from None
            self.spent += error.attempts - (error.reason == errors.SHUTTING_DOWN)
        if not self._failed:
            self._first_failure: float = routes.runtime.now()
        self._failed.append(hop.key)
        if self._error is None or (never_started(self._error) and not never_started(error)):
            self._error = copy_of(error)
        # A node in mid-path can only try the same worker, so it leaves the last attempt to others.
        left = self._budget - self.spent
        if left <= 0 or not (
            routes.first or (hop.link.end.ending and (left > 1 or not self.spent))
        ):
            raise self._final(self._error)

    def stream_broke(self, *, progressed: bool, lasted: bool) -> None:
        """Note that a running stream has broken.

        If it had delivered an item or lasted a while, it gets the whole of `resume_time` again.
        """
        routes = self._routes
        if progressed:
            self._budget, self.spent = routes.limits.attempts, 0
        if progressed or lasted or self._give_up is None:
            self._give_up = routes.runtime.now() + routes.limits.resume_time
            self._failed, self._error = [], None


async def call(routes: Routes, deadline: float, on_notice: OnNotice | None) -> Packed:
    """Make a query or mutation, trying other hops for as long as that is allowed."""
    attempts = _Attempts(routes)
    while True:
        hop = await attempts.next(deadline)
        try:
            output: Packed = await hop.link.call(hop.payload, hop.input, deadline, on_notice)
            hop.outcome = True
            return output
        except CallError as error:
            hop.outcome = copy_of(error)
            attempts.failed(hop, error, may_repeat=hop.repeatable)
        finally:
            routes.release(hop)


class ResumingFeed:
    """A subscription that continues over a new hop when its current one breaks.

    It has no task of its own: whichever task finds it broken looks for the next hop.
    """

    def __init__(self, routes: Routes) -> None:
        self.runtime = routes.runtime
        self._routes = routes
        self._attempts = _Attempts(routes)
        self._hop: Hop | None = None
        self._feed: LinkFeed | None = None
        self._moving: Waiters | None = None  # Set while one task looks for the next hop
        self._failure: CallError | None = None  # The error that has ended the stream for good
        self._unread: deque[list[Any]] | None = None  # What a broken hop had delivered
        self._tap: Tap | None = None
        self._began = 0.0
        self._cut_from: str | None = None
        self._cursor: str | None = None
        self._has_items = self._hop_has_items = False
        self._signalled = self._signals_ended = False

    async def open(self) -> Self:
        """Open the first hop. If that fails, the reader gets the error from `take`."""
        try:
            await self._current()
        except BaseException:
            self.leave()
            raise
        return self

    async def take(self, tap: Tap | None = None) -> list[Any]:
        self._tap = tap
        while True:
            if self._unread:
                return self._unread.popleft()
            feed = self._feed or await self._current()
            if feed is None:
                assert self._failure is not None
                raise copy_of(self._failure)
            try:
                batch = self._noted(await feed.take(tap))
                if not batch and self._hop is not None:
                    self._hop.outcome = True
                return batch
            except CallError as error:
                if self._is_whole_despite(error):
                    return []
                if feed is self._feed:
                    self._broke(error)

    def _is_whole_despite(self, error: CallError) -> bool:
        self._noted([])
        resumption = self._routes.resumption
        return bool(
            resumption and self._has_items and _was_cut_off(error) and resumption.is_whole()
        )

    def _noted(self, batch: list[Any]) -> list[Any]:
        """Record the cursor of the last item delivered, and return the batch unchanged."""
        # The tap's items came before this batch.
        if (tap := self._tap) is not None and tap.was_used:
            self._cursor, tap.was_used = tap.cursor, False
            self._has_items = self._hop_has_items = True
        for item in reversed(batch):
            if type(item) is Response:
                self._cursor = item.cursor
                self._has_items = self._hop_has_items = True
                break
        return batch

    async def send_signal(self, value: Packed | None) -> bool:
        if value is None:  # Each later hop is told too.
            self._signals_ended = True
            if self._feed is not None:
                self._feed.end_signals()
            return True
        feed = self._feed
        if feed is not None and feed.buffer.error is not None and not self._signalled:
            self._unread = self._unread or deque()
            while feed.buffer.ready:
                self._unread.append(self._noted(feed.buffer.next_batch()))
            feed.buffer.release()
            self._broke(feed.buffer.error)
        if (feed := await self._current()) is None:
            return False
        self._signalled = True
        return await feed.send_signal(value)

    async def _current(self) -> LinkFeed | None:
        while self._feed is None and self._failure is None:
            if self._moving is not None:
                await self.runtime.wait(self._moving)
                continue
            self._moving = moving = Waiters()
            try:
                await self._move_on()
            finally:
                self._moving = None
                moving.wake()
        return self._feed

    async def _move_on(self) -> None:
        try:
            self._hop = hop = await self._attempts.next()
        except CallError as error:
            self._failure = self._failure or copy_of(error)
            return
        if hop.node is not None and hop.node == self._cut_from and self._attempts.spent:
            self._attempts.spent -= 1  # That node is alive, so only the route to it broke.
        self._cut_from, hop.has_items = None, self._is_delivering
        if self._has_items and self._routes.resumption is not None:
            self._routes.resumption.continue_in(hop)
        elif self._has_items:
            hop.payload["resume_from"] = self._cursor
        self._began, self._hop_has_items = self.runtime.now(), False
        try:
            if self._failure is None:
                self._feed = await hop.link.subscribe(hop.payload, hop.input)
        except CallError as error:
            self._broke(error)
        finally:
            if self._feed is None or self._failure is not None:  # Cancelled, or left meanwhile
                self._let_go()
        if self._feed is not None and self._signals_ended:
            self._feed.end_signals()

    def _is_delivering(self) -> bool:
        return self._hop_has_items or (self._tap is not None and self._tap.was_used)

    def _broke(self, error: CallError) -> None:
        """Release the hop that failed, and set `_failure` unless the stream may continue."""
        self._noted([])
        hop, delivered = self._hop, self._hop_has_items
        if hop is not None:
            hop.outcome = copy_of(error)
        self._let_go()
        if self._failure is not None or hop is None:
            return
        try:
            if self._signalled:
                raise copy_of(error)
            if (resumption := self._routes.resumption) is not None:
                may_repeat = resumption.can_go_on(hop.repeatable)
            else:  # After an item without a cursor, nobody can say where to go on from.
                may_repeat = hop.repeatable and (not self._has_items or self._cursor is not None)
            has_started = delivered or not never_started(error)
            if may_repeat and hop.repeatable and _was_cut_off(error) and has_started:
                lasted = self.runtime.now() - self._began > _LONGEST_PAUSE
                self._attempts.stream_broke(progressed=delivered, lasted=lasted)
                # A node outlives its model's server, so its return would prove nothing.
                if lasted and error.attempts == 1 and resumption is None:
                    self._cut_from = hop.node
            elif delivered:
                raise copy_of(error)
            self._attempts.failed(hop, error, may_repeat=may_repeat)
        except CallError as final:
            self._failure = copy_of(final)

    def _let_go(self) -> None:
        hop, feed, self._hop, self._feed = self._hop, self._feed, None, None
        if feed is not None:
            feed.leave()
        if hop is not None:
            self._routes.release(hop)

    def end(self, error: CallError) -> None:
        self._failure = self._failure or copy_of(error)
        if self._feed is not None:
            self._feed.end(error)

    def leave(self) -> None:
        feed = self._feed
        if self._failure is None or self._unread:
            self._failure = errors.aborted()
        self._unread = None
        if self._hop is not None and self._is_delivering():
            self._hop.outcome = True
        self._let_go()
        if feed is not None and feed.buffer.error is None:  # It was read to its end.
            self._feed = feed
