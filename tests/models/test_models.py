"""The official Python client, through a hub, against stand-in servers and generators."""

import asyncio
import contextlib
import functools

import httpx
import openai
import pytest
from aiohttp import web

import alkcall
from alkcall import CallError, ConfigError, OperationRegistry
from alkcall.adapters.models import following
from alkcall.node.config_file import load_config
from bench.processes import free_port
from tests.models.stand_in import StandIn
from tests.support.graphs import LISTEN
from tests.support.secure import token_table

pytestmark = pytest.mark.filterwarnings("ignore:deprecated")  # The client says so of completions.
LIMITS = "\n[limits]\ngrace = 0\nroute_wait = 0\n"
HELLO = [{"role": "user", "content": "hello there"}]
STREAMED = {"stream": True, "stream_options": {"include_usage": True}}


def on_asyncio(test):
    @functools.wraps(test)
    def run(**arguments):
        asyncio.run(asyncio.wait_for(test(**arguments), 60))

    return run


@pytest.fixture(autouse=True)
def _look_often(monkeypatch):
    monkeypatch.setattr(following, "LOOK_TIME", 0.05)


async def eventually(condition):
    while not (await value if asyncio.iscoroutine(value := condition()) else value):
        await asyncio.sleep(0.01)


@contextlib.asynccontextmanager
async def gateway(folder, *servers, keys="", top="", ops=None, key="anything", ready=True):
    """Each server behind a worker of its own."""
    async with contextlib.AsyncExitStack() as stack:
        peers = []
        for number, server in enumerate(servers):
            if ready:
                await stack.enter_async_context(server.serving())
            file = folder / f"{number}.toml"
            file.write_text(
                f'{LISTEN}[[models]]\nbase_url = "{server.url}"\nexport = true\n{keys}{LIMITS}'
            )
            peers += (await stack.enter_async_context(alkcall.aio.open_node(config=file))).addresses
        (folder / "hub.toml").write_text(f"{LISTEN}{top}\n[dialects.openai]{LIMITS}")
        opening = alkcall.aio.open_node(
            *filter(None, [ops]), config=folder / "hub.toml", peers=peers
        )
        hub = await stack.enter_async_context(opening)
        await eventually(
            lambda: not ready or len(list(hub._node._graph.table.origins())) == len(servers)
        )
        client = openai.AsyncOpenAI(
            base_url=f"http://{hub.addresses[0]}/v1", api_key=key, max_retries=0
        )
        client.address = hub.addresses[0]
        yield await stack.enter_async_context(client)


async def read(stream, chunks=None):
    chunks = [] if chunks is None else chunks
    async for chunk in await stream:
        chunks.append(chunk)
    choices = [choice for chunk in chunks for choice in chunk.choices]
    text = "".join((c.delta.content if hasattr(c, "delta") else c.text) or "" for c in choices)
    reasons = [choice.finish_reason for choice in choices if choice.finish_reason]
    usage = chunks[-1].usage and (
        chunks[-1].usage.prompt_tokens,
        chunks[-1].usage.completion_tokens,
    )
    return text, reasons, usage, len({chunk.id for chunk in chunks})


