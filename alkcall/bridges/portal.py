"""Runs work on trio, for a task on another loop or for a thread that blocks."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from contextvars import Context, copy_context
from functools import partial
from typing import TypeVar

import trio

from alkcall.bridges.future import Future
from alkcall.bridges.mailbox import TrioMailbox
from alkcall.loops.runtime import GuestRuntime
from alkcall.wire.errors import CallError, connection_closed, copy_of

T = TypeVar("T")


class PortalTask(Future[T]):
    """A task on the trio side. It fails with `connection_closed` if it never gets to finish."""

    def __init__(self, mailbox: TrioMailbox) -> None:
        super().__init__()
        self._mailbox = mailbox
        self._scope = trio.CancelScope()
        mailbox.on_close.add(self.give_up)
        if mailbox.is_closed:
            self.give_up()

    def cancel(self) -> None:
        if not self.done:
            self._mailbox.post(self._scope.cancel)

    def give_up(self) -> None:
        self._mailbox.on_close.discard(self.give_up)
        self.settle(None, connection_closed())

    async def run(self, work: Callable[[], Awaitable[T]]) -> None:
        try:
            with self._scope:
                self.settle(await work())
        except CallError as error:
            self.settle(None, copy_of(error))
        except (Exception, KeyboardInterrupt) as exc:
            self.settle(None, exc)
        finally:
            self.give_up()


class Portal:
    """Starts tasks on trio from any thread, by way of the run's mailbox.

    The tasks belong to the nursery, or without one to the trio run itself. Each has the context
    variables of the code that started it.
    """

    def __init__(self, mailbox: TrioMailbox, nursery: trio.Nursery | None = None) -> None:
        self.post = mailbox.post
        self.mailbox = mailbox
        self._nursery = nursery

    def start(self, work: Callable[[], Awaitable[T]]) -> PortalTask[T]:
        task: PortalTask[T] = PortalTask(self.mailbox)
        self.post(partial(self._spawn, task, work, copy_context()))
        return task

    def _spawn(
        self, task: PortalTask[T], work: Callable[[], Awaitable[T]], context: Context
    ) -> None:
        try:
            if self._nursery is None:
                trio.lowlevel.spawn_system_task(task.run, work, context=context)
            else:
                context.run(self._nursery.start_soon, task.run, work)
        except RuntimeError:  # The nursery or the run has ended.
            task.give_up()

    async def run(self, runtime: GuestRuntime, work: Callable[[], Awaitable[T]]) -> T:
        """Wait for the work on this loop. Cancelling the wait cancels the work."""
        task = self.start(work)
        try:
            await task.wait(runtime)
            return task.result()
        finally:
            task.cancel()

    def call(self, function: Callable[[], T]) -> T:
        """Call a plain function on trio's thread, and block this one until it has returned."""

        async def work() -> T:
            return function()

        return self.start(work).block()


def asyncio_runtime() -> GuestRuntime:
    """The running asyncio loop. Most trio programs never import asyncio, so only this does."""
    from alkcall.loops.asyncio_runtime import AsyncioRuntime

    return AsyncioRuntime()
