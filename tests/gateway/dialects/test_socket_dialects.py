"""XUMI and the token protocol, with aiohttp as their client."""

import asyncio
import json

import aiohttp
import pytest
import trio

from tests.support.nodes import steady, until
from tests.support.web import http, sse_events


async def converse(site, path, conversation, **options):
    """Runs `conversation(ws)` on asyncio, in a thread."""

    async def main():
        async with asyncio.timeout(60), aiohttp.ClientSession() as session:
            async with session.ws_connect(f"ws://{site.address}{path}", **options) as ws:
                return await conversation(ws)

    return await trio.to_thread.run_sync(asyncio.run, main())


async def up_to(ws, key, *values):
    messages = [await ws.receive_json()]
    while messages[-1].get(key) not in values:
        messages.append(await ws.receive_json())
    return messages


def timeless(frames):
    assert all(isinstance(frame.pop("timestamp"), float) for frame in frames)
    return frames


def hello(prompt, **more):
    return [
        {"type": "task", "status": "accepted", **more},
        {
            "type": "task",
            "status": "streaming",
            "data": {"text": "Hello", "chunk": "Hello"},
            **more,
        },
        {
            "type": "task",
            "status": "streaming",
            "data": {"text": f"Hello {prompt}", "chunk": f" {prompt}"},
            **more,
        },
        {"type": "task", "status": "completed", **more},
    ]


async def test_xumi_over_http(two_hops):
    async def lines(path, **body):
        response = await web.post(path, json={**body, "is_stream": True, "output_config": {}})
        assert response.headers["content-type"] == "application/x-ndjson"
        return timeless([json.loads(line) for line in response.text.splitlines()])

    async with two_hops() as site, http(site.address) as web:
        assert await lines("/predict", input={"prompt": "world"}) == hello("world")
        assert await lines(
            "/v2/execute", command="predict", input={"prompt": "x"}, task_id="7"
        ) == hello("x", version="v2", command="predict", task_id="7")
        failed = await lines("/task", input={"prompt": "fail"})
        assert failed[:3] == hello("fail")[:3] and (failed[3]["status"], failed[3]["error"]) == (
            "error",
            "out of memory",
        )
        story = await lines("/v2/workflow", workflow_id="story", input={"model_name": "tiny"})
        assert (story[2]["data"]["text"], story[2]["command"], story[3]["status"]) == (
            "Hello tiny",
            "predict",
            "completed",
        )
        whole = (await web.post("/predict", json={"input": {"prompt": "x"}})).json()
        assert (whole["status"], whole["data"]["text"]) == ("completed", "Hello x")
        for path, body, status in [
            ("/v2/execute", {"command": "absent"}, 404),
            ("/v2/execute", {}, 400),
            ("/v2/workflow", {"workflow_id": "absent"}, 404),
        ]:
            response = await web.post(path, json=body)
            assert (response.status_code, response.json()["status"]) == (status, "error")
        commands = (await web.get("/v2/commands")).json()["commands"]
        assert commands["predict"]["description"] == "Say hello." and "locked" not in commands
        assert (await web.get("/health")).json()["status"] == "healthy"


async def test_xumi_over_websocket(two_hops):
    async def conversation(ws):
        await ws.send_json(
            {"type": "command", "command": "initialize", "input": {"model_name": "tiny"}}
        )
        assert (await ws.receive_json())["data"] == {"prompt": "tiny"}
        await ws.send_str("not json")
        assert (await ws.receive_json())["status"] == "error"
        await ws.send_json(
            {"type": "command", "command": "predict", "input": {"prompt": "x"}, "is_stream": True}
        )
        assert timeless(await up_to(ws, "status", "completed")) == hello(
            "x", version="v2", command="predict"
        )
        for prompt, status in (("fail", "error"), ("hang", "streaming")):
            await ws.send_json(
                {"type": "task", "task_id": prompt, "input": {"prompt": prompt}, "is_stream": True}
            )
            assert (await up_to(ws, "status", status))[-1]["task_id"] == prompt

    async with two_hops() as site:
        await converse(site, "/v2/ws", conversation)
        await until(lambda: site.counts["finished"] == 3)


@pytest.mark.parametrize("path", ["/ws", "/generate"])
async def test_sockets_have_the_gateways_token_and_origin_rules(two_hops, path):
    async def chosen(ws):
        return ws.protocol

    async with two_hops() as site:
        assert (
            await converse(site, path, chosen, protocols=["alkcall", "bearer.key-secret"])
            == "alkcall"
        )
        for options, status in [
            ({"protocols": ["bearer.wrong"]}, 401),
            ({"origin": "https://other.example"}, 403),
        ]:
            with pytest.raises(aiohttp.WSServerHandshakeError) as caught:
                await converse(site, path, chosen, **options)
            assert caught.value.status == status


def config(prompt, options=None, **parameters):
    return {"type": "config", "prompt": prompt, "parameters": parameters, "options": options or {}}


