import pytest
import trio
from trio.testing import wait_all_tasks_blocked

from alkcall.loops.children import lightly
from alkcall.loops.trio_runtime import TRIO
from alkcall.wire.waiters import Waiters


@pytest.fixture(params=["trio task", "light task"])
def run(request):
    return lightly if request.param == "light task" else lambda work: work()


async def test_a_wait_ends_at_its_deadline_and_leaves_no_waiter(run, autojump_clock):
    waiters = Waiters()
    await run(lambda: TRIO.wait(waiters, 5))
    assert trio.current_time() == 5 and not waiters


async def test_either_kind_of_task_sees_its_cancellation_and_has_it_raised(run):
    async def work():
        await TRIO.pause()
        with TRIO.scope() as scope:
            assert not TRIO.is_cancelled()
            if check := TRIO.check_cancelled():
                await check
            scope.cancel()
            assert TRIO.is_cancelled()
            await TRIO.check_cancelled()
            raise AssertionError("it went on")

    await run(work)


async def test_a_light_task_that_is_not_cancelled_has_nothing_to_await():
    async def work():
        assert TRIO.check_cancelled() is None

    await lightly(work)


async def test_a_task_that_is_cancelled_while_it_is_being_woken_is_woken_once():
    waiters, scope = Waiters(), trio.CancelScope()
    waiters[scope.cancel] = None

    async def wait():
        with scope:
            await TRIO.wait(waiters)

    async with trio.open_nursery() as nursery:
        nursery.start_soon(wait)
        await wait_all_tasks_blocked()
        waiters.wake()
    assert not scope.cancelled_caught


async def test_a_keyboard_interrupt_cannot_land_between_registering_and_sleeping():
    class Watched(Waiters):
        def __setitem__(self, *_):
            assert trio.lowlevel.currently_ki_protected()
            raise LookupError

    with pytest.raises(LookupError):
        await TRIO.wait(Watched())
