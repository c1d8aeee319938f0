"""HTTP/1.1 as it is on the wire."""

import contextvars
import gzip
import json
import os
import re
import time

import pytest
import trio
from trio_websocket import ConnectionClosed, wrap_client_stream

from alkcall import OperationContext, connect
from alkcall.loops.tasks import background
from tests.http.raw import dial, exchange, post, read_until
from tests.support.nodes import chain, client, configured, connect_fails, killable, node, until
from tests.support.operations import Service
from tests.support.relay import serving
from tests.support.web import http

CLOSE = "connection: close\r\n"
HEAD = b"POST /call HTTP/1.1\r\nhost: 127.0.0.1\r\n"
CHUNKED = b"transfer-encoding: chunked\r\n"


@pytest.mark.parametrize(
    "request_",
    [
        HEAD + b"content-length: 5\r\n" + CHUNKED + b"\r\n0\r\n\r\n",
        HEAD + CHUNKED + b"content-length: 5\r\n\r\n0\r\n\r\n",
        HEAD + b"content-length: 0\r\ncontent-length: 5\r\n\r\n",
        HEAD + b"content-length: 0, 5\r\n\r\n",
        HEAD + b"content-length: +0\r\n\r\n",
        HEAD + b"content-length : 0\r\n\r\n",
        HEAD + b"transfer-encoding: gzip, chunked\r\n\r\n0\r\n\r\n",
        HEAD + b"transfer-encoding: identity\r\n\r\n",
        HEAD + CHUNKED + CHUNKED + b"\r\n0\r\n\r\n",
        HEAD + b"a: b\r\n " + CHUNKED + b"\r\n",
        HEAD + CHUNKED + b"\r\n0x0\r\n\r\n",
        HEAD + CHUNKED + b"\r\n1\na\n0\n\n",
        HEAD.replace(b"1.1", b"1.0") + CHUNKED + b"\r\n0\r\n\r\n",
        HEAD + b"host: other\r\n\r\n",
    ],
)
async def test_an_ambiguous_request_is_refused_and_nothing_after_it_runs(request_):
    service = Service()
    async with node(service.ops) as server:
        answer = await exchange(server, request_ + post("test/who"))
    assert re.findall(rb"HTTP/1.1 (\d+)", answer) == [b"400"]
    assert not service.counts


async def test_pipelined_requests_are_answered_in_order():
    requests = [post("test/wait", {"seconds": 0.05})]
    requests += [post("test/echo", {"value": n}, CLOSE * (n == 39)) for n in range(40)]
    async with node(Service().ops) as server:
        answer = await exchange(server, b"".join(requests))
    assert re.findall(rb'"output":"?(\w+)', answer) == [b"worker", *(b"%d" % n for n in range(40))]


async def test_requests_that_were_read_far_ahead_are_all_answered():
    requests = [post("test/wait", {"seconds": 0.2})]
    sizes = [300_000 if n % 100 == 0 else 10 for n in range(500)]
    requests += [post("test/echo", {"value": "x" * size}) for size in sizes]
    async with node(Service().ops) as server, await dial(server) as stream, background() as tasks:
        tasks.start_soon(stream.send_all, b"".join(requests) + post("test/echo", {}, CLOSE))
        answer = await read_until(stream)
    assert [len(text) for text in re.findall(rb'"output":"(x+)', answer)] == sizes


async def test_a_body_is_invited_and_may_come_in_chunks_with_trailers_that_are_no_headers():
    async with node(Service().ops) as server, await dial(server) as stream:
        await stream.send_all(HEAD + CHUNKED + b"expect: 100-continue\r\n\r\n")
        assert await read_until(stream, b"\r\n\r\n") == b"HTTP/1.1 100 Continue\r\n\r\n"
        for piece in (b'{"operation":', b'"test/echo"}'):
            await stream.send_all(b"%x\r\n%b\r\n" % (len(piece), piece))
        await stream.send_all(b"0\r\nauthorization: Bearer wrong\r\n\r\n")
        assert b"200 OK" in await read_until(stream, b"}")


async def test_a_head_past_its_limit_is_refused():
    async with node() as server:
        assert b" 431 " in await exchange(server, HEAD + b"a: " + b"b" * 300_000)


