import json
import socket
import struct
from typing import Any

import httpx
import pytest
import trio

from alkcall import CallError, ErrorSpec, Item, OperationRegistry
from alkcall.loops.tasks import background
from tests.support.base import base_server, frame, raw
from tests.support.nodes import chain, configured, ends_clean, has, killable, node, steady, until
from tests.support.operations import Service
from tests.support.secure import token_table
from tests.support.web import http, posted, sse_events

LISTEN = 'listen = ["127.0.0.1:0"]\n'
HTTP2 = {"http1": False, "http2": True}
both_versions = pytest.mark.parametrize("version", [{}, HTTP2], ids=["h1", "h2"])


def request(operation, input=None, **more):
    return {"operation": operation, "input": input, **more}


@both_versions
async def test_call_search_schema_and_health(version):
    async with node(Service().ops) as server, http(server, **version) as web:
        response = await web.post(
            "/call", content=json.dumps(request("/test/echo", {"value": "\u2028é"}))
        )
        assert response.json() == {
            "request_id": response.headers["x-request-id"],
            "result": "ok",
            "output": "\u2028é",
        }
        listed = (await web.get("/search")).json()["output"]["operations"]
        assert {"name": "test/echo", "namespace": "test", "op_type": "query"} in listed
        assert (await web.get("/schema?name=test/echo")).json()["output"]["name"] == "test/echo"
        assert (await web.get("/healthz")).text == "ok"
        assert (await web.get("/call")).status_code == 405
        assert (await web.get("/nowhere")).json()["code"] == "NOT_FOUND"


@both_versions
async def test_the_status_table(version, tmp_path):
    service = Service()
    service.ops.query("a/locked", scopes=["admin"])(lambda: 1)

    @service.ops.query("a/fail", errors=[ErrorSpec("GONE", http_status=410)])
    async def fail(code: str):
        raise CallError(code, "as asked")

    text = LISTEN + "[limits]\ngrace = 0\nframe_size = 100000\n" + token_table("guest")
    async with configured(tmp_path, text, service.ops) as server, http(server, **version) as web:
        for body, token, status, code in [
            (request("a/absent"), None, 404, "NOT_FOUND"),
            (request("a/locked"), None, 401, "FORBIDDEN"),
            (request("test/echo"), "wrong", 401, "FORBIDDEN"),
            (request("a/locked"), "guest-secret", 403, "FORBIDDEN"),
            (request("test/echo", {"other": 1}), None, 422, "INVALID_INPUT"),
            (request("test/wait", timeout_ms=20), None, 504, "TIMEOUT"),
            (request("test/count"), None, 400, "INVALID_OPERATION_TYPE"),
            (request("a/fail", {"code": "GONE"}), None, 410, "GONE"),
            (request("a/fail", {"code": "HTTP_429"}), None, 429, "HTTP_429"),
            (request("a/fail", {"code": "HTTP_200"}), None, 500, "HTTP_200"),
            (request("a/fail", {"code": "OTHER"}), None, 500, "OTHER"),
            (request("test/echo", "x" * 2_000_000), None, 413, "INTERNAL"),
            ('{"input":' + "[" * 5000 + "]" * 5000 + "}", None, 413, "INTERNAL"),
            ("{not json", None, 400, "INVALID_INPUT"),
            ({"input": 1}, None, 400, "INVALID_INPUT"),
            (request("test/echo", timeout_ms=10**15 + 1), None, 400, "INVALID_INPUT"),
        ]:
            headers = {"authorization": f"Bearer {token}"} if token else {}
            content = body if isinstance(body, str) else json.dumps(body)
            response = await web.post("/call", content=content, headers=headers)
            assert (response.status_code, response.json()["code"]) == (status, code)
            assert {"code", "message", "retryable"} <= response.json().keys()


async def test_a_token_in_the_query_of_an_event_source(tmp_path):
    text = LISTEN + token_table("guest")
    async with configured(tmp_path, text, Service().ops) as server, http(server) as web:
        query = {"operation": "test/count", "input": '{"to": 1}'}
        right = await web.get("/subscribe", params={**query, "access_token": "guest-secret"})
        wrong = await web.get("/subscribe", params={**query, "access_token": "wrong"})
        unreadable = await web.get("/subscribe", params={"access_token": "wrong"})
    assert "event: done" in right.text
    assert (wrong.status_code, "FORBIDDEN" in wrong.text) == (200, True)
    assert unreadable.status_code == 400


async def test_a_lost_peer_is_502():
    service = Service()
    async with killable(node(service.ops)) as worker, node(peers=[worker]) as hub, http(hub) as web:
        await has(hub, "test/change")

        async def kill():
            await until(lambda: service.counts["started"])
            await worker.kill()

        async with background() as nursery:
            nursery.start_soon(kill)
            assert (await web.post("/call", json=request("test/change"))).status_code == 502


