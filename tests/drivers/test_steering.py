"""Signals toward the handler and notices back, through two forwarders."""

import contextlib
import hashlib

import pytest
import trio

from alkcall import CallError, Notice, OperationContext, OperationRegistry
from alkcall.loops.tasks import background
from tests.support.base import base_server, raw
from tests.support.nodes import (
    chain,
    client,
    collect,
    ends_clean,
    fails,
    has,
    killable,
    node,
    steady,
    until,
)
from tests.support.web import http, sse_events

ops = OperationRegistry()


@ops.subscription("a/echo", signals=int | bytes)
async def echo(ctx: OperationContext):
    async for value in ctx.signals:
        yield value
    yield "ended"


@ops.subscription("a/echo_in_thread", signals=int | bytes)
def echo_in_thread(ctx: OperationContext):
    yield from ctx.signals
    yield "ended"


@ops.subscription("a/poll", signals=int | bytes)
def poll(ctx: OperationContext):
    while not ctx.signals.ended and not ctx.aborted:
        yield from ctx.signals.poll()
        trio.from_thread.run(trio.sleep, 0.001)
    yield "ended"


def talks(ctx: OperationContext):
    ctx.log("starting", level="debug", rows=2)
    yield 1
    ctx.progress(1, 2, "half")
    yield 2
    ctx.log("done")


async def talks_async(ctx: OperationContext):
    for item in talks(ctx):
        yield item


async def answers_async(ctx: OperationContext):
    return sum(talks(ctx))


ops.subscription("a/talks")(talks)
ops.subscription("a/talks_async")(talks_async)
ops.query("a/answers")(lambda ctx: sum(talks(ctx)))
ops.query("a/answers_async")(answers_async)

FIRST = Notice("log", "debug", "starting", {"rows": 2})
HALF = Notice("progress", message="half", done=1, total=2)
LAST = Notice("log", "info", "done")


@pytest.mark.parametrize("reconnect", [False, True])
@pytest.mark.parametrize("name", ["a/echo", "a/echo_in_thread", "a/poll"])
async def test_signals_arrive_in_order_are_checked_and_end(name, reconnect):
    async with (
        chain(ops, 2) as nodes,
        client(nodes[-1], reconnect=reconnect) as conn,
        ends_clean(*nodes),
    ):
        async with conn.subscribe(name) as items:
            for value in (1, b"\xff", 3):
                assert await items.signal(value)
                assert await anext(items) == value
            await items.end_signals()
            assert [item async for item in items] == ["ended"]
        async with conn.subscribe(name) as items:
            await items.signal({"not": "a number"})
            with fails("INVALID_INPUT", match="at signal"):
                await anext(items)
            assert not await items.signal(1)
        async with conn.subscribe(name) as items:  # And one that is left while it waits
            await items.signal(1)
            await anext(items)
        assert (await conn.call("services/schema", {"name": name}))["signal_schema"]["anyOf"]


async def test_100_mb_of_signals_to_a_slow_handler_are_never_held_on_the_way():
    sink, go, sent, most = OperationRegistry(), trio.Event(), 0, 0

    @sink.subscription("a/digest")
    async def digest(ctx: OperationContext):
        await go.wait()
        state = hashlib.sha256()
        async for chunk in ctx.signals:
            state.update(chunk)
        yield state.hexdigest()

    async def release():
        assert await steady(lambda: sent) < 20
        go.set()

    expected = hashlib.sha256()
    async with chain(sink, 2) as nodes, client(nodes[-1]) as conn, ends_clean(*nodes, conn):
        async with conn.subscribe("a/digest") as items, background() as nursery:
            nursery.start_soon(release)
            for sent in range(1000):
                expected.update(chunk := sent.to_bytes(4) * 25_000)
                await items.signal(chunk)
                most = max(most, *(each.statistics().buffered_bytes for each in nodes))
            await items.end_signals()
            assert await anext(items) == expected.hexdigest()
    assert most < 2**20


async def test_a_caller_that_cannot_signal_has_sent_its_end_mark():
    async with chain(ops) as nodes, http(nodes[-1]) as web, raw(nodes[-1].addresses[0]) as wire:
        assert (
            await web.post("/subscribe", json={"operation": "a/echo"})
        ).text == 'data: "ended"\n\n'
        await wire.request("1", "a/echo")
        assert (await wire.receive())["payload"] == {"output": "ended"}


