"""Items that come alone are pushed through, and behave as any others."""

import asyncio

import pytest

from alkcall import Item, Limits, OperationContext, OperationRegistry
from alkcall.wire.buffer import Tap
from tests.support.nodes import chain, client, fails, has, killable, node, steady, until


@pytest.fixture
def pushes(monkeypatch):
    pushed, push = [], Tap.push
    monkeypatch.setattr(Tap, "push", lambda tap, item: push(tap, item) and not pushed.append(item))
    return pushed


def paced(make):
    ops, made = OperationRegistry(runtime="asyncio"), []

    @ops.subscription("a/paced", resumable=True)
    async def items(ctx: OperationContext, to: int):
        for n in range(int(ctx.resume_from or -1) + 1, to):
            made.append(n)
            if n % 7 == 0:
                ctx.log(str(n))
            yield Item(make(n), str(n))
            await asyncio.sleep(0.003)

    return ops, made


async def test_they_keep_their_place_among_notices(pushes):
    seen = []
    async with chain(paced(int)[0], 2) as nodes, client(nodes[-1]) as conn:
        async with conn.subscribe(
            "a/paced", {"to": 50}, on_notice=lambda n: seen.append(n.message)
        ) as items:
            async for n in items:
                seen.append(n)
    assert seen == [x for n in range(50) for x in ([str(n), n] if n % 7 == 0 else [n])]
    assert pushes


async def test_they_stop_when_the_reader_does(pushes):
    ops, made = paced(lambda n: "x" * 4000)
    async with chain(ops, 2) as nodes, client(nodes[-1]) as conn:
        async with conn.subscribe("a/paced", {"to": 400}) as items:
            await until(lambda: pushes)
            assert await steady(lambda: len(made)) < 200
            assert len([item async for item in items]) == 400


async def test_one_that_is_too_large_for_the_next_hop_ends_the_stream(pushes):
    seen = []
    async with chain(paced(lambda n: "x" * 5000 * (n == 20))[0]) as nodes:
        async with client(nodes[-1], limits=Limits(frame_size=2048)) as conn:
            with fails("INTERNAL", "too_large"):
                async with conn.subscribe("a/paced", {"to": 30}) as items:
                    async for item in items:
                        seen.append(item)
    assert len(seen) == 20 and pushes


async def test_a_hub_resumes_from_the_last_one(pushes):
    seen = []
    async with killable(node(paced(int)[0])) as first, node(paced(int)[0]) as second:
        async with node(peers=[first, second]) as hub, client(hub) as conn:
            await has(hub, "a/paced")
            await until(lambda: hub._gauges()["origins"] == 2)
            for _ in range(2):  # One on each
                async with conn.subscribe("a/paced", {"to": 60}) as items:
                    async for n in items:
                        seen.append(n)
                        if n == 30 and first.statistics().served_calls > 1:
                            await first.kill()
            assert hub._gauges()["origins"] == 1
    assert seen == [*range(60)] * 2 and pushes
