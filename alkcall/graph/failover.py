"""When a call may go again by another route, for forwarding nodes and reconnecting clients alike.

A call that certainly never started may always. One that was cut off may only if it is a query, or
a resumable subscription, which then goes on from its last delivered cursor. A stream that
has been sent a signal never does, since the signal would be lost.
"""

from __future__ import annotations

from collections.abc import AsyncIterator, Hashable
from typing import Any, Final, Protocol

import attrs
import trio

from alkcall.connection.session import Session
from alkcall.flow.signals import Signals
from alkcall.flow.subscription import OnNotice
from alkcall.graph.relay import SignalRelay
from alkcall.wire.errors import (
    CONNECTION_CLOSED,
    NOT_FOUND,
    OVERLOADED,
    SHUTTING_DOWN,
    CallError,
    never_started,
)
from alkcall.wire.events import Response
from alkcall.wire.values import Packed

_ATTEMPTS: Final = 8
# Before a route that failed is tried again: time for the news of the failure to spread.
_PAUSE: Final = 0.05
_LONGEST_PAUSE: Final = 1.0


@attrs.define
class Hop:
    """One way to make a call."""

    session: Session
    payload: dict[str, Any]
    input: Packed
    repeatable: bool  # A query, or a resumable subscription
    key: Hashable = None

    def __attrs_post_init__(self) -> None:
        if self.repeatable:  # If that is no longer true, the call is refused before it starts.
            self.payload["repeatable"] = True


class Routes(Protocol):
    """The ways that one call could go."""

    # False on a node in mid-path. It deals only with the loss of its own link, and leaves the
    # rest to the first node, or the attempts would multiply at every hop.
    first: bool
    resume_time: float

    async def pick(self, failed: list[Hashable], resuming: bool) -> Hop | None:
        """The best way now, counted as in use until `release`."""

    def release(self, hop: Hop) -> None: ...

    async def wait_for_change(self) -> None: ...

    def no_route(self) -> CallError: ...


def _was_cut_off(error: CallError) -> bool:
    """Not if the handler only passed on what befell a call of its own."""
    return error.reason in (CONNECTION_CLOSED, SHUTTING_DOWN) and not error.details.get("nested")


class _Attempts:
    def __init__(self, routes: Routes) -> None:
        self._routes = routes
        self._failed: list[Hashable] = []
        self._error: CallError | None = None  # The first: the rest are only its consequences.
        self._give_up: float | None = None  # Set while a stream that has begun looks for a route

    async def next(self) -> Hop:
        routes, resuming = self._routes, self._give_up is not None
        paused = False
        if self._give_up is None:
            while len(self._failed) < _ATTEMPTS and (hop := await routes.pick(self._failed, False)):
                if paused or hop.key not in self._failed:
                    return hop
                routes.release(hop)
                if self._error is not None and self._error.reason == OVERLOADED:
                    break
                await trio.sleep(_PAUSE)
                paused = True
            raise self._error or routes.no_route()
        with trio.move_on_at(self._give_up):
            while True:
                hop = await routes.pick(self._failed, resuming)
                if hop is None and not routes.first:
                    break
                if hop is None:
                    await routes.wait_for_change()
                elif paused or hop.key not in self._failed:
                    return hop
                else:
                    routes.release(hop)
                    await trio.sleep(min(_PAUSE * len(self._failed), _LONGEST_PAUSE))
                    paused = True
        raise self._error or routes.no_route()

    def failed(self, hop: Hop, error: CallError, *, may_repeat: bool) -> None:
        """Raises the call's final error, unless it may go again."""
        resuming = self._give_up is not None
        passing = (
            never_started(error)
            or (may_repeat and _was_cut_off(error))
            or (resuming and error.code == NOT_FOUND)  # A restarted hub has no routes at first.
        )
        if not passing:
            raise error
        self._failed.append(hop.key)
        if self._error is None or (never_started(self._error) and not never_started(error)):
            self._error = error
        if not (self._routes.first or hop.session.ending.is_set()):
            raise self._error

    def stream_broke(self, *, was_running: bool) -> None:
        """Each break of a running stream gets the whole of `resume_time`."""
        if was_running or self._give_up is None:
            self._give_up = trio.current_time() + self._routes.resume_time
            self._failed, self._error = [], None


async def call(routes: Routes, deadline: float, on_notice: OnNotice | None) -> Packed:
    attempts = _Attempts(routes)
    while True:
        hop = await attempts.next()
        try:
            return await hop.session.call(hop.payload, hop.input, deadline, on_notice)
        except CallError as error:
            attempts.failed(hop, error, may_repeat=hop.repeatable)
        finally:
            routes.release(hop)


async def stream(routes: Routes, signals: Signals) -> AsyncIterator[Any]:
    attempts, relay = _Attempts(routes), SignalRelay(signals)
    last: Response[Any] | None = None
    while True:
        hop = await attempts.next()
        if last is not None:
            hop.payload["resume_from"] = last.cursor
        began, delivered = trio.current_time(), False
        try:
            async with hop.session.subscribing(hop.payload, hop.input) as feed, relay.to(feed):
                while batch := await feed.buffer.take():
                    for item in batch:
                        yield item
                    newest = next((i for i in reversed(batch) if type(i) is Response), None)
                    if newest is not None:
                        last, delivered = Response(None, newest.cursor), True
            return
        except CallError as error:
            if relay.used:
                raise
            # After an item without a cursor, nobody can say where to go on from.
            resumable = hop.repeatable and (last is None or last.cursor is not None)
            if resumable and _was_cut_off(error) and (delivered or not never_started(error)):
                lasted = trio.current_time() - began > _LONGEST_PAUSE
                attempts.stream_broke(was_running=delivered or lasted)
            elif delivered:
                raise
            attempts.failed(hop, error, may_repeat=resumable)
        finally:
            routes.release(hop)
