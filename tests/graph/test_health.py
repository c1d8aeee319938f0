"""Replicas that keep failing, and inputs that kill them."""

import contextlib
from collections import Counter

import pytest
import trio

from alkcall import CallError, Item, OperationContext, OperationRegistry, connect
from alkcall.graph import health
from tests.support.graphs import origins
from tests.support.nodes import client, collect, fails, killable, node, until


@contextlib.asynccontextmanager
async def three(behave):
    seen = Counter()

    def replica(name):
        ops = OperationRegistry()

        @ops.query("a/work")
        async def work():
            seen[name] += 1
            await behave(name)

        @ops.subscription("a/idle")
        async def idle():
            yield
            await trio.sleep_forever()

        return node(ops, name=name)

    async with replica("a") as a, replica("b") as b, replica("c") as c:
        async with node(peers=[a, b, c]) as hub, client(hub) as conn:
            await until(lambda: origins(hub) == 3)
            yield conn, seen


async def try_calls(conn, count, **options):
    for _ in range(count):
        with contextlib.suppress(CallError):
            await conn.call("a/work", **options)


async def set_aside(conn):
    peers = (await conn.call("services/list-peers"))["peers"]
    return {p["name"] for p in peers for op in p["operations"] if op.get("set_aside")}


@pytest.mark.parametrize("sickness", ["fails", "hangs"])
async def test_a_sick_replica_is_set_aside_and_comes_back(sickness, monkeypatch):
    sick = {"a"}

    async def behave(name):
        if name in sick:
            await trio.sleep(100 * (sickness == "hangs"))
            raise RuntimeError

    monkeypatch.setattr(health, "FIRST_REST", 1)
    async with three(behave) as (conn, seen):
        await try_calls(conn, 60, timeout=0.5)
        assert seen["a"] <= 5 and await set_aside(conn) == {"a"}
        sick.clear()
        with trio.fail_after(20):
            while await set_aside(conn):
                await conn.call("a/work")


async def test_the_last_replica_is_never_set_aside():
    async def behave(_):
        raise RuntimeError

    async with three(behave) as (conn, seen):
        await try_calls(conn, 30)
        assert seen.total() == 30 and len(await set_aside(conn)) == 2


async def test_an_error_that_an_operation_means_sets_nobody_aside():
    async def behave(_):
        raise CallError("NO_SUCH_USER", "")

    async with three(behave) as (conn, _):
        await try_calls(conn, 30)
        assert not await set_aside(conn)


async def test_idle_streams_do_not_repel_queries():
    async with three(lambda _: trio.lowlevel.checkpoint()) as (conn, seen):
        async with conn.subscribe("a/idle", peer="a") as items:
            await anext(items)
            await try_calls(conn, 30)
    assert seen == {"a": 10, "b": 10, "c": 10}


@pytest.mark.parametrize("hubs", [1, 2])
@pytest.mark.parametrize("operation", ["a/query", "a/stream", "a/after_an_item"])
async def test_an_input_that_kills_its_worker_kills_three(operation, hubs):
    killed = []

    async def worker(stack):
        ops = OperationRegistry()

        async def die():
            killed.append(running)
            nursery.start_soon(running.kill)
            await trio.sleep_forever()

        async def stream(ctx: OperationContext):
            if ctx.resume_from is None and operation == "a/after_an_item":
                yield Item(0, "0")
            await die()

        ops.query("a/query")(die)
        for name in ("a/stream", "a/after_an_item"):
            ops.subscription(name, resumable=True)(stream)
        return (running := await stack.enter_async_context(killable(node(ops))))

    async with trio.open_nursery() as nursery, contextlib.AsyncExitStack() as stack:
        behind = [await worker(stack) for _ in range(6)]
        for _ in range(hubs):
            behind = [await stack.enter_async_context(node(peers=behind))]
        await until(lambda: origins(behind[0]) == 6)
        async with connect(behind[0].addresses[0], reconnect=True) as conn:
            with fails("INTERNAL", "connection_closed"):
                await (conn.call(operation) if operation == "a/query" else collect(conn, operation))
    assert len(killed) == 3


async def test_a_stream_that_delivers_brings_its_replica_back(monkeypatch):
    sick, running = {"a"}, Counter()

    def replica(name):
        ops = OperationRegistry()

        @ops.subscription("a/long", concurrency=3)
        async def long():
            if name in sick:
                raise RuntimeError
            running[name] += 1
            yield
            await trio.sleep_forever()

        return node(ops, name=name)

    monkeypatch.setattr(health, "FIRST_REST", 0.3)
    async with replica("a") as a, replica("b") as b, node(peers=[a, b]) as hub, client(hub) as conn:
        await until(lambda: origins(hub) == 2)
        for _ in range(3):
            with fails("INTERNAL"):
                await collect(conn, "a/long", peer="a")
        assert await set_aside(conn) == {"a"}
        sick.clear()
        async with trio.open_nursery() as nursery:
            for _ in range(6):
                nursery.start_soon(collect, conn, "a/long")
            await until(lambda: running == {"a": 3, "b": 3})
            assert not await set_aside(conn)
            nursery.cancel_scope.cancel()
