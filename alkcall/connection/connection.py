"""`CallConnection`: what a program holds in order to call."""

from __future__ import annotations

from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from time import perf_counter
from typing import Any, Protocol

import trio

from alkcall.connection.session import ConnectionStatistics
from alkcall.registry.buffer import ItemBuffer
from alkcall.registry.handlers import read_output
from alkcall.registry.pump import TIME_SLICE
from alkcall.registry.schemas import pack_input
from alkcall.wire.errors import CallError, aborted
from alkcall.wire.events import Response
from alkcall.wire.limits import Limits
from alkcall.wire.values import Packed


class Caller(Protocol):
    """Where a connection's calls go: one session, or whichever of several is up."""

    limits: Limits

    async def call(self, payload: dict[str, Any], input: Packed, deadline: float) -> Packed: ...

    def subscribing(
        self, payload: dict[str, Any], input: Packed
    ) -> AbstractAsyncContextManager[ItemBuffer]: ...

    def statistics(self) -> ConnectionStatistics: ...


class Subscription:
    """The items of one stream. Iterating raises `CallError` after the last one if it failed."""

    def __init__(self, buffer: ItemBuffer) -> None:
        self._buffer = buffer
        self._batch: list[Response[Any]] = []  # Reversed
        self._slice_end = 0.0
        self._failure: CallError | None = None
        self.cursor: str | None = None  # Of the last item, to pass as `resume_from`

    def __aiter__(self) -> Subscription:
        return self

    async def __anext__(self) -> Any:
        if self._batch and perf_counter() > self._slice_end:
            await trio.lowlevel.checkpoint()
            self._slice_end = perf_counter() + TIME_SLICE
        if not self._batch:
            if self._failure is not None:
                raise self._failure
            batch = await self._buffer.take()
            if not batch:
                raise StopAsyncIteration
            batch.reverse()
            self._batch, self._slice_end = batch, perf_counter() + TIME_SLICE
        item = self._batch.pop()
        try:
            output = read_output(item.output)
        except CallError as error:
            self._fail(error)  # Reading on would skip an item.
            raise
        self.cursor = item.cursor
        return output

    def _fail(self, error: CallError) -> None:
        self._batch, self._failure = [], error


class CallConnection:
    """Made by `alkcall.connect`. Any number of tasks may call through one at the same time."""

    def __init__(self, caller: Caller) -> None:
        self._caller = caller

    async def call(
        self,
        operation: str,
        input: Any = None,
        *,
        timeout: float | None = None,
        peer: str | None = None,
    ) -> Any:
        """Call a query or mutation, and return its output or raise `CallError`.

        `timeout`, in seconds, is for the whole tree of calls that this one starts. `peer` names
        the one node that may serve it. Cancelling the task aborts the call.
        """
        caller = self._caller
        deadline = trio.current_time() + (caller.limits.deadline if timeout is None else timeout)
        return read_output(
            await caller.call(_payload(operation, peer), pack_input(input), deadline)
        )

    @asynccontextmanager
    async def subscribe(
        self,
        operation: str,
        input: Any = None,
        *,
        resume_from: str | None = None,
        peer: str | None = None,
    ) -> AsyncIterator[Subscription]:
        """Open a subscription. Leaving the block aborts it."""
        payload = _payload(operation, peer)
        if resume_from is not None:
            payload["resume_from"] = resume_from
        async with self._caller.subscribing(payload, pack_input(input)) as buffer:
            subscription = Subscription(buffer)
            try:
                yield subscription
            finally:
                if subscription._batch:
                    subscription._fail(aborted())

    def statistics(self) -> ConnectionStatistics:
        return self._caller.statistics()


def _payload(operation: str, peer: str | None) -> dict[str, Any]:
    payload = {"operationId": operation if operation.startswith("/") else "/" + operation}
    if peer is not None:
        payload["peer"] = peer
    return payload


async def next_batch(subscription: Subscription) -> list[Response[Any]]:
    """Instead of iterating, for a reader that wants all that is ready, still packed."""
    return await subscription._buffer.take()