async def test_a_batch_runs_in_order_and_a_failure_stops_nothing():
    ops, log = OperationRegistry(), []

    @ops.mutation("a/log")
    async def append(n: int):
        await trio.sleep(0.02 / n)
        log.append(n)

    async with node(ops) as server, http(server) as web:
        body = [request("a/log", {"n": 1}), request("a/absent"), request("a/log", {"n": 20})]
        results = (await web.post("/batch", json=body)).json()["results"]
        assert [result["result"] for result in results] == ["ok", "error", "ok"] and log == [1, 20]
        assert results[1].keys() == {"request_id", "result", "error"}
        assert (await web.post("/batch", json=body * 400)).status_code == 413


@both_versions
async def test_sse_items_errors_and_refusals(version):
    async with node(Service().ops) as server, http(server, **version) as web:
        response = await web.post("/subscribe", json=request("test/count", {"to": 20_000}))
        assert response.headers["content-type"] == "text/event-stream"
        assert response.content == b"".join(b"data: %d\n\n" % n for n in range(20_000))
        for body, headers, code in [
            (request("test/count", {"to": 1, "fail": True}), {}, "MIDWAY"),
            (request("test/echo"), {}, "INVALID_OPERATION_TYPE"),
            (request("a/absent"), {}, "NOT_FOUND"),
            (request("test/count"), {"authorization": "Bearer wrong"}, "FORBIDDEN"),
        ]:
            response = await web.post("/subscribe", json=body, headers=headers)
            name, error, _ = sse_events(response.content)[-1]
            assert (response.status_code, name, error["code"]) == (200, "error", code)
        response = await web.post("/subscribe?events=all", json=request("test/count", {"to": 1}))
        assert [event[0] for event in sse_events(response.content)] == ["message", "done"]


async def test_an_idle_stream_carries_comments():
    async with node(Service().ops, heartbeat=0.05) as server, http(server) as web:
        response = await web.post("/subscribe", json=request("test/count", {"to": 1, "delay": 0.3}))
    assert response.content.startswith(b"data: 0\n\n: keep-alive\n\n")


async def test_no_text_can_forge_a_field_and_any_cursor_resumes():
    ops, forged = OperationRegistry(), "x\r\n\nevent: error\ndata: 1\n\n\0 é%ended"

    @ops.subscription("a/b", resumable=True)
    async def handler(ctx) -> Any:
        yield Item(ctx.resume_from or forged, cursor=forged)
        raise CallError(forged, forged)

    async with node(ops) as server, http(server) as web:
        item, error = sse_events((await web.post("/subscribe", json=request("a/b"))).content)
        assert (item[:2], error[1]["code"]) == (("message", forged), forged)
        again = await web.post(
            "/subscribe", json=request("a/b"), headers={"last-event-id": item[2]}
        )
        assert sse_events(again.content)[0][1] == forged


async def test_a_peers_line_breaks_stay_inside_one_event():
    async def answer():
        await until(lambda: "never" in old.received[-1]["payload"].get("operationId", ""))
        id_ = old.received[-1]["id"]
        item = frame("call.responded", id_, {"output": [1, 77777]}).replace(b"77777", b"\n\n2\r\n")
        await old.wire.stream.send_all(item + frame("call.completed", id_, {}))

    async with base_server() as old, background() as nursery:
        old.types["old/never"] = "subscription"
        async with node(peers=[old.address]) as hub, http(hub) as web:
            await has(hub, "old/never")
            nursery.start_soon(answer)
            assert (
                await web.post("/subscribe", json=request("old/never"))
            ).content == b"data: [1, 2]\n\n"


async def test_an_event_source_resumes_but_never_runs_a_stream_twice():
    service = Service()

    async def get(operation, last_id=None):
        headers = {"last-event-id": last_id} if last_id else {}
        return await web.get(
            "/subscribe", params={"operation": operation, "input": '{"to": 3}'}, headers=headers
        )

    async with node(service.ops) as server, http(server) as web:
        *items, done = sse_events((await get("test/resumable", "0")).content)
        assert (items, done[0]) == ([("message", 1, "1"), ("message", 2, "2")], "done")
        assert (await get("test/resumable", done[2])).status_code == 204
        first_id = (await get("test/count")).text.partition("\n")[0].removeprefix("id: ")
        (error,) = sse_events((await get("test/count", first_id)).content)
        assert error[0] == "error" and service.counts["started"] == 2


async def test_ndjson_is_the_protocols_events():
    async with (
        node(Service().ops) as server,
        http(server, headers={"accept": "application/x-ndjson"}) as web,
    ):
        response = await web.post("/subscribe", json=request("test/resumable", {"to": 1}))
        assert [(e["type"], e["payload"]) for e in map(json.loads, response.text.splitlines())] == [
            ("call.responded", {"output": 0, "cursor": "0"}),
            ("call.completed", {}),
        ]
        response = await web.post("/subscribe", json=request("test/count", {"to": 0, "fail": True}))
        assert response.json()["type"] == "call.error"