@on_asyncio
async def test_requests_and_answers_pass_unchanged_with_the_servers_own_secret(
    tmp_path, monkeypatch
):
    monkeypatch.setenv("SECRET", "upstream-secret")
    more = {
        "tools": [{"type": "function", "function": {"name": "f"}}],
        "logprobs": True,
        "x": [1.5, None],
    }
    async with gateway(tmp_path, server := StandIn(), keys='secret_env = "SECRET"') as client:
        whole = await client.chat.completions.create(
            model="m", messages=HELLO, max_tokens=2, extra_body=more
        )
        assert (whole.choices[0].message.content, whole.usage.total_tokens, whole.own) == (
            " w2 w3",
            4,
            1,
        )
        sent = {"model": "m", "messages": HELLO, "max_tokens": 2, "stream": False, **more}
        assert server.requests == [("Bearer upstream-secret", sent)]
        streamed = client.completions.create(model="m", prompt="a", max_tokens=2, **STREAMED)
        assert await read(streamed) == (" w1 w2", ["length"], (1, 2), 1)
        assert (await client.embeddings.create(model="m", input="a")).data[0].embedding == [0.5]
        async with httpx.AsyncClient() as web_:
            metrics = (await web_.get(f"http://{client.address}/metrics")).text
    for line in (
        'tokens_total{model="m"} 4',
        'first_token_seconds_count{model="m"} 1',
        'tokens_per_second_count{model="m"} 1',
    ):
        assert f"alkcall_model_{line}" in metrics
    assert 'alkcall_queue_seconds_count{operation="models/m"} 3' in metrics


@on_asyncio
async def test_the_list_follows_the_server_whatever_its_ids_are(tmp_path):
    ids = ["org/name:7b", "/srv/a b//c.gguf/", "100%", "100%25", "é\n*[", "x" * 300, "x" * 301]
    server, port = StandIn(ids), free_port()
    server.url = f"http://127.0.0.1:{port}"

    async def lists(wanted):
        return sorted(model.id for model in (await client.models.list()).data) == sorted(wanted)

    async with gateway(tmp_path, server, ready=False) as client:
        assert await lists([])
        async with server.serving(port):
            await eventually(lambda: lists(ids))
            for id_ in ids:
                assert (
                    await client.completions.create(model=id_, prompt="", max_tokens=1)
                ).model == id_
            assert (await client.models.retrieve(ids[0])).id == ids[0]
            server.models = ["other"]
            await eventually(lambda: lists(["other"]))
        await eventually(lambda: lists([]))


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize(
    ("answer", "raised", "words"),
    [
        (lambda: web.json_response({"error": {"message": "too long", "type": "own"}}, status=400), openai.BadRequestError, "too long"),
        (lambda: web.json_response({"object": "error", "message": "as vLLM"}, status=400), openai.BadRequestError, "as vLLM"),
        (lambda: web.json_response({"error": "loading"}, status=503), openai.RateLimitError, "loading"),
        (lambda: web.json_response({"error": "whose key?"}, status=401), openai.InternalServerError, "status 401"),
        (lambda: web.Response(text="<html>"), openai.InternalServerError, "no JSON"),
        (lambda: web.Response(text='data: {"error": {"code": 400, "message": "late"}}\n\n', content_type="text/event-stream"), openai.BadRequestError, "late"),
    ],
)  # fmt: skip
@on_asyncio
async def test_a_servers_refusal_is_a_status(answer, raised, words, stream, tmp_path):
    async with gateway(tmp_path, server := StandIn()) as client:
        server.answer = answer
        with pytest.raises(raised, match=words):
            await client.chat.completions.create(model="m", messages=HELLO, stream=stream)


@on_asyncio
async def test_the_gateways_own_refusals_are_the_clients_usual_errors(tmp_path):
    ops = OperationRegistry()

    @ops.subscription("models/secret", scopes=["other"])
    def secret(prompt: str):
        yield prompt

    server, keys = StandIn(), "concurrency = 1\nqueue = 0"
    async with gateway(
        tmp_path, server, keys=keys, top=token_table("a"), key="a-secret", ops=ops
    ) as client:
        ask = functools.partial(client.completions.create, prompt="a", stream=True)
        assert [model.id for model in (await client.models.list()).data] == ["m"]
        with pytest.raises(openai.NotFoundError, match="no model none"):
            await ask(model="none")
        with pytest.raises(openai.PermissionDeniedError):
            await ask(model="secret")
        with pytest.raises(openai.BadRequestError, match="model"):
            await ask(model=None)
        with pytest.raises(openai.AuthenticationError):
            await ask(model="m", extra_headers={"Authorization": "Bearer wrong"})
        async with await ask(model="m"):
            with pytest.raises(openai.RateLimitError):
                await ask(model="m")
        await eventually(lambda: not server.running)


