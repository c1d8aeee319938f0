"""A worker's side of jobs: it runs each attempt apart from the link that asked for it.

The request's own stream only reads the attempt. When that stream is lost or aborted the attempt
goes on, and a request with the same secret reads on from where the hub's store has got to.
"""

from __future__ import annotations

import itertools
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from contextvars import Context
from typing import Any, Final

import attrs
import trio

from alkcall.dispatch.context import OperationContext
from alkcall.dispatch.gate import Gate
from alkcall.dispatch.job_call import JobCall
from alkcall.dispatch.spine import Spine
from alkcall.flow.pump import Sink
from alkcall.flow.signals import Signals
from alkcall.jobs.values import from_stored, to_stored
from alkcall.log import Log
from alkcall.loops.scheduler import LightTask, current_scheduler
from alkcall.loops.trio_runtime import TRIO
from alkcall.operation.access import Identity
from alkcall.operation.schemas import invalid_input, read_input
from alkcall.wire import attempts
from alkcall.wire.attempts import ATTACHED, CONFIRMATION_SIZE, ITEM_CHARGE, as_verdict
from alkcall.wire.buffer import ItemBuffer, ignore_consumed
from alkcall.wire.errors import INTERNAL, CallError, aborted, copy_of, never_started, overloaded
from alkcall.wire.events import Attempt, Notice
from alkcall.wire.values import Packed
from alkcall.wire.waiters import Waiters

log = Log("jobs")

_FULL: Final = 8 * CONFIRMATION_SIZE
_MOST_SPENT: Final = 100_000


class _Held:
    """One attempt. It is its handler's sink, and to the gate a call like any other."""

    def __init__(self, forget: Callable[[_Held], None], request: Attempt) -> None:
        self.job_id, self.secret, self.epoch = request.id, request.secret, request.epoch
        self.has_one_request = request.first  # So no other can still be on its way
        self.closed = self.has_ended = self.was_delivered = False
        self.error: CallError | None = None
        self.reader: Sink | None = None
        self.changed = Waiters()
        self.scope = trio.CancelScope()
        self.signals = Signals(ItemBuffer(0, ignore_consumed))
        self.signals.inbox.end(None)
        self.ctx: OperationContext
        self.operation = ""
        self.identify_again: Callable[[], Identity | None]
        self._forget = forget
        self._items: deque[tuple[bytes, str | None]] = deque()  # Those that follow `_confirmed`
        self._confirmed = self._sent = self._size = 0
        self._progress: Notice | None = None
        self._reader_is_full = False

    def put(self, value: Packed, cursor: str | None) -> bool:
        if self.closed:
            return True
        # A copy, since a value that came over a link holds the whole of the chunk that it was in.
        self._items.append((data := to_stored(value), cursor))
        self._size += len(data) + ITEM_CHARGE
        if self._can_send() and self._sent == self._confirmed + len(self._items) - 1:
            self._send(value, cursor)
        return self._size >= _FULL

    def _can_send(self) -> bool:
        return self.reader is not None and not self._reader_is_full

    def _send(self, value: Packed, cursor: str | None) -> None:
        assert self.reader is not None
        self._sent += 1
        try:
            self._reader_is_full = self.reader.put(value, cursor)
        except CallError as error:  # It is too large for this link.
            self._reader_is_full, self.has_ended, self.error = True, True, copy_of(error)
            self.discard_unsent()
        if self._reader_is_full:
            self.changed.wake()

    def put_notice(self, notice: Notice) -> bool:
        self._progress = notice if notice.kind == "progress" else self._progress
        if self.reader is not None and not self.reader.is_overdrawn():
            self.reader.put_notice(notice)
        return False

    def is_overdrawn(self) -> bool:
        return False

    async def wait_for_room(self) -> None:
        while self._size >= _FULL and not self.closed:
            await TRIO.wait(self.changed)

    def confirm(self, count: int) -> None:
        """The hub has committed this many items."""
        while self._confirmed < min(count, self._sent) and self._items:
            self._size -= len(self._items.popleft()[0]) + ITEM_CHARGE
            self._confirmed += 1
        self.changed.wake()

    def end(self, error: CallError | None) -> None:
        """Stop the handler. The hub gets the items so far, and then this ending."""
        if not self.has_ended:
            self.has_ended, self.error = True, error
        self.closed = True
        self.scope.cancel()
        self.changed.wake()

    def discard_unsent(self) -> None:
        self.end(aborted())
        self._confirmed = self._sent
        self._items.clear()

    def expire(self) -> None:
        self._forget(self)

    async def read_into(self, sink: Sink, after: int) -> None:
        """Returns at the attempt's end, or once a later request has taken this one's place."""
        if not self._confirmed <= after <= self._confirmed + len(self._items):
            raise as_verdict(CallError(INTERNAL, "the worker no longer has the job's next item"))
        self.reader, self._sent, self._reader_is_full = sink, after, False
        self.confirm(after)
        for notice in filter(None, (ATTACHED, self._progress)):
            sink.put_notice(notice)
        while self.reader is sink and not sink.closed:
            if self._reader_is_full:
                await sink.wait_for_room()
                self._reader_is_full &= self.reader is not sink
            elif unsent := list(itertools.islice(self._items, self._sent - self._confirmed, None)):
                for data, cursor in itertools.takewhile(lambda _: self._can_send(), unsent):
                    self._send(from_stored(data), cursor)
            elif self.has_ended:
                return
            else:
                await TRIO.wait(self.changed)
        raise aborted()


