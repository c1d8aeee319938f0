"""The scheduler's contract, rule by rule, and then its scopes, timers and polling."""

import itertools
import math
import select
import socket
import threading
from contextlib import suppress
from contextvars import ContextVar, copy_context
from functools import partial
from types import SimpleNamespace

import pytest
import trio
from trio.testing import wait_all_tasks_blocked

from alkcall.loops import scheduler as module
from alkcall.loops.children import lightly
from alkcall.loops.scheduler import LightScope, LightTask, Stopped, current_scheduler, running
from alkcall.loops.trio_runtime import TRIO
from alkcall.wire.waiters import Waiters
from tests.loops.support import Boom, boom, drain, forever, start


@pytest.fixture
def clock(monkeypatch):
    """The scheduler's own stopwatch, which moves only when a test moves it."""
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(module, "perf_counter", lambda: clock.now)
    return clock


@pytest.fixture
def pair():
    one, other = socket.socketpair()
    with one, other:
        yield one, other


# Rule 1: a light task waits only through TRIO.


async def test_waiting_for_a_trio_event_raises_and_leaves_the_host_out_of_it():
    event = trio.Event()
    with pytest.raises(RuntimeError, match="only through TRIO"):
        await lightly(event.wait)
    assert event.statistics().tasks_waiting == 0


async def test_each_wait_for_trio_raises_and_not_just_the_first():
    async def work():
        for _ in range(3):
            with pytest.raises(RuntimeError, match="only through TRIO"):
                await trio.lowlevel.checkpoint()

    await lightly(work)


async def test_waiting_in_a_trio_cancel_scope_raises_and_the_scope_never_reaches_the_host():
    scope, errors = trio.CancelScope(), []

    async def work():
        try:
            with scope:
                await forever()
        except RuntimeError as error:
            errors.append(error)

    task = start(work())
    assert len(errors) == 1
    scope.cancel()
    await trio.lowlevel.checkpoint()
    task()
    assert not task.scheduler.ready  # It has ended, so there is nothing to wake.


async def test_a_light_task_that_calls_lightly_gets_an_error_and_not_a_hang():
    with pytest.raises(RuntimeError, match="only through TRIO"):
        await lightly(partial(lightly, forever))


async def test_a_light_task_keeps_its_context_variables_from_its_host():
    variable, seen = ContextVar("variable", default="host"), []

    async def work():
        variable.set("light")
        with suppress(RuntimeError):
            await trio.Event().wait()
        seen.append(variable.get())

    start(work())
    assert (seen, variable.get(), running.task) == (["light"], "host", None)


# Rule 2: callbacks run in order, and one at a time.


async def test_callbacks_run_in_order_and_never_inside_one_another(caplog):
    scheduler, steps = current_scheduler(), []

    def first():
        scheduler.batch(scheduler.soon, partial(steps.append, 3))
        scheduler.run_until(bool)
        steps.append(1)

    scheduler.soon(first)
    scheduler.batch(scheduler.soon, partial(steps.append, 2))
    assert steps == [1, 2, 3]
    assert scheduler.host is None
    assert not caplog.records


async def test_a_callback_that_fails_is_logged_and_the_next_one_runs(caplog, clock):
    scheduler, steps = current_scheduler(), []
    scheduler.soon(boom)
    scheduler.batch(scheduler.soon, partial(steps.append, "next"))
    assert steps == ["next"]
    assert [record.exc_info[0] for record in caplog.records] == [Boom]


async def test_a_callback_that_is_queued_outside_a_batch_still_runs():
    scheduler, ran = current_scheduler(), trio.Event()
    await wait_all_tasks_blocked()
    scheduler.soon(ran.set)
    await ran.wait()


async def test_what_a_failing_batch_has_queued_still_runs():
    scheduler, ran = current_scheduler(), trio.Event()
    await wait_all_tasks_blocked()
    with pytest.raises(Boom):
        scheduler.batch(lambda: boom(scheduler.soon(ran.set)))
    await ran.wait()


