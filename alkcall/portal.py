"""The one client, run in a thread of its own for programs that are not on trio."""

from __future__ import annotations

import threading
from collections.abc import Awaitable, Callable
from concurrent.futures import Future, InvalidStateError
from contextlib import AbstractAsyncContextManager, suppress
from typing import Any, Final, Generic, TypeVar

import trio

from alkcall.flow.notices import skipped_notice
from alkcall.flow.subscription import OnNotice, Subscription
from alkcall.flow.tasks import background
from alkcall.operation.schemas import read_output
from alkcall.wire.errors import CallError, aborted, connection_closed
from alkcall.wire.events import Notice

T = TypeVar("T")

_NOTICES_HELD: Final = 1000


class Portal:
    """Cancelling a future cancels its task, and so aborts its call."""

    def __init__(self) -> None:
        self._ready = threading.Event()
        self._lock = threading.Lock()
        self._unfinished: set[Future[Any]] | None = set()
        self.stopped: Future[None] = Future()
        self.stopped.set_running_or_notify_cancel()
        threading.Thread(target=self._thread, name="alkcall", daemon=True).start()
        self._ready.wait()

    def _thread(self) -> None:
        try:
            trio.run(self._main)
        finally:
            with self._lock:
                unfinished, self._unfinished = self._unfinished, None
            for future in unfinished or ():
                _settle(future, connection_closed())
            self.stopped.set_result(None)

    async def _main(self) -> None:
        self._token, self._stop = trio.lowlevel.current_trio_token(), trio.Event()
        async with background() as self._nursery:
            self._ready.set()
            await self._stop.wait()

    def soon(self, function: Callable[..., object], *arguments: Any) -> None:
        with suppress(trio.RunFinishedError):
            self._token.run_sync_soon(function, *arguments)

    def stop(self) -> None:
        self.soon(self._stop.set)

    def submit(self, work: Callable[[], Awaitable[T]]) -> Future[T]:
        future: Future[T] = Future()
        scope = trio.CancelScope()

        async def run() -> None:
            with scope:
                try:
                    result = await work()
                    with suppress(InvalidStateError):
                        future.set_result(result)
                except Exception as exc:
                    _settle(future, exc)

        def start() -> None:
            if not self._stop.is_set():
                self._nursery.start_soon(run)

        def done(_: object) -> None:
            with self._lock:
                if self._unfinished is not None:
                    self._unfinished.discard(future)
            if future.cancelled():
                self.soon(scope.cancel)

        with self._lock:
            if self._unfinished is None:
                raise connection_closed()
            self._unfinished.add(future)
        future.add_done_callback(done)
        self.soon(start)
        return future


def _settle(future: Future[Any], exc: BaseException) -> None:
    with suppress(InvalidStateError):
        future.set_exception(exc)


class Held(Generic[T]):
    """An async context manager, kept open in the portal's thread until `release`."""

    def __init__(
        self, portal: Portal, opener: Callable[[], AbstractAsyncContextManager[T]]
    ) -> None:
        self.entered: Future[T] = Future()
        self._portal = portal
        self._opener = opener
        self._scope = trio.CancelScope()
        self._released = trio.Event()
        self._inside = False
        self.exited = portal.submit(self._hold)
        self.exited.add_done_callback(lambda f: _settle(self.entered, f.exception() or aborted()))

    async def _hold(self) -> None:
        with self._scope:
            async with self._opener() as value:
                self._inside = True
                with suppress(InvalidStateError):
                    self.entered.set_result(value)
                await self._released.wait()

    def release(self) -> None:
        self._portal.soon(lambda: self._released.set() if self._inside else self._scope.cancel())


class Reader:
    """A subscription's items, which cross between the threads a batch at a time."""

    def __init__(
        self, portal: Portal, subscription: Subscription, on_notice: OnNotice | None
    ) -> None:
        self.cursor: str | None = None
        self._portal = portal
        self._subscription = subscription
        self._on_notice = on_notice
        self._batch: list[Any] = []  # Reversed
        self._coming: Future[list[Any]] | None = None
        self._failure: CallError | None = None

    def _wait_for(self) -> Future[list[Any]] | None:
        """What must be done before `_next`, if anything. An interrupted wait loses no batch."""
        while self._batch and type(self._batch[-1]) is Notice:
            notice = self._batch.pop()
            if self._on_notice is not None:
                self._on_notice(notice)
        if self._failure is not None:
            raise self._failure
        if not self._batch and self._coming is None:
            self._coming = self._portal.submit(self._subscription.feed.take)
        return self._coming

    def _arrived(self, batch: list[Any]) -> bool:
        batch.reverse()
        self._coming, self._batch = None, batch
        return bool(batch)

    def _next(self) -> Any:
        item = self._batch.pop()
        try:
            output = read_output(item.output)
        except CallError as error:
            self._failure = error
            raise
        self.cursor = item.cursor
        return output

    def leave(self) -> None:
        if self._batch or self._coming is not None:
            self._failure = aborted()


class NoticeBox:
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

    def deliver(self, on_notice: OnNotice) -> None:
        with self._lock:
            notices, skipped, self._waiting, self._skipped = self._waiting, self._skipped, [], 0
        for notice in [*notices, *([skipped_notice(skipped)] if skipped else [])]:
            on_notice(notice)
