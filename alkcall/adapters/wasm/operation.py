"""The event loop's side of a guest. It admits a call, gives it a thread, and relays its output."""

from __future__ import annotations

import functools
import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any, Final

import attrs
import trio

from alkcall.adapters.wasm.call import EXIT, FAULT, TRAP, GuestCall
from alkcall.adapters.wasm.console import LogLine
from alkcall.adapters.wasm.limits import GuestLimits
from alkcall.adapters.wasm.sandbox import Guest, run
from alkcall.bridges.mailbox import current_mailbox
from alkcall.dispatch.context import OperationContext
from alkcall.dispatch.failures import call_fields
from alkcall.log import Log
from alkcall.operation.spec import OperationSpec, OperationType
from alkcall.wire.errors import TIMEOUT, CallError, overloaded
from alkcall.wire.values import as_json, pack

log = Log("wasm")

_STOP_TIME: Final = 1.0


@attrs.define
class GuestOperation:
    """The handlers of one guest's operation: `answer` for one output, or `stream` for items."""

    _spec: OperationSpec
    _guest: Guest
    _limits: GuestLimits
    _running: set[GuestCall] = attrs.field(factory=set, init=False)

    async def answer(self, input: Any, ctx: OperationContext) -> Any:
        async with self._started(input, ctx) as call:
            while lines := await call.handoff.take():
                for line in lines:
                    await _log(ctx, line)
        self._raise_failure(call)
        return call.result

    async def stream(self, input: Any, ctx: OperationContext) -> AsyncIterator[Any]:
        async with self._started(input, ctx) as call:
            while batch := await call.handoff.take():
                for item in batch:
                    if type(item) is LogLine:
                        await _log(ctx, item)
                    else:
                        yield item
        self._raise_failure(call)

    @asynccontextmanager
    async def _started(self, input: Any, ctx: OperationContext) -> AsyncIterator[GuestCall]:
        """Runs the guest in a thread. Leaving the block early aborts it."""
        if len(self._running) >= self._limits.instances:
            raise overloaded("instances", self._limits.instances)
        mailbox, ended = current_mailbox(), trio.Event()
        call = GuestCall(
            bytes(as_json(pack(input))),
            self._limits,
            streams=self._spec.streams,
            logs=ctx.state.notify is not None,
        )

        def finish() -> None:
            self._running.discard(call)
            call.handoff.finish()
            ended.set()
            self._note_ending(call, ctx)

        def deliver(_: object) -> None:
            # The thread is idle by now, so the caller's next call can reuse it and its slot.
            mailbox.post(finish)

        work = functools.partial(run, self._guest, call)
        trio.lowlevel.start_thread_soon(work, deliver, f"wasm guest {self._spec.name}")
        self._running.add(call)
        try:
            yield call
        finally:
            if not ended.is_set():
                call.abort()
                # A process that exits with a thread inside wasmtime may crash, so wait for it.
                with trio.move_on_after(_STOP_TIME, shield=True):
                    await ended.wait()

    def _note_ending(self, call: GuestCall, ctx: OperationContext) -> None:
        """Logs how a guest ended. If its caller has left, this is the only record."""
        failure = call.failure
        if isinstance(failure, CallError):
            outcome = failure.reason or failure.code
        else:
            outcome = "returned" if failure is None else "host_error"
        if outcome in (TRAP, EXIT, FAULT):
            fields = call_fields(self._spec.name, ctx) | {
                "cause": getattr(failure, "message", ""),
                "stderr": call.last_errors.decode(errors="replace"),
                "traceback": call.backtrace,
            }
            log.error("guest failed", **fields)
        if log.logger.isEnabledFor(logging.DEBUG):
            log.debug("guest ended", **call_fields(self._spec.name, ctx), outcome=outcome)

    def _raise_failure(self, call: GuestCall) -> None:
        failure, call.failure = call.failure, None
        if isinstance(failure, CallError) and failure.code == TIMEOUT:
            failure.retryable = self._spec.op_type is not OperationType.MUTATION
        if failure is not None:
            raise failure


async def _log(ctx: OperationContext, line: LogLine) -> None:
    ctx.log(line.message, level=line.level)
    await trio.lowlevel.checkpoint()  # A guest that does nothing but log must not hold the loop.