async def test_head_has_a_length_and_no_body():
    request = b"HEAD /healthz HTTP/1.1\r\nhost: 127.0.0.1\r\n\r\n"
    async with node(Service().ops) as server:
        first, rest = (await exchange(server, request + post("test/echo", None, CLOSE))).split(
            b"\r\n\r\n", 1
        )
    assert b"content-length: 2" in first and rest.startswith(b"HTTP/1.1 200")


async def test_a_later_request_may_upgrade_to_a_websocket():
    upgrade = (
        b"GET /alknet/call HTTP/1.1\r\nhost: 127.0.0.1\r\nconnection: upgrade\r\nupgrade: websocket\r\n"
        b"sec-websocket-version: 13\r\nsec-websocket-key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n"
    )
    event = b'{"type":"call.requested","id":"1","payload":{"operationId":"test/who"}}'
    async with node(Service().ops) as server, await dial(server) as stream:
        await stream.send_all(post("test/echo") + upgrade)
        await read_until(stream, b"HTTP/1.1 101")
        await stream.send_all(bytes([0x82, 0x80 + len(event), 0, 0, 0, 0]) + event)
        assert b'"node":"worker"' in await read_until(stream, b"}}}")


async def test_an_idle_connection_outlasts_the_handshake_time_and_ends_at_its_own():
    limits = {"handshake_time": 0.2, "http_idle": 1.5}
    async with node(Service().ops, **limits) as server, await dial(server) as stream:
        for _ in range(2):
            await stream.send_all(post("test/echo"))
            assert b"200 OK" in await read_until(stream, b"}")
            await trio.sleep(0.4)
        assert await read_until(stream) == b""


@pytest.mark.parametrize(
    ("body", "status", "words"),
    [
        (gzip.compress(b'{"operation": "test/echo", "input": {"value": 7}}'), 200, '"output":7'),
        (gzip.compress(b'{"operation":') + gzip.compress(b'"test/echo"}'), 200, '"ok"'),
        (gzip.compress(b" " * 100_000), 413, "frame_size"),
        (gzip.compress(b"{}")[:-4], 400, "cut short"),
        (b"{}", 400, "gzip"),
    ],
    ids=["whole", "in two parts", "too large", "cut", "not gzip"],
)
async def test_a_gzip_body_is_read_within_the_frame_size(body, status, words):
    async with node(Service().ops, frame_size=65536) as server, http(server) as web:
        response = await web.post("/call", content=body, headers={"content-encoding": "gzip"})
    assert response.status_code == status and words in response.text


async def test_routes_answer_with_a_prefix_and_without(tmp_path):
    text = 'listen = ["127.0.0.1:0"]\n[http]\nprefix = "/api/v1/"'
    async with configured(tmp_path, text, Service().ops) as server, http(server) as web:
        for prefix in ("/api/v1", ""):
            assert (await web.post(f"{prefix}/call", json={"operation": "test/echo"})).is_success
        page = await web.get("/api/v1", follow_redirects=True)
        assert page.url.path == "/api/v1/" and "<html" in page.text
        assert (await web.get("/api/v1/openapi.json")).json()["servers"] == [{"url": "."}]
        async with connect(f"ws://{server.addresses[0]}/api/v1/alknet/call") as conn:
            assert await conn.call("test/echo", {"value": 1}) == 1


@pytest.mark.parametrize("path", ["/call", "/subscribe", "/batch"])
async def test_an_unwrapped_input_runs_nothing(path):
    service, body = Service(), {"operation": "test/change", "seconds": 0}
    async with node(service.ops) as server, http(server) as web:
        response = await web.post(path, json=[body] if path == "/batch" else body)
    assert response.status_code == 400 and "seconds" in response.json()["message"]
    assert not service.counts


@pytest.mark.parametrize("runtime", ["trio", "asyncio", "thread"])
async def test_every_call_starts_with_clean_context(runtime):
    service, variable = Service(), contextvars.ContextVar("user", default=None)

    def swap():
        before = variable.get()
        variable.set("someone")
        return before

    async def swap_async():
        return swap()

    options = {} if runtime == "thread" else {"runtime": runtime}
    service.ops.query("a/swap", **options)(swap_async if options else swap)
    call = {"operation": "a/swap"}
    async with node(service.ops) as server, http(server) as web, client(server) as conn:
        seen = [(await web.post("/call", json=call)).json()["output"] for _ in range(3)]
        seen += [r["output"] for r in (await web.post("/batch", json=[call] * 3)).json()["results"]]
        seen += [await conn.call("a/swap") for _ in range(20)]
    assert set(seen) == {None}


