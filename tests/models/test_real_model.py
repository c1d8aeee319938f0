"""llama.cpp with a real model. MODEL_KILLS sets how many answers lose their worker."""

import contextlib
import json
import os
import random
import runpy
import signal
import subprocess
import sys
import time
from pathlib import Path

import httpx
import openai
import pytest

import alkcall
from tests.support.daemons import ROOT, Daemons, server_process, wait_until
from tests.support.nodes import free_address

LAUNCHER = ROOT / "examples/model_server.py"
_launcher = runpy.run_path(LAUNCHER)
MISSING = _launcher["what_is_missing"](_launcher["SMOLLM2"])
pytestmark = pytest.mark.skipif(MISSING is not None, reason=str(MISSING))
NODE_CLIENT = Path(sys.prefix, "node_modules", "openai", "index.mjs")
WATCHED = {"stdin": subprocess.PIPE, "stderr": subprocess.DEVNULL}
STORY = {
    "model": "smollm2",
    "messages": [{"role": "user", "content": "Tell me a story about a lighthouse."}],
    "temperature": 0,
    "max_tokens": 24,
}
STREAMED = {"stream": True, "stream_options": {"include_usage": True}}


class Fleet:
    def __init__(self, stack, folder):
        self.daemons, self.servers, self.workers = stack.enter_context(Daemons(folder)), [], {}
        self.addresses = [free_address(), free_address()]
        for number in range(2):
            self.servers.append(address := free_address())
            command = [sys.executable, LAUNCHER, address.split(":")[1], "--embeddings"]
            command += ["--stop-with-stdin"]
            # Text that is read in large batches is rounded differently from text that is generated.
            command += ["--ubatch-size", "2"]
            stack.enter_context(server_process(command, address, **WATCHED))
            table = f'[[models]]\nbase_url = "http://{address}/v1"\ncontinues = true\nexport = true'
            (folder / f"{number}.toml").write_text(table)
            self.start(number)
        self.hub = self.daemons.start("--openai", *(f"--peer={a}" for a in self.addresses)).address
        self.conn = stack.enter_context(alkcall.sync.connect(self.hub))
        self.through_hub, self.direct = (
            stack.enter_context(
                openai.OpenAI(base_url=f"http://{address}/v1", api_key="none", max_retries=0)
            )
            for address in (self.hub, self.servers[0])
        )
        wait_until(lambda: len(self.running()) == 2, 90)

    def start(self, number):
        arguments = ["--name", number, "--config", f"{number}.toml"]
        self.workers[number] = self.daemons.start(*arguments, listen=self.addresses[number])

    def running(self):
        peers = self.conn.call("services/list-peers")["peers"][1:]
        return {int(peer["name"]): peer["operations"][0]["running"] for peer in peers}


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    with contextlib.ExitStack() as stack:
        yield Fleet(stack, tmp_path_factory.mktemp("model"))


def summary(chunks):
    choices, usage = [c for chunk in chunks for c in chunk.choices], chunks[-1].usage
    text = "".join(choice.delta.content or "" for choice in choices)
    counts = usage.prompt_tokens, usage.completion_tokens, usage.total_tokens
    return (
        text,
        [c.finish_reason for c in choices if c.finish_reason],
        counts,
        len({c.id for c in chunks}),
    )


@pytest.mark.filterwarnings("ignore:deprecated")  # The client says so of completions.
def test_the_python_client_gets_what_it_would_from_llama_cpp(fleet):
    def ask(client):
        whole = client.chat.completions.create(**STORY)
        text = client.completions.create(
            model="smollm2", prompt="The sea", temperature=0, max_tokens=6
        )
        with pytest.raises(openai.BadRequestError) as refusal:
            client.chat.completions.create(
                model="smollm2", messages=[{"role": "user", "content": "a " * 3000}], stream=True
            )
        return [
            summary(list(client.chat.completions.create(**STORY, **STREAMED))),
            (
                whole.choices[0].message.content,
                whole.choices[0].finish_reason,
                whole.usage.total_tokens,
            ),
            (text.choices[0].text, text.usage.total_tokens),
            client.embeddings.create(model="smollm2", input="sea").data[0].embedding,
            refusal.value.body,
        ]

    assert ask(fleet.through_hub) == ask(fleet.direct)


@pytest.mark.skipif(not NODE_CLIENT.exists(), reason="the openai package for Node is not installed")
def test_the_javascript_client_gets_what_it_would_from_llama_cpp(fleet):
    script = """
    const [module, baseURL, text] = process.argv.slice(1);
    const client = new (await import(module)).default({baseURL, apiKey: "none"}), request = JSON.parse(text);
    const answer = await client.chat.completions.stream({...request, stream_options: {include_usage: true}}).finalChatCompletion();
    const refusal = await client.chat.completions.create({...request, messages: 3}).catch((e) => e.constructor.name);
    const [choice] = answer.choices;
    console.log(JSON.stringify([choice.message.content, choice.finish_reason, answer.usage.total_tokens, refusal]));
    """
    command = ["node", "--input-type=module", "-e", script, NODE_CLIENT]
    through_hub, direct = (
        json.loads(
            subprocess.check_output(
                [*command, f"http://{address}/v1", json.dumps(STORY)], timeout=60
            )
        )
        for address in (fleet.hub, fleet.servers[0])
    )
    assert through_hub == direct and direct[1] == "length" and direct[3] == "BadRequestError"


def test_a_reader_who_leaves_frees_the_models_slot(fleet):
    def busy():
        return any(httpx.get(f"http://{a}/slots").json()[0]["is_processing"] for a in fleet.servers)

    with fleet.through_hub.chat.completions.create(
        **STORY | {"max_tokens": 1900}, stream=True, extra_body={"ignore_eos": True}
    ) as stream:
        next(stream)
        assert busy()
    left = time.monotonic()
    wait_until(lambda: not busy(), 10)
    print(f"the slot was free after {time.monotonic() - left:.2f} s")


def test_an_answer_outlives_its_worker(fleet):
    rng, same = random.Random(0), 0
    unbroken = summary(list(fleet.direct.chat.completions.create(**STORY, **STREAMED)))
    for _ in range(kills := int(os.environ.get("MODEL_KILLS", "1"))):
        chunks, kill_after = [], rng.randint(2, 18)
        for chunk in fleet.through_hub.chat.completions.create(**STORY, **STREAMED):
            chunks.append(chunk)
            if len(chunks) == kill_after:
                (busy,) = (number for number, calls in fleet.running().items() if calls)
                fleet.workers[busy].kill()
        text, *rest = summary(chunks)
        assert rest == list(unbroken[1:])
        same += text == unbroken[0]
        fleet.start(busy)
        wait_until(lambda: len(fleet.running()) == 2)
    assert same == kills


def test_the_demos_server_ends_when_whoever_started_it_has_gone():
    address = free_address()
    command = [sys.executable, LAUNCHER, address.split(":")[1], "--stop-with-stdin"]
    with server_process(command, address, **WATCHED) as server:
        server.stdin.close()
        assert server.wait(30) == -signal.SIGKILL
