import threading
from functools import partial

import pytest

from alkcall.bridges import future as module
from alkcall.bridges.future import Future
from alkcall.bridges.mailbox import current_mailbox
from alkcall.wire.errors import CallError
from tests.bridges.support import interleavings
from tests.loops.support import Boom, drain, freed_at_once, start


def test_only_the_first_result_counts():
    future = Future()
    future.settle(1)
    future.settle(None, Boom())
    assert future.result() == 1


def test_a_failure_is_raised_and_a_call_error_is_copied_first():
    for failure in (Boom(), CallError("BAD", "")):
        future = Future()
        future.settle(None, failure)
        with pytest.raises(type(failure)) as raised:
            future.result()
        assert (raised.value is failure) == isinstance(failure, Boom)


@pytest.mark.parametrize("order", [1, -1])
def test_a_callback_is_never_missed_and_always_sees_the_result(order):
    def attempt(run):
        future, seen = Future(), []
        listen = partial(future.when_done, lambda: seen.append(future.result()))
        run(*[partial(future.settle, 1), listen][::order])
        assert set(seen) == {1}

    for run in interleavings(module):
        attempt(run)


def test_all_callbacks_are_called_and_none_is_kept():
    future, calls = Future(), []
    with freed_at_once() as mark:
        future.when_done(mark(partial(calls.append, 1)))
        future.when_done(mark(partial(calls.append, 2)))
        future.settle()
        future.when_done(mark(partial(calls.append, 3)))
    assert sorted(calls) == [1, 2, 3]


async def test_a_waiter_is_never_missed():
    async def wait(future, results):
        results.append(await future.wait(mailbox))

    mailbox = current_mailbox()
    for run in interleavings(module):
        future, results = Future(), []
        run(partial(start, wait(future, results)), future.settle)
        mailbox.scheduler.catch_up()
        assert results == [True]


async def test_a_waiter_may_leave_while_the_result_is_being_set():
    for run in interleavings(module):
        future = Future()
        start(future.wait(current_mailbox())).cancel()
        run(future.settle, drain)


async def test_a_wait_that_is_cancelled_or_times_out_leaves_nothing_behind():
    future = Future()
    assert not await future.wait(current_mailbox(), 0)
    start(future.wait(current_mailbox())).cancel()
    drain()
    assert not future._wakers


def test_a_thread_blocks_until_there_is_a_result(monkeypatch):
    class Event(threading.Event):
        def wait(self):
            future.settle(1)
            super().wait()

    future = Future()
    monkeypatch.setattr(module.threading, "Event", Event)
    assert future.block() == 1
