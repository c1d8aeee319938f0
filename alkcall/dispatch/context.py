"""What a handler knows of its call, and how it composes others."""

from __future__ import annotations

import enum
import itertools
import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import TYPE_CHECKING, Any

import attrs
import trio

from alkcall.flow.notices import log_notice, progress_notice
from alkcall.flow.responses import local_feed
from alkcall.flow.signals import Signals
from alkcall.flow.subscription import OnNotice, Subscription, reading
from alkcall.operation.access import Capabilities, Identity
from alkcall.operation.handlers import HandlerRegistration, ResponseEnvelope
from alkcall.wire.errors import NOT_FOUND, CallError, aborted, clip
from alkcall.wire.events import Access

if TYPE_CHECKING:
    from alkcall.flow.pump import Sink
    from alkcall.registry.registry import OperationRegistry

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
    """One call. `deadline` is on trio's clock, and None for a subscription."""

    request_id: str = attrs.Factory(new_request_id)
    identity: Identity | None = None
    deadline: float | None = None
    internal: bool = False
    parent_request_id: str | None = None
    forwarded_for: Identity | None = None
    resume_from: str | None = None
    peer: str | None = None
    via: tuple[str, ...] = ()
    traceparent: str | None = None
    tracestate: str | None = None

    _registry: OperationRegistry = attrs.field(init=False, repr=False)
    _registration: HandlerRegistration = attrs.field(init=False, repr=False)
    _children: set[trio.CancelScope] | None = attrs.field(default=None, init=False, repr=False)
    # From a forwarder: the rules that its own caller passed, and so the most that may be asked.
    _vetted: Access | None = attrs.field(default=None, init=False, repr=False)
    # The caller takes this for a query or a resumable subscription, and may send it again.
    _repeatable: bool = attrs.field(default=False, init=False, repr=False)
    _sink: Sink | None = attrs.field(default=None, init=False, repr=False)
    _notify: OnNotice | None = attrs.field(default=None, init=False, repr=False)
    _aborted: bool = attrs.field(default=False, init=False, repr=False)

    def trace_context(self) -> dict[str, str]:
        """The W3C headers to send with any request that is made for this call."""
        members = {"traceparent": self.traceparent, "tracestate": self.tracestate}
        return {name: value for name, value in members.items() if value is not None}

    @property
    def env(self) -> OperationEnv:
        return OperationEnv(self)

    @property
    def capabilities(self) -> Capabilities:
        return self._registration.capabilities

    @property
    def aborted(self) -> bool:
        """For a plain function to poll in its thread. An async handler is cancelled instead."""
        return self._aborted

    @property
    def signals(self) -> Signals:
        """What the caller of a subscription sends while it runs."""
        if self._sink is None:
            raise RuntimeError("only a subscription has signals")
        signals = self._sink.signals
        signals._check = self._registration.check_signal
        return signals

    def log(self, message: str, /, *, level: str = "info", **data: Any) -> None:
        """Send the caller a log line, if it asked for notices. Any thread may call this."""
        if self._notify is not None:
            self._notify(log_notice(message, level, data))

    def progress(self, done: float, total: float | None = None, message: str | None = None) -> None:
        """Tell the caller how far the work is, if it asked for notices."""
        if self._notify is not None:
            self._notify(progress_notice(done, total, message))

    @asynccontextmanager
    async def subscribe(
        self,
        name: str,
        input: Any = None,
        *,
        resume_from: str | None = None,
        peer: str | None = None,
    ) -> AsyncIterator[Subscription]:
        """Open a subscription in this handler's `uses`, as a source of items for the block."""
        child = _child(self, name, peer)
        child.resume_from = resume_from
        async with self._registry.invoke_streaming(name, input, child) as responses:
            with reading(local_feed(responses), None) as subscription:
                yield subscription


def bind(ctx: OperationContext, registry: OperationRegistry, found: HandlerRegistration) -> None:
    ctx._registry = registry
    ctx._registration = found


def mark_aborted(ctx: OperationContext) -> None:
    """Also reaches children that a thread started, which trio's cancellation does not."""
    ctx._aborted = True
    for child in ctx._children or ():
        child.cancel()


class OperationEnv:
    """Composition: a handler's way to call the operations that it declared in `uses`."""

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
    ) -> Any:
        """Call a query or mutation, and return its output or raise its `CallError`.

        The child shares this call's deadline, and is checked against the handler's declared
        authority. `peer` names the one node that may serve it.
        """
        parent = self._parent
        child = _child(parent, name, peer)
        detach = AbortPolicy(policy) is AbortPolicy.CONTINUE_RUNNING
        await trio.lowlevel.checkpoint_if_cancelled()
        if parent._aborted:
            raise aborted()
        if parent._children is None:
            parent._children = set()
        with trio.CancelScope() as scope:
            parent._children.add(scope)
            try:
                if detach:
                    return (await self._outliving(name, input, child)).unwrap()
                return (await parent._registry.invoke(name, input, child)).unwrap()
            finally:
                parent._children.discard(scope)
        raise aborted()

    async def _outliving(self, name: str, input: Any, child: OperationContext) -> ResponseEnvelope:
        registry = self._parent._registry
        outcome = ResponseEnvelope.failure(aborted())
        done = trio.Event()

        async def run() -> None:
            nonlocal outcome
            try:
                outcome = await registry.invoke(name, input, child)
            finally:
                done.set()

        if registry._life.start_detached(run):
            await done.wait()
        else:
            # No open registry can own the task, so the parent stays. The deadline bounds this.
            with trio.CancelScope(shield=True):
                await run()
            await trio.lowlevel.checkpoint_if_cancelled()
        return outcome


def _child(parent: OperationContext, name: str, peer: str | None) -> OperationContext:
    registration = parent._registration
    if name.removeprefix("/") not in registration.uses:
        raise CallError(
            NOT_FOUND,
            f"operation not found: {clip(name)} is not in the uses of {registration.spec.name}",
        )
    return OperationContext(
        identity=registration.authority,
        deadline=parent.deadline,
        internal=True,
        parent_request_id=parent.request_id,
        peer=peer,
        traceparent=parent.traceparent,
        tracestate=parent.tracestate,
    )
