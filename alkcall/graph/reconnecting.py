"""A client's calls over whichever of its addresses is up."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractAsyncContextManager
from typing import Any, Final

import attrs
import trio

from alkcall.connection.session import ConnectionStatistics, Session
from alkcall.flow.pump import pump
from alkcall.flow.responses import LocalFeed, open_feed
from alkcall.flow.subscription import Feed, OnNotice
from alkcall.graph import failover
from alkcall.graph.dialler import Backoff
from alkcall.graph.failover import Hop
from alkcall.transport.address import Address
from alkcall.transport.errors import ConnectError
from alkcall.wire.errors import (
    CONNECTION_CLOSED,
    CallError,
    connection_closed,
    timed_out,
    turned_away,
)
from alkcall.wire.limits import Limits
from alkcall.wire.values import Packed, pack, unpack

_ASK_AGAIN: Final = 0.2


class Reconnecting:
    """A `Caller` that stays with one address until its link ends, and then takes the next."""

    def __init__(
        self,
        addresses: Sequence[Address],
        open_session: Callable[[Address], AbstractAsyncContextManager[Session]],
        limits: Limits,
    ) -> None:
        self.limits = limits
        self.session: Session | None = None
        self.changed = trio.Event()
        self.closed = False
        self._addresses = list(addresses)
        self._open_session = open_session
        self._sessions: dict[Session, dict[Any, bool]] = {}  # With what is repeatable on each

    async def run(self, task_status: trio.TaskStatus[None]) -> None:
        """Starts once an address answers, and raises `ConnectError` if none does at first."""
        backoff, first_failure = Backoff(), None
        try:
            async with trio.open_nursery() as nursery:
                while True:
                    try:
                        session = await self._dial_any(nursery)
                    except ConnectError as exc:
                        if self.session is None:
                            first_failure = exc
                            break
                        await backoff.sleep()
                        continue
                    if self.session is None:
                        task_status.started()
                    self._set(session)
                    began = trio.current_time()
                    await session.ending.wait()
                    backoff.link_lasted(trio.current_time() - began)
                    await backoff.sleep()
        finally:
            self.closed = True
            self.changed.set()
        raise first_failure

    def _set(self, session: Session) -> None:
        self.session = session
        self.changed.set()
        self.changed = trio.Event()

    async def _dial_any(self, nursery: trio.Nursery) -> Session:
        failures = []
        for _ in self._addresses:
            self._addresses.append(address := self._addresses.pop(0))
            try:
                return await nursery.start(self._hold, address)  # type: ignore[no-any-return]
            except ConnectError as exc:
                failures.append(str(exc))
        raise ConnectError("; ".join(failures))

    async def _hold(self, address: Address, task_status: trio.TaskStatus[Session]) -> None:
        """A draining node's link stays open beside the new one, for the calls still on it."""
        async with self._open_session(address) as session:
            self._sessions[session] = {}
            task_status.started(session)
            try:
                await session.closed.wait()
            finally:
                del self._sessions[session]

    async def is_repeatable(
        self, session: Session, payload: dict[str, Any], *, afresh: bool
    ) -> bool:
        """Asked before the call, since the node that knows may be gone after it."""
        known, key = self._sessions.get(session, {}), (payload["operationId"], payload.get("peer"))
        if afresh or key not in known:
            known.pop(key, None)
            deadline = trio.current_time() + self.limits.deadline
            asked = pack({"name": key[0][1:], "peer": key[1]})
            try:
                spec = unpack(
                    await session.call({"operationId": "/services/schema"}, asked, deadline)
                )
            except CallError:
                return False
            known[key] = isinstance(spec, dict) and (
                spec.get("op_type") == "query" or spec.get("resumable") is True
            )
        return known[key]

    async def call(
        self,
        payload: dict[str, Any],
        input: Packed,
        deadline: float,
        on_notice: OnNotice | None = None,
    ) -> Packed:
        with trio.move_on_at(deadline):
            return await failover.call(_ClientRoutes(self, payload, input), deadline, on_notice)
        raise timed_out()

    def subscribing(
        self, payload: dict[str, Any], input: Packed
    ) -> AbstractAsyncContextManager[Feed]:
        async def produce(feed: LocalFeed) -> None:
            await pump(failover.stream(_ClientRoutes(self, payload, input), feed.signals), feed)

        return open_feed(produce)

    def statistics(self) -> ConnectionStatistics:
        each = [attrs.astuple(session.statistics()) for session in self._sessions]
        return ConnectionStatistics(*map(sum, zip(*each, strict=True)))


class _ClientRoutes:
    first = True

    def __init__(self, client: Reconnecting, payload: dict[str, Any], input: Packed) -> None:
        self._client = client
        self._payload = payload
        self._input = input
        self.resume_time = client.limits.resume_time

    async def pick(self, failed: list[Hashable], resuming: bool) -> Hop | None:
        client = self._client
        with trio.move_on_after(self.resume_time):
            while not client.closed and client.session and client.session.ending.is_set():
                await client.changed.wait()
        session = client.session
        if session is None or session.ending.is_set():
            return None
        repeatable = await client.is_repeatable(session, self._payload, afresh=bool(failed))
        if resuming and not repeatable:  # A restarted hub may not have its routes yet.
            return None
        return Hop(session, dict(self._payload), self._input, repeatable, session)

    def release(self, hop: Hop) -> None:
        pass  # There is no load to share.

    async def wait_for_change(self) -> None:
        if self._client.closed:
            raise connection_closed()
        with trio.move_on_after(_ASK_AGAIN):
            await self._client.changed.wait()

    def no_route(self) -> CallError:
        return turned_away(CONNECTION_CLOSED, "connection closed")
