import contextlib

import pytest
import trio

from alkcall import Item, Limits, OperationContext, OperationRegistry, connect
from tests.support.base import BaseServer, base_server, raw
from tests.support.graphs import LISTEN, origins, peer_table
from tests.support.nodes import (
    client,
    collect,
    configured,
    fails,
    free_address,
    has,
    killable,
    node,
    until,
)
from tests.support.operations import Service
from tests.support.relay import relay, serving

TERMS = {"a": 1, "b": 2}


class Flaky(BaseServer):
    """Answers its first calls of `old/add` as a node would that had lost the link beyond it."""

    def __init__(self, failures):
        super().__init__()
        self.failures = failures
        self.attempts = 0

    def _once(self, id_, name, input):
        if name == "old/add":
            self.attempts += 1
            if self.attempts <= self.failures:
                error = {"code": "INTERNAL", "message": "connection closed", "retryable": False}
                return "call.error", id_, error | {"details": {"reason": "connection_closed"}}
        return super()._once(id_, name, input)


@contextlib.asynccontextmanager
async def reaching(address, operation, hubs):
    """A plain client behind a row of hubs, or with no hub, a client that reconnects."""
    async with contextlib.AsyncExitStack() as stack:
        for _ in range(hubs):
            hub = await stack.enter_async_context(node(peers=[address]))
            await has(hub, operation)
            address = hub.addresses[0]
        yield await stack.enter_async_context(connect(address, reconnect=not hubs))


def stalling(*first_items):
    """`old/count`, which stalls after these items, and counts on to the end only when resumed."""
    ops, starts = OperationRegistry(), []

    @ops.subscription("old/count", resumable=True)
    async def count(ctx: OperationContext, to: int):
        starts.append(ctx.resume_from)
        if ctx.resume_from is None:
            for item in first_items:
                yield item
            await trio.sleep_forever()
        for n in range(int(ctx.resume_from) + 1, to):
            yield Item(n, cursor=str(n))

    return ops, starts


def streams_asked_of(server):
    requests = [event["payload"] for event in server.events("call.requested")]
    return [request for request in requests if request["operationId"].endswith("old/count")]


@pytest.mark.parametrize("hubs", [0, 1])
async def test_a_query_is_tried_a_third_time(hubs):
    server = Flaky(failures=2)
    async with serving(server.serve) as address, reaching(address, "old/add", hubs) as conn:
        assert await conn.call("old/add", TERMS) == 3
    assert server.attempts == 3


@pytest.mark.parametrize("hubs", [0, 1])
async def test_a_query_is_not_tried_a_fourth_time(hubs):
    server = Flaky(failures=3)
    async with serving(server.serve) as address, reaching(address, "old/add", hubs) as conn:
        with fails("INTERNAL", "connection_closed"):
            await conn.call("old/add", TERMS)
    assert server.attempts == 3


async def test_attempts_do_not_multiply_along_a_path():
    server = Flaky(failures=3)
    async with serving(server.serve) as address, reaching(address, "old/add", hubs=3) as conn:
        with fails("INTERNAL", "connection_closed"):
            await conn.call("old/add", TERMS)
    assert server.attempts == 3


async def test_a_node_in_mid_path_hands_back_a_failure_from_further_on():
    server = Flaky(failures=1)
    async with serving(server.serve) as address, node(peers=[address]) as hub:
        await has(hub, "old/add")
        async with raw(hub.addresses[0]) as wire:
            await wire.request("a", "/old/add", TERMS, via=["edge"])
            answer = await wire.receive()
    assert (answer["type"], server.attempts) == ("call.error", 1)
    assert answer["payload"]["details"]["reason"] == "connection_closed"


async def test_a_node_in_mid_path_goes_around_the_loss_of_its_own_link():
    service = Service()
    async with (
        node(service.ops) as worker,
        relay(worker.addresses[0]) as between,
        node(service.ops) as spare,
        node(peers=[spare]) as detour,
        node(peers=[between.address, detour]) as hub,
        raw(hub.addresses[0]) as wire,
    ):
        await until(lambda: origins(hub) == 2)
        await wire.request("a", "/test/wait", via=["edge"])
        await until(lambda: service.counts["started"])
        between.cut()
        await until(lambda: service.counts["finished"])
        service.release.set()
        assert (await wire.receive())["payload"] == {"output": "worker"}
    assert service.counts["started"] == 2


