import contextlib
import time
from collections.abc import AsyncIterator, Iterator

import pytest
import trio

from alkcall import CallError, OperationContext, OperationRegistry, connect
from alkcall.functions import threads
from alkcall.loops.tasks import background
from tests.support.graphs import offering, origins
from tests.support.nodes import (
    chain,
    client,
    collect,
    ends_clean,
    fails,
    free_address,
    has,
    killable,
    names,
    node,
    until,
)
from tests.support.operations import Service
from tests.support.relay import relay


@pytest.mark.parametrize("forwarders", [0, 1])
async def test_a_query_moves_to_another_worker_and_a_started_mutation_does_not(forwarders):
    first, second = Service("first"), Service("second")
    second.release.set()
    outcomes = {}

    async def call(name):
        try:
            outcomes[name] = await conn.call(name)
        except CallError as error:
            outcomes[name] = (error.reason, error.retryable)

    address = free_address()
    async with contextlib.AsyncExitStack() as stack:
        doomed = await stack.enter_async_context(killable(node(first.ops)))
        edge = await stack.enter_async_context(node(peers=[doomed, address]))
        if forwarders:
            edge = await stack.enter_async_context(node(peers=[edge]))
        conn = await stack.enter_async_context(client(edge))
        await has(edge, "test/wait")
        async with (
            trio.open_nursery() as nursery,
            conn.subscribe("test/count", {"to": 1, "hang": True}) as items,
        ):
            nursery.start_soon(call, "test/wait")
            nursery.start_soon(call, "test/change")
            await until(lambda: first.counts["started"] == 3)
            async with node(second.ops, listen=[address]):
                await until(lambda: origins(edge) == 2)
                await doomed.kill()
                assert await anext(items) == 0
                with fails("INTERNAL", "connection_closed"):
                    await anext(items)
                await until(lambda: len(outcomes) == 2)
    assert outcomes == {"test/wait": "second", "test/change": ("connection_closed", False)}
    assert second.counts["started"] == 1


async def test_a_stream_that_finds_no_thread_goes_elsewhere(monkeypatch):
    monkeypatch.setattr(threads, "GENERATOR_THREADS", 1)
    plain, other = OperationRegistry(), OperationRegistry()

    @plain.subscription("test/where")
    def in_a_thread(ctx: OperationContext) -> Iterator[str]:
        yield "plain"
        while not ctx.aborted:
            time.sleep(0.01)

    @other.subscription("test/where")
    async def on_the_loop() -> AsyncIterator[str]:
        yield "other"

    async with (
        node(plain) as full,
        node(other) as free,
        node(peers=[full, free]) as hub,
        client(hub) as conn,
        client(full) as direct,
        direct.subscribe("test/where") as filler,
    ):
        await anext(filler)
        await until(lambda: origins(hub) == 2)
        with fails("INTERNAL", "overloaded", match="generator_threads"):
            await collect(direct, "test/where")
        for _ in range(4):
            assert await collect(conn, "test/where") == ["other"]


async def test_a_mutation_that_was_turned_away_goes_elsewhere():
    async with (
        node(Service("full").ops, name="full", total_calls=1) as full,
        node(Service("free").ops) as free,
        node(peers=[full, free]) as hub,
        client(hub) as conn,
        client(full) as direct,
    ):
        await until(lambda: origins(hub) == 2)
        async with direct.subscribe("test/count", {"to": 1, "hang": True}) as filler:
            await anext(filler)
            assert {await conn.call("test/change", {"seconds": 0}) for _ in range(4)} == {"free"}
            with fails("INTERNAL", "overloaded"):
                await conn.call("test/change", {"seconds": 0}, peer="full")


@pytest.mark.parametrize("forwarders", [0, 1, 2])
@pytest.mark.parametrize("stop", ["kill", "drain"])
async def test_a_resumable_stream_survives_a_restart_of_its_worker(stop, forwarders):
    address = free_address()
    async with contextlib.AsyncExitStack() as stack:
        edge = worker = await stack.enter_async_context(
            killable(node(Service().ops, listen=[address]))
        )
        for _ in range(forwarders):
            edge = await stack.enter_async_context(node(peers=[edge]))
            await has(edge, "test/resumable")
        conn = await stack.enter_async_context(client(edge, reconnect=not forwarders))
        async with (
            conn.subscribe("test/resumable", {"to": 30_000}) as resumable,
            conn.subscribe("test/count", {"to": 10**9}) as other,
        ):
            received = [await anext(resumable)]
            await anext(other)
            await getattr(worker, stop)()
            with fails("INTERNAL", "connection_closed" if stop == "kill" else "shutting_down"):
                [item async for item in other]
            restarted = Service()
            async with node(restarted.ops, listen=[address]):
                received += [item async for item in resumable]
                assert received == list(range(30_000)) and restarted.counts["started"] == 1
                assert await conn.call("test/echo", {"value": 1}) == 1


