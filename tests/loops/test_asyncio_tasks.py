import asyncio
import functools
import math
from contextlib import suppress

import pytest

from alkcall.loops.asyncio_tasks import Background, InOwnTask, move_on_after
from tests.loops.support import Boom, fail


def on_asyncio(test):
    @functools.wraps(test)
    def run():
        asyncio.run(test())

    del run.__wrapped__
    return run


async def forever():
    await asyncio.Event().wait()


async def turns():
    """Let the other tasks get as far as they can."""
    for _ in range(10):
        await asyncio.sleep(0)


@on_asyncio
async def test_a_cancellation_waits_for_the_clean_up_of_background_tasks():
    release = asyncio.Event()

    async def work():
        try:
            await forever()
        finally:
            await release.wait()

    async def owner():
        async with Background() as tasks:
            tasks.start_soon(work)
            await asyncio.sleep(0)

    task = asyncio.create_task(owner())
    await turns()
    task.cancel()
    await turns()
    assert not task.done()
    release.set()
    await asyncio.wait([task])
    assert task.cancelled()


@on_asyncio
async def test_a_background_tasks_error_is_raised_and_its_cancellation_is_not():
    with pytest.raises(Boom):
        async with Background() as tasks:
            tasks.start_soon(forever)
            tasks.start_soon(fail)
            await turns()


@on_asyncio
async def test_a_generator_is_stepped_only_on_demand_and_a_cancelled_wait_loses_nothing():
    made = []

    async def generate():
        for n in range(2):
            made.append(n)
            yield n

    async with InOwnTask(generate) as items:
        reader = asyncio.create_task(anext(items))
        await asyncio.sleep(0)
        reader.cancel()
        await turns()
        assert made == [0]
        assert [item async for item in items] == [(0,), (1,)]


@on_asyncio
async def test_a_generators_error_is_its_last_item():
    async def generate():
        yield await fail()

    async with InOwnTask(generate) as items:
        assert [type(item) async for item in items] == [Boom]


@on_asyncio
async def test_a_generator_may_yield_inside_its_own_timeout():
    async def generate():
        with suppress(TimeoutError):
            async with asyncio.timeout(0):
                yield "inside"
        yield "after"

    async with InOwnTask(generate) as items:
        assert await anext(items) == ("inside",)
        await turns()
        assert [item async for item in items] == [("after",)]


@on_asyncio
async def test_a_source_that_is_cancelled_does_not_look_complete():
    async def generate():
        asyncio.current_task().cancel()
        yield await forever()

    async with InOwnTask(generate) as items:
        assert [type(item) async for item in items] == [RuntimeError]


@on_asyncio
async def test_a_closed_stream_simply_ends_whether_or_not_it_began():
    async def generate():
        yield 1

    async with InOwnTask(generate) as unused:
        pass
    async with InOwnTask(generate) as used:
        await anext(used)
    assert [item for items in (unused, used) async for item in items] == []


@on_asyncio
async def test_a_generator_that_ignores_its_cancellation_is_closed_and_its_error_raised():
    async def generate():
        try:
            while True:
                with suppress(asyncio.CancelledError):
                    yield 1
        finally:
            raise Boom

    with pytest.raises(Boom):
        async with InOwnTask(generate) as items:
            await anext(items)


@on_asyncio
async def test_an_error_in_a_generators_clean_up_is_raised_to_its_owner():
    async def generate():
        try:
            yield 1
        finally:
            raise Boom

    with pytest.raises(Boom):
        async with InOwnTask(generate) as items:
            await anext(items)


@on_asyncio
async def test_move_on_after_catches_only_its_own_timeout():
    async with move_on_after(0):
        await forever()
    with pytest.raises(TimeoutError):
        async with move_on_after(math.inf):
            raise TimeoutError


@on_asyncio
async def test_a_reader_that_is_woken_for_anothers_item_goes_on_waiting():
    async def generate():
        yield 1
        yield 2

    async with InOwnTask(generate) as items:
        assert sorted(await asyncio.gather(anext(items), anext(items))) == [(1,), (2,)]
