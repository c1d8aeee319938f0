"""Callers who share a link do not pay for each other."""

import contextlib

import pytest
import trio

from alkcall import Limits, connect
from alkcall.loops.tasks import background
from tests.support.nodes import chain, client, collect, ends_clean, fails, has, node, steady, until
from tests.support.operations import Service
from tests.support.relay import relay

MIB = 2**20


@pytest.mark.parametrize("scheme", ["tcp", "ws"])
async def test_small_calls_pass_a_large_answer_and_an_abort_stops_it(scheme):
    service = Service()

    @service.ops.query("a/get")
    async def get(size: int):
        return bytes(size)

    async with node(service.ops) as server, relay(server.addresses[0]) as slow:
        async with connect(f"{scheme}://{slow.address}") as conn:
            await conn.call("test/echo")
            slow.delay = 0.01
            async with ends_clean(server, conn), background() as nursery:
                nursery.start_soon(conn.call, "a/get", {"size": 30 * MIB})
                await until(lambda: len(slow.seen["down"]) > MIB)
                assert await conn.call("a/get", {"size": 3}) == bytes(3)
            assert await steady(lambda: len(slow.seen["down"])) < 10 * MIB


async def test_an_upload_and_a_download_past_the_limit_cross_on_one_link():
    service = Service()

    async def echo():
        assert len(await conn.call("test/echo", {"value": bytes(12 * MIB)})) == 12 * MIB

    async with chain(service.ops, buffered_bytes=MIB) as nodes, client(nodes[-1]) as conn:
        async with client(nodes[-1]) as other, ends_clean(*nodes), trio.open_nursery() as nursery:
            nursery.start_soon(echo)
            chunks = await collect(other, "test/chunks", {"to": 4, "size": 12 * MIB})
            assert len(chunks) == 4


async def test_a_client_that_reads_nothing_costs_no_other_its_stream_through_a_hub():
    async with node(Service().ops) as worker, node(peers=[worker], buffered_bytes=2 * MIB) as hub:
        await has(hub, "test/chunks")
        async with client(hub) as good, client(hub) as lazy, contextlib.AsyncExitStack() as stack:
            healthy = await stack.enter_async_context(
                good.subscribe("test/chunks", {"to": 40, "size": 200_000})
            )
            for n in range(1, 21):
                await stack.enter_async_context(
                    lazy.subscribe("test/chunks", {"to": 99, "size": MIB})
                )
                await until(lambda n=n: lazy.statistics().buffered_bytes > n * MIB)
                await anext(healthy)
            assert len([chunk async for chunk in healthy]) == 20
            assert await collect(good, "test/count", {"to": 3}) == [0, 1, 2]


async def test_a_stream_that_was_ended_for_memory_says_so_and_gives_the_memory_back():
    large = {"to": 9, "size": MIB}
    async with (
        node(Service().ops) as server,
        client(server, limits=Limits(buffered_bytes=MIB)) as conn,
    ):
        async with conn.subscribe("test/chunks", large) as unread:
            await until(lambda: conn.statistics().buffered_bytes > MIB)
            assert len(await collect(conn, "test/chunks", large)) == 9
            assert conn.statistics().buffered_bytes == 0
            with fails("INTERNAL", "slow_consumer", match="buffered_bytes"):
                await anext(unread)
