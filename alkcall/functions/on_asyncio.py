"""Async functions and generators, run as asyncio tasks. An abort cancels the task, once."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator, Awaitable
from contextlib import asynccontextmanager
from functools import partial
from typing import Any, Final

from alkcall.bridges.handler_loop import current_handler_loop
from alkcall.dispatch.context import OperationContext
from alkcall.flow.pump import Outlet, Pace, pump
from alkcall.functions.offloads import Offload, Start
from alkcall.wire.values import Packed
from alkcall.wire.waiters import Waiters


class _AsyncioOffload(Offload):
    """Runs one call of an async function as an asyncio task."""

    __slots__ = ("_begun", "_loop", "_task", "closed")

    def begin(self) -> None:
        self._loop = loop = current_handler_loop()
        self._task: asyncio.Task[None] | None = None
        self._begun = self.closed = False
        ctx = self.ctx
        if ctx.deadline is not None:  # So that `asyncio.timeout_at` can take it
            ctx.state.clock_offset = loop.clock_offset
            ctx.deadline += ctx.state.clock_offset
        loop.post(self._spawn)

    def interrupt(self) -> None:
        self.ctx.state.composer.detached.unwinding += 1
        self._loop.post(self._cancel)

    def unwound(self) -> None:
        self.ctx.state.composer.detached.unwinding -= 1

    def _spawn(self) -> None:
        """Create the task. Its call holds the reference that keeps it alive, until `_cancel`."""
        self._task = self._loop.loop.create_task(self.run(), context=self.context)

    def _cancel(self) -> None:
        """Cancel the task, on its own loop.

        `closed` is set only here. If it were set sooner, the pump could begin the generator's
        `finally`, and this cancellation would cut that short.
        """
        self.closed = True
        if self._task is not None:
            self._loop.hold(self._task)
            if self._begun:
                self._task.cancel()

    async def run(self) -> None:
        failure = None
        try:
            if not self.abandoned:
                self._begun = True
                self.keep(await self._work())
        except BaseException as exc:
            failure = exc
        self._task = None
        self.finish(failure)

    def _work(self) -> Any:
        return self.start(self.arguments, self.ctx)


class _GeneratorOffload(_AsyncioOffload, Pace):
    """Runs an async generator as an asyncio task, and passes its items to trio's thread.

    It is both the `Outlet` and the `Pace` of the pump that steps the generator.
    """

    __slots__ = ("_turn",)

    def _work(self) -> Any:
        self._turn = -1
        prepare = self.ctx.state.registration.prepare_output
        return pump(self.start(self.arguments, self.ctx), self, prepare, self)

    def keep(self, output: Any) -> None:
        pass  # A stream has no final output.

    async def wait_for_room(self) -> None:
        waiters = Waiters()
        while self.handoff.call_when_there_is_room(partial(self._loop.post, waiters.wake)):
            await self._loop.wait(waiters)

    def has_given_way(self) -> bool:
        last, self._turn = self._turn, self._loop.turn()
        return last != self._turn

    async def give_way(self, outlet: Outlet) -> None:
        await self.wait_for_room()
        # Yield even if the reader has left, since the abort needs a turn of the loop.
        if self._loop.turn() == self._turn:
            await asyncio.sleep(0)
        self._turn = self._loop.turn()

    async def wait_uninterrupted(self, outlet: Outlet) -> BaseException | None:
        interruption = None
        while True:
            try:
                await self.wait_for_room()
                return interruption
            except asyncio.CancelledError as exc:
                interruption = exc


class StartedLoop:
    """A resource that starts the asyncio loop, so that it is there before the first call."""

    is_open = False
    runtime = "asyncio"

    @asynccontextmanager
    async def opened(self) -> AsyncIterator[None]:
        current_handler_loop()
        yield


STARTED_LOOP: Final = StartedLoop()


def call(start: Start, arguments: Any, ctx: OperationContext) -> Awaitable[Packed]:
    return _AsyncioOffload(start, arguments, ctx).answer()


def iterate(start: Start, arguments: Any, ctx: OperationContext) -> Any:
    return _GeneratorOffload(start, arguments, ctx)
