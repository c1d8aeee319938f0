"""`@batched`, which gathers values from concurrent calls for a function that takes a list."""

from __future__ import annotations

import functools
import inspect
import os
import sys
import threading
import time
import weakref
from collections.abc import Awaitable, Callable, Sequence
from concurrent import futures
from concurrent.futures import Future
from contextlib import suppress
from contextvars import Context
from typing import Any, Final, Generic, TypeVar

import trio

from alkcall.bridges.mailbox import current_mailbox
from alkcall.loops.runtime import Runtime, wait_until
from alkcall.loops.trio_runtime import TRIO
from alkcall.wire.waiters import Waiters

T = TypeVar("T")
R = TypeVar("R")

_IDLE_TIME: Final = 60.0
_POLL_INTERVAL: Final = 0.02

Entry = tuple[Any, Future[Any]]


def _loop() -> Any:
    """trio's token or asyncio's loop, or None in a plain thread."""
    if trio.lowlevel.in_trio_task():
        return trio.lowlevel.current_trio_token()
    with suppress(KeyError, RuntimeError):
        return sys.modules["asyncio"].get_running_loop()
    return None


class _Batcher:
    """Gathers waiting values into batches. One batch runs at a time, while the next one fills."""

    def __init__(self, function: Callable[[list[Any]], Any], size: int, wait: float) -> None:
        self.function = function
        self.size = size
        self.wait = wait
        self.waiting: dict[Future[Any], tuple[Any, float]] = {}  # With each one's due time
        self.has_runner = False

    def is_full(self) -> bool:
        return len(self.waiting) >= self.size

    def take(self) -> list[Entry]:
        """Remove and return the next batch, leaving out values whose callers have gone."""
        batch: list[Entry] = []
        while self.waiting and len(batch) < self.size:
            value, _ = self.waiting.pop(future := next(iter(self.waiting)))
            if future.set_running_or_notify_cancel():
                batch.append((value, future))
        return batch

    def settle(self, batch: list[Entry], results: Any) -> None:
        """Give each caller its result. `results` is what the function returned or raised."""
        try:
            if not isinstance(results, BaseException) and (
                isinstance(results, str | bytes | dict) or len(results) != len(batch)
            ):
                raise TypeError
        except TypeError:
            name = getattr(self.function, "__name__", "a batched function")
            problem = f"must return one result for each of its {len(batch)} values"
            results = TypeError(f"{name} {problem}")
        for number, (_, future) in enumerate(batch):
            try:
                result = results if isinstance(results, BaseException) else results[number]
            except Exception as exc:
                result = exc
            if isinstance(result, StopIteration) or (
                isinstance(result, BaseException) and not isinstance(result, Exception)
            ):  # To the caller's own loop these would mean something else.
                cause, result = result, RuntimeError(f"the batch raised {type(result).__name__}")
                result.__cause__ = cause
            if isinstance(result, BaseException):
                future.set_exception(result)
            else:
                future.set_result(result)


class _ThreadBatcher(_Batcher):
    """Runs a plain function's batches in a thread, which ends when it has been idle for a while."""

    def __init__(self, function: Callable[[list[Any]], Any], size: int, wait: float) -> None:
        super().__init__(function, size, wait)
        self._changed = threading.Condition()

    def add(self, value: Any, future: Future[Any]) -> None:
        with self._changed:
            if not self.has_runner:
                threading.Thread(target=self._run, name="alkcall batch", daemon=True).start()
                self.has_runner = True
            self.waiting[future] = value, time.monotonic() + self.wait
            self._changed.notify()

    def withdraw(self, future: Future[Any]) -> None:
        with self._changed:
            self.waiting.pop(future, None)

    def _run(self) -> None:
        while True:
            with self._changed:
                if not self._changed.wait_for(lambda: self.waiting, _IDLE_TIME):
                    self.has_runner = False
                    return
                left = next(iter(self.waiting.values()))[1] - time.monotonic()
                self._changed.wait_for(self.is_full, left)
                batch = self.take()
            if batch:
                try:
                    results = self.function([value for value, _ in batch])
                except BaseException as exc:
                    results = exc
                self.settle(batch, results)
                del batch, results


