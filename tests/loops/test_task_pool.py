import math
from contextlib import suppress
from contextvars import ContextVar
from types import SimpleNamespace

import pytest
import trio
from trio.lowlevel import current_task
from trio.testing import wait_all_tasks_blocked

from alkcall.loops import task_pool
from alkcall.loops.task_pool import open_task_pool
from tests.loops.support import Boom, forever, freed_at_once

variable = ContextVar("variable")


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(task_pool, "perf_counter", lambda: clock.now)
    return clock


async def test_work_that_waits_delays_no_other_work():
    last = trio.Event()

    async def wait(_):
        await last.wait()

    async def release(_):
        last.set()

    async with open_task_pool() as (_, pool):
        for work in (wait, wait, release):
            pool.submit(work)
    assert pool.count == 0


@pytest.mark.parametrize("leaves", ["nothing", "cancellation", "variable", "no time"])
async def test_a_task_takes_more_work_only_if_the_last_left_nothing_behind(leaves, clock):
    tasks = []

    async def work(scope):
        tasks.append(current_task())
        if leaves == "cancellation":
            scope.cancel()
        elif leaves == "variable":
            variable.set(1)
        elif leaves == "no time":
            clock.now += 1

    async with open_task_pool() as (_, pool):
        pool.submit(work)
        pool.submit(work)
    assert (tasks[0] is tasks[1]) == (leaves == "nothing")
    assert pool.count == 0


@pytest.mark.parametrize("queued", [0, 1, 2])
@pytest.mark.parametrize("seconds", [0, 1])
async def test_work_gives_its_task_to_a_lone_call_and_goes_on_in_a_new_one(queued, seconds, clock):
    readers, calls = [], []

    async def call(_):
        calls.append(current_task())

    async def read(_):
        readers.append(current_task())
        if len(readers) == 1:
            clock.now += seconds
            for _ in range(queued):
                pool.submit(call)
            assert pool.give_way(read) == (queued == 1)

    async with open_task_pool() as (_, pool):
        pool.submit(read)
    if queued == 1:
        assert calls[0] is readers[0] is not readers[1]


async def test_a_cancel_scope_that_is_left_open_is_logged_and_harms_no_other_work(caplog):
    async def work(_):
        trio.CancelScope().__enter__().cancel()

    async def other(_):
        deadlines.append(trio.current_effective_deadline())

    deadlines = []
    async with open_task_pool() as (_, pool):
        pool.submit(work)
        pool.submit(other)
    assert deadlines == [math.inf]
    assert "left a cancel scope open" in caplog.text


async def test_a_nursery_that_is_left_open_harms_no_other_work():
    async def work(_):
        await manager.__aenter__()

    manager, unharmed = trio.open_nursery(), False
    async with open_task_pool() as (nursery, pool):
        pool.submit(work)
        pool.submit(forever)
        await wait_all_tasks_blocked()
        unharmed = not nursery.cancel_scope.cancel_called
        nursery.cancel_scope.cancel()
    assert unharmed


async def test_any_other_runtime_error_is_raised():
    async def work(_):
        raise RuntimeError("other")

    with pytest.RaisesGroup(RuntimeError):
        async with open_task_pool() as (_, pool):
            pool.submit(work)


async def test_the_error_that_ends_a_pool_is_freed_without_the_collector():
    with freed_at_once() as mark:
        with suppress(ExceptionGroup):
            async with open_task_pool():
                raise mark(Boom())
