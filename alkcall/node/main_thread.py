"""Gives a process's main thread to the served code.

What a module makes as it is imported may be bound to its thread, as a `sqlite3` connection is, and
only the main thread may set a signal handler. So modules are imported there, and the loop that
their async code needs runs there too. If that is asyncio, the node runs on trio in another thread.
"""

from __future__ import annotations

import threading
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Final, TypeAlias

import trio

from alkcall.bridges.future import Future
from alkcall.bridges.mailbox import current_mailbox
from alkcall.bridges.runtimes import asyncio_has_main_thread, programs_loop
from alkcall.dispatch.failures import sigint_is_received
from alkcall.loops.tasks import background
from alkcall.node.loading import load_operations
from alkcall.node.signals import ProcessSignals, exit_after

if TYPE_CHECKING:
    import asyncio

# Runs the node on trio. It calls its argument once its resources are open.
Serve: TypeAlias = Callable[[Callable[[], Awaitable[None]]], Awaitable[None]]

# Signals are reclaimed this often, since an operation may take them too.
_CLAIM_PERIOD: Final = 0.5
_EXIT_TIME: Final = 2.0
_LAST_TURNS_TIME: Final = 0.02


def run_node(
    sources: Sequence[str],
    serve: Serve,
    signals: ProcessSignals,
    note: Callable[[str], object] = len,
) -> None:
    """Import these files and modules, and run `serve` to its end. Raises what either raises."""
    if not sources:
        return _with_trio_here(serve, signals, None)
    import asyncio

    import uvloop

    # A module that asks for the loop as it is imported gets the one that its handlers will have.
    loop, runtimes = uvloop.new_event_loop(), set()
    for source in sources:
        note(f"the import of {source}")
        asyncio.set_event_loop(loop)
        runtimes |= load_operations(source).runtimes()
        signals.claim()
    if loop.is_closed():
        loop = uvloop.new_event_loop()
    if runtimes == {"asyncio"}:
        return _with_asyncio_here(serve, signals, loop)
    asyncio.set_event_loop(None)
    if "asyncio" not in runtimes:
        loop.close()
        return _with_trio_here(serve, signals, None)
    from alkcall.bridges.handler_loop import run_in_a_thread

    run_in_a_thread(loop)
    return _with_trio_here(serve, signals, loop)


def _with_trio_here(
    serve: Serve, signals: ProcessSignals, loop: asyncio.AbstractEventLoop | None
) -> None:
    """Run the node on the main thread. `loop` is the asyncio loop in another thread, if any."""

    async def loaded() -> None:
        signals.claim()
        signals.is_loading = False

    async def keep_claiming() -> None:
        while True:
            await trio.sleep(_CLAIM_PERIOD)
            signals.claim()

    async def main() -> None:
        signals.claim()
        programs_loop.set(loop)
        sigint_is_received.set(True)
        async with background() as nursery:
            nursery.start_soon(keep_claiming)
            await serve(loaded)

    signals.release_descriptor()
    try:
        trio.run(main)
    finally:
        signals.release_descriptor()
    signals.pass_on()


def _with_asyncio_here(
    serve: Serve, signals: ProcessSignals, loop: asyncio.AbstractEventLoop
) -> None:
    """Run the asyncio loop on the main thread, and the node in another."""
    import asyncio

    outcome: Future[None] = Future()
    stopped = threading.Event()

    async def loaded() -> None:
        claimed: Future[None] = Future()

        def claim() -> None:
            signals.claim()
            signals.is_loading = False
            claimed.settle()

        loop.call_soon_threadsafe(claim)
        await claimed.wait(current_mailbox())

    def keep_claiming() -> None:
        loop.call_later(_CLAIM_PERIOD, keep_claiming)
        signals.claim()

    async def main() -> None:
        programs_loop.set(loop)
        asyncio_has_main_thread.set(True)
        sigint_is_received.set(True)
        await serve(loaded)

    def run_trio() -> None:
        try:
            outcome.settle(trio.run(main))
        except BaseException as exc:
            outcome.settle(None, exc)
        last_resort = exit_after(_EXIT_TIME)  # A handler may never give the loop back.
        for step in (last_resort.cancel, signals.pass_on, stop_soon):
            loop.call_soon_threadsafe(step)

    def stop_soon() -> None:
        """Stop the loop after a few turns, so that a passed-on signal reaches its handler."""
        loop.call_later(_LAST_TURNS_TIME, stop)

    def stop() -> None:
        stopped.set()
        loop.stop()

    asyncio.set_event_loop(loop)
    loop.call_soon(keep_claiming)
    loop.call_soon(threading.Thread(target=run_trio, name="alkcall node", daemon=True).start)
    while not stopped.is_set():  # Whatever a task of the user's raises, and whoever stops the loop
        with suppress(SystemExit, KeyboardInterrupt):
            loop.run_forever()
    if tasks := asyncio.all_tasks(loop):
        for task in tasks:
            task.cancel()
        loop.run_until_complete(asyncio.wait(tasks, timeout=_EXIT_TIME))
    outcome.result()
