"""The ways in and out that have code of their own: models, `/mcp`, HTTP/2, forms and batches."""

import contextlib
import json
import sys

import h2.events
import pytest

from alkcall import OperationRegistry, batched
from tests.http.raw import exchange, http2
from tests.leaks import ways_in
from tests.leaks.operations import operations
from tests.leaks.support import frees_at_once, large
from tests.support.daemons import ROOT, server_process
from tests.support.nodes import configured, free_address, has, node, until

ENDINGS = ["ok", "error", "crash", None]


@pytest.fixture(scope="module")
def model_server():
    address = free_address()
    command = [sys.executable, ROOT / "tests/models/stand_in.py", address.split(":")[1], 0.001]
    with server_process(command, address):
        yield address


@pytest.mark.parametrize("through_a_hub", [False, True])
async def test_a_chat_is_freed(model_server, through_a_hub, tmp_path):
    serving = 'listen = ["127.0.0.1:0"]\n[dialects.openai]\n'
    models = f'[[models]]\nbase_url = "http://{model_server}/v1"\nexport = true\n'

    async def chat(leaves=False, **more):
        body = {"model": "m", "messages": [{"role": "user", "content": large()}], "max_tokens": 3}
        answer = await ways_in.post(front, "/v1/chat/completions", body | more, leaves=leaves)
        return int(answer.split()[1])

    async with contextlib.AsyncExitStack() as stack:
        front = await stack.enter_async_context(configured(tmp_path, serving + models))
        if through_a_hub:
            peers = f'[[peers]]\nname = "w"\naddress = "{front.addresses[0]}"\nimport = ["*"]\nexport = true\n'
            front = await stack.enter_async_context(configured(tmp_path, serving + peers))
        await has(front, "models/m")
        await chat()
        for status, more in [
            (200, {}),
            (200, {"stream": True}),
            (200, {"stream": True, "max_tokens": 10**5, "leaves": b" w5"}),
            (500, {"max_tokens": "many"}),
            (500, {"max_tokens": "many", "stream": True}),
            (404, {"model": "unknown"}),
        ]:
            async with frees_at_once(more):
                assert await chat(**more) == status


async def test_calls_over_http2_are_freed():
    async def call(ending):
        id_ = web.h2.get_next_available_stream_id()
        head = {":method": "POST", ":path": "/call/asyncio/once", ":scheme": "http"}
        web.h2.send_headers(id_, [*head.items(), (":authority", "localhost")])
        body = json.dumps({"text": large(), "ending": ending}).encode()
        for start in range(0, len(body), 16_000):
            web.h2.send_data(id_, body[start : start + 16_000], start + 16_000 >= len(body))
        await web.flush()
        if ending == "wait":
            await until(lambda: began)
        else:
            await web.event(h2.events.ResponseReceived, id_)
        with contextlib.suppress(h2.exceptions.StreamClosedError):
            web.h2.reset_stream(id_)
        await web.flush()
        web.events.clear()

    async with node(operations(began := [])) as server, http2(server) as web:
        await web.flush()
        await web.event(h2.events.WindowUpdated)
        await call("crash")
        for ending in [*ENDINGS, "wait"]:
            async with frees_at_once(ending):
                await call(ending)


async def send(server, path, body, *headers):
    head = [f"POST {path} HTTP/1.1", "host: localhost", "connection: close", *headers]
    request = "\r\n".join([*head, f"content-length: {len(body)}", "", body])
    return await exchange(server, request.encode())


async def test_forms_are_freed():
    kind = "content-type: application/x-www-form-urlencoded"
    async with node(operations([])) as server:
        await send(server, "/call/thread/once", f"text={large()}&ending=crash", kind)
        for ending, status in [("ok", 200), ("crash", 500), ("%FF", 400), ("a&ending=b", 422)]:
            async with frees_at_once(ending):
                answer = await send(
                    server, "/call/thread/once", f"text={large()}&ending={ending}", kind
                )
                answer = int(answer.split()[1])
            assert answer == status


async def test_calls_over_mcp_are_freed():
    headers = ["content-type: application/json", "accept: application/json, text/event-stream"]

    async def ask(method, **params):
        body = json.dumps({"jsonrpc": "2.0", "id": 1, "method": method, "params": params})
        return await send(server, "/mcp", body, *headers)

    async def call(ending):
        arguments = {"operation": "asyncio/once", "input": {"text": large(), "ending": ending}}
        return b'"isError":false' in await ask("tools/call", name="call", arguments=arguments)

    async with node(operations([])) as server:
        client = {"name": "test", "version": "1"}
        hello = await ask(
            "initialize", protocolVersion="2025-06-18", capabilities={}, clientInfo=client
        )
        headers += [line for line in hello.decode().splitlines() if line.startswith("mcp-session")]
        await call("crash")
        for ending in ENDINGS:
            async with frees_at_once(ending):
                assert await call(ending) is (ending == "ok")
                await ask("ping")  # The SDK's session keeps its last message.


@pytest.mark.parametrize("runtime", ["trio", "asyncio"])
@pytest.mark.parametrize("in_a_thread", [False, True])
async def test_batched_values_are_freed(runtime, in_a_thread):
    def work(inputs):
        if inputs[0][1] == "crash":
            raise RuntimeError
        return [large() for _ in inputs]

    async def async_work(inputs):
        return work(inputs)

    ops, each = OperationRegistry(), batched(wait=0)(work if in_a_thread else async_work)

    @ops.query("a/once", runtime=runtime)
    async def once(text: str, ending: str):
        return await each((text, ending))

    async with node(ops) as server, ways_in.on_a_link(server) as call:
        await call("a/once", {"text": "", "ending": "crash"})
        for ending, told in {"ok": "ok", "crash": "INTERNAL"}.items():
            async with frees_at_once(ending):
                assert await call("a/once", {"text": large(), "ending": ending}) == told