@pytest.mark.parametrize("chats", [True, False])
@on_asyncio
async def test_an_answer_that_is_cut_anywhere_goes_on_without_a_seam(chats, tmp_path):
    servers = StandIn(), StandIn()
    async with gateway(tmp_path, *servers, keys="continues = true") as client:
        create = client.chat.completions.create if chats else client.completions.create
        ask = {"messages": HELLO} if chats else {"prompt": "hello there"}
        for cut_after in range(1, 8):
            servers[0].cut_after = servers[1].cut_after = cut_after
            chunks = []
            answer = await read(create(model="m", max_tokens=4, **ask, **STREAMED), chunks)
            assert answer == (" w2 w3 w4 w5", ["length"], (2, 4), 1), cut_after
            assert (
                sum(bool(c.choices and c.choices[0].delta.role) for c in chunks if chats) == chats
            )


@pytest.mark.parametrize(
    ("keys", "more"),
    [
        ("", {}),
        ("continues = true", {"tools": [{"type": "function"}]}),
        ("continues = true", {"n": 2}),
        ("continues = true", {"response_format": {"type": "json_object"}}),
        ("continues = true", {"grammar": "root ::= [a-z]+"}),
    ],
)
@on_asyncio
async def test_where_going_on_is_not_sound_the_stream_ends_with_an_error(keys, more, tmp_path):
    async with gateway(tmp_path, server := StandIn(), keys=keys) as client:
        server.cut_after, chunks = 3, []
        with pytest.raises(openai.APIError, match="was cut"):
            await read(
                client.chat.completions.create(
                    model="m", messages=HELLO, stream=True, extra_body=more
                ),
                chunks,
            )
    assert len(chunks) == 3 and len(server.requests) == 1


@on_asyncio
async def test_a_server_that_falls_silent_ends_its_stream(tmp_path):
    async with gateway(tmp_path, server := StandIn(gap=30), keys="idle_timeout = 0.5") as client:
        chunks = []
        with pytest.raises(openai.APIError, match="has stopped answering"):
            await read(client.completions.create(model="m", prompt="a", stream=True), chunks)
    assert [chunk.choices[0].text for chunk in chunks] == [" w1"] and len(server.requests) == 1


@pytest.mark.parametrize("keys", ["", "continues = true"])
@on_asyncio
async def test_a_request_that_is_always_cut_before_its_first_token_is_sent_three_times(
    keys, tmp_path
):
    cut = functools.partial(web.Response, text="", content_type="text/event-stream")
    async with gateway(tmp_path, server := StandIn(), keys=keys) as client:
        server.answer = cut
        with pytest.raises(openai.InternalServerError):
            await client.with_options(max_retries=2).chat.completions.create(
                model="m", messages=HELLO, stream=True
            )
    assert len(server.requests) == 3


@on_asyncio
async def test_a_conversation_keeps_to_one_replica_and_a_burst_uses_them_all(tmp_path):
    servers = [StandIn() for _ in range(3)]
    async with gateway(tmp_path, *servers, keys="concurrency = 1") as client:
        ask = functools.partial(client.chat.completions.create, model="m", max_tokens=20)
        for turns in range(1, 6):
            await ask(messages=HELLO * turns)
        assert sorted(len(server.requests) for server in servers) == [0, 0, 5]
        await asyncio.gather(*(read(ask(messages=HELLO, stream=True)) for _ in range(6)))
    assert all(server.requests for server in servers)