async def test_a_node_in_mid_path_with_no_route_left_lets_the_first_node_resume():
    ops, starts = stalling(Item(0, cursor="0"))
    later = free_address()
    async with (
        killable(node(ops)) as worker,
        node(peers=[worker], resume_time=600) as middle,
        node(peers=[middle, later]) as edge,
        client(edge) as conn,
    ):
        await has(edge, "old/count")
        async with conn.subscribe("old/count", {"to": 3}) as items:
            assert await anext(items) == 0
            async with node(ops, listen=[later]):
                await worker.kill()
                with trio.fail_after(20):
                    assert [item async for item in items] == [1, 2]
    assert starts == [None, "0"]


@pytest.mark.parametrize("hubs", [0, 1])
@pytest.mark.parametrize("before", [[], [Item(0, cursor="0")]], ids=["first", "after a cursor"])
async def test_a_stream_is_not_resumed_after_an_item_without_a_cursor(before, hubs):
    ops, starts = stalling(*before, 1)
    async with (
        node(ops) as worker,
        relay(worker.addresses[0]) as between,
        reaching(between.address, "old/count", hubs) as conn,
        conn.subscribe("old/count", {"to": 4}) as items,
    ):
        while await anext(items) != 1:
            pass
        between.cut()
        with fails("INTERNAL", "connection_closed"):
            await anext(items)
    assert starts == [None]


@pytest.mark.parametrize("hubs", [0, 1])
async def test_a_later_cursor_makes_a_stream_resumable_again(hubs):
    ops, starts = stalling(0, Item(1, cursor="1"))
    async with (
        node(ops) as worker,
        relay(worker.addresses[0]) as between,
        reaching(between.address, "old/count", hubs) as conn,
        conn.subscribe("old/count", {"to": 4}) as items,
    ):
        assert [await anext(items), await anext(items)] == [0, 1]
        between.cut()
        assert [item async for item in items] == [2, 3]
    assert starts == [None, "1"]


# The replicas below are base servers: one ignores `resume_from`, and would start again from zero.


async def test_a_hub_resumes_past_a_replica_that_is_not_resumable():
    ops, starts = stalling(Item(0, cursor="0"))
    address = free_address()
    async with (
        killable(node(ops, listen=[address])) as worker,
        base_server() as replica,
        relay(replica.address) as late,
    ):
        late.pause()
        async with node(peers=[worker, late.address]) as hub, client(hub) as conn:
            await has(hub, "old/count")
            async with conn.subscribe("old/count", {"to": 3}) as items:
                assert await anext(items) == 0
                late.resume()
                await until(lambda: origins(hub) == 2)
                await worker.kill()
                await until(lambda: origins(hub) == 1)
                async with node(ops, listen=[address]):
                    assert [item async for item in items] == [1, 2]
    assert starts == [None, "0"] and not streams_asked_of(replica)


async def test_a_hub_takes_a_callers_own_cursor_only_to_a_resumable_replica(tmp_path):
    ops, _ = stalling()
    async with node(ops) as worker, base_server() as replica:
        text = LISTEN + peer_table("z", worker) + '[[peers]]\nname = "b"\n'
        text += f'address = "{replica.address}"\nimport = ["*"]\nexport = true\n'
        async with configured(tmp_path, text) as hub, client(hub) as conn:
            await until(lambda: origins(hub) == 2)
            for _ in range(4):
                assert await collect(conn, "old/count", {"to": 3}, resume_from="0") == [1, 2]
    assert not streams_asked_of(replica)


async def test_a_reconnecting_client_does_not_resume_on_a_replica_that_is_not_resumable():
    ops, _ = stalling(Item(0, cursor="0"))
    async with killable(node(ops)) as worker, base_server() as replica:
        addresses = [worker.addresses[0], replica.address]
        async with (
            connect(addresses, limits=Limits(resume_time=1)) as conn,
            conn.subscribe("old/count", {"to": 3}) as items,
        ):
            assert await anext(items) == 0
            await worker.kill()
            with fails("INTERNAL", "connection_closed"):
                await anext(items)
            await until(lambda: replica.received)
    assert not streams_asked_of(replica)
