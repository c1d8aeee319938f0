"""The calling half of a session."""

from __future__ import annotations

import math
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

import trio

from alkcall.connection.deadlines import Deadlines
from alkcall.connection.outbox import CALL_LEVEL, Outbox
from alkcall.connection.pending import PendingRequestMap
from alkcall.flow.subscription import Feed, OnNotice
from alkcall.wire import errors, events
from alkcall.wire.errors import CallError
from alkcall.wire.events import Greeting, Notice
from alkcall.wire.limits import Limits
from alkcall.wire.values import Binary, Packed, pack


class Calling:
    """A `payload` holds `operationId` and any routing. The rest of a request is added here."""

    def __init__(self, limits: Limits, token: str | None) -> None:
        self.limits = limits
        self.greeting: Greeting | None = None  # None for a base peer, once `settle` has returned
        self.ending = trio.Event()  # No new call may start: it has closed, or said that it will.
        self.closed = trio.Event()
        self._token = token
        self._heard = False
        self._outbox = Outbox()
        self._deadlines = Deadlines()
        self._pending = PendingRequestMap(
            self._outbox, self._deadlines, limits, self._takes_signals
        )

    async def call(
        self,
        payload: dict[str, Any],
        input: Packed,
        deadline: float,
        on_notice: OnNotice | None = None,
    ) -> Packed:
        if self._must_wait(input):
            with trio.move_on_at(deadline):
                await self._wait_to_send(input)
        self._check_open()
        return await self._exchange(payload, input, deadline, on_notice)

    async def _exchange(
        self, payload: dict[str, Any], input: Packed, deadline: float, on_notice: OnNotice | None
    ) -> Packed:
        left = deadline - trio.current_time()
        if left <= 0 or trio.current_effective_deadline() == -math.inf:
            await trio.lowlevel.checkpoint()  # A call that is cancelled already is not sent.
            raise errors.timed_out()
        payload["expect"] = "once"
        # Rounded up, so that the caller's own timer is the first to fire and abort the tree.
        payload["timeout_ms"] = math.ceil(min(left * 1000, 2**53))
        if on_notice is not None:
            return await self._exchange_with_notices(payload, input, deadline, on_notice)
        entry = self._pending.add_call(deadline)
        self._request(entry.id, payload, input)
        try:
            await entry.done.wait()
        except BaseException:
            self._pending.abort(entry.id, errors.aborted())
            raise
        if entry.error is not None:
            raise entry.error
        return entry.output  # type: ignore[no-any-return]

    async def _exchange_with_notices(
        self, payload: dict[str, Any], input: Packed, deadline: float, on_notice: OnNotice
    ) -> Packed:
        entry = self._pending.add_noticed_call(deadline)
        self._request(entry.id, payload | {"notices": True, "window": entry.window.size}, input)
        try:
            while True:
                for item in await entry.buffer.take():
                    if type(item) is not Notice:
                        return item.output  # type: ignore[no-any-return]
                    on_notice(item)
        finally:
            entry.leave()

    @asynccontextmanager
    async def subscribing(self, payload: dict[str, Any], input: Packed) -> AsyncIterator[Feed]:
        await trio.lowlevel.checkpoint_if_cancelled()
        if self._must_wait(input):
            await self._wait_to_send(input)
        self._check_open()
        if self._pending.buffered > self.limits.buffered_bytes:
            raise errors.overloaded("buffered_bytes", self.limits.buffered_bytes)
        entry = self._pending.add_subscription(payload.get("notices", False))
        self._request(entry.id, payload | {"expect": "stream", "window": entry.window.size}, input)
        try:
            yield entry
        finally:
            entry.leave()

    def _must_wait(self, input: Packed) -> bool:
        return self._outbox.size >= CALL_LEVEL or (not self._heard and type(input) is Binary)

    async def _wait_to_send(self, input: Packed) -> None:
        if type(input) is Binary:
            await self.settle()  # Whether bytes can stay bytes depends on the hello.
        await self._outbox.wait_below(CALL_LEVEL)

    def _check_open(self) -> None:
        if self.closed.is_set():
            raise errors.turned_away(errors.CONNECTION_CLOSED, "connection closed")
        if self.ending.is_set():
            raise errors.turned_away(errors.SHUTTING_DOWN, "the node is shutting down")

    def _request(self, id_: str, payload: dict[str, Any], input: Packed) -> None:
        if self._token is not None:
            payload["auth_token"] = self._token
        try:
            self._outbox.post_call(
                events.REQUESTED, id_, payload, "input", input, self._deadlines.has_one_call()
            )
        except BaseException:
            self._pending.end(id_, errors.aborted())
            raise

    async def settle(self) -> None:
        """Return once it is known whether the other end says hello, which would come first."""
        if not self._heard:
            await self.round_trip()

    async def round_trip(self) -> CallError | None:
        """Make a request that every peer answers, and return its error if it has one."""
        if self.closed.is_set():
            return errors.connection_closed()
        try:
            await self._exchange(
                {"operationId": "/services/schema"},
                pack({"name": "services/list"}),
                trio.current_time() + self.limits.deadline,
                None,
            )
        except CallError as error:
            return error
        return None

    async def _takes_signals(self) -> bool:
        await self.settle()
        return self.greeting is not None and events.SIGNAL_FEATURE in self.greeting.features
