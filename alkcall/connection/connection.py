"""`CallConnection`: what a program holds in order to call."""

from __future__ import annotations

from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from typing import Any, Protocol, TypedDict

import trio

from alkcall.connection.session import ConnectionStatistics
from alkcall.dispatch import tracing
from alkcall.flow.subscription import Feed, OnNotice, Subscription, reading
from alkcall.operation.handlers import read_output
from alkcall.operation.schemas import pack_input
from alkcall.wire.limits import Limits
from alkcall.wire.values import Packed


class Caller(Protocol):
    """Where a connection's calls go: one session, or whichever of several is up."""

    limits: Limits

    async def call(
        self,
        payload: dict[str, Any],
        input: Packed,
        deadline: float,
        on_notice: OnNotice | None = None,
    ) -> Packed: ...

    def subscribing(
        self, payload: dict[str, Any], input: Packed
    ) -> AbstractAsyncContextManager[Feed]: ...

    def statistics(self) -> ConnectionStatistics: ...


class CallOptions(TypedDict, total=False):
    """The keywords of `call`, for the clients that wrap it."""

    timeout: float | None
    peer: str | None
    on_notice: OnNotice | None
    traceparent: str | None


class SubscribeOptions(TypedDict, total=False):
    resume_from: str | None
    peer: str | None
    on_notice: OnNotice | None
    traceparent: str | None


class CallConnection:
    """Made by `alkcall.connect`. Any number of tasks may call through one at the same time."""

    def __init__(self, caller: Caller) -> None:
        self.caller = caller

    async def call(
        self,
        operation: str,
        input: Any = None,
        *,
        timeout: float | None = None,
        peer: str | None = None,
        on_notice: OnNotice | None = None,
        traceparent: str | None = None,
    ) -> Any:
        """Call a query or mutation, and return its output or raise `CallError`.

        `timeout`, in seconds, is for the whole tree of calls that this one starts. `peer` names
        the one node that may serve it. `on_notice` is given the handler's logs and progress.
        Cancelling the task aborts the call.
        """
        caller = self.caller
        deadline = trio.current_time() + (caller.limits.deadline if timeout is None else timeout)
        return read_output(
            await caller.call(
                _payload(operation, peer, traceparent), pack_input(input), deadline, on_notice
            )
        )

    @asynccontextmanager
    async def subscribe(
        self,
        operation: str,
        input: Any = None,
        *,
        resume_from: str | None = None,
        peer: str | None = None,
        on_notice: OnNotice | None = None,
        traceparent: str | None = None,
    ) -> AsyncIterator[Subscription]:
        """Open a subscription. Leaving the block aborts it.

        `on_notice` is called from within the iteration, so notices keep their place among items.
        """
        payload = _payload(operation, peer, traceparent)
        if resume_from is not None:
            payload["resume_from"] = resume_from
        if on_notice is not None:
            payload["notices"] = True
        async with self.caller.subscribing(payload, pack_input(input)) as feed:
            with reading(feed, on_notice) as subscription:
                yield subscription

    def statistics(self) -> ConnectionStatistics:
        return self.caller.statistics()


def _payload(operation: str, peer: str | None, traceparent: str | None) -> dict[str, Any]:
    payload = {"operationId": operation if operation.startswith("/") else "/" + operation}
    if peer is not None:
        payload["peer"] = peer
    if traceparent is not None:
        payload["traceparent"] = traceparent
    elif tracing.sdk_is_loaded():
        payload |= tracing.current_context()
    return payload
