"""Plain functions and generators, run in a pool of threads.

A thread cannot be interrupted. On an abort its call ends at once and `ctx.aborted` turns true;
a generator is closed, in its own thread, when it next yields.
"""

from __future__ import annotations

import time
from collections.abc import Awaitable
from contextlib import closing
from typing import Any, Final

import trio

from alkcall.bridges.thread_pool import ThreadPool
from alkcall.dispatch.context import OperationContext
from alkcall.dispatch.failures import NotReached
from alkcall.flow.pump import pack_item
from alkcall.functions.offloads import Offload, Start
from alkcall.wire.errors import OVERLOADED, overloaded, turned_away
from alkcall.wire.values import Packed

FUNCTION_THREADS: Final = 64  # For each operation, so that one which is stuck starves no other
GENERATOR_THREADS: Final = 1024


class Threads:
    """The thread pool of one trio run, and what it is running."""

    def __init__(self) -> None:
        self.pool = ThreadPool()
        self.generators = 0
        # The name and end time of the latest long call. The watchdog uses it to name a handler that
        # held the GIL, and that ended before the watchdog could run.
        self.last_long: tuple[str, float] | None = None

    def at_work(self) -> set[str]:
        """The names of the operations that are running in threads now."""
        running: Any = list(self.pool.running)
        return {work.name for work in running}


_threads: trio.lowlevel.RunVar[Threads] = trio.lowlevel.RunVar("threads")


def current_threads() -> Threads:
    try:
        return _threads.get()
    except LookupError:
        _threads.set(Threads())
        return _threads.get()


class ThreadOffload(Offload):
    """Runs one call of a handler in a thread of the pool."""

    __slots__ = ("_threads", "name")

    def __init__(self, start: Start, arguments: Any, ctx: OperationContext) -> None:
        super().__init__(start, arguments, ctx)
        self._threads = current_threads()
        self.name = ctx.state.registration.spec.name

    def interrupt(self) -> None:
        self._threads.pool.interrupt(self)

    def run(self) -> None:
        failure, began = None, time.monotonic()
        try:
            if not self.abandoned:
                self.context.run(self._work)
        except BaseException as exc:
            failure = exc
        if (now := time.monotonic()) - began > 0.5:
            self._threads.last_long = self.name, now
        self.finish(failure)

    def _work(self) -> None:
        self.keep(self.start(self.arguments, self.ctx))

    def refuse(self) -> None:
        self.finish(NotReached(turned_away(OVERLOADED, "overloaded: no thread can be started")))

    def pace_notices(self) -> None:
        if not (self.handoff.has_room() or trio.lowlevel.in_trio_run()):
            self.handoff.wait_until(self.handoff.has_room)


class _FunctionOffload(ThreadOffload):
    __slots__ = ()

    def begin(self) -> None:
        self._threads.pool.submit(self)

    def is_worth_waiting_for(self) -> bool:
        return False


class _GeneratorOffload(ThreadOffload):
    """Steps a plain generator. It counts against `GENERATOR_THREADS` until it has really ended."""

    __slots__ = ()

    def begin(self) -> None:
        if self._threads.generators >= GENERATOR_THREADS:
            raise NotReached(overloaded("generator_threads", GENERATOR_THREADS))
        self._threads.generators += 1
        self._threads.pool.submit(self)

    def ended(self) -> None:
        self._threads.generators -= 1
        super().ended()

    def _work(self) -> None:
        handoff, prepare = self.handoff, self.ctx.state.registration.prepare_output
        with closing(self.start(self.arguments, self.ctx)) as generator:
            for value in generator:
                item = pack_item(value if prepare is None else prepare(value))
                if self.put(item.output, item.cursor):
                    handoff.wait_until(handoff.has_room)
                    if handoff.closed:
                        break


def call(start: Start, arguments: Any, ctx: OperationContext) -> Awaitable[Packed]:
    return _FunctionOffload(start, arguments, ctx).answer()


def iterate(start: Start, arguments: Any, ctx: OperationContext) -> Any:
    return _GeneratorOffload(start, arguments, ctx)