async def test_the_token_protocols_messages(two_hops):
    async def conversation(ws):
        options = {"echo_prompt": True, "include_token_ids": True, "include_timing": True}
        await ws.send_json(config("Once upon", options, max_tokens=2, top_p=0.9))
        init, status, _, token, completion = await up_to(ws, "type", "completion")
        assert (init["type"], init["model"], init["ignored_parameters"]) == (
            "init",
            "tiny",
            ["top_p"],
        )
        assert status == {
            "type": "status",
            "operation": "generation",
            "progress": 67,
            "message": "loading",
        }
        assert token.pop("timing").keys() == {"token_ms", "total_ms"}
        assert token == {
            "type": "token", "token": " a", "token_id": 1, "generated_text": "Once upon a a",
            "finish_reason": None, "finished": False,
        }  # fmt: skip
        assert completion.pop("timing").keys() == {"first_token_ms", "total_ms"}
        assert completion == {
            "type": "completion", "generated_text": "Once upon a a", "finish_reason": "length",
            "usage": {"prompt_tokens": 2, "completion_tokens": 2, "total_tokens": 4},
        }  # fmt: skip
        await ws.send_json(config("fail"))
        init, *_, error = await up_to(ws, "type", "error")
        assert error == {
            "type": "error", "error": "memory_pressure", "message": "out of memory", "recoverable": True,
            "recovery_action": "retry", "request_id": init["request_id"], "generated_text": " a a",
        }  # fmt: skip
        await ws.send_json({"type": "control", "action": "regenerate"})
        assert (await up_to(ws, "type", "error"))[0]["request_id"] != init["request_id"]
        await ws.send_json({"type": "control", "action": "dance"})
        assert (await ws.receive_json())["error"] == "invalid_request"
        await ws.send_json(config("hang"))
        await up_to(ws, "type", "token")

    async def out_of_turn(ws):
        await ws.send_json({"type": "control", "action": "stop"})
        assert (await ws.receive_json())["recoverable"] is False
        assert (await ws.receive()).type is aiohttp.WSMsgType.CLOSE

    async with two_hops() as site, http(site.address) as web:
        await converse(site, "/generate", conversation)
        await until(lambda: site.counts["finished"] == 4)
        await converse(site, "/generate", out_of_turn)
        answer = (
            await web.post("/v1/generate", json={"prompt": "a", "max_tokens": 3, "stream": False})
        ).json()
        assert (answer["model"], answer["generated_text"], answer["usage"]["total_tokens"]) == (
            "tiny",
            " a a a",
            4,
        )
        events = sse_events(
            (await web.post("/v1/generate", json={"prompt": "a", "stream": True})).content
        )
        assert [event[1]["type"] for event in events] == [
            "init",
            "status",
            "token",
            "token",
            "completion",
        ]
        assert (await web.post("/v1/generate", json={})).json()["error"] == "invalid_request"


async def test_pause_stops_the_producer_and_stop_still_completes(two_hops):
    def stalled():
        return trio.from_thread.run(steady, lambda: site.counts["produced"])

    async def conversation(ws):
        await ws.send_json(config("", max_tokens=10**6))
        await ws.send_json({"type": "control", "action": "pause"})
        seen = []

        async def read():
            while not seen or seen[-1]["type"] != "completion":
                seen.append(await ws.receive_json())

        reader = asyncio.create_task(read())
        await asyncio.sleep(0.1)
        paused_at = stalled()
        assert 0 < paused_at < 10_000
        await ws.send_json({"type": "control", "action": "resume"})
        while site.counts["produced"] == paused_at:
            await asyncio.sleep(0.01)
        await ws.send_json({"type": "control", "action": "stop"})
        await reader
        assert seen[-1]["finish_reason"] == "stop"
        assert seen[-1]["usage"]["completion_tokens"] == sum(m["type"] == "token" for m in seen)
        trio.from_thread.run(until, lambda: site.counts["finished"])

    async with two_hops() as site:
        await converse(site, "/generate", conversation)


async def test_modify_changes_what_the_example_model_generates_next(two_hops):
    async def text(ws, change=None, **parameters):
        await ws.send_json(
            config("A class", **{"temperature": 0, "max_tokens": 60, "delay": 0.01, **parameters})
        )
        await up_to(ws, "type", "token")
        if change:
            await ws.send_json({"type": "feedback", "rating": 1})
            await ws.send_json({"type": "control", "action": "modify", "parameters": change})
        return (await up_to(ws, "type", "completion", "error"))[-1]["generated_text"]

    async def conversation(ws):
        greedy = await text(ws, delay=0)
        assert await text(ws, delay=0, temperature=50, top_k=1) == greedy
        wild = await text(ws, {"temperature": 50}, seed=1)
        assert wild != greedy and wild.split()[0] == greedy.split()[0]
        word = greedy.split()[2]
        assert await text(ws, delay=0, stop=[f" {word}"]) == greedy[: greedy.index(f" {word}")]

    async with two_hops(('"m/tokens"', '"llm/generate"')) as site:
        await converse(site, "/generate", conversation)


async def test_modify_is_acknowledged_only_if_it_can_take_effect(two_hops):
    async def modify(ws, **parameters):
        await ws.send_json({"type": "control", "action": "modify", "parameters": parameters})
        return (await up_to(ws, "type", "status", "error"))[-1]

    async def steerable(ws):
        await ws.send_json(config("A class", max_tokens=10**6, delay=0.01))
        await up_to(ws, "type", "token")
        for bad in ({"temperature": -1}, {"temperature": "hot"}, {"top_p": 0.9}, {"seed": 1}):
            refusal = await modify(ws, **bad)
            assert refusal["error"] == "invalid_request" and next(iter(bad)) in refusal["message"]
        assert (await modify(ws, max_tokens=1))["progress"] == 100
        assert (await up_to(ws, "type", "completion"))[-1]["finish_reason"] == "length"
        assert "no such parameter" in (await modify(ws, top_p=0.9))["message"]
        assert (await modify(ws, seed=1))["type"] == "status"

    async def deaf(ws):
        await ws.send_json(config("hang"))
        await up_to(ws, "type", "token")
        assert "regenerate" in (await modify(ws, temperature=2))["message"]
        await ws.send_json(config("ends at its default limit"))
        await up_to(ws, "type", "init")
        assert (await up_to(ws, "type", "completion"))[-1]["finish_reason"] == "length"

    async with two_hops(('"m/tokens"', '"llm/generate"')) as site:
        await converse(site, "/generate", steerable)
    async with two_hops() as site:
        await converse(site, "/generate", deaf)