async def test_a_resumable_stream_fails_when_no_route_comes_back_in_time():
    async with (
        killable(node(Service().ops)) as worker,
        node(peers=[worker], resume_time=0.2) as hub,
    ):
        await has(hub, "test/resumable")
        async with client(hub) as conn:
            with fails("INTERNAL", "connection_closed"):
                async with conn.subscribe("test/resumable", {"to": 10**9}) as items:
                    await anext(items)
                    await worker.kill()
                    [item async for item in items]
        await until(lambda: hub.statistics().served_calls == hub.statistics().buffered_bytes == 0)
        assert not any(load.running for load in hub._loads().values())


async def test_a_reader_can_resume_by_hand_and_only_a_resumable_stream():
    async with chain(Service().ops) as nodes, client(nodes[-1]) as conn, ends_clean(*nodes):
        async with conn.subscribe("test/resumable", {"to": 5}) as items:
            await anext(items), await anext(items)
        assert await collect(conn, "test/resumable", {"to": 5}, resume_from=items.cursor) == [
            2,
            3,
            4,
        ]
        with fails("INVALID_INPUT", match="not resumable"):
            await collect(conn, "test/count", {"to": 5}, resume_from="1")


async def test_a_client_with_several_addresses_moves_on_and_repeats_only_queries():
    first, second = Service("first"), Service("second")
    second.release.set()
    async with killable(node(first.ops)) as one, node(second.ops) as two:
        async with connect([free_address(), one.addresses[0], two.addresses[0]]) as conn:

            async def mutate():
                with fails("INTERNAL", "connection_closed"):
                    await conn.call("test/change")

            async def kill():
                await until(lambda: first.counts["started"] == 2)
                await one.kill()

            async with trio.open_nursery() as nursery:
                nursery.start_soon(mutate)
                nursery.start_soon(kill)
                assert await conn.call("test/wait") == "second"
            assert second.counts["started"] == 1


async def test_a_draining_node_is_routed_around_and_finishes_what_it_has():
    leaving = Service("leaving")
    async with (
        killable(node(leaving.ops, name="leaving", grace=30)) as one,
        node(Service("staying").ops) as two,
        node(peers=[one, two]) as hub,
        client(hub) as conn,
        background() as nursery,
    ):
        await until(lambda: origins(hub) == 2)

        async def drain():
            await until(lambda: leaving.counts["started"])
            nursery.start_soon(one.drain)
            await until(lambda: origins(hub) == 1)
            assert {await conn.call("test/change", {"seconds": 0}) for _ in range(4)} == {"staying"}
            leaving.release.set()

        nursery.start_soon(drain)
        assert await conn.call("test/change", peer="leaving") == "leaving"


async def test_a_query_that_has_become_a_mutation_is_not_repeated():
    address, runs = free_address(), []
    changed = OperationRegistry()

    @changed.mutation("a/b")
    async def mutation():
        runs.append(None)
        between.cut()
        await trio.sleep_forever()

    async with node(peers=[address]) as hub, relay(hub.addresses[0]) as between:
        async with connect(between.address, reconnect=True) as conn:
            async with node(offering("a/b"), listen=[address]):
                await has(hub, "a/b")
                await conn.call("a/b")
            await until(lambda: not names(hub))
            async with node(changed, listen=[address]):
                await has(hub, "a/b")
                with fails("INTERNAL", "connection_closed"):
                    await conn.call("a/b")
    assert len(runs) == 1


async def test_a_lost_link_that_a_handler_passes_on_is_no_reason_to_run_it_again():
    ops, runs = OperationRegistry(), []

    @ops.subscription("a/b", resumable=True)
    async def handler():
        runs.append(None)
        raise CallError("INTERNAL", "connection closed", details={"reason": "connection_closed"})
        yield

    async with chain(ops) as nodes, client(nodes[-1]) as conn:
        with fails("INTERNAL", "connection_closed"):
            await collect(conn, "a/b")
    assert len(runs) == 1
