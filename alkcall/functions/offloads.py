"""Runs a handler outside trio's thread. `threads.py` and `on_asyncio.py` build on this.

On trio's side a call only waits for its offload, and so needs no task. An abort ends the call at
once, while the offload is counted until it has really ended.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from contextvars import copy_context
from typing import Any, Final, TypeAlias

import trio

from alkcall.bridges.handoff import Handoff
from alkcall.bridges.mailbox import current_mailbox
from alkcall.bridges.runtimes import CLOSE_TIME
from alkcall.dispatch.context import OperationContext
from alkcall.dispatch.failures import drop_tracebacks, report_failure
from alkcall.flow.notices import skipped_notice
from alkcall.flow.pump import Sink, Source, pour
from alkcall.loops.runtime import wait_until
from alkcall.loops.scheduler import running
from alkcall.loops.tasks import leaves
from alkcall.loops.trio_runtime import TRIO
from alkcall.operation.handlers import ResponseEnvelope
from alkcall.wire.errors import CallError
from alkcall.wire.events import Notice, Response
from alkcall.wire.values import Packed, pack
from alkcall.wire.waiters import Waiters

# Calls the user's function with its checked input.
Start: TypeAlias = Callable[[Any, OperationContext], Any]

_READ_AHEAD: Final = 32 * 1024
_ITEM_OVERHEAD: Final = 64


class Offload(Source):
    """One call of a handler that runs in a thread or on asyncio.

    The first group of methods runs on trio's thread, and the second on the handler's. Items and
    notices cross through `handoff`, and the end of the run through `mailbox`.
    """

    __slots__ = (
        "_skipped", "abandoned", "arguments", "context", "ctx", "done", "failure", "handoff",
        "mailbox", "output", "start", "waiters",
    )  # fmt: skip

    def __init__(self, start: Start, arguments: Any, ctx: OperationContext) -> None:
        self.start = start
        self.arguments = arguments
        self.ctx = ctx
        self.context = copy_context()
        self.mailbox = ctx.state.mailbox = current_mailbox()
        self.waiters = Waiters()
        self.done = self.abandoned = False
        self.output: Any = None
        self.failure: BaseException | None = None
        self.handoff: Any = None  # For items and notices
        self._skipped = 0

    # trio's side

    @abstractmethod
    def begin(self) -> None:
        """Start the handler. Whatever runs it must call `finish`, however it ends."""

    @abstractmethod
    def interrupt(self) -> None:
        """Ask the handler to stop, because its call has ended."""

    def unwound(self) -> None:
        """Note that the handler has ended after an `interrupt`."""

    def is_worth_waiting_for(self) -> bool:
        """Whether it is likely to end soon after an interruption."""
        return True

    async def answer(self) -> Packed:
        notify = self.ctx.state.notify
        if notify is not None:
            self._open_handoff()
        self._begin()
        try:
            while notify is not None and (notices := await self.handoff.take()):
                for notice in notices:
                    notify(notice)
            while not self.done:
                await TRIO.wait(self.waiters)
        finally:
            if not self.done:
                await self._abandon()
        return self._outcome()

    async def pour_into(self, sink: Sink) -> None:
        self._open_handoff()
        _ = self.ctx.signals  # Made here, so that the two threads do not each make their own.
        self._begin()
        try:
            await pour(self.handoff.take, sink)
        finally:
            if not self.done:
                await self._abandon()
        if not sink.closed:
            self._outcome()

    def _open_handoff(self) -> None:
        self.handoff = Handoff(_READ_AHEAD, _ITEM_OVERHEAD)
        # Notices travel with the items, so that the two stay in order.
        if self.ctx.state.notify is not None:
            self.ctx.state.notify = self._put_notice

    def _begin(self) -> None:
        self.begin()
        self.ctx.state.composer.detached.count += 1

    def _outcome(self) -> Packed:
        if self.failure is not None:
            try:
                raise self.failure
            finally:
                self.failure = None  # Its traceback holds this object.
        return self.output  # type: ignore[no-any-return]

    async def _abandon(self) -> None:
        self.abandoned = self.ctx.state.outlived = True
        self.ctx.state.abort()
        if self.handoff is not None:
            self.handoff.close()
        self.interrupt()
        # A caller in this process may look next at what the handler's `finally` has done.
        if running.task is None and self.is_worth_waiting_for():
            with trio.move_on_after(CLOSE_TIME, shield=True):
                await wait_until(TRIO, lambda: self.done, self.waiters)

    def ended(self) -> None:
        self.done = True
        self.ctx.state.notify = None  # It is this object's method, and so makes a cycle.
        if self.abandoned:
            self.unwound()
        self.ctx.state.composer.detached.one_ended()
        if self.handoff is not None:
            self.handoff.finish()
        self.waiters.wake()
        if self.abandoned:
            self.ctx.state.give_slot_back()
        if self.abandoned and self.failure is not None:
            failure, self.failure = self.failure, None
            errors = (leaf for leaf in leaves(failure) if isinstance(leaf, Exception))
            if not all(isinstance(error, CallError) for error in errors):
                report_failure(failure, self.ctx.state.registration, self.ctx)
            drop_tracebacks(failure)

    # The handler's side

    def keep(self, output: Any) -> None:
        """Pack and store the handler's output."""
        if (prepare := self.ctx.state.registration.prepare_output) is not None:
            output = prepare(output)
        self.output = pack(output.carried() if type(output) is ResponseEnvelope else output)

    def finish(self, failure: BaseException | None) -> None:
        if isinstance(failure, KeyboardInterrupt):  # Ctrl-C never comes to this thread.
            cause, failure = failure, RuntimeError("the handler raised KeyboardInterrupt")
            failure.__cause__ = cause
        if self._skipped:
            self._put_skipped()
        self.failure, self.arguments = failure, None
        self.mailbox.post(self.ended)

    def put(self, value: Packed, cursor: str | None) -> bool:
        """Pass an item to trio's thread. Returns True if the producer must wait for room."""
        return not self.handoff.put(Response(value, cursor), len(value))

    def pace_notices(self) -> None:
        """Make a handler that sends notices too fast wait, if it can be blocked."""

    def _put_notice(self, notice: Notice) -> None:
        if self.handoff.is_overdrawn():
            self._skipped += 1
            return
        if self._skipped:
            self._put_skipped()
        self.handoff.put(notice, len(pack(notice)))
        self.pace_notices()

    def _put_skipped(self) -> None:
        skipped, self._skipped = self._skipped, 0
        self.handoff.put(skipped_notice(skipped), 0)
