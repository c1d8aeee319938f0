"""An ended call's values are freed by reference counting, on every node and in its client."""

import contextlib

import pytest
import trio

from tests.leaks import ways_in
from tests.leaks.operations import RUNTIMES, operations
from tests.leaks.support import frees_at_once, large
from tests.support.nodes import chain, has, node, until
from tests.support.relay import relay

ENDINGS = {
    "ok": "ok",
    "error": "NO",
    "shared error": "GONE",
    "crash": "INTERNAL",
    "no data": "INTERNAL",
    None: "INVALID_INPUT",
}
NAMES = [f"{runtime}/{kind}" for runtime in RUNTIMES for kind in ("once", "stream")]
each_way = pytest.mark.parametrize("way_in", [*ways_in.ON_TRIO, *ways_in.IN_THREADS])
each_way_on_trio = pytest.mark.parametrize("way_in", ways_in.ON_TRIO)
each_length = pytest.mark.parametrize("hops", [0, 2])


def asking(ending, **more):
    return {"text": large(), "ending": ending, **more}


@contextlib.asynccontextmanager
async def calling(ops, way_in, hops):
    async with chain(ops, hops) as nodes, way_in(nodes[-1]) as call:
        for name in NAMES:  # Whatever is made once and kept, such as threads and imports
            await call(name, asking("crash"))
        yield call


async def leave(call, name, input, when):
    async with trio.open_nursery() as nursery:
        nursery.start_soon(call, name, input)
        await until(when)
        nursery.cancel_scope.cancel()


async def each_ending(call, name):
    for ending, told in ENDINGS.items():
        async with frees_at_once(name, ending):
            assert await call(name, asking(ending)) == told
    async with frees_at_once(name, "cut short"):
        if name.endswith("once"):
            assert await call(name, asking("wait"), 0.05) == "TIMEOUT"
        else:
            assert await call(name, asking("flood")) == "ok"


@each_way
@each_length
async def test_every_ending_frees_the_call(way_in, hops):
    async with calling(operations([]), way_in, hops) as call:
        for name in NAMES:
            await each_ending(call, name)
        async with frees_at_once():
            assert await call("no/such", asking("ok")) == "NOT_FOUND"


@each_way_on_trio
@each_length
async def test_a_caller_that_leaves_frees_the_call(way_in, hops):
    async with calling(operations(began := []), way_in, hops) as call:
        for name in NAMES:
            began.clear()
            async with frees_at_once(name):
                await leave(call, name, asking("wait"), lambda: began)


@pytest.mark.parametrize("way_in", [ways_in.on_a_link, ways_in.over_http])
@each_length
async def test_calls_that_queue_or_are_refused_are_freed(way_in, hops):
    ops = operations(began := [], concurrency=1, queue=1)
    async with chain(ops, hops) as nodes, way_in(nodes[-1]) as call:
        for name in NAMES:
            await call(name, asking("crash"))
            began.clear()
            async with frees_at_once(name), trio.open_nursery() as nursery:
                nursery.start_soon(call, name, asking("wait"))
                await until(lambda: began)
                nursery.start_soon(call, name, asking("ok"))
                await until(lambda name=name: nodes[-1]._loads()[name].queued)
                assert await call(name, asking("ok")) == "INTERNAL"
                nursery.cancel_scope.cancel()


@pytest.mark.parametrize("way_in", [ways_in.on_a_link, ways_in.over_http])
@pytest.mark.parametrize("name", ["trio/once", "asyncio/stream"])
async def test_a_call_whose_link_is_cut_is_freed(way_in, name):
    async def ends_in_an_error():
        assert await call(name, asking("wait")) != "ok"

    async with node(operations(began := [])) as worker:
        async with relay(worker.addresses[0], record=False) as proxy:
            async with node(peers=[proxy.address], attempts=1) as hub:
                await has(hub, name)
                async with way_in(hub) as call:
                    await call(name, asking("crash"))
                    async with frees_at_once(), trio.open_nursery() as nursery:
                        nursery.start_soon(ends_in_an_error)
                        await until(lambda: began)
                        proxy.cut()


@pytest.mark.parametrize("runtime", ["trio", "asyncio"])
async def test_composed_calls_are_freed(runtime):
    parent = f"{runtime}/parent"
    async with calling(operations(began := []), ways_in.on_a_link, 0) as call:
        for child in NAMES:
            for ending in filter(None, ENDINGS):
                async with frees_at_once(child, ending):
                    assert await call(parent, asking(ending, child=child)) == "ok"
            began.clear()
            async with frees_at_once(child):
                await leave(call, parent, asking("wait", child=child), lambda: began)


@pytest.mark.parametrize("way_in", [ways_in.on_a_link, ways_in.over_http])
@pytest.mark.parametrize("runtime", ["trio", "asyncio"])
async def test_calls_through_middleware_are_freed(way_in, runtime):
    ops = operations([])

    @ops.middleware(runtime=runtime)
    async def around(ctx):
        yield

    async with calling(ops, way_in, 0) as call:
        for name in NAMES:
            await each_ending(call, name)
