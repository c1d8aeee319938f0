"""The dispatch spine: the checks that every call passes, and the running of its handler.

The order of checks is visibility, access, handler kind, input, capacity. `answer` and `stream`
raise nothing but `CallError` and cancellation. Whoever calls `answer` enforces `ctx.deadline`.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager
from functools import partial
from time import perf_counter
from typing import Any, Protocol

import trio
from msgspec import Raw

from alkcall.bridges.mailbox import current_mailbox
from alkcall.dispatch import leftovers
from alkcall.dispatch.context import OperationContext
from alkcall.dispatch.detached import Detached
from alkcall.dispatch.failures import as_call_error, is_interruption, log_refusal
from alkcall.dispatch.meter import REFUSED, Meter, is_overload
from alkcall.dispatch.table import Table
from alkcall.dispatch.tracing import Span
from alkcall.flow.notices import NoticeSink, Notifier
from alkcall.flow.pump import Sink, Source, pump
from alkcall.flow.responses import ResponseStream, open_responses
from alkcall.loops.scheduler import running
from alkcall.loops.trio_runtime import TRIO
from alkcall.operation.handlers import HandlerRegistration, ResponseEnvelope
from alkcall.operation.schemas import invalid_input, pack_input
from alkcall.wire.errors import (
    CONNECTION_CLOSED,
    INVALID_OPERATION_TYPE,
    JOINED,
    CallError,
    aborted,
    copy_of,
    is_busy,
    timed_out,
    turned_away,
)
from alkcall.wire.limits import Limits
from alkcall.wire.values import Packed, pack


class Layer(Protocol):
    async def around(self, ctx: OperationContext, call: Callable[[], Awaitable[Any]]) -> Any: ...


class Spine:
    def __init__(self, table: Table) -> None:
        self.table = table
        self.detached = Detached()
        self.meter: Meter | None = None
        self.default_deadline = Limits().deadline
        # Whether a crash, as the cause of its `INTERNAL`, keeps its traceback for a test to show.
        # A node has logged it, and frees the handler's frames instead.
        self.keeps_tracebacks = True

    async def answer(
        self, name: str, input: Any, ctx: OperationContext, notices: NoticeSink | None = None
    ) -> Packed:
        registration, checked = await self._admit(name, input, ctx, streams=False)
        notifier = ctx.state.notify = None if notices is None else Notifier(notices)
        meter, name = self.meter, registration.spec.name
        span = Span(meter.node, name, ctx) if meter is not None and meter.traces else None
        began, outcome = perf_counter(), "aborted"
        try:
            handler: Any = registration.handler.handler
            if registration.needs_task:
                outer = leftovers.enter()
                try:
                    output = await handler(checked, ctx)
                finally:
                    if begun := leftovers.leave(outer):
                        await leftovers.close(begun, name)
                if registration.prepare_output is not None:
                    output = registration.prepare_output(output)
                packed = pack(output.carried() if type(output) is ResponseEnvelope else output)
            else:
                packed = await handler(checked, ctx)
            outcome = "ok"
            return packed
        except BaseException as exc:
            if is_interruption(exc, ctx):
                raise
            error = as_call_error(exc, registration, ctx)
            outcome = self._outcome_of(name, ctx, error)
            try:
                raise error
            finally:
                del error  # Its traceback holds this frame.
        finally:
            if ctx.state.slots is not None and not ctx.state.outlived:
                ctx.state.give_slot_back(succeeded=outcome == "ok")
            if notifier is not None:
                notifier.flush()
            if meter is not None:
                meter.ended(name, ctx, began, outcome, span)

    async def stream(
        self, name: str, input: Any, ctx: OperationContext, sink: Sink, notices: bool = False
    ) -> None:
        ctx.deadline, ctx.state.sink = None, sink
        registration, checked = await self._admit(name, input, ctx, streams=True)
        notifier = ctx.state.notify = Notifier(sink) if notices else None
        meter, name = self.meter, registration.spec.name
        span = Span(meter.node, name, ctx) if meter is not None and meter.traces else None
        began, outcome = perf_counter(), "aborted"
        try:
            source: Any = registration.handler.handler(checked, ctx)
            if isinstance(source, Source):
                await source.pour_into(sink)
            else:
                outer = leftovers.enter()
                try:
                    await pump(source, sink, registration.prepare_output)
                finally:
                    if begun := leftovers.leave(outer):
                        await leftovers.close(begun, name)
            outcome = "aborted" if sink.closed else "ok"
        except BaseException as exc:
            if is_interruption(exc, ctx):
                raise
            error = as_call_error(exc, registration, ctx)
            outcome = self._outcome_of(name, ctx, error)
            try:
                raise error
            finally:
                del error  # Its traceback holds this frame.
        finally:
            if ctx.state.slots is not None and not ctx.state.outlived:
                ctx.state.give_slot_back(succeeded=outcome == "ok")
            if notifier is not None:
                notifier.flush()
            if meter is not None:
                meter.ended(name, ctx, began, outcome, span)

    def use_middleware(self, layers_of: Callable[[HandlerRegistration], list[Layer]]) -> None:
        """Until this is called, no call pays for it."""
        if not self.table.has_middleware:
            self.table.has_middleware = True
            for way in ("answer", "stream"):
                setattr(self, way, partial(self._within, layers_of, getattr(self, way)))

    async def _within(
        self,
        layers_of: Callable[[HandlerRegistration], list[Layer]],
        way: Callable[..., Awaitable[Any]],
        name: str,
        input: Any,
        ctx: OperationContext,
        *more: Any,
    ) -> Any:
        """After visibility and access, and before the input is read or a slot is waited for."""
        passing: CallError | None = None
        began = False

        async def innermost() -> Any:
            nonlocal passing, began
            began = True
            try:
                output = await way(name, input, ctx, *more)
                if ctx.state.sink is not None and ctx.state.sink.closed:
                    await trio.lowlevel.checkpoint_if_cancelled()  # As any other abort is seen
                    raise aborted()
                return output
            except CallError as error:
                passing = error
                raise

        if way.__name__ == "stream":
            ctx.deadline, ctx.state.sink = None, more[0]
        try:
            registration = await self.table.resolve_soon(name, ctx)
        except CallError as error:
            self.refused(name, ctx, error)
            raise
        ctx.state.composer, ctx.state.registration = self, registration
        ctx.state.mailbox = current_mailbox()
        call: Callable[[], Awaitable[Any]] = innermost
        for layer in reversed(layers_of(registration)):
            call = partial(layer.around, ctx, call)
        try:
            return await call()
        except BaseException as exc:
            if exc is passing or is_interruption(exc, ctx):
                raise
            passing = as_call_error(exc, registration, ctx)
            if not began:
                self.refused(name, ctx, passing)
            raise passing  # noqa: B904 (It has its cause.)
        finally:
            passing = None  # Its traceback holds this frame.

    async def invoke(
        self, name: str, input: Any, ctx: OperationContext, notices: NoticeSink | None = None
    ) -> ResponseEnvelope:
        """`answer` within its deadline. A failure is returned, not raised."""
        if ctx.deadline is None:
            ctx.deadline = trio.current_time() + self.default_deadline
        with trio.move_on_at(ctx.deadline):
            await trio.lowlevel.checkpoint_if_cancelled()
            try:
                outcome = ResponseEnvelope.ok(await self.answer(name, input, ctx, notices))
            except CallError as error:
                outcome = ResponseEnvelope.failure(copy_of(error))
            await trio.lowlevel.cancel_shielded_checkpoint()
            return outcome
        return ResponseEnvelope.failure(timed_out())

    async def invoke_detached(
        self, name: str, input: Any, ctx: OperationContext
    ) -> ResponseEnvelope:
        """As `invoke`, but the call goes on if this task is cancelled."""
        outcome = ResponseEnvelope.failure(aborted())
        done = trio.Event()

        async def run() -> None:
            nonlocal outcome
            try:
                outcome = await self.invoke(name, input, ctx)
            finally:
                done.set()

        if self.detached.start(run):
            await done.wait()
        else:
            # No open registry can own the task, so the parent stays. The deadline bounds this.
            with trio.CancelScope(shield=True):
                await run()
            await trio.lowlevel.checkpoint_if_cancelled()
        return outcome

    def invoke_streaming(
        self, name: str, input: Any, ctx: OperationContext
    ) -> AbstractAsyncContextManager[ResponseStream]:
        return open_responses(lambda sink: self.stream(name, input, ctx, sink))

    def refused(self, name: str, ctx: OperationContext, error: CallError) -> None:
        """Every refusal is logged and counted here, wherever it was made."""
        if error.details == JOINED:  # It is how a worker learns that, and no fault.
            return
        log_refusal(name, ctx, error)
        if self.meter is not None:
            self.meter.refused(name, ctx, error)

    def _outcome_of(self, name: str, ctx: OperationContext, error: CallError) -> str:
        """A call that a forwarder or a pool turned away for overload counts as a refusal."""
        if is_overload(error) and not is_busy(error):
            self.refused(name, ctx, error)
        return REFUSED if is_overload(error) else error.code

    async def _admit(
        self, name: str, input: Any, ctx: OperationContext, *, streams: bool
    ) -> tuple[HandlerRegistration, Any]:
        registration, state, table = None, ctx.state, self.table
        try:
            try:
                registration = table.resolve(name, ctx)
            except CallError:
                registration = await table.resolve_soon(name, ctx)
                if registration.needs_task and running.task is not None:
                    raise turned_away(CONNECTION_CLOSED, "it has only just been added") from None
            spec = registration.spec
            if spec.streams is not streams:
                fix = "subscribe to it" if spec.streams else "call it"
                raise CallError(INVALID_OPERATION_TYPE, f"{spec.name} is a {spec.op_type}: {fix}")
            if state.repeatable and not spec.repeatable:
                message = f"{spec.name} is a {spec.op_type} that may not be repeated"
                raise CallError(INVALID_OPERATION_TYPE, message, details={"started": False})
            if ctx.resume_from is not None and not spec.resumable:
                raise invalid_input(f"{spec.name} is not resumable, so it takes no resume_from")
            checked = registration.check_input(input if type(input) is Raw else pack_input(input))
            slots = table.slots.get(spec.name)
            # Under a limit that nobody chose a child never waits, as its parents may hold all.
            if (
                slots is not None
                and table.local[spec.name] is registration
                and (spec.concurrency or not ctx.internal)
            ):
                came = TRIO.now() if spec.concurrency else None
                if not slots.take(state.ticket if spec.concurrency else None):
                    await slots.wait(ctx.deadline)
                state.slots, state.slot_since = slots, None
                if came is not None:
                    state.slot_since = TRIO.now()
                    if self.meter is not None:
                        self.meter.queued(spec.name, state.slot_since - came)
        except CallError as error:
            if not is_busy(error):
                self.refused(name, ctx, error)
            raise
        except BaseException as exc:  # The input's own classes run code: validators, __post_init__
            if registration is None or is_interruption(exc, ctx):
                raise
            state.composer = self
            raise as_call_error(exc, registration, ctx)  # noqa: B904 (It has its cause.)
        state.composer, state.registration = self, registration
        return registration, checked