TRACE = "-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01"


@pytest.mark.parametrize(
    ("sent", "kept"),
    [
        ([("traceparent", "00" + TRACE), ("tracestate", "a=1"), ("tracestate", "b=2")], {"traceparent": "00" + TRACE, "tracestate": "a=1,b=2"}),
        ([("traceparent", "01" + TRACE + "-later")], {"traceparent": "00" + TRACE}),
        ([("traceparent", "ff" + TRACE), ("tracestate", "a=1")], {}),
        ([("traceparent", "00" + TRACE)] * 2, {}),
        ([("baggage", "user=ann")], {"baggage": "user=ann"}),
    ],
)  # fmt: skip
async def test_trace_headers_cross_a_hub_as_the_w3c_says(sent, kept):
    service = Service()

    @service.ops.query("a/trace")
    async def trace(ctx: OperationContext):
        return {name: text.replace(" ", "") for name, text in ctx.trace_context().items()}

    async with chain(service.ops) as (_, hub), http(hub) as web:
        response = await web.post(
            "/call", content=json.dumps({"operation": "a/trace"}), headers=sent
        )
    assert response.json()["output"] == kept


UPGRADE = b"GET /alknet/call HTTP/1.1\r\nhost: 127.0.0.1\r\n"
UPGRADE += b"connection: upgrade\r\nupgrade: websocket\r\n\r\n"


@pytest.mark.parametrize(
    "behind",
    [post("test/wait"), post("test/wait") * 50_000, post("test/echo", "x" * 10**7), UPGRADE + b"x"],
    ids=["one", "many", "a large one", "an upgrade"],
)
async def test_a_client_that_leaves_behind_pipelined_requests_stops_the_handler(behind):
    service = Service()
    async with node(service.ops) as server:
        async with await dial(server) as stream:
            await stream.send_all(post("test/wait") + behind)
            await until(lambda: service.counts["started"])
        await until(lambda: server.statistics().connections == 0 and service.counts["finished"])
    assert service.counts == {"started": 1, "finished": 1}


async def test_a_websocket_is_closed_with_a_code():
    async with killable(node()) as server:
        async with await dial(server) as stream, background() as nursery:
            socket = await wrap_client_stream(nursery, stream, "127.0.0.1", "/alknet/call")
            await server.drain()
            with pytest.raises(ConnectionClosed) as closed:
                await socket.get_message()
    assert closed.value.reason.code == 1000


async def test_a_websocket_dialler_shows_its_token_to_a_proxy():
    heads = []

    async def proxy(stream):
        heads.append(await read_until(stream, b"\r\n\r\n"))
        await stream.aclose()

    async with serving(proxy) as address:
        await connect_fails(f"ws://{address}", "cannot connect", token="alk_1")
    assert b"authorization: bearer alk_1\r\n" in heads[0].lower()


async def test_a_connection_that_was_opened_long_before_its_first_request_speaks_http():
    async with node(Service().ops, handshake_time=0.1) as server, await dial(server) as stream:
        await trio.sleep(0.3)
        await stream.send_all(post("test/echo", None, CLOSE))
        assert b"200 OK" in await read_until(stream)


async def test_a_whole_answer_reaches_a_client_that_closes_its_sending_half():
    async with node(Service().ops) as server, await dial(server) as stream:
        await stream.send_all(post("test/echo", {"value": "x" * 8_000_000}))
        first = await stream.receive_some()
        await stream.send_eof()
        assert (first + await read_until(stream)).endswith(b'xxx"}')


async def test_a_slow_reader_is_no_stalled_one():
    service = Service()
    async with node(service.ops, send_stall=0.5) as server, await dial(server) as stream:
        await stream.send_all(post("test/chunks", {"to": 10**6}, path="/subscribe"))
        for _ in range(30):
            assert await stream.receive_some(32 * 1024)
            await trio.sleep(0.05)
        assert not service.counts["finished"]


async def test_a_node_that_was_held_up_reads_its_sockets_before_it_judges_their_deadlines():
    async with node(Service().ops, handshake_time=0.4) as server, await dial(server) as stream:
        await stream.send_all((request := post("test/echo", None, CLOSE))[:-5])
        await until(lambda: server.statistics().tasks)
        os.write(stream.socket.fileno(), request[-5:])
        time.sleep(0.8)
        assert b"200 OK" in await read_until(stream)
