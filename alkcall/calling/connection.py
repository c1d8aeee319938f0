"""`CallConnection`: what a program holds in order to call."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Awaitable
from contextlib import AbstractAsyncContextManager
from typing import Any, Protocol

from alkcall.calling.jobs import Job, ask, list_jobs
from alkcall.calling.link import ConnectionStatistics
from alkcall.flow.subscription import Feed, OnNotice, Subscribed, Subscription
from alkcall.loops.runtime import Runtime
from alkcall.operation.schemas import pack_input, read_output
from alkcall.wire import trace
from alkcall.wire.events import Payload, affinity_key
from alkcall.wire.limits import Limits
from alkcall.wire.values import Packed


class Caller(Protocol):
    """Carries a connection's calls: over one link, over one of several, or to a registry."""

    @property
    def limits(self) -> Limits: ...

    @property
    def runtime(self) -> Runtime: ...

    def call(
        self, payload: Payload, input: Packed, deadline: float, on_notice: OnNotice | None = None
    ) -> Awaitable[Packed]: ...

    def subscribing(self, payload: Payload, input: Packed) -> AbstractAsyncContextManager[Feed]: ...


class CountingCaller(Caller, Protocol):
    """A `Caller` that can report its statistics."""

    def statistics(self) -> ConnectionStatistics: ...


class AsyncCalls(ABC):
    """The `call` and `subscribe` methods, which the trio and asyncio connections share."""

    _arrays: bool

    @property
    @abstractmethod
    def caller(self) -> Caller: ...

    async def call(
        self,
        operation: str,
        input: Any = None,
        *,
        timeout: float | None = None,
        peer: str | None = None,
        on_notice: OnNotice | None = None,
        traceparent: str | None = None,
        affinity: str | None = None,
        token: str | None = None,
    ) -> Any:
        """Call a query or mutation, and return its output or raise `CallError`.

        `timeout`, in seconds, is for the whole tree of calls that this one starts. `peer` names
        the one node that may serve it. `on_notice` is given the handler's logs and progress.
        Calls with one `affinity` prefer one replica. `token` is shown in place of the connection's.
        Cancelling the task aborts the call.
        """
        caller = self.caller
        payload = request_of(operation, peer, traceparent, affinity, token)
        deadline = deadline_of(caller, timeout)
        output = await caller.call(payload, pack_input(input), deadline, on_notice)
        return read_output(output, self._arrays)

    def subscribe(
        self,
        operation: str,
        input: Any = None,
        *,
        resume_from: str | None = None,
        peer: str | None = None,
        on_notice: OnNotice | None = None,
        traceparent: str | None = None,
        affinity: str | None = None,
        token: str | None = None,
    ) -> AbstractAsyncContextManager[Subscription]:
        """Open a subscription. Leaving the block aborts it.

        `on_notice` is called from within the iteration, so notices keep their place among items.
        """

        def opening() -> AbstractAsyncContextManager[Feed]:
            payload = request_of(
                operation, peer, traceparent, affinity, token, resume_from, on_notice is not None
            )
            return self.caller.subscribing(payload, pack_input(input))

        return Subscribed(opening, on_notice, self._arrays)

    async def start(
        self,
        operation: str,
        input: Any = None,
        *,
        key: str | None = None,
        linger: float | None = None,
        timeout: float | None = None,
        peer: str | None = None,
        affinity: str | None = None,
        token: str | None = None,
    ) -> Job[AbstractAsyncContextManager[Subscription]]:
        """Start a job, which goes on without this connection. Returns once the node has stored it.

        Starting again with the same `key` and input gives the same job. With `linger` it is
        cancelled once it has had no reader for that many seconds. `timeout` is for its whole run.
        """
        asked = {"operation": operation, "input": input, "key": key, "linger": linger}
        asked |= {"timeout": timeout, "peer": peer, "affinity": affinity}
        started = await ask(self._call_for_job, "start", asked, token)
        return Job(self._call_for_job, self.subscribe, started["id"], token, started["read_token"])

    def job(
        self, id: str, *, token: str | None = None
    ) -> Job[AbstractAsyncContextManager[Subscription]]:
        """The job with this id. `token` may be its `read_token`."""
        return Job(self._call_for_job, self.subscribe, id, token)

    async def jobs(
        self,
        *,
        status: str | None = None,
        operation: str | None = None,
        limit: int = 100,
        token: str | None = None,
    ) -> list[dict[str, Any]]:
        """The status of each of the caller's jobs, newest first, without their outputs."""
        return await list_jobs(self._call_for_job, status, operation, limit, token)

    def _call_for_job(self, name: str, input: Any, token: str | None) -> Awaitable[Any]:
        return self.call(name, input, token=token)


class CallConnection(AsyncCalls):
    """A connection for trio, made by `alkcall.connect`. Any number of tasks may share one."""

    def __init__(self, caller: CountingCaller, *, arrays: bool = False) -> None:
        self._arrays = arrays
        self._caller = caller

    @property
    def caller(self) -> CountingCaller:
        return self._caller

    def statistics(self) -> ConnectionStatistics:
        return self._caller.statistics()


def deadline_of(caller: Caller, timeout: float | None) -> float:
    return caller.runtime.now() + (caller.limits.deadline if timeout is None else timeout)


def request_of(
    operation: str,
    peer: str | None,
    traceparent: str | None,
    affinity: str | None,
    token: str | None,
    resume_from: str | None = None,
    notices: bool = False,
) -> Payload:
    payload: Payload = {"operationId": operation if operation.startswith("/") else "/" + operation}
    if peer is not None:
        payload["peer"] = peer
    if affinity is not None:
        payload["affinity"] = affinity_key(affinity)
    if token is not None:
        payload["auth_token"] = token
    if traceparent is not None:
        payload["traceparent"] = traceparent
    elif trace.sdk_is_loaded():
        payload |= trace.current_context()
    if resume_from is not None:
        payload["resume_from"] = resume_from
    if notices:
        payload["notices"] = True
    return payload
