import contextvars
import math

import pytest
import trio

from alkcall import CallError, ConnectError, Limits, OperationRegistry, connect
from tests.support.base import base_server, frame, raw
from tests.support.nodes import (
    chain,
    client,
    collect,
    ends_clean,
    fails,
    free_address,
    node,
    steady,
    until,
)
from tests.support.operations import Service


async def test_the_wrong_path_is_refused_both_ways_and_runs_nothing():
    service = Service()
    async with chain(service.ops) as nodes, client(nodes[-1]) as conn, ends_clean(*nodes, conn):
        with fails("INVALID_OPERATION_TYPE"):
            await conn.call("test/count", {"to": 3})
        with fails("INVALID_OPERATION_TYPE"):
            await collect(conn, "test/wait")
    assert not service.counts


async def test_errors_leave_the_blocks_bare():
    async with node(Service().ops) as server:
        with fails("MIDWAY"):
            async with client(server) as conn:
                await collect(conn, "test/count", {"to": 1, "fail": True})
        with pytest.raises(KeyError):
            async with (
                client(server, reconnect=True) as conn,
                conn.subscribe("test/count", {"to": 1}),
            ):
                raise KeyError
    with pytest.raises(ConnectError, match="connection refused"):
        async with connect(free_address()):
            pass


async def test_a_call_that_cannot_be_sent_says_why():
    async with node(Service().ops) as server, client(server) as conn, ends_clean(server, conn):
        with fails("INVALID_INPUT", match="nan is not a number"):
            await conn.call("test/echo", {"value": math.nan})
        with fails("TIMEOUT"):
            await conn.call("test/echo", timeout=0)


async def test_a_call_that_is_already_cancelled_is_not_sent():
    service = Service()
    async with node(service.ops) as server, client(server) as conn:
        with trio.CancelScope() as scope:
            scope.cancel()
            await conn.call("test/change", {"seconds": 0})
        await conn.call("test/echo")
    assert not service.counts


async def test_the_deadline_shrinks_across_nodes():
    async with chain(Service().ops, 2) as nodes, client(nodes[-1]) as conn:
        assert 0 < (await conn.call("test/who", timeout=5))["left"] <= 5.01
        assert 30 < (await conn.call("test/who", timeout=300))["left"] <= 300.01


async def test_the_server_enforces_the_deadline_of_a_caller_that_has_none():
    service = Service()
    async with node(service.ops, deadline=0.05) as server, raw(server.addresses[0]) as wire:
        await wire.request("1", "test/wait")
        assert (await wire.receive())["payload"] == {
            "code": "TIMEOUT",
            "message": "deadline exceeded",
            "retryable": True,
        }
        await wire.request("2", "test/count", {"to": 3, "delay": 0.05})
        assert [(await wire.receive())["type"] for _ in range(4)][-1] == "call.completed"


async def test_a_stream_left_early_never_looks_complete():
    async with node(Service().ops) as server, client(server) as conn, ends_clean(server, conn):
        async with conn.subscribe("test/count", {"to": 10}) as items:
            await anext(items)
        with fails("INTERNAL", "aborted"):
            await anext(items)


async def test_a_cancelled_read_loses_no_item():
    async with node(Service().ops) as server, client(server) as conn:
        received = []
        async with conn.subscribe("test/count", {"to": 3000}) as items:
            while len(received) < 3000:
                with trio.CancelScope() as scope:
                    scope.cancel()
                    received.append(await anext(items))
                if len(received) < 3000:
                    received.append(await anext(items))
        assert received == list(range(3000))


async def test_a_context_variable_does_not_leak_between_calls():
    ops, variable = OperationRegistry(), contextvars.ContextVar("v", default=None)

    @ops.query("a/swap")
    async def swap(value: int):
        old = variable.get()
        variable.set(value)
        return old

    async with node(ops) as server, raw(server.addresses[0]) as wire:
        requests = ({"operationId": "a/swap", "input": {"value": n}} for n in range(20))
        await wire.stream.send_all(b"".join(frame("call.requested", str(r), r) for r in requests))
        assert [(await wire.receive())["payload"]["output"] for _ in range(20)] == [None] * 20


async def test_an_item_larger_than_the_window_goes():
    async with node(Service().ops) as server, client(server, limits=Limits(window=1024)) as conn:
        assert len(await collect(conn, "test/chunks", {"to": 5, "size": 2**20})) == 5


async def test_credit_is_counted_in_frame_bytes():
    async with node(Service().ops) as server, raw(server.addresses[0]) as wire:
        await wire.request("1", "test/count", {"to": 9}, window=1)
        assert (await wire.receive())["payload"] == {"output": 0}
        size = len(b'{"type":"call.responded","id":"1","payload":{"output":0}}')
        await wire.send("call.credit", "1", {"bytes": 2 * size})
        assert [(await wire.receive())["payload"]["output"] for _ in range(2)] == [1, 2]
        await wire.request("2", "test/echo")
        assert (await wire.receive())["id"] == "2"


async def test_a_reused_id_ends_its_call_once():
    service = Service()
    async with node(service.ops) as server, raw(server.addresses[0]) as wire:
        await wire.request("1", "test/wait")
        await until(lambda: service.counts["started"])
        await wire.request("1", "test/wait")
        assert "reused" in (await wire.receive())["payload"]["message"]
        await until(lambda: service.counts == {"started": 1, "finished": 1})