async def test_a_task_that_is_woken_twice_is_stepped_once(caplog):
    async def work():
        await TRIO.wait(Waiters())

    task = start(work())
    task()
    task()
    drain()
    assert not caplog.records


# Rule 3: a host's time is limited.


async def test_a_host_leaves_a_long_queue_to_the_schedulers_own_task(clock):
    scheduler, hosts, done = current_scheduler(), [], trio.Event()

    def slow():
        clock.now += 1
        hosts.append(trio.lowlevel.current_task().name)

    await wait_all_tasks_blocked()
    scheduler.batch(scheduler.ready.extend, [*[slow] * 500, done.set])
    assert 0 < len(hosts) < 500
    await done.wait()
    assert hosts[-1] == "alkcall scheduler"


async def test_a_pause_lets_other_light_tasks_run():
    steps = []

    async def work(name):
        for _ in range(2):
            steps.append(name)
            await TRIO.pause()

    for name in "ab":
        LightTask(current_scheduler(), work(name), copy_context())
    drain()
    assert steps == list("abab")


async def test_a_light_task_that_keeps_pausing_lets_trio_tasks_run():
    started = trio.Event()

    async def busy():
        started.set()
        while True:
            await TRIO.pause()

    async with trio.open_nursery() as nursery:
        nursery.start_soon(lightly, busy)
        await started.wait()
        nursery.cancel_scope.cancel()


# Rule 4: cancellation lasts.


async def test_each_wait_of_a_cancelled_task_raises_without_delay(caplog):
    stops = []

    async def work():
        for wait in (partial(TRIO.wait, Waiters()), forever, TRIO.pause):
            try:
                await wait()
            except Stopped:
                stops.append(wait)
        await forever()

    start(work()).cancel()
    drain()
    assert len(stops) == 3
    assert not caplog.records


async def test_run_until_goes_on_past_one_batch_and_stops_at_its_condition(clock):
    scheduler = current_scheduler()

    async def work():
        while clock.now < 1000:
            clock.now += 1
            await TRIO.pause()

    LightTask(scheduler, work(), copy_context())
    scheduler.run_until(lambda: clock.now >= 200)
    assert 200 <= clock.now < 1000
    scheduler.run_until(lambda: False)
    assert clock.now == 1000


# Rule 5: all of this belongs to trio's thread.


async def test_another_thread_does_not_see_the_running_task():
    seen = []

    async def work():
        thread = threading.Thread(target=lambda: seen.append(running.task))
        thread.start()
        thread.join()

    start(work())
    assert seen == [None]


def test_each_trio_run_has_one_scheduler_and_closes_its_poller():
    closed = []

    async def main():
        assert current_scheduler() is current_scheduler()
        current_scheduler().poller.on_close[partial(closed.append, True)] = None
        return current_scheduler()

    assert trio.run(main) is not trio.run(main)
    assert closed == [True, True]


# Scopes and timers


async def test_a_scope_catches_only_its_own_cancellation(autojump_clock):
    steps = []

    async def work():
        with LightScope(TRIO.now() + 1):
            with LightScope() as inner:
                inner.cancel()
                inner.cancel()
                await forever()
            steps.append("after the inner one")
            with LightScope():
                await forever()
            steps.append("past a scope that was not cancelled")
        await TRIO.pause()
        steps.append("after the outer one")

    await lightly(work)
    assert steps == ["after the inner one", "after the outer one"]


async def test_a_cancelled_scope_lets_errors_and_an_outer_cancellation_through():
    async def work():
        with pytest.raises(Boom), LightScope() as scope:
            scope.cancel()
            raise Boom
        with pytest.raises(Stopped), LightScope():
            raise Stopped
        with LightScope() as outer:
            with LightScope() as inner:
                outer.cancel()
                inner.cancel()
                await forever()
            raise AssertionError("the inner scope caught it")

    await lightly(work)