@both_versions
async def test_raw_chunks_are_cut_by_an_error(version):
    headers = {"accept": "text/event-stream;q=0.5, application/octet-stream"}
    async with node(Service().ops) as server, http(server, headers=headers, **version) as web:
        response = await web.post("/subscribe", json=request("test/chunks", {"to": 30}))
        assert response.content == b"".join(n.to_bytes(4) * 16384 for n in range(30))
        assert (await web.post("/subscribe", json=request("a/absent"))).status_code == 404
        with pytest.raises(httpx.RemoteProtocolError):
            await web.post("/subscribe", json=request("test/count", {"to": 3, "fail": True}))
        assert (await web.get("/healthz")).text == "ok"


async def test_an_error_resets_an_http_1_0_body_since_a_close_would_be_its_end():
    body, accept = (
        request("test/count", {"to": 3, "fail": True}),
        "accept: application/octet-stream\r\n",
    )
    async with node(Service().ops) as server:
        async with posted(server.addresses[0], "/subscribe", body, "1.0", accept) as stream:
            with pytest.raises(trio.BrokenResourceError):
                async for _ in stream:
                    pass


@pytest.mark.parametrize("reset", [False, True])
@pytest.mark.parametrize("input", [{"to": 10**9}, {"to": 0, "hang": True}], ids=["busy", "silent"])
async def test_a_client_that_leaves_stops_the_handler(input, reset):
    service = Service()
    async with chain(service.ops) as (c, b), ends_clean(b, c):
        async with posted(b.addresses[0], "/subscribe", request("test/count", input)) as stream:
            await until(lambda: service.counts["started"])
            if reset:
                stream.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
                await stream.aclose()
            else:
                await stream.send_eof()
            await until(lambda: service.counts["finished"], timeout=5)


async def test_a_client_that_leaves_a_call_aborts_it():
    service = Service()
    async with node(service.ops) as server, ends_clean(server):
        async with http(server) as web, background() as nursery:
            nursery.start_soon(lambda: web.post("/call", json=request("test/wait")))
            await until(lambda: service.counts["started"])
        await until(lambda: service.counts["finished"], timeout=5)


@both_versions
async def test_a_client_that_reads_only_the_head_is_bounded_and_then_closed(version):
    service = Service()
    async with chain(service.ops, send_stall=0.5, window=2**20) as (c, b), ends_clean(b, c):
        async with http(b, **version) as web:
            async with web.stream("POST", "/subscribe", json=request("test/chunks", {"to": 10**6})):
                await until(lambda: service.counts["finished"])
        assert service.counts["produced"] < 200


async def test_a_shut_http2_window_holds_back_its_stream_and_a_reset_ends_it():
    import h2.connection

    service, client = Service(), h2.connection.H2Connection()
    async with node(service.ops) as server, raw(server.addresses[0]) as wire:
        client.initiate_connection()
        head = [
            (":method", "POST"),
            (":path", "/subscribe"),
            (":scheme", "http"),
            (":authority", "localhost"),
        ]
        client.send_headers(1, head)
        client.send_data(
            1, json.dumps(request("test/chunks", {"to": 10**6})).encode(), end_stream=True
        )
        await wire.stream.send_all(client.data_to_send())
        await until(lambda: service.counts["produced"])
        assert await steady(lambda: service.counts["produced"]) < 20
        client.reset_stream(1)
        await wire.stream.send_all(client.data_to_send())
        await until(lambda: service.counts["finished"] and not server.statistics().tasks)


async def test_other_sites_pages_get_nowhere_unless_listed(tmp_path):
    service = Service()
    text = LISTEN + '[http]\norigins = ["https://App.example:443/"]\nhosts = ["proxy.example"]'
    async with configured(tmp_path, text, service.ops) as server, http(server) as web:

        async def post(**headers):
            headers = {name.replace("_", "-"): value for name, value in headers.items()}
            return await web.post("/call", json=request("test/who"), headers=headers)

        for refused in [
            await post(origin="https://other.example"),
            await post(origin="null"),
            await post(sec_fetch_site="cross-site"),
            await post(sec_fetch_site="same-site"),
            await post(host="rebound.example", origin="http://rebound.example"),
            await web.options("/call", headers={"origin": "https://other.example"}),
        ]:
            assert (
                refused.status_code == 403 and "access-control-allow-origin" not in refused.headers
            )
        assert not service.counts
        assert (
            await post(origin=f"http://{server.addresses[0]}", sec_fetch_site="same-origin")
        ).is_success
        assert (await post(host="proxy.example:8443")).is_success
        listed = await post(origin="https://app.example", sec_fetch_site="cross-site")
        assert listed.headers["access-control-allow-origin"] == "https://app.example"
        asks = {"origin": "https://app.example", "access-control-request-headers": "authorization"}
        assert (await web.options("/call", headers=asks)).headers[
            "access-control-allow-headers"
        ] == "authorization"
