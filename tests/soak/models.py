"""llama.cpp on two workers behind a hub, read by the `openai` client.

Slot use is taken from each server's own log, which says when its one slot starts and stops a task.
"""

import contextlib
import itertools
import random
import runpy
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import openai

from tests.soak.judge import MB, Call, Observations, Rules, Usage, slot_use
from tests.soak.usage import sample
from tests.support.daemons import ROOT, server_process, wait_until
from tests.support.nodes import free_address
from tests.support.releases import offers

READERS = 6
# The baseline is taken under load, when any number of the readers may be between connections.
RULES = Rules(
    growth=Usage(memory=50 * MB, descriptors=READERS, threads=READERS),
    longest_idle=2.5,
    busy_share=0.9,
)

LAUNCHER = ROOT / "examples/model_server.py"
MODEL, TOKENS, PADDING = "smollm2", 32, MB
LONGEST_PROMPT = 100  # In tokens. One with the padding in it would be far longer.
SUBJECTS = ("a lighthouse", "a fox", "the moon", "an old train", "a baker", "a storm", "a library")


def what_is_missing():
    launcher = runpy.run_path(LAUNCHER)
    return launcher["what_is_missing"](launcher["SMOLLM2"])


def chat_request(number):
    """Every fifth request has padding, in a member that the server reads and has no use for."""
    question = f"Tell me a story about {SUBJECTS[number % len(SUBJECTS)]}."
    return {
        "model": MODEL,
        "messages": [{"role": "user", "content": question}],
        "max_tokens": TOKENS,
        "stream": True,
        "stream_options": {"include_usage": True},
        "extra_body": {"ignore_eos": True, "padding": "x" * PADDING * (number % 5 == 0)},
    }


class Server:
    """A llama-server. `runs` has the start and end of each task, timed as its log lines arrive."""

    def __init__(self, stack):
        self.address, self.runs = free_address(), []
        command = [sys.executable, LAUNCHER, self.address.split(":")[1], "--stop-with-stdin"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        process = stack.enter_context(server_process(command, self.address, **pipes))
        reader = threading.Thread(target=self._read_log, args=[process.stdout])
        reader.start()
        # These run last to first. The log ends once the server and its watcher have both gone.
        stack.callback(reader.join)
        stack.callback(process.stdin.close)

    def _read_log(self, log):
        for line in log:
            if b"| processing task" in line:
                start = time.monotonic()
            elif b"| stop processing" in line:
                self.runs.append((start, time.monotonic()))


def run(code, folder, seconds, seed):
    with contextlib.ExitStack() as stack:
        servers = [Server(stack), Server(stack)]
        nodes, hub = _start_nodes(code, servers)
        client = openai.OpenAI(
            base_url=f"http://{hub}/v1",
            api_key="none",
            max_retries=0,
            timeout=60,
            http_client=openai.DefaultHttpxClient(trust_env=False),
        )
        stack.enter_context(client)
        numbers, deadline = itertools.count(), time.monotonic() + seconds
        calls, waits, usage = [], [], {}

        def read_answers(rng):
            while time.monotonic() < deadline:
                call, wait = _read_answer(client, next(numbers), rng)
                calls.append(call)
                # After the deadline the queue runs dry, so that slots are rightly free.
                waits.append(tuple(min(at, deadline) for at in wait))

        with ThreadPoolExecutor(READERS) as pool:
            rngs = [random.Random(f"{seed} {n}") for n in range(READERS)]
            readers = [pool.submit(read_answers, rng) for rng in rngs]
            time.sleep(min(60, seconds / 5))
            sample(nodes, usage)
            for reader in readers:
                reader.result()
        sample(nodes, usage)
    required = set(itertools.product(("openai", "openai, padded"), ("complete stream", "left")))
    slots = {f"models/{MODEL}": slot_use([server.runs for server in servers], waits)}
    return Observations(calls, required, usage, slots)


def _start_nodes(code, servers):
    workers = {
        f"worker-{n}": code.start("--models", f"http://{server.address}/v1")
        for n, server in enumerate(servers, 1)
    }
    hub = code.start("--openai", *(f"--peer={code.address_of(w)}" for w in workers.values()))
    address = code.address_of(hub)
    wait_until(lambda: offers(address, f"models/{MODEL}", replicas=len(servers)), 90)
    return {"hub": hub, **workers}, address


def _read_answer(client, number, rng):
    """Returns the call, and its wait for a first chunk. Every third reader leaves early."""
    request, leaves = chat_request(number), number % 3 == 0
    wanted = rng.randint(1, TOKENS // 2) if leaves else None
    began, first_chunk = time.monotonic(), None
    try:
        with client.chat.completions.create(**request) as stream:
            chunks = [next(stream)]
            first_chunk = time.monotonic()
            chunks += itertools.islice(stream, wanted)
        usage = chunks[-1].usage
        if usage is None:
            outcome = "left" if leaves else "a stream that was cut short"
        elif usage.completion_tokens == TOKENS and usage.prompt_tokens <= LONGEST_PROMPT:
            outcome = "complete stream"
        else:
            outcome = f"{usage.completion_tokens} tokens for a prompt of {usage.prompt_tokens}"
    except (openai.APIError, httpx.HTTPError, StopIteration) as error:
        outcome = type(error).__name__
    ended, padding = time.monotonic(), len(request["extra_body"]["padding"])
    way, size = "openai, padded" if padding else "openai", len(str(request["messages"])) + padding
    allowed = ("left" if leaves else "complete stream",)
    call = Call(str(number), way, f"models/{MODEL}", size, began, ended, outcome, allowed)
    return call, (began, first_chunk or ended)
