from contextvars import ContextVar
from functools import partial
from types import SimpleNamespace

import pytest
import trio

from alkcall.bridges import portal as module
from alkcall.bridges.mailbox import TrioMailbox, current_mailbox
from alkcall.bridges.portal import Portal, PortalTask
from alkcall.wire.errors import CallError
from tests.bridges.support import interleavings
from tests.loops.support import Boom

variable = ContextVar("variable")


@pytest.mark.parametrize("in_nursery", [False, True])
async def test_work_has_its_callers_context_and_is_forgotten_when_done(in_nursery, nursery):
    async def work():
        return variable.get(), trio.lowlevel.current_task().parent_nursery is nursery

    portal = Portal(mailbox := current_mailbox(), nursery if in_nursery else None)
    variable.set("caller")
    assert await portal.run(mailbox, work) == ("caller", in_nursery)
    assert not mailbox.on_close


async def test_a_thread_can_call_a_function_on_trios_thread():
    portal = Portal(current_mailbox())
    assert await trio.to_thread.run_sync(portal.call, trio.lowlevel.in_trio_task)


@pytest.mark.parametrize("error", [Boom(), KeyboardInterrupt(), CallError("BAD", "")])
async def test_the_works_error_goes_to_its_caller_and_not_to_trio(error):
    async def work():
        raise error

    task = Portal(current_mailbox()).start(work)
    await task.wait(current_mailbox())
    assert type(task.failure) is type(error)
    assert (task.failure.__traceback__ is None) == isinstance(error, CallError)


async def test_cancelling_the_wait_cancels_the_work():
    ended = trio.Event()

    async def work():
        try:
            scope.cancel()
            await trio.sleep_forever()
        finally:
            ended.set()

    with trio.CancelScope() as scope:
        await Portal(current_mailbox()).run(current_mailbox(), work)
    await ended.wait()


async def test_work_fails_if_its_nursery_is_cancelled_or_has_ended():
    async with trio.open_nursery() as nursery:
        portal = Portal(current_mailbox(), nursery)
        nursery.cancel_scope.cancel()
        task = portal.start(trio.sleep_forever)
        portal.mailbox.scheduler.catch_up()
    assert "connection closed" in str(task.failure)
    with pytest.raises(CallError, match="connection closed"):
        await portal.run(portal.mailbox, trio.sleep_forever)


def test_work_fails_whenever_the_run_ends_around_its_start():
    for run in interleavings(module):
        mailbox = SimpleNamespace(
            is_closed=False, on_close=set(), _waker=SimpleNamespace(close=bool)
        )
        task = run(partial(PortalTask, mailbox), partial(TrioMailbox._close, mailbox))
        assert "connection closed" in str(task.failure)


async def test_a_task_is_cancelled_by_trios_thread_and_not_by_the_one_that_asks():
    task = Portal(current_mailbox()).start(trio.sleep_forever)
    task.cancel()
    assert not task._scope.cancel_called
    await task.wait(current_mailbox())
