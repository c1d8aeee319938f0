"""Running trio work for a task on another loop, or for a thread that blocks."""

from __future__ import annotations

import threading
from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager, suppress
from contextvars import Context, copy_context
from functools import partial
from typing import Any, Final, Generic, TypeVar

import trio

from alkcall.flow.notices import skipped_notice
from alkcall.flow.subscription import Feed, OnNotice
from alkcall.loops.runtime import GuestRuntime
from alkcall.wire.buffer import Tap
from alkcall.wire.errors import CallError, connection_closed, copy_of
from alkcall.wire.events import Notice
from alkcall.wire.values import Packed
from alkcall.wire.waiters import Waiters

T = TypeVar("T")

_NOTICES_HELD: Final = 1000


class Job(Generic[T]):
    """One task on the trio side. Waiting for it is cancel-safe, and does not cancel it."""

    def __init__(self, portal: Portal, runtime: GuestRuntime) -> None:
        self.done = False
        self.waiters = Waiters()
        self.scope = trio.CancelScope()
        self._portal = portal
        self._runtime = runtime
        self._value: Any = None
        self._failure: BaseException | None = None

    def settle(self, value: Any, failure: BaseException | None) -> None:
        self._value, self._failure, self.done = value, failure, True
        self.nudge()

    def nudge(self) -> None:
        self._runtime.call_soon_threadsafe(self.waiters.wake)

    async def wait(self) -> None:
        while not self.done:
            await self._runtime.wait(self.waiters)

    async def result(self) -> T:
        await self.wait()
        if isinstance(self._failure, CallError):
            raise copy_of(self._failure)
        if self._failure is not None:
            raise self._failure
        return self._value  # type: ignore[no-any-return]

    def cancel(self) -> None:
        if not self.done:
            self._portal.soon(self.scope.cancel)


class Portal:
    """Its jobs are tasks of the nursery, or without one of the trio run itself.

    Those of the run are for handlers. They have their caller's context variables, and end with it.
    """

    def __init__(self, token: trio.lowlevel.TrioToken, nursery: trio.Nursery | None = None) -> None:
        self._token = token
        self._nursery = nursery

    def soon(self, function: Callable[..., object], *arguments: Any) -> None:
        with suppress(trio.RunFinishedError):
            self._token.run_sync_soon(function, *arguments)

    def start(self, runtime: GuestRuntime, work: Callable[[], Awaitable[T]]) -> Job[T]:
        job: Job[T] = Job(self, runtime)
        try:
            self._token.run_sync_soon(self._spawn, job, work, copy_context())
        except trio.RunFinishedError:
            raise connection_closed() from None
        return job

    def _spawn(self, job: Job[T], work: Callable[[], Awaitable[T]], context: Context) -> None:
        try:
            if self._nursery is None:
                trio.lowlevel.spawn_system_task(self._run, job, work, context=context)
            else:
                self._nursery.start_soon(self._run, job, work)
        except RuntimeError:  # It has ended.
            job.settle(None, connection_closed())

    async def _run(self, job: Job[T], work: Callable[[], Awaitable[T]]) -> None:
        value = None
        failure: BaseException | None = connection_closed()
        try:
            with job.scope:
                value, failure = await work(), None
        except CallError as error:
            failure = copy_of(error)
        except (Exception, KeyboardInterrupt) as exc:
            failure = exc
        finally:
            job.settle(value, failure)

    async def run(self, runtime: GuestRuntime, work: Callable[[], Awaitable[T]]) -> T:
        """Cancelling this cancels the work."""
        job = self.start(runtime, work)
        try:
            return await job.result()
        finally:
            job.cancel()

    async def run_with_notices(
        self, runtime: GuestRuntime, work: Callable[[OnNotice], Awaitable[T]], on_notice: OnNotice
    ) -> T:
        waiters = Waiters()
        box = _NoticeBox(partial(runtime.call_soon_threadsafe, waiters.wake))
        job = self.start(runtime, partial(work, box.put))
        job.waiters[waiters.wake] = None
        try:
            while True:
                finished = job.done
                for notice in (notices := box.take()):
                    await runtime.call_user(on_notice, notice)
                if finished:
                    return await job.result()
                if not notices:
                    await runtime.wait(waiters)
        finally:
            job.cancel()


class _NoticeBox:
    """A call's notices on their way to its caller's thread. Past a bound they are only counted."""

    def __init__(self, wake: Callable[[], object]) -> None:
        self._wake = wake
        self._lock = threading.Lock()
        self._waiting: list[Notice] = []
        self._skipped = 0

    def put(self, notice: Notice) -> None:
        with self._lock:
            if len(self._waiting) >= _NOTICES_HELD:
                self._skipped += 1
                return
            self._waiting.append(notice)
            first = len(self._waiting) == 1
        if first:
            self._wake()

    def take(self) -> list[Notice]:
        with self._lock:
            notices, skipped, self._waiting, self._skipped = self._waiting, self._skipped, [], 0
        return [*notices, skipped_notice(skipped)] if skipped else notices


class PortalFeed(AbstractAsyncContextManager[Feed]):
    """A subscription that is held open on the trio side. Its items cross a batch at a time."""

    def __init__(
        self,
        portal: Portal,
        runtime: GuestRuntime,
        opener: Callable[[], AbstractAsyncContextManager[Feed]],
    ) -> None:
        self.runtime = runtime
        self._portal = portal
        self._opener = opener
        self._feed: Any = None
        self._released = trio.Event()
        self._coming: Job[list[Any] | None] | None = None  # An interrupted wait loses no batch.

    async def __aenter__(self) -> Feed:
        entered = Waiters()

        async def hold() -> None:
            async with self._opener() as self._feed:
                self.runtime.call_soon_threadsafe(entered.wake)
                await self._released.wait()

        self._holding = job = self._portal.start(self.runtime, hold)
        job.waiters[entered.wake] = None
        try:
            while self._feed is None and not job.done:
                await self.runtime.wait(entered)
        except BaseException:
            job.cancel()
            raise
        if self._feed is None:
            await job.result()
        return self

    async def __aexit__(self, *_: object) -> None:
        self._portal.soon(self._released.set)
        await self._holding.wait()

    async def take(self, tap: Tap | None = None) -> list[Any]:
        while True:
            job = self._coming = self._coming or self._portal.start(self.runtime, self._take)
            await job.wait()
            self._coming = None
            batch = await job.result()
            if batch is None:
                return []
            if batch:  # Otherwise it was discarded on its way, and the next try says why.
                return batch

    async def _take(self) -> list[Any] | None:
        return await self._feed.take() or None

    async def send_signal(self, value: Packed | None) -> bool:
        return bool(await self._portal.run(self.runtime, partial(self._feed.send_signal, value)))

    def end(self, error: CallError) -> None:
        self._portal.soon(self._feed.end, error)


def asyncio_runtime() -> GuestRuntime:
    from alkcall.loops.asyncio_runtime import AsyncioRuntime  # Most trio programs never load it.

    return AsyncioRuntime()


async def from_asyncio(token: trio.lowlevel.TrioToken, work: Callable[[], Awaitable[T]]) -> T:
    """For a handler on asyncio."""
    return await Portal(token).run(asyncio_runtime(), work)
