"""TensorWasm and Inquir, read with curl."""

import json

import pytest
import trio

from tests.support.nodes import node, until
from tests.support.web import http, posted

SSE = "Accept: text/event-stream"


async def curl(site, path, body, *headers, options=()):
    command = [
        "curl",
        "-sN",
        *options,
        "-X",
        "POST",
        f"{site.address}{path}",
        "-d",
        json.dumps(body),
    ]
    done = await trio.run_process(
        [*command, *(f"-H{h}" for h in headers)], capture_stdout=True, check=False
    )
    return done.returncode, done.stdout


async def test_dialects_are_off_unless_configured():
    async with node() as server, http(server) as web:
        assert (await web.post("/functions/services/list/invoke")).status_code == 404


@pytest.mark.parametrize("last", ["done", "end"])
async def test_tensorwasm_events_tell_text_from_base64(two_hops, last):
    setting = (
        "[dialects.tensorwasm]",
        f'[dialects.tensorwasm]\nlast_event = "{last}"'
        if last == "end"
        else "[dialects.tensorwasm]",
    )
    values = ["hi", "two\nlines", [0xC3], [0xA9], "base64:x", "a\rb"]
    async with two_hops(setting) as site:
        _, body = await curl(site, "/functions/m/yields/invoke-stream", {"values": values}, SSE)
    data = [
        "hi",
        "two\ndata: lines",
        "base64:ww==",
        "base64:qQ==",
        "base64:YmFzZTY0Ong=",
        "base64:YQ1i",
    ]
    assert (
        body.decode()
        == "".join(f"event: chunk\ndata: {d}\n\n" for d in data) + f"event: {last}\ndata:\n\n"
    )


async def test_tensorwasm_raw_chunks_failures_and_invoke(two_hops):
    path = "/functions/m/yields/invoke-stream"
    async with two_hops() as site:
        raw = await curl(site, path, {"values": [[255], "ab"]}, options=["--raw"])
        assert raw == (0, b"1\r\n\xff\r\n2\r\nab\r\n0\r\n\r\n")
        assert await curl(site, path, {"values": ["a"], "then": "fail"}) == (18, b"a")
        _, body = await curl(site, path, {"values": ["a"], "then": "fail"}, SSE)
        assert body.startswith(
            b'event: chunk\ndata: a\n\nevent: error\ndata: {"status":"wasm_error"'
        )
        assert (
            json.loads((await curl(site, "/functions/test/echo/invoke", {"value": 1}))[1])["output"]
            == 1
        )
        async with http(site.address, headers={"accept": "text/event-stream"}) as web:
            assert (await web.post("/functions/m/absent/invoke-stream")).status_code == 404
            assert (
                await web.post(path, headers={"authorization": "Bearer wrong"})
            ).status_code == 401
            assert (
                await web.post(path, headers={"origin": "https://other.example"})
            ).status_code == 403


LOG = 'event: log\ndata: {"kind":"log","level":"info","message":"hello"}\n\n'


async def test_inquir_frames(two_hops):
    path, bearer = "/functions/m/yields/invoke/stream", "Authorization: Bearer key-secret"
    async with two_hops() as site:
        _, body = await curl(
            site, path, {"event": {"values": [{"token": "Hello"}, "event: x"]}}, bearer
        )
        assert body.decode() == LOG + 'data: {"token":"Hello"}\n\ndata: "event: x"\n\n'
        _, body = await curl(site, "/chat", {"event": {"values": [], "then": "fail"}})
        assert body.decode().startswith(
            LOG + 'event: error\ndata: {"code":"MEMORY_PRESSURE","message":"out of memory"'
        )
        _, body = await curl(site, "/functions/test/echo/invoke/stream", {"event": {"value": 1}})
        assert body == b"event: done\ndata: 1\n\n"
        async with http(site.address) as web:
            for key, status in (("key-secret", 200), ("wrong", 401)):
                response = await web.get(
                    "/chat", params={"event": '{"values": [1]}'}, headers={"x-api-key": key}
                )
                assert response.status_code == status
                query = {"event": '{"values": [1]}', "access_token": key}
                assert (await web.get("/chat", params=query)).status_code == status
            for path in ("/chat", "/predict"):
                refusal = await web.post(path, json={"values": [1]})
                assert refusal.status_code == 400 and "but has values" in refusal.text
            assert (
                await web.get("/chat", headers={"last-event-id": "%running"})
            ).status_code == 204


async def test_inquir_raw_strings_and_the_time_limit(two_hops):
    async with two_hops(
        ("[dialects.inquir]", "[dialects.inquir]\nraw_strings = true\ntimeout = 0.5")
    ) as site:
        _, body = await curl(
            site, "/chat", {"event": {"values": ["event: x\ndata: y"], "then": "hang"}}
        )
        assert body.decode().startswith(
            LOG + 'event: x\ndata: y\n\nevent: error\ndata: {"code":"TIMEOUT"'
        )
        await until(lambda: site.counts["finished"])


HANG = {"values": ["a"], "then": "hang"}


@pytest.mark.parametrize(
    ("path", "body"),
    [
        ("/functions/m/yields/invoke-stream", HANG),
        ("/functions/m/yields/invoke/stream", {"event": HANG}),
        ("/predict", {"input": {"prompt": "hang"}, "is_stream": True}),
        ("/v1/generate", {"prompt": "hang", "stream": True}),
    ],
)
async def test_leaving_early_stops_the_handler(two_hops, path, body):
    async with two_hops() as site:
        async with posted(site.address, path, body):
            await until(lambda: site.counts["produced"])
        await until(lambda: site.counts["finished"] and not site.edge.statistics().served_calls)