class _LoopBatcher(_Batcher):
    """Runs an async function's batches in a task on its callers' loop.

    The task belongs to no call, so one caller's abort does not cancel the batch of the others.
    """

    def __init__(self, function: Callable[[list[Any]], Any], size: int, wait: float) -> None:
        super().__init__(function, size, wait)
        self._changed = Waiters()
        self._task: Any = None  # asyncio's own reference is weak.

    def add(self, value: Any, future: Future[Any]) -> None:
        runtime: Runtime = TRIO
        if not trio.lowlevel.in_trio_task():
            from alkcall.loops.asyncio_runtime import AsyncioRuntime

            runtime = AsyncioRuntime()
        self.waiting[future] = value, runtime.now() + self.wait
        self._changed.wake()
        if not self.has_runner:
            self.has_runner = True
            if runtime is TRIO:
                trio.lowlevel.spawn_system_task(self._run, runtime, name="alkcall batch")
            else:
                self._task = _loop().create_task(self._run(runtime), context=Context())

    def withdraw(self, future: Future[Any]) -> None:
        self.waiting.pop(future, None)

    async def _run(self, runtime: Runtime) -> None:
        try:
            while self.waiting:
                due = next(iter(self.waiting.values()))[1]
                await wait_until(runtime, self.is_full, self._changed, due)
                if batch := self.take():
                    results: Any = None
                    try:
                        results = await self.function([value for value, _ in batch])
                    except BaseException as exc:
                        results = exc
                        if self._task.cancelling() if self._task else TRIO.is_cancelled():
                            raise
                    finally:
                        self.settle(batch, results)
        finally:
            self.has_runner, self._task = False, None


class Batched(Generic[T, R]):
    """A function under `@batched`, which is called with one value at a time."""

    def __init__(self, function: Callable[[list[T]], Any], size: int, wait: float) -> None:
        functools.update_wrapper(self, function, updated=())
        self._is_async = inspect.iscoroutinefunction(inspect.unwrap(function))
        self._new = functools.partial(
            _LoopBatcher if self._is_async else _ThreadBatcher, function, size, wait
        )
        self._by_loop: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()
        self._by_process: dict[int, Any] = {}

    def __call__(self, value: T) -> Any:
        """Submit one value. On an event loop, await the result. In a thread, this blocks for it."""
        if (loop := _loop()) is not None:
            return self._awaited(value, loop)
        if self._is_async:
            raise RuntimeError("an async batched function must be awaited; make it a plain def")
        (batcher := self._batcher(None)).add(value, future := Future[R]())
        try:
            while not futures.wait([future], _POLL_INTERVAL).done:
                with suppress(RuntimeError):  # Raised in a thread that is not a handler's
                    trio.from_thread.check_cancelled()
        finally:
            batcher.withdraw(future)
        return future.result()

    def _batcher(self, loop: Any) -> Any:
        known, key = (self._by_loop, loop) if self._is_async else (self._by_process, os.getpid())
        return known.get(key) or known.setdefault(key, self._new())

    async def _awaited(self, value: T, loop: Any) -> R:
        batcher, future = self._batcher(loop), Future[R]()
        batcher.add(value, future)
        try:
            if not isinstance(loop, trio.lowlevel.TrioToken):
                return await sys.modules["asyncio"].wrap_future(future)  # type: ignore[no-any-return]
            done, post = trio.Event(), current_mailbox().post
            future.add_done_callback(lambda _: post(done.set))
            await done.wait()
            return future.result()
        finally:
            if not future.done() or future.cancelled():
                batcher.withdraw(future)


def batched(
    *, size: int = 32, wait: float = 0.005
) -> Callable[[Callable[[list[T]], Sequence[R] | Awaitable[Sequence[R]] | Any]], Batched[T, R]]:
    """Gather values from concurrent calls, and run the function once for up to `size` of them.

    A value waits at most `wait` seconds for others. The function returns one result for each, in
    order; an exception in place of one is raised for that caller alone.
    """
    if type(size) is not int or size < 1:
        raise ValueError("size must be a whole number, at least 1")
    if isinstance(wait, bool) or not 0 <= wait <= 3600:
        raise ValueError("wait must be from 0 to 3600 seconds")

    def decorate(function: Callable[[list[T]], Any]) -> Batched[T, R]:
        try:
            inspect.signature(function).bind([])
        except TypeError:
            raise TypeError(
                "a batched function takes one list; for a method, use batched()(model.method)"
            ) from None
        return Batched(function, size, wait)

    return decorate
