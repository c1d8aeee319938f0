"""The ways in which other systems hang, leak or lose data. A calls, B forwards and C serves."""

import sys

import pytest
import trio

from alkcall import CallError, Limits, OperationContext, OperationRegistry, connect
from alkcall.loops.tasks import background
from tests.support.base import base_server, raw
from tests.support.nodes import (
    chain,
    client,
    collect,
    ends_clean,
    fails,
    free_address,
    has,
    node,
    steady,
    until,
)
from tests.support.operations import Service
from tests.support.relay import relay


async def test_timeouts_and_cancellations_reach_the_worker():
    service = Service()

    async def times_out():
        with fails("TIMEOUT"):
            await a.call("test/wait", timeout=3)

    async with chain(service.ops) as (c, b), client(b) as a, ends_clean(a, b, c):
        async with trio.open_nursery() as timed, background() as cancelled:
            for _ in range(25):
                timed.start_soon(times_out)
                cancelled.start_soon(a.call, "test/wait")
            await until(lambda: service.counts["started"] == 50)
        await until(lambda: service.counts["finished"] == 50, timeout=1)


async def test_a_closed_socket_stops_a_silent_handler_and_its_child():
    service = Service()

    @service.ops.subscription("a/parent", uses=["test/wait"])
    async def parent(ctx: OperationContext):
        try:
            yield "once"
            await ctx.env.invoke("test/wait")
        finally:
            service.counts["parent"] += 1

    async with chain(service.ops) as (c, b), ends_clean(b, c):
        async with raw(b.addresses[0]) as a:
            await a.request("1", "a/parent")
            await a.receive()
            await until(lambda: service.counts["started"])
        await until(lambda: service.counts == {"started": 1, "finished": 1, "parent": 1})


@pytest.mark.parametrize("credit", [True, False])
async def test_an_abort_passes_a_full_queue(credit):
    service = Service()
    async with chain(service.ops) as (c, b), ends_clean(b, c), raw(b.addresses[0]) as a:
        await a.request("1", "test/chunks", {"to": 10**6}, **({"window": 65536} if credit else {}))
        await until(lambda: service.counts["produced"])
        await steady(lambda: service.counts["produced"])
        await a.send("call.aborted", "1", {})
        await until(lambda: service.counts["finished"])


async def _exception():
    raise RuntimeError("private")


async def _group():
    raise ExceptionGroup("private", [RuntimeError("private"), CallError("OWN", "private")])


async def _exit():
    sys.exit("private")


async def _aborted_child():
    with trio.CancelScope() as scope:
        scope.cancel()
        try:
            await trio.sleep_forever()
        except trio.Cancelled as cancelled:
            stray = cancelled
    raise stray


async def _unencodable():
    return {"private": object()}


async def _broken_error():
    class Forgetful(CallError):
        def __init__(self):
            pass

    raise Forgetful


async def _unencodable_details():
    raise CallError("OWN", "private", details=object())


@pytest.mark.parametrize("streaming", [False, True])
@pytest.mark.parametrize(
    "ending",
    [_exception, _group, _exit, _aborted_child, _unencodable, _unencodable_details, _broken_error],
)
async def test_every_bad_ending_is_one_error_and_touches_nothing_else(ending, streaming):
    service = Service()
    service.ops.query("a/once")(ending)

    @service.ops.subscription("a/stream")
    async def stream():
        yield await ending()
        yield "never"

    async with chain(service.ops) as (c, b), ends_clean(b, c):
        async with client(b) as a, a.subscribe("test/count", {"to": 10**9}) as beside:
            async with raw(b.addresses[0]) as wire:
                await wire.request("1", "a/stream" if streaming else "a/once")
                event = await wire.receive()
                assert (event["type"], event["payload"]["code"]) == ("call.error", "INTERNAL")
                assert "private" not in str(event)
                await wire.request("2", "test/echo")
                assert (await wire.receive())["id"] == "2"
            assert [await anext(beside) for _ in range(5000)] == list(range(5000))


