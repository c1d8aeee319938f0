"""Runs one call that the other end has made."""

from __future__ import annotations

from contextlib import suppress
from contextvars import Context
from typing import Any

import attrs
import trio

from alkcall.dispatch.context import OperationContext
from alkcall.dispatch.gate import Gate, Identify, KeysAwaited
from alkcall.dispatch.spine import Spine
from alkcall.flow.signals import Signals
from alkcall.loops.scheduler import LightTask, Scheduler
from alkcall.loops.trio_runtime import TRIO
from alkcall.operation.access import Identity
from alkcall.wire.errors import CallError, connection_closed
from alkcall.wire.events import Request
from alkcall.wire.served import ServedCall, ServedCalls


@attrs.frozen
class LinkServices:
    """What all the calls on one link share."""

    calls: ServedCalls
    spine: Spine
    gate: Gate
    identify: Identify
    trusts_callers: bool
    holds_jobs: bool


class RunningCall(ServedCall):
    """A served call together with the task that runs its handler.

    For a subscription, it is also the sink that the handler's items are pumped into.
    """

    __slots__ = ("_scope", "_services", "_signals", "ctx", "keys")

    def __init__(
        self,
        services: LinkServices,
        id_: str,
        request: Request[Any],
        size: int,
        ctx: OperationContext,
    ) -> None:
        super().__init__(services.calls, id_, request, size)
        self._services = services
        self._scope: trio.CancelScope | LightTask | None = None
        self._signals: Signals | None = None
        self.ctx = ctx
        # Set if the call must wait for keys before it can be identified and admitted.
        self.keys: KeysAwaited | None = None

    @property
    def operation(self) -> str:
        return self.request.operation

    def identify_again(self) -> Identity | None:
        return self._services.identify(self.request.auth_token)

    def start_lightly(self, scheduler: Scheduler, context: Context) -> None:
        self._scope = LightTask(scheduler, self.run(), context)

    async def run(self, scope: trio.CancelScope | None = None) -> None:
        request, ctx, spine = self.request, self.ctx, self._services.spine
        self._scope = scope or self._scope
        try:
            while self.must_wait_to_start():
                await TRIO.wait(self._outbox.progress)
            if self.keys is not None:
                await self._admit_later(self.keys)
            if request.expect is None and ctx.deadline is not None and not self.closed:
                await self._learn_its_type()
            if self.closed:
                pass
            elif ctx.deadline is None:
                await spine.stream(request.operation, request.input, ctx, self, request.notices)
                self.complete()
            else:
                notices, ctx.state.end = self if request.notices else None, self.end
                self.answer(await spine.answer(request.operation, request.input, ctx, notices))
        except CallError as error:
            self.fail(error)
        except trio.Cancelled:  # Unless it is closed, another handler left a scope open.
            self.fail(connection_closed(", or the node cancelled the call"))
            raise
        finally:
            self._scope = None
            self.release()
            self._services.gate.leave(self)
            del self.ctx, self.request  # The context refers to this call, as its sink.

    async def _admit_later(self, keys: KeysAwaited) -> None:
        await keys.wait()
        try:
            self.ctx.identity = self.ctx.on_behalf_of = self.identify_again()
            self._services.gate.enter(self, TRIO.now())
        except CallError as error:
            self._services.spine.refused(self.operation, self.ctx, error)
            raise

    async def _learn_its_type(self) -> None:
        """Wait for the operation to be found, and drop the deadline if it is a subscription."""
        with suppress(CallError):  # The spine refuses it.
            found = await self._services.spine.table.resolve_soon(self.operation, self.ctx)
            if found.spec.streams:
                self.ctx.deadline = None
                self._services.calls.unanswered.discard(self)

    def stop(self) -> None:
        if self._scope is not None:
            self._scope.cancel()

    async def wait_for_room(self) -> None:
        while (obstacle := self.obstacle()) is not None:
            await TRIO.wait(obstacle)
            if obstacle is self._outbox.turns:
                return

    @property
    def signals(self) -> Signals:
        if self._signals is None:
            self._signals = Signals(self.inbox)
        return self._signals
