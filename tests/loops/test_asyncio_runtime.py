import asyncio
from unittest import mock

from alkcall.loops.asyncio_runtime import AsyncioRuntime
from alkcall.wire.waiters import Waiters


def test_a_wait_ends_at_its_deadline():
    async def main():
        await AsyncioRuntime().wait(Waiters(), AsyncioRuntime.now())

    asyncio.run(main())


def test_a_cancelled_wait_may_still_be_woken_and_leaves_no_waiter_and_no_timer():
    async def main():
        runtime, waiters = AsyncioRuntime(), Waiters()
        with mock.patch.object(runtime.loop, "call_later") as call_later:
            task = asyncio.create_task(runtime.wait(waiters, runtime.now() + 60))
            await runtime.pause()
        task.cancel()
        next(iter(waiters))()
        await asyncio.wait([task])
        assert not waiters
        call_later.return_value.cancel.assert_called_once()

    asyncio.run(main())


def test_a_callback_for_a_closed_loop_is_dropped():
    loop = asyncio.new_event_loop()
    loop.close()
    AsyncioRuntime(loop).call_soon_threadsafe(print)


def test_a_wait_with_no_deadline_ends_when_it_is_woken():
    async def main():
        runtime, waiters = AsyncioRuntime(), Waiters()
        runtime.call_soon_threadsafe(waiters.wake)
        await runtime.wait(waiters)

    asyncio.run(main())