async def test_a_base_client_hears_only_base_events():
    service = Service()
    async with node(service.ops, heartbeat=0.05) as server, raw(server.addresses[0]) as wire:
        await wire.send("call.unknown", "x", 1)
        await wire.send("call.aborted", "never made", {})
        await wire.send(
            "call.requested", "1", {"operationId": "/test/wait", "input": {"seconds": 0.3}}
        )
        assert await wire.receive() == {
            "type": "call.responded",
            "id": "1",
            "payload": {"output": "worker"},
        }
        await wire.request("2", "test/chunks", {"to": 1, "size": 4})
        assert (await wire.receive())["payload"] == {"output": "AAAAAA=="}
        assert await wire.receive() == {"type": "call.completed", "id": "2", "payload": {}}


async def test_alkcall_calls_a_base_server_and_sends_it_only_base_events():
    async with (
        base_server() as server,
        connect(server.address, limits=Limits(heartbeat=0.05)) as conn,
    ):
        assert await conn.call("old/add", {"a": b"\xff", "b": "!"}) == "/w==!"
        assert await collect(conn, "old/count", {"to": 3000}) == list(range(3000))
        with fails("TIMEOUT"):
            await conn.call("old/never", timeout=0.3)
        with fails("INVALID_OPERATION_TYPE"):
            await conn.call("old/count", {"to": 0})
        await until(lambda: server.events("call.aborted"))
    assert {event["type"] for event in server.received[1:]} == {"call.requested", "call.aborted"}


async def test_a_base_server_may_call_back_and_may_abort():
    async with base_server() as server, connect(server.address, registry=Service().ops) as conn:
        await until(lambda: server.wire)
        await server.wire.request("1", "test/echo", {"value": 5})
        await until(lambda: server.events("call.responded"))
        assert server.events("call.responded")[0]["payload"] == {"output": 5}
        async with conn.subscribe("old/never") as items:
            await until(lambda: server.events("call.requested"))
            await server.wire.send("call.aborted", server.received[-1]["id"], {})
            with fails("INTERNAL", "aborted"):
                await anext(items)


async def test_a_base_stream_is_paced_by_the_socket():
    limits = Limits(window=64 * 1024, read_stall=30)
    async with base_server() as server, connect(server.address, limits=limits) as conn:
        async with conn.subscribe("old/count", {"to": 2000, "item": "x" * 20_000}) as items:
            assert await steady(lambda: server.sent_items) < 2000
            assert conn.statistics().buffered_bytes < 2**20
            assert len([item async for item in items]) == 2000


async def test_a_base_stream_that_nobody_reads_is_ended_and_frees_the_link():
    limits = Limits(window=64 * 1024, read_stall=0.1)
    async with base_server() as server, connect(server.address, limits=limits) as conn:
        async with ends_clean(conn), conn.subscribe("old/count", {"to": 10**6}) as items:
            await until(lambda: server.events("call.aborted"))
            assert await conn.call("old/add", {"a": 1, "b": 2}) == 3
            received = []
            with fails("INTERNAL", "slow_consumer"):
                async for item in items:
                    received.append(item)
            assert received == list(range(len(received))) and len(received) > 500


async def test_a_peer_that_sends_past_its_credit_loses_that_stream():
    async with base_server() as server, connect(server.address) as conn:
        await until(lambda: server.wire)
        await server.wire.send("link.hello", "", {"version": 1})
        async with conn.subscribe("old/count", {"to": 10**6}):
            await until(lambda: server.events("call.aborted"))
            assert conn.statistics().buffered_bytes < 2**18


async def test_an_unreadable_item_ends_its_stream_and_is_not_skipped():
    async with base_server() as server, connect(server.address) as conn:
        async with conn.subscribe("old/never") as items:
            await until(lambda: server.events("call.requested"))
            id_ = server.received[-1]["id"]
            bad = frame("call.responded", id_, {"output": 77777}).replace(b"77777", b"1e999")
            await server.wire.stream.send_all(bad + frame("call.responded", id_, {"output": 2}))
            for _ in range(2):
                with pytest.raises(CallError, match="cannot be read"):
                    await anext(items)


async def test_a_call_does_not_start_once_its_link_has_closed():
    service = Service()
    request = frame("call.requested", "1", {"operationId": "test/change", "input": {"seconds": 0}})
    async with node(service.ops) as server, ends_clean(server):
        for _ in range(10):
            async with raw(server.addresses[0]) as wire:
                await wire.stream.send_all(request + b"\0\0\0\1x")
                assert await wire.receive() is None
    assert not service.counts


async def test_a_cancel_scope_that_a_handler_leaves_open_spares_the_link(caplog):
    service = Service()

    @service.ops.query("test/leak")
    async def leak() -> int:
        trio.move_on_after(0.05).__enter__()  # As a generator does that is left in mid-iteration
        return 1

    async with node(service.ops) as server, client(server) as conn, ends_clean(server, conn):
        assert await conn.call("test/leak") == 1
        assert await conn.call("test/wait", {"seconds": 0.1}) == "worker"
        async with raw(server.addresses[0]) as wire:
            await wire.stream.send_all(
                frame("call.requested", "1", {"operationId": "test/leak"})
                + frame(
                    "call.requested", "2", {"operationId": "test/wait", "input": {"seconds": 1}}
                )
            )
            assert [(await wire.receive())["id"] for _ in range(2)] == ["1", "2"]
    assert "left a cancel scope open" in caplog.text
