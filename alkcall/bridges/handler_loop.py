"""The asyncio loop on which handlers, resources and middleware run, as trio's thread sees it.

It is the program's own loop if the program has one for this. Otherwise it runs in a thread for the
life of the process, since asyncio's objects keep to the loop that first used them.
"""

from __future__ import annotations

import asyncio
import operator
import os
import threading
from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager, suppress
from contextvars import Context, copy_context
from functools import partial
from typing import Any, TypeVar

import trio

from alkcall.bridges.future import Future
from alkcall.bridges.mailbox import Mailbox, current_mailbox
from alkcall.bridges.runtimes import CLOSE_TIME, handler_loop, programs_loop
from alkcall.loops.asyncio_runtime import AsyncioRuntime
from alkcall.loops.scheduler import running
from alkcall.loops.trio_runtime import TRIO
from alkcall.wire.errors import CallError, timed_out

T = TypeVar("T")


class HandlerLoop(AsyncioRuntime):
    """One trio run's handle on the asyncio loop. Several runs may share the loop itself.

    Any thread may `post` a callback, which must not raise. `hold` and `turn` take no lock, so only
    the loop's own thread may call them.
    """

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        super().__init__(loop)
        self.clock_offset = self.now() - trio.current_time()  # This loop's clock minus trio's
        self._mailbox = Mailbox(self._wake, operator.call)
        self.post = self._mailbox.post
        self._tasks: set[asyncio.Task[None]] = set()
        self._turn = 0
        self._is_counting = False

    def _wake(self) -> None:
        wake = partial(self.call_soon_threadsafe, self._mailbox.deliver)
        if (task := running.task) is None:
            wake()
        else:  # Wake it after the rest of the batch, so that the threads do not fight for the GIL.
            task.scheduler.soon(wake)

    def hold(self, task: asyncio.Task[None]) -> None:
        """Keep a task alive until it ends. The loop's own references are weak."""
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    def turn(self) -> int:
        """Return a number that changes once the loop has had a turn to run other callbacks."""
        if not self._is_counting:
            self._is_counting = True
            self.loop.call_soon(self._count_turn)
        return self._turn

    def _count_turn(self) -> None:
        self._is_counting = False
        self._turn += 1


_standing: dict[int, asyncio.AbstractEventLoop] = {}  # By process id, as a fork loses the thread
_starting = threading.Lock()


def current_handler_loop() -> HandlerLoop:
    if handler_loop.get() is None:
        handler_loop.set(HandlerLoop(programs_loop.get() or _standing_loop()))
    return handler_loop.get()  # type: ignore[no-any-return]


def _standing_loop() -> asyncio.AbstractEventLoop:
    import uvloop

    with _starting:
        if os.getpid() not in _standing:
            run_in_a_thread(_standing.setdefault(os.getpid(), uvloop.new_event_loop()))
        return _standing[os.getpid()]


def run_in_a_thread(loop: asyncio.AbstractEventLoop) -> None:
    """Run this loop for the rest of the process's life."""

    def run() -> None:
        asyncio.set_event_loop(loop)
        while True:  # A handler may stop the loop or call `sys.exit`, but others still need it.
            with suppress(SystemExit, KeyboardInterrupt):
                loop.run_forever()

    threading.Thread(target=run, name="alkcall asyncio", daemon=True).start()


async def run_within(
    opener: Callable[[], AbstractAsyncContextManager[Any]],
    work: Callable[[], Awaitable[T]],
    on_abandoned: Callable[[Future[None]], object] | None = None,
) -> T:
    """Run `work` in this task, inside a block that one asyncio task enters and leaves.

    The work sees the context variables that the block has set, and the block sees the work's
    `CallError` or cancellation. If the block ends early, as by its own timeout, so does the work.
    A light task cannot wait for a cancelled block to end, so `on_abandoned` gets a future of that.
    """
    loop, mailbox, scope = current_handler_loop(), current_mailbox(), TRIO.scope()
    entered, ended, left = Future[Context](), Future[None](), Future[None]()
    tasks: list[asyncio.Task[None]] = []

    async def hold() -> None:
        try:
            async with opener():
                entered.settle(copy_context())
                await ended.wait(loop)
                ended.result()
        except BaseException as exc:
            left.settle(None, exc)
        left.settle()
        mailbox.post(scope.cancel)

    def start(context: Context) -> None:
        tasks.append(loop.loop.create_task(hold(), context=context))
        loop.hold(tasks[0])

    loop.post(partial(start, copy_context()))
    outputs = []
    try:
        with scope:
            await entered.wait(mailbox)
            for variable, value in entered.result().items():
                variable.set(value)
            try:
                outputs.append(await work())
                ended.settle()
            except CallError as error:
                ended.settle(None, error)
        await left.wait(mailbox)
        left.result()
        ended.result()  # The block cannot hide the work's failure.
        if not outputs:
            raise timed_out()
        return outputs[0]
    finally:
        if not left.done:
            # A task that is cancelled before its first step never runs, and would not settle
            # `left`. So the cancellation queues up behind that step.
            loop.post(lambda: loop.loop.call_soon(tasks[0].cancel))
            if running.task is None:
                with trio.move_on_after(CLOSE_TIME, shield=True):
                    await left.wait(mailbox)
            elif on_abandoned is not None:
                on_abandoned(left)
        left.when_done(partial(_forget_failures, ended, left))


def _forget_failures(*futures: Future[None]) -> None:
    """Break a cycle that would keep a call's values: a failure's traceback holds its future."""
    for future in futures:
        future.failure = None