async def test_a_child_aborted_by_its_server_is_its_parents_error():
    ops = OperationRegistry()

    @ops.query("a/parent", uses=["old/never"])
    async def parent(ctx: OperationContext):
        async with trio.open_nursery() as nursery:
            nursery.start_soon(ctx.env.invoke, "old/never")

    async def abort_it():
        await until(lambda: "old/never" in old.received[-1]["payload"].get("operationId", ""))
        await old.wire.send("call.aborted", old.received[-1]["id"], {})

    async with base_server() as old, node(ops, peers=[old.address]) as b, client(b) as a:
        await has(b, "old/never")
        async with ends_clean(a, b), background() as nursery:
            nursery.start_soon(abort_it)
            with fails("INTERNAL", "aborted"):
                await a.call("a/parent")


def _scoped_generators():
    ops, log, fail = OperationRegistry(), [], trio.Event()

    async def child():
        try:
            await fail.wait()
            raise CallError("CHILD", "the child failed")
        finally:
            log.append("child")

    @ops.subscription("a/nursery")
    async def in_nursery():
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(child)
                while True:
                    yield "x" * 1000
        finally:
            log.append("handler")

    @ops.subscription("a/timeout")
    async def in_timeout(seconds: float):
        try:
            with trio.move_on_after(seconds):
                while True:
                    yield "x" * 1000
            yield "timed out"
        finally:
            log.append("handler")

    @ops.subscription("a/timeouts")
    async def in_many_timeouts():
        for n in range(500):
            with trio.move_on_after(0.001):
                log.append(n)
                yield [n, "x" * 1000]

    @ops.subscription("a/stubborn")
    async def stubborn():
        try:
            with trio.CancelScope(shield=True):
                while True:
                    yield "x" * 1000
        finally:
            log.append("handler")

    return ops, log, fail


@pytest.mark.parametrize("reader_raises", [False, True])
@pytest.mark.parametrize(
    ("name", "input"), [("a/nursery", {}), ("a/timeout", {"seconds": 60}), ("a/stubborn", {})]
)
async def test_a_reader_may_leave_a_handler_that_yields_inside_a_scope(
    name, input, reader_raises, caplog
):
    ops, log, _ = _scoped_generators()
    async with chain(ops) as (c, b), client(b) as a, ends_clean(a, b, c):
        with pytest.raises(KeyError) if reader_raises else trio.CancelScope():
            async with a.subscribe(name, input) as items:
                async for _ in items:
                    if reader_raises:
                        raise KeyError
                    break
        await until(lambda: "handler" in log)
    assert not caplog.records


async def test_a_handlers_own_scopes_work_while_its_reader_is_stalled():
    ops, log, fail = _scoped_generators()
    async with chain(ops) as (c, b), client(b) as a, ends_clean(a, b, c):
        async with a.subscribe("a/nursery") as items:
            await anext(items)
            fail.set()
            await until(lambda: log == ["child", "handler"])
            with fails("CHILD"):
                [item async for item in items]
        assert (await collect(a, "a/timeout", {"seconds": 0.05}))[-1] == "timed out"
        log.clear()
        async with a.subscribe("a/timeouts") as items:
            assert await steady(lambda: len(log)) < 500
            assert [n async for n, _ in items] == list(range(500))


async def test_a_handler_that_never_awaits_starves_nothing():
    service = Service()
    async with node(service.ops, heartbeat=0.2) as c, ends_clean(c):
        async with raw(c.addresses[0]) as greedy, client(c, limits=Limits(heartbeat=0.2)) as a:
            async with background() as nursery:

                async def swallow():
                    async for _ in greedy.stream:
                        pass

                nursery.start_soon(swallow)
                await greedy.request("1", "test/count", {"to": 10**12})
                assert await a.call("test/wait", {"seconds": 1}) == "worker"  # Five heartbeats
                await greedy.send("call.aborted", "1", {})
                await until(lambda: service.counts["finished"] == 2)


async def test_late_answers_to_calls_that_timed_out_are_ignored():
    async def times_out():
        with fails("TIMEOUT"):
            await a.call("old/never", timeout=0.5)

    async with base_server() as server, connect(server.address) as a:
        await a.call("old/add", {"a": 1, "b": 2})
        async with ends_clean(a), trio.open_nursery() as nursery:
            for _ in range(2000):
                nursery.start_soon(times_out)
        await until(lambda: len(server.events("call.aborted")) == 2000)
        async with ends_clean(a):
            for event in server.events("call.aborted"):
                await server.wire.send("call.responded", event["id"], {"output": "late"})
            assert await a.call("old/add", {"a": 1, "b": 2}) == 3


