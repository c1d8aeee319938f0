"""Calls wait, in order, where the next free replica can take them."""

import asyncio
import contextlib
import threading
from functools import partial

import pytest
import trio

from alkcall import CallError, OperationRegistry, connect, testing
from alkcall.dispatch import capacity
from alkcall.loops.tasks import background
from tests.support.daemons import run
from tests.support.graphs import origins
from tests.support.nodes import chain, client, collect, ends_clean, fails, killable, node, until
from tests.support.relay import relay
from tests.support.web import http


class Replica:
    """Each call runs until the test lets it go."""

    def __init__(self, name, started, **capacity):
        self.name, self.ops, self.running = name, OperationRegistry(), {}

        async def work(key: int) -> str:
            started.append((key, name))
            self.running[key] = trio.Event()
            try:
                await self.running[key].wait()
            finally:
                del self.running[key]
            return name

        self.ops.mutation("a/work", **capacity)(work)

        @self.ops.subscription("a/stream", **capacity)
        async def stream(key: int):
            yield await work(key)

    def finish_one(self):
        next(event for event in self.running.values() if not event.is_set()).set()


@contextlib.asynccontextmanager
async def fleet(count, hubs=1, hops=0, **capacity):
    started = []
    replicas = [Replica(f"w{n}", started, **capacity) for n in range(count)]
    async with contextlib.AsyncExitStack() as stack:
        behind = [await stack.enter_async_context(node(r.ops, name=r.name)) for r in replicas]
        for _ in range(hops):
            behind = [await stack.enter_async_context(node(peers=behind))]
        fronts = [await stack.enter_async_context(node(peers=behind)) for _ in range(hubs)]
        await until(lambda: all(origins(hub) == count for hub in fronts))
        connections = [await stack.enter_async_context(client(hub)) for hub in fronts]
        await stack.enter_async_context(ends_clean(*fronts, *behind))
        yield replicas, fronts, connections, started


def queued(node, name="a/work"):
    return node._loads()[name].queued


async def queue_up(nursery, conn, at, keys, name="a/work"):
    for key in keys:
        before = queued(at, name) + at._loads()[name].running
        if name == "a/work":
            nursery.start_soon(conn.call, name, {"key": key})
        else:
            nursery.start_soon(collect, conn, name, {"key": key})
        await until(lambda: queued(at, name) + at._loads()[name].running > before)  # noqa: B023


@pytest.mark.parametrize("name", ["a/work", "a/stream"])
@pytest.mark.parametrize("hops", [0, 2])
async def test_the_next_free_replica_takes_the_oldest_call(hops, name):
    async with fleet(2, hops=hops, concurrency=1, queue=3) as (replicas, (hub,), (conn,), started):
        async with trio.open_nursery() as nursery:
            await queue_up(nursery, conn, hub, range(8), name)
            with fails("INTERNAL", "overloaded") as refusal:
                await (
                    conn.call(name, {"key": 9})
                    if name == "a/work"
                    else collect(conn, name, {"key": 9})
                )
            assert refusal.value.retryable and refusal.value.details["limit"] == "queue"
            for count in range(2, 9):
                await until(lambda: len(started) == count)  # noqa: B023
                replicas[0].finish_one()
            replicas[1].finish_one()
    assert started[2:] == [(key, "w0") for key in range(2, 8)]


@pytest.mark.parametrize("hops", [0, 1])
async def test_two_hubs_share_the_replicas_and_neither_waits_behind_a_stuck_one(hops):
    async with fleet(2, hubs=2, hops=hops, concurrency=1) as (replicas, hubs, conns, started):
        async with trio.open_nursery() as nursery:
            await queue_up(nursery, conns[0], hubs[0], range(6))
            for count in (1, 2):
                nursery.start_soon(conns[1].call, "a/work", {"key": 100 + count})
                await until(lambda: queued(hubs[1]) == count)  # noqa: B023
            await hubs_settle(hubs[1])
            for count in range(2, 9):
                await until(lambda: len(started) == count)  # noqa: B023
                replicas[0].finish_one()
            replicas[1].finish_one()
    assert {name for _, name in started[2:]} == {"w0"}
    assert [key for key, _ in started].index(101) < 5


async def hubs_settle(hub):
    await until(lambda: all(r.asking for r in hub._graph.replicas["a/work"].by_origin.values()))