@pytest.mark.parametrize("runtime", ["trio", "asyncio"])
@on_asyncio
async def test_a_generator_of_strings_is_a_model(runtime, tmp_path):
    ops, closed = OperationRegistry(runtime=runtime), []

    @ops.subscription("models/echo")
    async def echo(messages: list[dict], times: int = 10**9):
        try:
            for _ in range(times):
                yield messages[-1]["content"]
            if not times:
                raise CallError("INVALID_INPUT", "never")
        finally:
            closed.append(True)

    async with gateway(tmp_path, ops=ops) as client:
        ask = functools.partial(client.chat.completions.create, model="echo", messages=HELLO)
        assert await read(ask(max_tokens=2, **STREAMED)) == (
            "hello there" * 2,
            ["length"],
            (0, 2),
            1,
        )
        assert await read(ask(extra_body={"times": 1}, stream=True)) == (
            "hello there",
            ["stop"],
            None,
            1,
        )
        assert (await ask(max_tokens=3)).choices[0].message.content == "hello there" * 3
        raw = await client.completions.with_raw_response.create(
            model="echo", prompt="a", max_tokens=1, top_p=1
        )
        assert raw.headers["x-alkcall-ignored"] == "top_p" and raw.parse().choices[0].text == "a"
        with pytest.raises(openai.BadRequestError, match="never"):
            await ask(extra_body={"times": 0}, stream=True)
        await eventually(lambda: len(closed) == 5)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("", "base_url: is missing"),
        ('base_url = "localhost:8080"', "base_url must be like"),
        ('base_url = "http://a"\nqueue = 1', "queue: needs concurrency"),
        ('base_url = "http://a"\ncontinue = true', "did you mean continues"),
    ],
)
def test_a_wrong_table_names_its_key(table, words, tmp_path):
    (tmp_path / "node.toml").write_text(f"[[models]]\n{table}")
    with pytest.raises(ConfigError, match=words):
        load_config(tmp_path / "node.toml")


@on_asyncio
async def test_an_answer_that_has_begun_waits_for_a_full_queue(tmp_path):
    def busy():
        if len(server.requests) == 8:
            server.answer = None
        return web.Response(status=429)

    async with gateway(tmp_path, server := StandIn(gap=0.05), keys="continues = true") as client:
        server.cut_after = 3
        begun = await client.chat.completions.create(
            model="m", messages=HELLO, max_tokens=4, stream=True
        )
        server.answer = busy
        assert (await read(asyncio.sleep(0, begun)))[0] == " w2 w3 w4 w5"


async def listed(client):
    return (await client.models.list()).data


@on_asyncio
async def test_a_model_whose_server_has_just_gone_is_worth_asking_again(tmp_path):
    async def gone():
        return not await listed(client)

    async with gateway(tmp_path, server := StandIn()) as client:
        await client.chat.completions.create(model="m", messages=HELLO, max_tokens=1)
        server.models = []
        await eventually(gone)
        with pytest.raises(openai.InternalServerError, match="no server of the model m is up"):
            await client.chat.completions.create(model="m", messages=HELLO)


@on_asyncio
async def test_a_nodes_own_servers_and_its_peers_share_the_calls(tmp_path):
    own, far = [StandIn(), StandIn()], StandIn()
    async with own[0].serving(), own[1].serving():
        table = '[[models]]\nbase_url = "{}"\nexport = true\nconcurrency = 1\ncontinues = true\n'
        top = "".join(table.format(server.url) for server in own)
        async with gateway(tmp_path, far, keys="concurrency = 1", top=top) as client:
            ask = functools.partial(client.completions.create, model="m", prompt="a", **STREAMED)
            async with httpx.AsyncClient() as probe:
                while (await probe.get(f"http://{client.address}/readyz")).is_error:
                    await asyncio.sleep(0.01)
            await asyncio.gather(*(read(ask(max_tokens=20)) for _ in range(9)))
            assert all(server.requests for server in (*own, far))
            far.models = []
            async with alkcall.aio.connect(client.address) as conn:
                while str(await conn.call("services/list-peers")).count("models/m") > 1:
                    await asyncio.sleep(0.01)
            own[0].cut_after = own[1].cut_after = 2
            assert (await read(ask(max_tokens=5)))[0] == " w1 w2 w3 w4 w5"