async def test_a_caller_that_signals_past_its_credit_loses_the_call():
    deaf = OperationRegistry()

    @deaf.subscription("a/deaf")
    async def handler():
        await trio.sleep_forever()
        yield

    async with node(deaf) as server, raw(server.addresses[0]) as wire:
        await wire.request("1", "a/deaf", expect="stream")
        for _ in range(4):
            await wire.send("call.signal", "1", {"value": "x" * 100_000})
        assert "past its credit" in (await wire.receive())["payload"]["message"]
        await until(lambda: not server.statistics().buffered_bytes)


async def test_a_stream_that_was_signalled_is_not_resumed_without_its_signals():
    def worker():
        registry = OperationRegistry()
        registry.subscription("a/echo", resumable=True)(echo)
        return killable(node(registry))

    async with worker() as one, node(peers=[one]) as hub, client(hub) as conn:
        await has(hub, "a/echo")
        async with conn.subscribe("a/echo") as items:
            await items.signal(1)
            await anext(items)
            await one.kill()
            with fails("INTERNAL", "connection_closed"), trio.fail_after(10):
                await anext(items)


@pytest.mark.parametrize("suffix", ["", "_async"])
async def test_notices_keep_their_place_and_come_only_when_asked_for(suffix):
    async with chain(ops, 2) as nodes, client(nodes[-1]) as conn, ends_clean(*nodes, conn):
        seen = []
        async with conn.subscribe(f"a/talks{suffix}", on_notice=seen.append) as items:
            async for item in items:
                seen.append(item)
        assert seen == [FIRST, 1, HALF, 2, LAST]
        seen = []
        assert await conn.call(f"a/answers{suffix}", on_notice=seen.append) == 3
        assert seen == [FIRST, HALF, LAST]
        async with raw(nodes[-1].addresses[0]) as wire:
            await wire.request("1", f"a/talks{suffix}")
            assert [(await wire.receive())["type"][5:] for _ in range(3)] == [
                "responded",
                "responded",
                "completed",
            ]
        async with http(nodes[-1]) as web:
            for query, names in [
                ("", "message message"),
                ("?events=all", "log message progress message log done"),
            ]:
                response = await web.post(
                    f"/subscribe{query}", json={"operation": f"a/talks{suffix}"}
                )
                assert [event[0] for event in sse_events(response.content)] == names.split()


async def test_a_flood_of_notices_is_bounded_and_what_was_skipped_is_counted():
    flood = OperationRegistry()

    @flood.subscription("a/flood")
    async def handler(ctx: OperationContext):
        for _ in range(5000):
            ctx.log("x" * 1000)
        yield "whole"

    seen = []
    async with chain(flood) as nodes, client(nodes[-1]) as conn, ends_clean(*nodes, conn):
        assert await collect(conn, "a/flood", on_notice=seen.append) == ["whole"]
    assert len(seen) < 1500 and len(seen) - 1 + seen[-1].data["skipped"] == 5000


async def test_both_are_absent_without_harm_toward_a_base_peer():
    async with base_server() as old, node(peers=[old.address]) as hub, client(hub) as conn:
        await has(hub, "old/count")
        async with conn.subscribe("old/count", {"to": 2000}, on_notice=pytest.fail) as items:
            for _ in range(10):
                await items.signal("x" * 100_000)
            assert len([item async for item in items]) == 2000
        assert await conn.call("old/add", {"a": 1, "b": 2}, on_notice=pytest.fail) == 3
    assert not old.events("call.signal")


async def test_a_handler_that_skips_bad_signals_still_holds_their_sender_back():
    picky, sent = OperationRegistry(), 0

    @picky.subscription("a/picky", signals=int)
    async def handler(ctx: OperationContext):
        for _ in range(50):
            with contextlib.suppress(CallError):
                ctx.signals.poll()
            await trio.sleep(0.002)
        yield "done"

    async with node(picky) as server, client(server) as conn, conn.subscribe("a/picky") as items:
        while await items.signal("x" * 4000):
            sent += 1
    assert sent < 300
