"""Plain functions and generators, run in worker threads.

A thread cannot be interrupted. On an abort its call ends at once and `ctx.aborted` turns true;
a generator is closed, in its own thread, when it next yields.
"""

from __future__ import annotations

import math
from collections.abc import AsyncIterator, Callable, Generator
from contextlib import closing, suppress
from typing import Any, Final

import trio

from alkcall.dispatch.context import OperationContext
from alkcall.dispatch.failures import NotReached
from alkcall.flow.handoff import Handoff
from alkcall.flow.pump import pack_item
from alkcall.operation.handlers import Item
from alkcall.wire.errors import overloaded
from alkcall.wire.events import Notice
from alkcall.wire.values import pack

FUNCTION_THREADS: Final = 64
GENERATOR_THREADS: Final = 1024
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
    name = ctx.state.registration.spec.name
    limiter = _limiter("", math.inf) if ctx.internal else _limiter(name, FUNCTION_THREADS)
    try:
        return await trio.to_thread.run_sync(
            start, arguments, ctx, abandon_on_cancel=True, limiter=limiter
        )
    except trio.Cancelled:
        ctx.state.abort()
        raise


async def iterate(
    start: Callable[[Any, OperationContext], Generator[Any]], arguments: Any, ctx: OperationContext
) -> AsyncIterator[Any]:
    places = _limiter(_GENERATORS, GENERATOR_THREADS)
    thread = _GeneratorThread(places)
    try:
        places.acquire_on_behalf_of_nowait(thread)
    except trio.WouldBlock:
        raise NotReached(overloaded("generator_threads", GENERATOR_THREADS)) from None
    _ = ctx.signals  # Made here, so that the thread and the loop do not each make their own.
    if ctx.state.notify is not None:  # Notices take the items' road, and so keep their place.
        ctx.state.notify = thread.put_notice
    async with trio.open_nursery() as nursery:
        nursery.start_soon(thread.run, lambda: start(arguments, ctx))
        try:
            while batch := await thread.handoff.take():
                for item in batch:
                    if type(item) is Notice:
                        ctx.state.sink.put_notice(item)  # type: ignore[union-attr]
                    else:
                        yield Item(item.output, item.cursor)
        except BaseException:
            ctx.state.abort()
            raise
        finally:
            thread.stop()
    if thread.failure is not None:
        raise thread.failure


class _GeneratorThread:
    """It keeps its place among `places` until the generator has really ended."""

    def __init__(self, places: trio.CapacityLimiter) -> None:
        self._places = places
        self._token = trio.lowlevel.current_trio_token()
        self._patience = trio.CancelScope(shield=True)
        self.handoff = Handoff(_READ_AHEAD, _ITEM_OVERHEAD)
        self.failure: BaseException | None = None

    async def run(self, start: Callable[[], Generator[Any]]) -> None:
        with self._patience:
            await trio.to_thread.run_sync(
                self._produce, start, abandon_on_cancel=True, limiter=_limiter("", math.inf)
            )

    def _produce(self, start: Callable[[], Generator[Any]]) -> None:
        try:
            with closing(start()) as generator:
                for value in generator:
                    item = pack_item(value)
                    self._put(item, len(item.output))
                    if self.handoff.closed:
                        break
        except BaseException as exc:  # It is raised after the items.
            self.failure = exc
        finally:
            with suppress(trio.RunFinishedError):
                self._token.run_sync_soon(self._finish)

    def _finish(self) -> None:
        self.handoff.finish()
        self._places.release_on_behalf_of(self)

    def put_notice(self, notice: Notice) -> None:
        self._put(notice, len(pack(notice)))

    def _put(self, item: Any, size: int) -> None:
        handoff = self.handoff
        handoff.put(item, size)
        if not (handoff.has_room() or trio.lowlevel.in_trio_run()):
            handoff.wait_until(handoff.has_room)

    def stop(self) -> None:
        """Tell the thread to close its generator, and give it a moment to."""
        self.handoff.close()
        self._patience.deadline = trio.current_time() + _CLOSE_TIME
