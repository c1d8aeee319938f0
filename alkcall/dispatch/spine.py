"""The dispatch spine: the checks that every call passes, and the running of its handler.

The order is visibility, access, middleware, handler kind, input, capacity. `answer` and `stream`
raise nothing but `CallError` and cancellation.

The spine owns a call's deadline. When that passes, it calls `ctx.state.end`. Whatever brought the
call in, such as a link or the gateway, sets that to a function that answers the caller at once and
cancels the handler.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Sequence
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
from alkcall.dispatch.failures import NotReached, as_call_error, is_interruption, log_refusal
from alkcall.dispatch.job_call import JobCall
from alkcall.dispatch.meter import REFUSED, Meter, is_overload
from alkcall.dispatch.table import Table
from alkcall.dispatch.tracing import Span
from alkcall.flow.notices import NoticeSink, Notifier
from alkcall.flow.pump import Sink, Source, pump
from alkcall.flow.responses import ResponseStream, open_responses
from alkcall.loops.children import Child
from alkcall.loops.scheduler import current_scheduler, running
from alkcall.loops.trio_runtime import TRIO
from alkcall.operation.handlers import HandlerRegistration, ResponseEnvelope
from alkcall.operation.schemas import invalid_input, pack_input
from alkcall.wire.errors import (
    INVALID_OPERATION_TYPE,
    JOINED,
    CallError,
    aborted,
    copy_of,
    is_busy,
    timed_out,
)
from alkcall.wire.limits import Limits
from alkcall.wire.values import Packed, pack


class Layer(Protocol):
    """One middleware."""

    @property
    def needs_task(self) -> bool: ...

    async def around(self, ctx: OperationContext, call: Callable[[], Awaitable[Any]]) -> Any: ...


class Spine:
    """Runs calls of the operations in a table, wherever the calls come from."""

    def __init__(self, table: Table, detached: Detached | None = None) -> None:
        self.table = table
        self.detached = detached or Detached()
        self.meter: Meter | None = None
        self.default_deadline = Limits().deadline
        # Returns the middleware for a name, given whether it is served here. None if there is none.
        self.layers_of: Callable[[str, bool], Sequence[Layer]] | None = None
        # Whether a crash, as the cause of its `INTERNAL`, keeps its traceback for a test to show.
        # A node has logged it, and frees the handler's frames instead.
        self.keeps_tracebacks = True
        # Serves a request for a job's attempt at a local operation. A node sets it.
        self.hold: Callable[[str, Any, OperationContext, Any], Awaitable[None]]

    def needs_task(self, name: str) -> bool:
        """Whether a call of this name now needs a trio task, and not only a light one."""
        local = self.table.local.get(name := name.removeprefix("/"))
        if local is not None and local.needs_task:
            return True
        layers = self.layers_of(name, local is not None) if self.layers_of else None
        return any(layer.needs_task for layer in layers) if layers else False

    def answer(
        self, name: str, input: Any, ctx: OperationContext, notices: NoticeSink | None = None
    ) -> Awaitable[Packed]:
        """Run a query or mutation."""
        return self._run(name, input, ctx, notices, ctx.deadline)

    def stream(
        self,
        name: str,
        input: Any,
        ctx: OperationContext,
        sink: Sink,
        notices: bool = False,
        deadline: float | None = None,
    ) -> Awaitable[None]:
        """Run a subscription into a sink. Its handler's children do not share this deadline."""
        ctx.deadline, ctx.state.sink = None, sink
        return self._run(name, input, ctx, sink if notices else None, deadline)

    def run_job(
        self, name: str, input: Any, ctx: OperationContext, sink: Sink, deadline: float
    ) -> Awaitable[None]:
        """Run an operation of any kind into a sink, for `ctx.state.job`. An output is one item."""
        return self.stream(name, input, ctx, sink, True, deadline)

    async def _run(
        self,
        name: str,
        input: Any,
        ctx: OperationContext,
        notices: NoticeSink | None,
        deadline: float | None,
    ) -> Any:
        state, table, timers = ctx.state, self.table, current_scheduler().timers
        if deadline is not None:
            timers.add(state, deadline)
        try:
            try:
                registration = table.resolve(name, ctx)
            except CallError:
                registration = await self._resolve_soon(name, ctx)
            state.composer, name = self, registration.spec.name
            if (job := state.job) is not None:
                if table.local.get(name) is registration:
                    if job.attempt is not None:
                        return await self.hold(name, input, ctx, state.sink)
                elif job.is_held and table.imports is not None:
                    registration = table.imports.relay_of_attempts(registration)
                ctx.deadline = None if registration.spec.streams else deadline
            needs_task = registration.needs_task
            work = partial(self._handle, registration, input, ctx, notices)
            layers = self.layers_of and self.layers_of(name, table.local.get(name) is registration)
            if layers and not (job and job.attempt and job.attempt.release):
                needs_task |= any(layer.needs_task for layer in layers)
                work = partial(self._within, layers, registration, ctx, work)
            # The handler may have been replaced since a light task was chosen for this call.
            if needs_task and running.task is not None:
                return await Child(work).run(self.detached.adopt, needs_task=True)
            return await work()
        finally:
            timers.discard(state)
            state.end = None

    async def _resolve_soon(self, name: str, ctx: OperationContext) -> HandlerRegistration:
        try:
            return await self.table.resolve_soon(name, ctx)
        except CallError as error:
            self.refused(name, ctx, error)
            raise

    async def _within(
        self,
        layers: Sequence[Layer],
        registration: HandlerRegistration,
        ctx: OperationContext,
        work: Callable[[], Awaitable[Any]],
    ) -> Any:
        """Run the work inside its middleware."""
        own_error: CallError | None = None
        began = False

        async def innermost() -> Any:
            nonlocal own_error, began
            began = True
            try:
                output = await work()
                if ctx.state.sink is not None and ctx.state.sink.closed:
                    if TRIO.is_cancelled():  # Raise the cancellation, as in any other abort.
                        await TRIO.pause()
                    raise aborted()
                return output
            except CallError as error:
                own_error = error
                raise

        ctx.state.registration, ctx.state.mailbox = registration, current_mailbox()
        try:
            return await nested(layers, ctx, innermost)()
        except BaseException as exc:
            if exc is own_error or is_interruption(exc, ctx):
                raise
            own_error = as_call_error(exc, registration, ctx)
            if not began:
                self.refused(registration.spec.name, ctx, own_error)
            raise own_error  # noqa: B904 (It has its cause.)
        finally:
            own_error = None  # Its traceback holds this frame.

    async def _handle(
        self,
        registration: HandlerRegistration,
        input: Any,
        ctx: OperationContext,
        notices: NoticeSink | None,
    ) -> Any:
        is_local = ctx.state.job and self.table.local.get(registration.spec.name) is registration
        checked = await self._admit(registration, input, ctx)
        state, meter, name = ctx.state, self.meter, registration.spec.name
        notifier = state.notify = None if notices is None else Notifier(notices)
        span = Span(meter.node, name, ctx) if meter is not None and meter.traces else None
        began, outcome, sink, output = perf_counter(), "aborted", state.sink, None
        try:
            if state.job is not None:
                sink = sink if registration.spec.streams else None
                if is_local:  # Otherwise the router does this, once it has chosen a replica.
                    await _before_start(state.job, registration)
            started: Any = registration.handler.handler(checked, ctx)
            if sink is None and not registration.needs_task:
                output = await started
            elif sink is not None and isinstance(started, Source):
                await started.pour_into(sink)
            else:
                output = await _run_on_trio(started, registration, sink)
            if sink is None and state.sink is not None:  # A job's output
                state.sink.put(pack(output), None)
            outcome = "aborted" if sink is not None and sink.closed else "ok"
            return output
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
            if state.slots is not None and not state.outlived:
                state.give_slot_back(succeeded=outcome == "ok")
            if notifier is not None:
                notifier.flush()
            if meter is not None:
                meter.ended(name, ctx, began, outcome, span)

    async def invoke(self, name: str, input: Any, ctx: OperationContext) -> ResponseEnvelope:
        """Run a query or mutation for a trio task. A failure is returned, not raised."""
        if ctx.deadline is None:
            ctx.deadline = trio.current_time() + self.default_deadline
        await trio.lowlevel.checkpoint_if_cancelled()
        with trio.CancelScope() as scope:
            if ctx.deadline > trio.current_time():
                ctx.state.end = lambda _: scope.cancel()
                try:
                    outcome = ResponseEnvelope.ok(await self.answer(name, input, ctx))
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
        """Log and count a refusal. Every refusal comes here, wherever it was made."""
        if error.details == JOINED:  # This tells a worker that it has joined, and is no fault.
            return
        log_refusal(name, ctx, error)
        if self.meter is not None:
            self.meter.refused(name, ctx, error)

    def _outcome_of(self, name: str, ctx: OperationContext, error: CallError) -> str:
        """Return the outcome for the meter. An overload further on is counted as a refusal."""
        if is_overload(error) and not is_busy(error):
            self.refused(name, ctx, error)
        return REFUSED if is_overload(error) else error.code

    async def _admit(
        self, registration: HandlerRegistration, input: Any, ctx: OperationContext
    ) -> Any:
        """Check a call and wait for its slot. Returns the checked input."""
        state, table = ctx.state, self.table
        try:
            spec = registration.spec
            if spec.streams is (state.sink is None) and state.job is None:
                fix = "subscribe to it" if spec.streams else "call it"
                raise CallError(INVALID_OPERATION_TYPE, f"{spec.name} is a {spec.op_type}: {fix}")
            if state.repeatable and not spec.repeatable:
                message = f"{spec.name} is a {spec.op_type} that may not be repeated"
                raise CallError(INVALID_OPERATION_TYPE, message, details={"started": False})
            if ctx.resume_from is not None and not spec.resumable:
                raise invalid_input(f"{spec.name} is not resumable, so it takes no resume_from")
            checked = registration.check_input(input if type(input) is Raw else pack_input(input))
            slots = table.slots.get(spec.name)
            # A child call skips a default limit, since its parents may hold every slot.
            if (
                slots is not None
                and table.local[spec.name] is registration
                and (spec.concurrency or not ctx.internal)
            ):
                arrived = TRIO.now() if spec.concurrency else None
                ticket = state.ticket if spec.concurrency else None
                if not slots.take(ticket, always_queues=state.job is not None):
                    await slots.wait(ctx.deadline)
                state.slots, state.slot_since = slots, None
                if arrived is not None:
                    state.slot_since = TRIO.now()
                    if self.meter is not None:
                        self.meter.queued(spec.name, state.slot_since - arrived)
        except CallError as error:
            if not is_busy(error):
                self.refused(registration.spec.name, ctx, error)
            raise
        except BaseException as exc:  # The input's own classes run code: validators, __post_init__
            if is_interruption(exc, ctx):
                raise
            raise as_call_error(exc, registration, ctx)  # noqa: B904 (It has its cause.)
        state.registration = registration
        return checked


def nested(
    layers: Sequence[Layer], ctx: OperationContext, call: Callable[[], Awaitable[Any]]
) -> Callable[[], Awaitable[Any]]:
    """Wrap a call in layers of middleware, the first of which is outermost."""
    for layer in reversed(layers):
        call = partial(layer.around, ctx, call)
    return call


async def _before_start(job: JobCall, registration: HandlerRegistration) -> None:
    try:
        await job.before_start(registration.spec, None)
    except CallError as refusal:
        raise NotReached(refusal) from None


async def _run_on_trio(started: Any, registration: HandlerRegistration, sink: Sink | None) -> Any:
    """Run a user's coroutine or generator, and close the generators that it leaves open."""
    prepare, outer = registration.prepare_output, leftovers.enter()
    try:
        output = await (started if sink is None else pump(started, sink, prepare))
    finally:
        if begun := leftovers.leave(outer):
            await leftovers.close(begun, registration.spec.name)
    if sink is not None:
        return None
    output = output if prepare is None else prepare(output)
    return pack(output.carried() if type(output) is ResponseEnvelope else output)