async def test_a_scope_may_be_cancelled_before_it_is_entered_or_after_it_is_left():
    async def work():
        early = LightScope()
        early.cancel()
        with early:
            await forever()
        with LightScope() as late:
            pass
        late.cancel()
        assert not TRIO.is_cancelled()

    await lightly(work)


async def test_a_wait_ends_at_its_deadline(autojump_clock):
    current_scheduler()
    await wait_all_tasks_blocked()
    done = trio.Event()

    async def work():
        await TRIO.wait(Waiters(), 5)
        done.set()

    current_scheduler().batch(LightTask, current_scheduler(), work(), copy_context())
    await done.wait()
    assert trio.current_time() == 5


async def test_a_wait_or_a_scope_that_has_ended_leaves_no_waiter_and_no_timer():
    waiters = Waiters()

    async def work():
        with LightScope(TRIO.now() + 60):
            await TRIO.wait(waiters, TRIO.now() + 60)

    start(work()).cancel()
    drain()
    assert not waiters
    assert not current_scheduler().timers.due


async def test_a_late_timer_lets_what_has_arrived_be_read_first(mock_clock, pair, monkeypatch):
    monkeypatch.setattr(trio.lowlevel, "wait_readable", forever)  # The poller's task comes last.
    scheduler, steps = current_scheduler(), []

    async def work():
        with LightScope(1):
            await TRIO.wait(scheduler.poller.watch(pair[0]).readable())
            steps.append("read")

    start(work())
    await wait_all_tasks_blocked()
    pair[1].send(b"in time")
    mock_clock.jump(10)
    await wait_all_tasks_blocked()
    assert steps == ["read"]


async def test_catching_up_lasts_for_more_than_a_batch_but_not_for_ever(clock, pair):
    scheduler = current_scheduler()

    async def work():
        await TRIO.wait(scheduler.poller.watch(pair[0]).readable())
        while True:
            clock.now += 0.0001
            await TRIO.pause()

    task = start(work())
    pair[1].send(b"!")
    scheduler.catch_up()
    task.cancel()
    drain()
    assert module._LATE < clock.now < 2 * module._LATE


# Polling


async def polls(clock, pair, *, finds=True, queues=0):
    """Say, for each look at the sockets, whether it would block and whether work was waiting."""
    scheduler, looks, done = current_scheduler(), [], trio.Event()

    def tick():
        clock.now += 0.0001

    def dispatch(timeout=0):
        if len(looks) == 40:
            scheduler.poller.register(pair[0].fileno(), 0, boom)
            return done.set()
        looks.append((timeout > 0, bool(scheduler.ready)))
        clock.now += timeout or 0.002
        scheduler.ready.extend([tick] * (queues if not timeout else 0))
        return finds

    scheduler.poller.dispatch = dispatch
    await trio.lowlevel.checkpoint()  # A trio task wakes, so the quiet time begins.
    scheduler.poller.register(pair[0].fileno(), select.POLLIN, boom)
    pair[1].send(b"!")
    await done.wait()
    return looks


def longest_polling(looks):
    return max(len(list(run)) * blocks for (blocks, _), run in itertools.groupby(looks))


async def test_the_poller_blocks_only_after_a_quiet_time_and_only_for_so_long(clock, pair):
    looks = await polls(clock, pair)
    assert longest_polling(looks[:10]) == 0
    assert 1 < longest_polling(looks) <= math.ceil(module._LONGEST_POLLING / module._POLL_TIME)


async def test_the_poller_goes_back_to_trio_once_nothing_comes(clock, pair):
    assert longest_polling(await polls(clock, pair, finds=False)) == 1


async def test_the_poller_never_blocks_while_callbacks_wait(clock, pair):
    assert (True, True) not in await polls(clock, pair, queues=65)