@pytest.mark.parametrize("forwarders", [0, 1])
async def test_a_call_that_was_left_or_timed_out_in_the_queue_never_starts(forwarders):
    replica = Replica("w", started := [], concurrency=1)
    async with (
        chain(replica.ops, forwarders) as nodes,
        client(nodes[-1]) as conn,
        ends_clean(*nodes),
    ):
        async with trio.open_nursery() as nursery:
            await queue_up(nursery, conn, nodes[-1], [0])
            async with trio.open_nursery() as leaving:
                await queue_up(leaving, conn, nodes[-1], [1])
                leaving.cancel_scope.cancel()
            with fails("TIMEOUT"):
                await conn.call("a/work", {"key": 2}, timeout=0.05)
            await until(lambda: queued(nodes[-1]) == 0)
            await queue_up(nursery, conn, nodes[-1], [3])
            for count in (1, 2):
                await until(lambda: len(started) == count)  # noqa: B023
                replica.finish_one()
    assert started == [(0, "w"), (3, "w")]


@pytest.mark.parametrize("runtime", ["thread", "asyncio"])
async def test_an_aborted_handler_keeps_its_slot_until_it_really_ends(runtime):
    ops, events, release = OperationRegistry(runtime="asyncio"), [], threading.Event()

    def in_a_thread(key: int):
        events.append(key)
        release.wait(20)
        events.append(-key)

    async def on_asyncio(key: int):
        events.append(key)
        try:
            await asyncio.sleep(0 if release.is_set() else 20)
        finally:
            await asyncio.to_thread(release.wait, 20)
            events.append(-key)

    ops.query("a/work", concurrency=1)(in_a_thread if runtime == "thread" else on_asyncio)
    async with chain(ops) as (worker, hub), client(hub) as conn, trio.open_nursery() as nursery:
        async with trio.open_nursery() as leaving:
            leaving.start_soon(conn.call, "a/work", {"key": 1})
            await until(lambda: events)
            leaving.cancel_scope.cancel()
        nursery.start_soon(conn.call, "a/work", {"key": 2})
        await until(lambda: worker.registry.table.slots["a/work"].queue.places)
        release.set()
    assert events == [1, -1, 2, -2]


async def test_at_twice_capacity_the_calls_that_start_also_finish(autojump_clock):
    ops, outcomes = OperationRegistry(), []

    @ops.query("a/work", concurrency=1, queue=1000)
    async def work():
        await trio.sleep(1)

    async def one():
        try:
            outcomes.append(await conn.call("a/work", timeout=5))
        except CallError as error:
            outcomes.append(error.reason or error.code)

    async with testing.connect(ops) as conn, trio.open_nursery() as nursery:
        for _ in range(200):
            nursery.start_soon(one)
            await trio.sleep(0.5)
    assert outcomes.count(None) >= 100 and outcomes.count("TIMEOUT") <= 2


async def test_a_call_that_waits_for_a_replica_that_dies_is_known_not_to_have_started():
    first, second = (Replica(name, [], concurrency=1) for name in "ab")
    async with killable(node(first.ops)) as a, node(second.ops) as b:
        async with node(peers=[a, b]) as hub, client(hub) as conn, trio.open_nursery() as nursery:
            await until(lambda: origins(hub) == 2)

            async def pinned(key):
                with fails("INTERNAL", "connection_closed") as failure:
                    await conn.call("a/work", {"key": key}, peer=a.name)
                assert failure.value.details.get("started", True) is (key == 0)

            nursery.start_soon(pinned, 0)
            await until(lambda: first.running)
            nursery.start_soon(pinned, 1)
            await until(lambda: queued(hub) == 1)
            nursery.start_soon(conn.call, "a/work", {"key": 2})  # It passes the pinned one.
            await until(lambda: second.running)
            await a.kill()
            second.finish_one()


async def test_a_key_keeps_to_its_replica_while_that_has_room():
    async with fleet(3, concurrency=1) as (replicas, (hub,), (conn,), started), http(hub) as web:
        by_name = {replica.name: replica for replica in replicas}

        async def by_http():
            await web.post(
                "/call", json={"operation": "a/work", "input": {"key": 0}, "affinity": "é" * 500}
            )

        async def call(key=0):
            await conn.call("a/work", {"key": key}, affinity="é" * 500)

        for count, way in enumerate([call, by_http] * 3, 1):
            async with trio.open_nursery() as nursery:
                nursery.start_soon(way)
                await until(lambda: len(started) == count)  # noqa: B023
                by_name[started[-1][1]].finish_one()
        assert len(set(started)) == 1
        async with trio.open_nursery() as nursery:
            for key in range(3):
                nursery.start_soon(call, key)
            await until(lambda: all(replica.running for replica in replicas))
            for replica in replicas:
                replica.finish_one()


