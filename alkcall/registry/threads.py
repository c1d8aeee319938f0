"""Plain functions and generators, run in worker threads.

A thread cannot be interrupted. On an abort its call ends at once and `ctx.aborted` turns true;
a generator is closed, in its own thread, when it next yields.
"""

from __future__ import annotations

import math
import threading
from collections.abc import AsyncIterator, Callable, Generator
from contextlib import closing, suppress
from typing import Any, Final

import trio

from alkcall.registry.context import OperationContext, mark_aborted
from alkcall.registry.pump import pack_item
from alkcall.wire.errors import overloaded
from alkcall.wire.events import Notice
from alkcall.wire.values import pack

FUNCTION_THREADS: Final = 64
GENERATOR_THREADS: Final = 1024
# How far a generator may run ahead of the loop, in bytes. Lockstep would cost a wake-up an item.
_READ_AHEAD: Final = 32 * 1024
_ITEM_OVERHEAD: Final = 64
_CLOSE_TIME: Final = 0.5
_GENERATORS: Final = "/generators"  # Places, not threads. No operation has this name.

_limiters: trio.lowlevel.RunVar[dict[str, trio.CapacityLimiter]] = trio.lowlevel.RunVar("threads")


def _pools() -> dict[str, trio.CapacityLimiter]:
    """Our own: trio's default one also serves name look-ups, which must not starve."""
    try:
        return _limiters.get()
    except LookupError:
        _limiters.set({})
        return _limiters.get()


def _limiter(name: str, size: float) -> trio.CapacityLimiter:
    return _pools().get(name) or _pools().setdefault(name, trio.CapacityLimiter(size))


def threads_at_work() -> int:
    """Those of calls that have ended count too, until their functions return."""
    return sum(pool.borrowed_tokens for name, pool in _pools().items() if name != _GENERATORS)


async def call(
    start: Callable[[Any, OperationContext], Any], arguments: Any, ctx: OperationContext
) -> Any:
    # Each operation has its own pool, so that one which is stuck starves no other. A child never
    # queues, since its parents may hold every thread.
    name = ctx._registration.spec.name
    limiter = _limiter("", math.inf) if ctx.internal else _limiter(name, FUNCTION_THREADS)
    try:
        return await trio.to_thread.run_sync(
            start, arguments, ctx, abandon_on_cancel=True, limiter=limiter
        )
    except trio.Cancelled:
        mark_aborted(ctx)
        raise


async def iterate(
    start: Callable[[Any, OperationContext], Generator[Any]], arguments: Any, ctx: OperationContext
) -> AsyncIterator[Any]:
    limiter = _limiter(_GENERATORS, GENERATOR_THREADS)
    handoff = _Handoff()
    try:
        limiter.acquire_on_behalf_of_nowait(handoff)
    except trio.WouldBlock:
        raise overloaded("generator_threads", GENERATOR_THREADS) from None
    handoff.when_finished = lambda: limiter.release_on_behalf_of(handoff)
    _ = ctx.signals  # Made here, so that the thread and the loop do not each make their own.
    if ctx._notify is not None:  # Notices take the items' road, and so keep their place.
        ctx._notify = handoff.put_notice
    async with trio.open_nursery() as nursery:
        nursery.start_soon(handoff.run_thread, lambda: start(arguments, ctx))
        try:
            while batch := await handoff.take():
                for item in batch:
                    yield item
        except BaseException:
            mark_aborted(ctx)
            raise
        finally:
            handoff.stop()
    if handoff.failure is not None:
        raise handoff.failure


class _Handoff:
    """Packed items on their way from one thread to the loop."""

    def __init__(self) -> None:
        self._token = trio.lowlevel.current_trio_token()
        self._lock = threading.Condition()
        self._items: list[Any] = []
        self._size = 0
        self._stopped = False
        self._finished = False
        self._waiter: trio.Event | None = None
        self._patience = trio.CancelScope(shield=True)
        self.failure: BaseException | None = None
        self.when_finished: Callable[[], None] = lambda: None

    async def run_thread(self, start: Callable[[], Generator[Any]]) -> None:
        with self._patience:
            await trio.to_thread.run_sync(
                self._produce, start, abandon_on_cancel=True, limiter=_limiter("", math.inf)
            )

    def _produce(self, start: Callable[[], Generator[Any]]) -> None:
        try:
            with closing(start()) as generator:
                for value in generator:
                    item = pack_item(value)
                    if not self._put(item, len(item.value)):
                        break
        except BaseException as exc:  # It must come after the items, so it takes their road.
            self.failure = exc
        finally:
            with self._lock:
                self._finished = True
                self._wake_loop()
            self._on_loop(self.when_finished)

    def put_notice(self, notice: Notice) -> None:
        self._put(notice, len(pack(notice)))

    def _put(self, item: Any, size: int) -> bool:
        with self._lock:
            if self._stopped:
                return False
            self._items.append(item)
            self._size += size + _ITEM_OVERHEAD
            self._wake_loop()
            while self._size >= _READ_AHEAD and not (self._stopped or trio.lowlevel.in_trio_run()):
                self._lock.wait()
            return not self._stopped

    def _wake_loop(self) -> None:
        if self._waiter is not None:
            self._on_loop(self._waiter.set)
            self._waiter = None

    def _on_loop(self, function: Callable[[], object]) -> None:
        with suppress(trio.RunFinishedError):
            self._token.run_sync_soon(function)

    async def take(self) -> list[Any]:
        """All that is ready, or nothing once the generator has ended."""
        while True:
            with self._lock:
                if self._items or self._finished:
                    batch, self._items, self._size = self._items, [], 0
                    self._lock.notify_all()
                    return batch
                waiter = self._waiter = trio.Event()
            await waiter.wait()

    def stop(self) -> None:
        """Tell the thread to close its generator, and give it a moment to."""
        with self._lock:
            self._stopped = True
            self._lock.notify_all()
        self._patience.deadline = trio.current_time() + _CLOSE_TIME
