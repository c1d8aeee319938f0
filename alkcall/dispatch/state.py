"""The private state of one call, shared by the drivers, the gateway, the spine and forwarders."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from typing import Any, Protocol

import trio

from alkcall.bridges.mailbox import TrioMailbox
from alkcall.calling.failover import Resumption
from alkcall.dispatch.capacity import Slots
from alkcall.dispatch.detached import Detached
from alkcall.dispatch.job_call import JobCall
from alkcall.flow.pump import Sink
from alkcall.flow.responses import ResponseStream
from alkcall.flow.subscription import OnNotice
from alkcall.operation.access import Identity
from alkcall.operation.handlers import HandlerRegistration, ResponseEnvelope
from alkcall.wire.errors import CallError, timed_out
from alkcall.wire.events import Access


class Composer(Protocol):
    """What runs a call's children. `ctx` is the child's `OperationContext`."""

    detached: Detached
    keeps_tracebacks: bool

    async def invoke(self, name: str, input: Any, ctx: Any) -> ResponseEnvelope: ...

    async def invoke_detached(self, name: str, input: Any, ctx: Any) -> ResponseEnvelope: ...

    def invoke_streaming(
        self, name: str, input: Any, ctx: Any
    ) -> AbstractAsyncContextManager[ResponseStream]: ...


class CallState:
    """What alkcall itself keeps about one call."""

    __slots__ = (
        "aborted", "attempts", "children", "clock_offset", "composer", "end", "identify_again",
        "job", "mailbox", "notify", "outlived", "registration", "repeatable", "resumption", "sink",
        "slot_since", "slots", "ticket", "vetted", "within_node",
    )  # fmt: skip

    # Set by the spine, once the call is admitted
    composer: Composer
    registration: HandlerRegistration
    slot_since: float | None
    identify_again: Callable[[], Identity | None]  # Set for a job's attempt that came over a link
    mailbox: TrioMailbox  # Set for a handler that runs outside trio's thread

    def __init__(self) -> None:
        # The access rules that a forwarder's own caller passed. Nothing stricter is served.
        self.vetted: Access | None = None
        # The caller takes this for a query or a resumable subscription, and may send it again.
        self.repeatable = False
        self.resumption: Resumption | None = None  # For a stream that goes on without cursors
        self.end: Callable[[CallError], object] | None = None  # Ends the call at its deadline
        self.job: JobCall | None = None
        self.sink: Sink | None = None
        self.notify: OnNotice | None = None
        self.children: set[trio.CancelScope] | None = None
        self.aborted = False
        self.within_node = False  # The call goes to another process of this node.
        # How far the handler's clock, which `ctx.deadline` is on, is ahead of trio's
        self.clock_offset = 0.0
        self.attempts: int | None = None  # What its caller has left of the retry budget
        self.ticket: str | None = None  # Set if a hub queues the call, which must not wait here too
        self.slots: Slots | None = None  # Set while the call holds a slot
        self.outlived = False  # Its thread or asyncio task is still running, and keeps the slot.

    def expire(self) -> None:
        if self.end is not None:
            self.end(timed_out())

    def give_slot_back(self, *, succeeded: bool = False) -> None:
        slots, self.slots = self.slots, None
        if slots is not None:
            since = self.slot_since if succeeded else None
            slots.give_back(None if since is None else trio.current_time() - since)

    def abort(self) -> None:
        """Mark the call as aborted, and cancel its children.

        This also reaches children that a thread started, which trio's cancellation does not.
        """
        self.aborted = True
        for child in self.children or ():
            child.cancel()
