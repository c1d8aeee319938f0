"""What a handler knows of its call, and how it composes others."""

from __future__ import annotations

import enum
import itertools
import os
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from functools import partial
from typing import Any

import attrs
import trio

from alkcall.bridges.portal import Portal, asyncio_runtime
from alkcall.dispatch.state import CallState
from alkcall.flow.notices import log_notice, progress_notice
from alkcall.flow.portal_feed import PortalFeed
from alkcall.flow.signals import Signals
from alkcall.flow.subscription import Feed, Subscribed, Subscription
from alkcall.operation.access import Capabilities, Identity
from alkcall.operation.schemas import read_output
from alkcall.wire import trace
from alkcall.wire.errors import NOT_FOUND, CallError, aborted, clip
from alkcall.wire.events import affinity_key

_ID_PREFIX = os.urandom(4).hex()
_ids = itertools.count(1)


def new_request_id() -> str:
    return f"{_ID_PREFIX}-{next(_ids):x}"


class AbortPolicy(enum.StrEnum):
    """What becomes of a child call when its parent is aborted."""

    ABORT_DEPENDENTS = "abort-dependents"
    CONTINUE_RUNNING = "continue-running"


@attrs.define(eq=False, kw_only=True)
class OperationContext:
    """What a handler knows of its call.

    `deadline` is on the clock of the handler's loop, and is None for a subscription.
    """

    request_id: str = attrs.Factory(new_request_id)
    identity: Identity | None = None
    deadline: float | None = None
    internal: bool = False
    parent_request_id: str | None = None
    forwarded_for: Identity | None = None
    on_behalf_of: Identity | None = None
    resume_from: str | None = None
    peer: str | None = None
    via: tuple[str, ...] = ()
    traceparent: str | None = None
    tracestate: str | None = None
    baggage: str | None = None
    affinity: str | None = None
    job_id: str | None = None

    # Private to alkcall. A handler must not rely on it.
    state: CallState = attrs.field(factory=CallState, init=False, repr=False)

    def take_trace(
        self, traceparent: str | None, tracestate: str | None, baggage: str | None
    ) -> None:
        """Adopt the trace context that a caller sent, leaving out whatever is malformed."""
        if traceparent is not None:
            self.traceparent, self.tracestate = trace.checked(traceparent, tracestate)
        if baggage is not None:
            self.baggage = trace.checked_baggage(baggage)

    def trace_context(self) -> dict[str, str]:
        """The W3C headers to send with any request that is made for this call."""
        members = {
            "traceparent": self.traceparent,
            "tracestate": self.tracestate,
            "baggage": self.baggage,
        }
        return {name: value for name, value in members.items() if value is not None}

    @property
    def operation(self) -> str:
        return self.state.registration.spec.name

    @property
    def env(self) -> OperationEnv:
        return OperationEnv(self)

    @property
    def capabilities(self) -> Capabilities:
        return self.state.registration.capabilities

    @property
    def aborted(self) -> bool:
        """Whether the call has been aborted.

        A plain function polls this in its thread. An async handler is cancelled instead.
        """
        return self.state.aborted

    @property
    def signals(self) -> Signals:
        """What the caller of a subscription sends while it runs."""
        if self.state.sink is None:
            raise RuntimeError("only a subscription has signals")
        signals = self.state.sink.signals
        signals.check = self.state.registration.check_signal
        return signals

    def log(self, message: str, /, *, level: str = "info", **data: Any) -> None:
        """Send the caller a log line, if it asked for notices. Any thread may call this."""
        if (notify := self.state.notify) is not None:
            notify(log_notice(message, level, data))

    def progress(self, done: float, total: float | None = None, message: str | None = None) -> None:
        """Tell the caller how far the work is, if it asked for notices."""
        if (notify := self.state.notify) is not None:
            notify(progress_notice(done, total, message))

    def subscribe(
        self,
        name: str,
        input: Any = None,
        *,
        resume_from: str | None = None,
        peer: str | None = None,
        affinity: str | None = None,
        arrays: bool = False,
    ) -> AbstractAsyncContextManager[Subscription]:
        """Open a subscription in this handler's `uses`, as a source of items for the block."""

        @asynccontextmanager
        async def on_trio() -> AsyncIterator[Feed]:
            child = _child(self, name, peer, affinity)
            child.resume_from = resume_from
            async with self.state.composer.invoke_streaming(name, input, child) as responses:
                yield responses.feed

        def opening() -> AbstractAsyncContextManager[Feed]:
            if trio.lowlevel.in_trio_run():
                return on_trio()
            return PortalFeed(Portal(self.state.mailbox), asyncio_runtime(), on_trio)

        return Subscribed(opening, None, arrays)


class OperationEnv:
    """Lets a handler call the operations that it declared in `uses`."""

    __slots__ = ("_parent",)

    def __init__(self, parent: OperationContext) -> None:
        self._parent = parent

    async def invoke(
        self,
        name: str,
        input: Any = None,
        *,
        policy: AbortPolicy | str = AbortPolicy.ABORT_DEPENDENTS,
        peer: str | None = None,
        affinity: str | None = None,
        arrays: bool = False,
    ) -> Any:
        """Call a query or mutation, and return its output or raise its `CallError`.

        The child shares this call's deadline, and is checked against the handler's declared
        authority. `peer` names the one node that may serve it. With `arrays`, arrays arrive as
        numpy's and not as lists.
        """
        if not trio.lowlevel.in_trio_run():
            again = partial(
                self.invoke, name, input, policy=policy, peer=peer, affinity=affinity, arrays=arrays
            )
            return await Portal(self._parent.state.mailbox).run(asyncio_runtime(), again)
        state, child = self._parent.state, _child(self._parent, name, peer, affinity)
        detach = AbortPolicy(policy) is AbortPolicy.CONTINUE_RUNNING
        invoke = state.composer.invoke_detached if detach else state.composer.invoke
        await trio.lowlevel.checkpoint_if_cancelled()
        if state.aborted:
            raise aborted()
        if state.children is None:
            state.children = set()
        with trio.CancelScope() as scope:
            state.children.add(scope)
            try:
                return read_output((await invoke(name, input, child)).carried(), arrays)
            finally:
                state.children.discard(scope)
        raise aborted()


def _child(
    parent: OperationContext, name: str, peer: str | None, affinity: str | None
) -> OperationContext:
    registration = parent.state.registration
    if name.removeprefix("/") not in registration.uses:
        problem = f"{clip(name)} is not in the uses of {registration.spec.name}"
        raise CallError(NOT_FOUND, f"operation not found: {problem}")
    return OperationContext(
        identity=registration.authority,
        deadline=None if parent.deadline is None else parent.deadline - parent.state.clock_offset,
        on_behalf_of=parent.on_behalf_of,
        internal=True,
        parent_request_id=parent.request_id,
        peer=peer,
        affinity=affinity_key(affinity),
        traceparent=parent.traceparent,
        tracestate=parent.tracestate,
        baggage=parent.baggage,
    )
