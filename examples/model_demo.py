"""Two workers with a real model, and a hub. An answer's worker is killed, and it goes on."""

import argparse
import contextlib
import json
import shlex
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import httpx
from model_server import SMOLLM2, what_is_missing

import alkcall

QUESTION = "In a few sentences, why is the sky blue?"
KILL_AFTER = 12


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as sock:
        return sock.getsockname()[1]


def start(stack, *arguments):
    quiet = subprocess.DEVNULL
    command = [sys.executable, *map(str, arguments)]
    process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet)
    stack.enter_context(process)
    stack.callback(process.kill)
    return process


def node(stack, *arguments):
    address = f"127.0.0.1:{free_port()}"
    serve = ["-m", "alkcall", "serve", "--stop-with-stdin", "--listen", address]
    return start(stack, *serve, *arguments), address


def replicas(conn):
    """The calls that run on each node that has the model."""
    peers = conn.call("services/list-peers")["peers"][1:]
    return {peer["name"]: peer["operations"][0]["running"] for peer in peers}


def main(stack, gguf):
    llama, choice = Path(__file__).with_name("model_server.py"), ["--gguf", gguf]
    folder, workers, peers = Path(stack.enter_context(tempfile.TemporaryDirectory())), {}, []
    for name in ("worker-1", "worker-2"):
        server = start(stack, llama, port := free_port(), "--stop-with-stdin", *choice)
        table = f'[[models]]\nbase_url = "http://127.0.0.1:{port}/v1"\n'
        (folder / name).write_text(table + "continues = true\nexport = true\n")
        worker, address = node(stack, "--name", name, "--config", folder / name)
        workers[name] = (worker, server)
        peers += ["--peer", address]
    _, hub = node(stack, "--openai", *peers)
    conn = stack.enter_context(alkcall.sync.connect(hub, lazy=True))
    print("Starting llama.cpp on two workers, and a hub in front of them...")
    give_up = time.monotonic() + 60
    while len(replicas(conn)) < 2:
        if time.monotonic() > give_up or any(s.poll() is not None for _, s in workers.values()):
            command = shlex.join(map(str, [sys.executable, llama, 8080, *choice]))
            sys.exit(f"the model did not load; to see why, run: {command}")
        time.sleep(0.2)

    print(f"\nPOST http://{hub}/v1/chat/completions\n> {QUESTION}\n")
    request = {
        "model": gguf.stem,
        "messages": [{"role": "user", "content": QUESTION}],
        "temperature": 0,
        "max_tokens": 80,
        "stream": True,
        "stream_options": {"include_usage": True},
    }
    url, chunks = f"http://{hub}/v1/chat/completions", []
    with httpx.stream("POST", url, json=request, timeout=60, trust_env=False) as response:
        response.raise_for_status()
        for line in response.iter_lines():
            if line.startswith("data: {"):
                chunks.append(chunk := json.loads(line.removeprefix("data: ")))
                if "error" in chunk:
                    sys.exit(f"\nThe answer failed: {chunk['error']['message']}")
                for choice in chunk["choices"]:
                    print(choice["delta"].get("content") or "", end="", flush=True)
                if len(chunks) == KILL_AFTER:
                    (busy,) = (name for name, running in replicas(conn).items() if running)
                    for process in workers[busy]:
                        process.kill()
                    print(f" [{busy} is killed]", end="", flush=True)
    ids, tokens = {chunk["id"] for chunk in chunks}, chunks[-1]["usage"]["completion_tokens"]
    print(f"\n\nThe answer is whole: {tokens} tokens under {len(ids)} id, from two workers.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("gguf", nargs="?", type=Path, default=SMOLLM2, help="a chat model's file")
    gguf = parser.parse_args().gguf
    if missing := what_is_missing(gguf):
        parser.error(missing)
    with contextlib.ExitStack() as stack:
        main(stack, gguf)