class Holder:
    """The attempts that this node holds, by their secrets."""

    def __init__(self, spine: Spine, gate: Gate) -> None:
        self.held: dict[str, _Held] = {}
        self._spine = spine
        self._gate = gate
        self._timers = current_scheduler().timers
        # Forgotten attempts, for which a request may still be on its way; and until when
        self._spent: dict[str, float] = {}

    async def serve(self, name: str, input: Any, ctx: OperationContext, sink: Sink) -> None:
        """Start, take up or release the attempt that a request names."""
        request = None if ctx.state.job is None else ctx.state.job.attempt
        assert request is not None
        if (held := self.held.get(request.secret)) is not None:
            if request.epoch <= held.epoch:
                raise invalid_input("the attempt has been taken up with a later epoch")
            held.epoch = request.epoch
            held.has_one_request &= request.release
        if request.release:
            return (
                self._forget(held, is_confirmed=True) if held else self._note_spent(request.secret)
            )
        if held is None and (request.after or request.secret in self._spent):
            raise as_verdict(
                CallError(INTERNAL, "the job's worker has given it up; it may have run")
            )
        held = held or self._start(request, name, input, ctx)
        self._timers.discard(held)
        confirming = LightTask(current_scheduler(), _take_confirmations(held, sink), Context())
        try:
            await held.read_into(sink, request.after)
            held.was_delivered = True
        finally:
            confirming.cancel()
            if held.reader in (sink, None) and self.held.get(held.secret) is held:
                held.reader = None
                self._timers.add(held, TRIO.now() + attempts.HOLD_TIME)
        if held.error is not None and never_started(held.error) and held.has_one_request:
            self._forget(held, is_confirmed=True)  # After a refusal the hub may go elsewhere.
            raise copy_of(held.error)
        if held.error is not None:
            raise as_verdict(held.error)

    def _start(self, request: Attempt, name: str, input: Any, outer: OperationContext) -> _Held:
        if len(self.held) >= self._gate.limits.total_calls:
            raise overloaded("total_calls", self._gate.limits.total_calls)
        held, ctx = _Held(self._forget, request), attrs.evolve(outer, job_id=request.id)
        ctx.state.job, ctx.state.end = JobCall(), held.end
        ctx.state.vetted, ctx.state.ticket = outer.state.vetted, outer.state.ticket
        held.ctx, held.operation, held.identify_again = ctx, name, outer.state.identify_again
        self._gate.enter(held, TRIO.now())

        async def run() -> None:
            error: CallError | None = aborted()
            try:
                with held.scope:
                    deadline = TRIO.now() + request.timeout_ms / 1000
                    await self._spine.run_job(name, input, ctx, held, deadline)
                    error = None
            except CallError as failure:
                error = copy_of(failure)
            finally:
                held.end(error)
                self._gate.leave(held)
                del held.ctx, held.identify_again

        if not Context().run(self._spine.detached.start, run):
            self._gate.leave(held)
            raise aborted()
        self.held[request.secret] = held
        return held

    def _forget(self, held: _Held, *, is_confirmed: bool = False) -> None:
        """`is_confirmed` says that the hub has heard of its end, and will not ask again."""
        if not (held.has_one_request and held.has_ended and is_confirmed):
            self._note_spent(held.secret)
        self._timers.discard(held)
        self.held.pop(held.secret, None)
        held.discard_unsent()

    def _note_spent(self, secret: str) -> None:
        spent, now = self._spent, TRIO.now()
        while spent and (spent[oldest := next(iter(spent))] < now or len(spent) > _MOST_SPENT):
            del spent[oldest]
        spent[secret] = now + attempts.HOLD_TIME

    def end_all(self, error: CallError) -> None:
        for held in self.held.values():
            if held.reader is None and not held.was_delivered:
                log.warning(
                    "a job's hub is out of reach, so what it has not fetched is lost",
                    job=held.job_id,
                    operation=held.operation,
                )
            held.end(error)


async def _take_confirmations(held: _Held, sink: Sink) -> None:
    with suppress(CallError):  # The stream has ended.
        while (signal := await sink.signals.next_packed()) is not None:
            match read_input(signal):
                case {"stored": int(count)} if held.reader is sink:
                    held.confirm(count)
