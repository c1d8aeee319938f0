import contextlib
import random
import socket
import time

import cbor2
import pytest
import trio
import trio.testing

from alkcall import Limits, connect
from alkcall.loops.tasks import background
from alkcall.node.listeners import Acceptor
from alkcall.transport.tuning import TCP_NOTSENT_LOWAT
from tests.support.base import frame, raw
from tests.support.nodes import (
    SHARED_DATA,
    client,
    collect,
    configured,
    ends_clean,
    fails,
    needs_shared_data,
    node,
    steady,
    until,
)
from tests.support.operations import Service
from tests.support.secure import listening_on, token_table
from tests.support.web import http


def framed(body):
    return len(body).to_bytes(4) + body


HEAD = b"GET /healthz HTTP/1.1\r\nhost: localhost\r\n"
UPGRADE = (
    b" HTTP/1.1\r\nhost: localhost\r\nconnection: upgrade\r\nupgrade: websocket\r\n"
    b"sec-websocket-version: 13\r\nsec-websocket-key: AAAAAAAAAAAAAAAAAAAAAA==\r\n"
)
MALFORMED = [
    bytes(4),
    b"\x04\xff\xff\xff",
    framed(b"not json"),
    framed(b"[1]"),
    framed(b'{"type":7}'),
    framed(b"\xa1\xff"),
    framed(b"[" * 100_000),
    frame("link.hello", "", {"version": "one"}),
    b"GET / HTTP/9\r\n\r\n",
    b"GET /\xff HTTP/1.1\r\nhost: localhost\r\n\r\n",
    b"POST /call HTTP/1.1\r\nhost: localhost\r\ncontent-length: -1\r\n\r\n",
    b"POST /call HTTP/1.1\r\nhost: localhost\r\ntransfer-encoding: chunked\r\n\r\nzz\r\n",
    HEAD + b"x: " + b"y" * 200_000,
    HEAD + b"connection: upgrade\r\nupgrade: h2c\r\nhttp2-settings: \xff!\r\n\r\n",
    HEAD + b"connection: upgrade\r\nupgrade: h2c\r\nhttp2-settings: AAAA\r\n\r\n",
    b"GET /other" + UPGRADE + b"sec-websocket-protocol: \xe9\r\n\r\n",
    b"GET /alknet/call" + UPGRADE + b"sec-websocket-protocol: \xe9\r\n\r\n",
    b"GET /alknet/call" + UPGRADE + b"\r\n" + b"\xff" * 100,
    b"GET /alknet/call HTTP/1.1\r\nupgrade: websocket\r\n\r\n",
    b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + b"\xff" * 100,
    b"\x16\x03\x01\x00\x05hello",
    *(random.Random(seed).randbytes(300) for seed in range(10)),
]


async def send_and_await_close(address, data):
    async with raw(address) as wire:
        with contextlib.suppress(trio.BrokenResourceError), trio.fail_after(20):
            await wire.stream.send_all(data)
            with trio.move_on_after(0.2):
                await wire.stream.receive_some()
            await wire.stream.send_eof()
            async for _ in wire.stream:
                pass


@pytest.mark.parametrize("scheme", ["tcp", "tls"])
async def test_malformed_input_ends_only_its_own_connection(scheme, tmp_path, caplog):
    async with (
        listening_on(scheme, tmp_path, Service().ops) as server,
        connect(server.address) as conn,
    ):
        await conn.call("test/echo")
        async with ends_clean(server.node), trio.open_nursery() as nursery:
            for data in MALFORMED:
                nursery.start_soon(send_and_await_close, server.node.addresses[0], data)
        assert await conn.call("test/echo", {"value": 1}) == 1
    assert not [record for record in caplog.records if record.levelname == "ERROR"]


@needs_shared_data
async def test_the_public_bad_cbor_vectors_cost_only_their_calls():
    vectors = cbor2.loads((SHARED_DATA / "cbor" / "bad.cbor").read_bytes())["tests"]
    payload = {"operationId": "test/echo", "input": 0}
    start = cbor2.dumps({"type": "call.requested", "id": "1", "payload": payload})[:-1]
    async with node(Service().ops) as server, raw(server.addresses[0]) as wire:
        for vector in vectors:
            await wire.stream.send_all(framed(start + vector["encoded"]))
            assert (await wire.receive())["type"] == "call.error"
            await send_and_await_close(server.addresses[0], framed(vector["encoded"]))


