import asyncio
import sys
import threading
from contextlib import asynccontextmanager, closing, nullcontext, suppress
from contextvars import ContextVar
from functools import partial
from unittest import mock

import pytest
import trio
import uvloop

from alkcall.bridges import handler_loop as module
from alkcall.bridges.future import Future
from alkcall.bridges.handler_loop import current_handler_loop, run_within
from alkcall.bridges.mailbox import current_mailbox
from alkcall.bridges.runtimes import programs_loop
from alkcall.loops.children import lightly
from alkcall.wire.errors import CallError
from tests.loops.support import Boom, boom, drain, forever, freed_at_once, start

variable = ContextVar("variable")


def on_the_loop(function):
    """Call the function on the handlers' loop, and block until it has returned."""
    future = Future()
    current_handler_loop().post(lambda: future.settle(function()))
    return future.block()


async def nothing():
    pass


async def test_a_run_has_one_handler_loop_which_is_the_programs_if_there_is_one():
    with closing(asyncio.new_event_loop()) as loop:
        programs_loop.set(loop)
        assert current_handler_loop() is current_handler_loop()
        assert current_handler_loop().loop is loop


def test_each_process_starts_one_standing_loop_and_holds_the_lock_to_do_so(monkeypatch):
    starts = []
    monkeypatch.setattr(module, "_standing", {})
    monkeypatch.setattr(module, "os", os := mock.Mock())
    monkeypatch.setattr(
        module, "run_in_a_thread", lambda _: starts.append(module._starting.locked())
    )
    monkeypatch.setattr(uvloop, "new_event_loop", object)
    assert module._standing_loop() is module._standing_loop()
    os.getpid.return_value = "a forked child"
    module._standing_loop()
    assert starts == [True, True]


async def test_the_standing_loop_outlives_exits_and_stops_but_not_the_program():
    def interrupt():
        raise KeyboardInterrupt

    loop = current_handler_loop().loop
    for ending in (sys.exit, interrupt, loop.stop):
        loop.call_soon_threadsafe(ending)
        for _ in range(3):
            assert on_the_loop(threading.current_thread).daemon


async def test_the_turn_changes_once_each_time_that_the_loop_turns():
    loop = current_handler_loop()
    turns = []
    for _ in range(3):
        turns.append(on_the_loop(lambda: (loop.turn(), loop.turn())))
        on_the_loop(bool)
        on_the_loop(bool)
    assert turns == [(0, 0), (1, 1), (2, 2)]


async def test_the_blocks_task_is_held_until_it_ends():
    async def work():
        return len(loop._tasks)

    loop = current_handler_loop()
    assert await run_within(nullcontext, work) == 1
    on_the_loop(bool)
    on_the_loop(bool)
    assert not loop._tasks


async def test_the_work_runs_inside_the_block_and_they_share_context_variables():
    steps = []

    @asynccontextmanager
    async def opener():
        variable.set(variable.get() + " and block")
        yield
        steps.append("left")

    async def work():
        steps.append(variable.get())
        return 1

    async def call():
        variable.set("caller")
        assert await run_within(opener, work) == 1

    await lightly(call)
    assert steps == ["caller and block", "left"]


async def test_the_block_sees_the_works_error_but_cannot_hide_it():
    seen = []

    @asynccontextmanager
    async def opener():
        try:
            yield
        except CallError as error:
            seen.append(error.code)

    async def work():
        raise CallError("BAD", "")

    with pytest.raises(CallError) as raised:
        await run_within(opener, work)
    assert seen == [raised.value.code] == ["BAD"]


async def test_a_block_that_cannot_be_entered_raises_and_the_work_never_begins():
    with pytest.raises(Boom):
        await run_within(boom, pytest.fail)


async def test_a_block_that_ends_early_ends_the_work_with_a_timeout():
    @asynccontextmanager
    async def opener():
        with suppress(TimeoutError):
            async with asyncio.timeout(0):
                yield

    with pytest.raises(CallError, match="deadline"):
        await run_within(opener, forever)


@pytest.mark.parametrize("is_stuck", [False, True])
async def test_a_cancelled_trio_task_waits_for_the_block_for_a_while(is_stuck, mock_clock, nursery):
    unwinding, release, returned = Future(), Future(), trio.Event()
    loop, scope = current_handler_loop(), trio.CancelScope()

    @asynccontextmanager
    async def opener():
        try:
            yield
        finally:
            unwinding.settle()
            await release.wait(loop)

    async def work():
        scope.cancel()
        await forever()

    async def call():
        with scope:
            await run_within(opener, work)
        returned.set()

    nursery.start_soon(call)
    await unwinding.wait(current_mailbox())
    await trio.testing.wait_all_tasks_blocked()
    assert not returned.is_set()
    mock_clock.jump(module.CLOSE_TIME) if is_stuck else release.settle()
    await returned.wait()
    release.settle()


@pytest.mark.parametrize("listens", [False, True])
async def test_a_light_task_that_is_cancelled_at_once_hands_on_the_blocks_end(listens, caplog):
    abandoned, held, go = [], threading.Event(), threading.Event()
    current_handler_loop().post(lambda: (held.set(), go.wait()))
    held.wait()  # The loop will find the start and the cancellation together.
    start(run_within(nullcontext, forever, abandoned.append if listens else None)).cancel()
    drain()
    go.set()
    assert len(abandoned) == listens and not caplog.records
    for left in abandoned:
        await left.wait(current_mailbox())


async def test_a_light_task_abandons_nothing_if_the_block_has_ended():
    abandoned, done = [], trio.Event()

    async def call():
        await run_within(nullcontext, nothing, abandoned.append)
        done.set()

    start(call())
    await done.wait()
    assert not abandoned


async def test_a_failed_calls_values_are_freed_without_the_collector():
    async def work(value):
        raise CallError("BAD", "")

    with freed_at_once() as mark:
        with suppress(CallError):
            await run_within(nullcontext, partial(work, mark(Boom())))
        on_the_loop(bool)
        on_the_loop(bool)
