"""The metrics tell a node that is overloaded from a handler that crashes."""

import pytest
import trio

from alkcall import OperationRegistry
from tests.gateway.test_observing import samples
from tests.support.nodes import chain, client, fails, node
from tests.support.web import http


def one_slot():
    ops = OperationRegistry()

    @ops.subscription("t/work", concurrency=1, queue=0)
    async def work(crash: bool = False):
        if crash:
            raise ZeroDivisionError
        yield "held"
        await trio.sleep_forever()

    return ops


async def counts(server):
    async with http(server) as web:
        seen = await samples(web)
    names = ("calls_total", "call_duration_seconds_count", "refusals_total", "overloads_total")
    return {
        (name.removeprefix("alkcall_"), *labels): value
        for (name, *labels), value in seen.items()
        if name.removeprefix("alkcall_") in names and not labels[0].startswith("services/")
    }


@pytest.mark.parametrize("forwarders", [0, 1, 2])
async def test_a_full_queue_and_a_crash_are_counted_in_different_series(forwarders):
    async with chain(one_slot(), forwarders) as nodes, client(nodes[-1]) as conn:
        with fails("INTERNAL"):
            async with conn.subscribe("t/work", {"crash": True}) as items:
                await anext(items)
        crash = {
            ("calls_total", "t/work", "INTERNAL"): 1,
            ("call_duration_seconds_count", "t/work"): 1,
        }
        assert await counts(nodes[-1]) == crash
        async with conn.subscribe("t/work") as held:
            await anext(held)
            with fails("INTERNAL", "overloaded"):
                async with conn.subscribe("t/work") as items:
                    await anext(items)
            assert await counts(nodes[-1]) == crash | {
                ("refusals_total", "INTERNAL"): 1,
                ("overloads_total", "queue", "t/work"): 1,
            }


async def test_a_limit_of_the_whole_node_is_counted_without_the_name_that_the_caller_chose():
    async with node(one_slot(), total_calls=1) as server, client(server) as conn:
        async with conn.subscribe("t/work") as held:
            await anext(held)
            with fails("INTERNAL", "overloaded"):
                await conn.call("made/up")
            assert await counts(server) == {
                ("refusals_total", "INTERNAL"): 1,
                ("overloads_total", "total_calls", ""): 1,
            }