async def test_metrics_and_the_graph_show_slots_and_queues():
    async with fleet(2, concurrency=1) as (_, (hub,), (conn,), _), http(hub) as web:
        async with trio.open_nursery() as nursery:
            await queue_up(nursery, conn, hub, range(5))
            metrics = (await web.get("/metrics")).text
            shown = (await trio.to_thread.run_sync(run, "graph", hub.addresses[0])).stdout
            nursery.cancel_scope.cancel()
    for name, value in {"slots": 2, "running": 2, "queued": 3, "replicas_set_aside": 0}.items():
        assert f'alkcall_{name}{{operation="a/work"}} {value}.0' in metrics
    assert shown.count("a/work (1/1 slots)") == 2 and "queued here: 3 for a/work" in shown


@pytest.mark.parametrize(
    "options",
    [
        {"concurrency": 0},
        {"concurrency": 1.5},
        {"concurrency": True},
        {"queue": 1},
        {"concurrency": 1, "queue": -1},
    ],
)
def test_a_capacity_that_makes_no_sense_is_refused(options):
    with pytest.raises(ValueError, match=f"a/b: {[*options][-1]}"):
        OperationRegistry().query("a/b", **options)(lambda: None)


async def test_calls_pinned_to_one_replica_do_not_fill_the_queue_for_another():
    async with (
        fleet(2, concurrency=1, queue=1) as (_, (hub,), (conn,), _),
        trio.open_nursery() as nursery,
    ):
        for count, peer in enumerate(["w0", "w0", "w1", "w1"], 1):
            nursery.start_soon(partial(conn.call, "a/work", {"key": count}, peer=peer))
            await until(lambda: hub.statistics().served_calls == count)  # noqa: B023
        assert queued(hub) == 2
        nursery.cancel_scope.cancel()


async def test_a_query_whose_way_broke_may_take_another_way_to_the_same_replica():
    ops, starts = OperationRegistry(), []

    @ops.query("a/work", concurrency=1)
    async def work(key: int):
        starts.append(key)
        await trio.sleep(0 if starts.count(key) == 2 else 100)

    async with (
        node(ops, name="a") as a,
        node(ops, name="b") as b,
        killable(node(peers=[a])) as near,
        node(peers=[a]) as further,
        node(peers=[further]) as far,
        node(peers=[near, far, b]) as hub,
        client(hub) as conn,
        trio.open_nursery() as nursery,
    ):
        await until(lambda: len(list(hub._graph.candidates("a/work", None))) == 3)
        nursery.start_soon(partial(conn.call, "a/work", {"key": 0}, peer="b"))
        await until(lambda: starts)
        async with trio.open_nursery() as second:
            second.start_soon(conn.call, "a/work", {"key": 1})
            await until(lambda: len(starts) == 2)
            await near.kill()
        nursery.cancel_scope.cancel()
    assert starts == [0, 1, 1]


async def test_the_requests_behind_a_frozen_hub_cost_a_slot_one_ticket_in_all(monkeypatch):
    monkeypatch.setattr(capacity, "_TICKET_TIME", 0.05)
    replica = Replica("w", started := [], concurrency=1)
    async with node(replica.ops, name="w") as worker, client(worker) as conn:
        async with relay(worker.addresses[0]) as proxy, contextlib.AsyncExitStack() as stack:
            hub = await stack.enter_async_context(connect(proxy.address))
            nursery = await stack.enter_async_context(background())
            await queue_up(nursery, conn, worker, [0])
            wanted = {"name": "a/work", "peer": "w"}
            asks = [
                await stack.enter_async_context(hub.subscribe("services/slot", wanted))
                for _ in range(5)
            ]
            await until(lambda: len(worker.registry.table.slots["a/work"].queue.places) == 5)
            proxy.pause()
            await queue_up(nursery, conn, worker, [1])
            replica.finish_one()
            await until(lambda: len(started) == 2)
            proxy.resume()
            assert [len([ticket async for ticket in ask]) for ask in asks] == [1, 0, 0, 0, 0]