async def test_a_request_that_is_too_deep_or_misshapen_costs_only_itself():
    deep = frame("call.requested", "1", {"operationId": "test/echo", "input": "@"})[4:]
    async with node(Service().ops) as server, raw(server.addresses[0]) as wire:
        await wire.stream.send_all(framed(deep.replace(b'"@"', b"[" * 100_000 + b"]" * 100_000)))
        assert (await wire.receive())["payload"]["details"] == {
            "reason": "too_large",
            "limit": "nesting",
        }
        await wire.send("call.requested", "2", {"operationId": 5})
        assert "operationId" in (await wire.receive())["payload"]["message"]
        await wire.request("3", "test/echo")
        assert (await wire.receive())["type"] == "call.responded"


@pytest.mark.parametrize("data", [frame("call.requested", "1", {"input": "x" * 999}), HEAD * 99])
async def test_a_stranger_that_drips_bytes_is_closed_at_the_handshake_time(data, tmp_path):
    text = 'listen = ["127.0.0.1:0"]\nallow_anonymous = false\n'
    text += "[limits]\ngrace = 0\nhandshake_time = 0.3\n"
    async with configured(tmp_path, text + token_table("t"), Service().ops) as server:
        async with client(server, token="t-secret") as conn, raw(server.addresses[0]) as slow:
            with pytest.raises(trio.BrokenResourceError):
                for byte in data:
                    await slow.stream.send_all(bytes([byte]))
                    await conn.call("test/wait", {"seconds": 0.02})
            assert await conn.call("test/echo", {"value": 1}) == 1


@pytest.mark.parametrize("busy", [0, 0.15])
async def test_a_base_client_may_stay_silent_at_first(busy):
    async with node(Service().ops, handshake_time=0.1) as server, raw(server.addresses[0]) as wire:
        await trio.testing.wait_all_tasks_blocked()
        time.sleep(busy)
        await trio.sleep(0.2)
        await wire.request("1", "test/wait", {"seconds": 0.2})
        assert (await wire.receive())["type"] == "call.responded"


@pytest.mark.parametrize("limit", ["calls_in_flight", "total_calls"])
async def test_calls_past_a_limit_are_refused_until_others_end(limit):
    service = Service()
    async with node(service.ops, **{limit: 3}) as server, client(server) as conn:
        async with trio.open_nursery() as nursery:
            for _ in range(3):
                nursery.start_soon(conn.call, "test/wait")
            await until(lambda: service.counts["started"] == 3)
            with fails("INTERNAL", "overloaded", match=f"{limit} is 3") as caught:
                await conn.call("test/echo")
            assert caught.value.retryable
            service.release.set()
        await conn.call("test/echo")


async def test_the_call_rate_is_for_each_identity_on_every_way_in(tmp_path):
    text = 'listen = ["127.0.0.1:0"]\n[limits]\ngrace = 0\ncall_rate = 0.01\n'
    async with configured(
        tmp_path, text + token_table("a") + token_table("b"), Service().ops
    ) as server:
        async with client(server, token="a-secret") as a, client(server, token="b-secret") as b:
            await a.call("test/echo")
            with fails("INTERNAL", "overloaded", match="call_rate"):
                await a.call("test/echo")
            await b.call("test/echo")
        async with http(server, headers={"authorization": "Bearer a-secret"}) as web:
            response = await web.post("/call", json={"operation": "test/echo"})
        assert (response.status_code, response.headers["retry-after"]) == (503, "1")


async def test_a_connection_past_the_limit_is_told_so_in_its_own_protocol():
    async with node(Service().ops, connections=1) as server:
        async with client(server) as first:
            await first.call("test/echo")
            async with client(server) as second:
                with fails("INTERNAL", "overloaded", match="connections is 1"):
                    await second.call("test/echo")
            async with http(server) as web:
                assert (await web.get("/healthz")).status_code == 503
        await until(lambda: not server.statistics().connections)
        async with client(server) as third:
            await third.call("test/echo")


async def test_inputs_in_flight_are_bounded():
    service = Service()

    @service.ops.query("a/hold")
    async def hold(data: str):
        service.counts["held"] += 1
        await trio.sleep_forever()

    async with node(service.ops, buffered_bytes=100_000) as server, client(server) as conn:
        async with background() as nursery:
            nursery.start_soon(conn.call, "a/hold", {"data": "x" * 60_000})
            await until(lambda: service.counts["held"])
            with fails("INTERNAL", "overloaded", match="buffered_bytes"):
                await conn.call("a/hold", {"data": "x" * 60_000})


