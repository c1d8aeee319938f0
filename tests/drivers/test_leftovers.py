"""Whatever a handler leaves open, its link and the calls beside it go on."""

import contextlib
import gc

import pytest
import trio

from alkcall import CallError, OperationContext
from tests.support.nodes import client, collect, ends_clean, node, until
from tests.support.operations import Service
from tests.support.web import http


def careless_service():
    service, kept = Service(), []
    counts = service.counts

    async def child():
        try:
            await trio.sleep_forever()
        finally:
            counts["children ended"] += 1

    async def in_a_nursery():
        async with trio.open_nursery() as nursery:
            nursery.start_soon(child)
            await trio.lowlevel.checkpoint()
            yield 1

    async def in_a_timeout():
        with trio.move_on_after(0.01):
            yield 1

    async def through_another():
        async for item in in_a_nursery():
            yield item

    async def dropped(ctx):
        async for _ in in_a_nursery():
            break
        await trio.sleep(0.01)

    async def nested(ctx):
        await anext(through_another())

    async def stored(ctx):
        kept.append(in_a_nursery())
        await anext(kept[-1])

    async def in_a_cycle(ctx):
        cycle = [in_a_nursery()]
        cycle.append(cycle)
        await anext(cycle[0])
        del cycle
        gc.collect()

    async def inside_its_own_nursery(ctx):
        async with trio.open_nursery():
            await anext(in_a_nursery())

    async def inside_its_own_timeout(ctx):
        with trio.move_on_after(60):
            await anext(in_a_nursery())

    async def in_a_child_task(ctx):
        async with trio.open_nursery() as nursery:
            nursery.start_soon(dropped, ctx)

    async def a_timeout_that_fires(ctx):
        counts["children ended"] += 1
        await anext(in_a_timeout())
        await trio.sleep(60)

    async def a_subscription(ctx):
        counts["children ended"] += 1
        kept.append(contextlib.AsyncExitStack())
        await kept[-1].enter_async_context(ctx.subscribe("test/count", {"to": 1, "hang": True}))

    ways = locals()

    @service.ops.query("a/once", uses=["test/count"])
    async def once(way: str, ctx: OperationContext):
        await ways[way](ctx)

    @service.ops.subscription("a/stream", uses=["test/count"])
    async def stream(way: str, ctx: OperationContext):
        await ways[way](ctx)
        yield 1

    return service


WAYS = [
    "dropped",
    "nested",
    "stored",
    "in_a_cycle",
    "inside_its_own_nursery",
    "inside_its_own_timeout",
    "in_a_child_task",
    "a_timeout_that_fires",
    "a_subscription",
]


@pytest.mark.parametrize("way_in", ["call", "subscribe", "http"])
@pytest.mark.parametrize("way", WAYS)
async def test_a_generator_left_open_is_closed_and_named(way, way_in, caplog):
    service = careless_service()
    async with node(service.ops) as server, client(server) as conn:
        async with conn.subscribe("test/count", {"to": 10**9}) as beside, ends_clean():
            with contextlib.suppress(CallError):
                if way_in == "call":
                    await conn.call("a/once", {"way": way})
                elif way_in == "subscribe":
                    await collect(conn, "a/stream", {"way": way})
                else:
                    async with http(server) as web:
                        await web.post("/call", json={"operation": "a/once", "input": {"way": way}})
            await until(lambda: service.counts["children ended"] == 1)
            assert [await anext(beside) for _ in range(3000)] == list(range(3000))
        assert await conn.call("test/wait", {"seconds": 0.02}) == "worker"
    assert "left a generator open" in caplog.text


async def test_a_generator_that_holds_no_scope_may_be_kept_between_calls(caplog):
    service = Service()

    async def numbers():
        for n in range(3):
            yield n

    shared = numbers()

    @service.ops.query("a/next")
    async def next_number():
        with trio.move_on_after(60):
            return await anext(shared, None)

    async with node(service.ops) as server, client(server) as conn:
        assert [await conn.call("a/next") for _ in range(4)] == [0, 1, 2, None]
    assert not caplog.records


async def test_a_nursery_entered_by_hand_spares_the_link(caplog):
    service = Service()

    @service.ops.query("a/enter")
    async def enter():
        nursery = await trio.open_nursery().__aenter__()
        nursery.start_soon(trio.sleep_forever)
        return 1

    async with node(service.ops) as server:
        async with client(server) as conn:
            assert await conn.call("a/enter") == 1
            assert await conn.call("test/wait", {"seconds": 0.05}) == "worker"
        await until(lambda: not server.statistics().connections)
    assert "connection failed" not in caplog.text