async def test_a_paused_reader_stalls_the_producer_and_loses_nothing():
    service, window = Service(), 2**20
    async with chain(service.ops, window=window) as (c, b):
        async with client(b, limits=Limits(window=window)) as a, ends_clean(a, b, c):
            async with a.subscribe("test/chunks", {"to": 2000}) as chunks:
                for n in range(2000):
                    assert await anext(chunks) == n.to_bytes(4) * 16384
                    if n == 9:
                        assert await steady(lambda: service.counts["produced"]) <= 10 + 2 * 17
                        assert b.statistics().buffered_bytes <= window + 70_000
                assert [chunk async for chunk in chunks] == []


async def test_a_stalled_stream_and_then_a_stalled_link_hold_up_nobody():
    service = Service()
    async with chain(service.ops, send_stall=0.5) as (c, b), client(b) as a, ends_clean(a, b, c):
        async with a.subscribe("test/chunks", {"to": 10**6}):
            await until(lambda: service.counts["produced"])
            await steady(lambda: service.counts["produced"])
            assert await collect(a, "test/count", {"to": 10_000}) == list(range(10_000))
        await until(lambda: service.counts["finished"] == 2)
        async with raw(b.addresses[0]) as deaf:
            await deaf.request("1", "test/chunks", {"to": 10**6})
            while service.counts["finished"] < 3:
                assert await a.call("test/echo", {"value": 1}, timeout=5) == 1
            await until(lambda: b.statistics().connections == 2)


async def test_calls_on_one_connection_run_at_the_same_time():
    service = Service()
    async with chain(service.ops) as (c, b), client(b) as a, ends_clean(a, b, c):
        async with trio.open_nursery() as nursery:
            for _ in range(20):
                nursery.start_soon(a.call, "test/wait")
            await until(lambda: service.counts == {"started": 20})
            service.release.set()


async def test_calls_that_come_back_complete_or_are_refused_and_never_deadlock():
    def bouncer(here, there):
        ops = OperationRegistry()

        @ops.query(f"{here}/bounce", uses=[f"{there}/bounce"])
        async def bounce(ctx: OperationContext, times: int):
            return here + (
                await ctx.env.invoke(f"{there}/bounce", {"times": times - 1}) if times else ""
            )

        return ops

    address = free_address()
    async with (
        node(bouncer("b", "a"), peers=[address], calls_in_flight=5) as b,
        node(bouncer("a", "b"), peers=[b], listen=[address], calls_in_flight=5) as a,
        client(a) as conn,
    ):
        await has(a, "b/bounce")
        await has(b, "a/bounce")
        async with ends_clean(a, b, conn):
            assert await conn.call("a/bounce", {"times": 2}) == "aba"
            with fails("INTERNAL", "overloaded", match="calls_in_flight is 5"):
                await conn.call("a/bounce", {"times": 50}, timeout=10)


@pytest.mark.parametrize("blocked_writer", [False, True])
async def test_a_half_open_link_fails_the_calls_at_both_ends(blocked_writer):
    service, limits = Service(), {"heartbeat": 0.2}
    async with node(service.ops, **limits) as c, relay(c.addresses[0]) as between:
        async with node(peers=[between.address], **limits) as b, client(b) as a:
            await has(b, "test/count")
            async with a.subscribe("test/count", {"to": 1, "hang": True}) as items:
                await anext(items)
                between.pause()
                if blocked_writer:
                    with fails("INTERNAL", "connection_closed"):
                        await a.call("test/change", {"seconds": "x" * 2**24})
                with fails("INTERNAL", "connection_closed", match="connection closed"):
                    await anext(items)
            await until(lambda: service.counts["finished"] == 1)
            with fails("NOT_FOUND"):
                await a.call("test/echo")


@pytest.mark.parametrize("scheme", ["tcp", "ws"])
async def test_a_slow_but_living_link_is_kept(scheme):
    async with node(Service().ops, heartbeat=0.2) as c, relay(c.addresses[0]) as slow:
        async with connect(f"{scheme}://{slow.address}", limits=Limits(heartbeat=0.2)) as a:
            await a.call("test/echo")
            slow.piece, slow.delay = 1000, 0.02  # The one frame takes five heartbeats each way.
            assert await a.call("test/echo", {"value": "x" * 50_000}) == "x" * 50_000