async def test_a_client_that_asks_and_never_reads_is_bounded():
    requests = b"".join(
        frame("call.requested", str(n), {"operationId": "a/" + "b" * 150}) for n in range(999)
    )
    sent = 0

    async def ask():
        nonlocal sent
        for _ in range(1000):
            await wire.stream.send_all(requests)
            sent += 1

    async with node(buffered_bytes=100_000) as server, raw(server.addresses[0]) as wire:
        async with background() as nursery:
            nursery.start_soon(ask)
            assert await steady(lambda: sent, 0.5) < 1000
            assert server.statistics().buffered_bytes < 2 * 2**20


async def test_unread_streams_are_bounded_together_and_cost_the_others_nothing():
    limits = Limits(buffered_bytes=2**20)
    async with node(Service().ops) as server, client(server, limits=limits) as conn:
        async with contextlib.AsyncExitStack() as stack:
            for _ in range(100):
                await stack.enter_async_context(conn.subscribe("test/count", {"to": 10**6}))
            assert await collect(conn, "test/count", {"to": 5000}) == list(range(5000))
            assert await steady(lambda: conn.statistics().buffered_bytes) < 2**20
            assert conn.statistics().pending_subscriptions == 100


async def test_unread_items_larger_than_their_windows_are_bounded_too():
    big = {"to": 9, "size": 2**19}
    async with (
        node(Service().ops) as server,
        client(server, limits=Limits(buffered_bytes=2**20)) as conn,
    ):
        async with contextlib.AsyncExitStack() as stack:
            for _ in range(10):
                await stack.enter_async_context(conn.subscribe("test/chunks", big))
            await until(lambda: conn.statistics().pending_subscriptions == 2)
            assert conn.statistics().buffered_bytes < 2 * 2**20
            assert len(await collect(conn, "test/chunks", big)) == 9


async def test_answers_that_nobody_reads_are_bounded():
    service = Service()

    @service.ops.query("a/large")
    async def large():
        service.counts["started"] += 1
        await service.release.wait()
        return "x" * 2**20

    async with (
        node(service.ops, buffered_bytes=8 * 2**20) as server,
        raw(server.addresses[0]) as wire,
    ):
        for n in range(100):
            await wire.request(str(n), "a/large")
        await until(lambda: service.counts["started"] == 100)
        service.release.set()
        await until(lambda: server.statistics().served_calls < 10)
        assert server.statistics().buffered_bytes < 16 * 2**20
        events = [await wire.receive() for _ in range(100)]
        assert {e["payload"]["details"]["reason"] for e in events if e["type"] == "call.error"} == {
            "slow_consumer"
        }


async def test_a_stranger_gets_only_small_frames_and_a_token_lifts_that_at_once(tmp_path):
    text = 'listen = ["127.0.0.1:0"]\nallow_anonymous = false\n' + token_table("t")
    async with configured(tmp_path, text, Service().ops) as server:
        async with raw(server.addresses[0]) as wire:
            await wire.stream.send_all(frame("call.requested", "1", {"input": "x" * 2**22})[:-1])
            assert await steady(lambda: server.statistics().buffered_bytes) < 2**16
            await wire.stream.send_all(b"}")
            assert (await wire.receive())["payload"]["message"] == "authentication required"
        async with client(server, token="t-secret") as conn:
            assert len(await conn.call("test/echo", {"value": "x" * 2**22})) == 2**22


async def test_every_accepted_socket_has_its_options(monkeypatch):
    found, admit = [], Acceptor.admit

    def look_and_admit(acceptor, arrival):
        option = arrival.carrier.socket.getsockopt
        found.append(
            (
                option(socket.SOL_SOCKET, socket.SO_KEEPALIVE),
                option(socket.IPPROTO_TCP, socket.TCP_NODELAY),
                option(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE),
                option(socket.IPPROTO_TCP, TCP_NOTSENT_LOWAT),
            )
        )
        admit(acceptor, arrival)

    monkeypatch.setattr(Acceptor, "admit", look_and_admit)
    async with node(Service().ops) as running:
        for _ in range(3):
            async with client(running) as conn:
                await conn.call("services/list")
    assert found == [(1, 1, 10, 1024 * 1024)] * 3
