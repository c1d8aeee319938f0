"""Gateways in front of a paced stand-in for a model's server: alkcall, nginx and LiteLLM."""

import argparse
import asyncio
import contextlib
import json
import os
import secrets
import statistics
import tempfile
import time
from pathlib import Path
from unittest import mock

import uvloop

from bench.loads import HOST, check
from bench.processes import daemon, free_port, python, server
from bench.web import NGINX, Service, nginx

GAP = 0.02
KEYS: dict[int, str] = {}  # By port, for a gateway that will not start without one
# Without these it would fetch a price list, and report on its use.
OFFLINE = {
    "LITELLM_LOCAL_MODEL_COST_MAP": "True",
    "LITELLM_TELEMETRY": "False",
    "DO_NOT_TRACK": "1",
}


async def answer(port: int, tokens: int) -> float:
    """The seconds to its first token."""
    chat = {"model": "m", "messages": [{"role": "user", "content": "hello"}], "max_tokens": tokens}
    body = json.dumps(chat | {"stream": True})
    head = f"POST /v1/chat/completions HTTP/1.1\r\nhost: {HOST}\r\ncontent-type: application/json"
    if port in KEYS:
        head += f"\r\nauthorization: Bearer {KEYS[port]}"
    reader, writer = await asyncio.open_connection(HOST, port)
    with contextlib.closing(writer):
        began = time.perf_counter()
        writer.write(f"{head}\r\ncontent-length: {len(body)}\r\n\r\n{body}".encode())
        await reader.readuntil(b'" w1"')
        first = time.perf_counter() - began
        check((await reader.readuntil(b"[DONE]")).count(b'" w') == tokens - 1)
    return first


async def measure(on: Service, readers: int, tokens: int = 200) -> tuple[float, float]:
    """Microseconds of its CPU time for a token; and when idle, milliseconds to the first."""

    async def reader(number: int) -> None:
        await asyncio.sleep(number / readers)
        await answer(on.port, tokens)

    first = statistics.median([await answer(on.port, 1) for _ in range(11)])
    before = on.cpu_seconds()
    await asyncio.gather(*map(reader, range(readers)))
    return (on.cpu_seconds() - before) / (readers * tokens) * 1e6, first * 1000


def gateways(stack: contextlib.ExitStack, litellm: str | None) -> dict[str, Service]:
    folder, model = Path(stack.enter_context(tempfile.TemporaryDirectory())), free_port()
    stack.enter_context(server(python("tests.models.stand_in", model, GAP), model))
    url, found = f"http://{HOST}:{model}/v1", {"no gateway": Service(model, [])}

    def add(name: str, port: int, starting: contextlib.AbstractContextManager) -> None:
        found[name] = Service(port, [stack.enter_context(starting).pid])

    add("alkcall, alone", port := free_port(), daemon(port, "--openai", "--models", url))
    stack.enter_context(daemon(worker := free_port(), "--models", url))
    hub = daemon(port := free_port(), "--openai", "--peer", f"{HOST}:{worker}")
    add("alkcall, as a hub", port, hub)
    if NGINX:
        add("nginx", port := free_port(), nginx(folder, port, model))
    if litellm:
        listed = {"model": "openai/m", "api_base": url, "api_key": "none"}
        settings = {
            "model_list": [{"model_name": "m", "litellm_params": listed}],
            "litellm_settings": {"telemetry": False},
        }
        (folder / "litellm.yaml").write_text(json.dumps(settings))
        command = [litellm, "--config", folder / "litellm.yaml", "--host", HOST, "--port"]
        KEYS[port := free_port()] = key = "sk-" + secrets.token_hex(32)
        with mock.patch.dict(os.environ, OFFLINE, LITELLM_LOG="ERROR", LITELLM_MASTER_KEY=key):
            add("LiteLLM", port, server([*command, port], port))
    return found


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.models", description=__doc__)
    parser.add_argument("--litellm", metavar="PROGRAM", help="from a venv with litellm[proxy]")
    parser.add_argument("--readers", type=int, default=20)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    with contextlib.ExitStack() as stack:
        services = gateways(stack, options.litellm)
        turns = [
            {name: uvloop.run(measure(on, options.readers)) for name, on in services.items()}
            for _ in range(options.rounds)
        ]
    for name in list(services)[1:]:
        cost = statistics.median(turn[name][0] for turn in turns)
        added = statistics.median(turn[name][1] - turn["no gateway"][1] for turn in turns)
        print(f"{name:20}{cost:6.0f} us a token{added:6.1f} ms more to the first")


if __name__ == "__main__":
    main()
