"""Each contender by name: the processes that it needs, and the function that drives them."""

import contextlib
import importlib
import os
import subprocess
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from unittest import mock

from alkcall.node.identities import token_digest
from bench.contenders.alk import TOKEN
from bench.loads import HOST
from bench.processes import broker, daemon, free_port, python, server

PEERS = {
    "gRPC uvloop": ("grpc_", "drive"),
    "gRPC threads": ("grpc_", "drive_threads"),
    "NATS": ("nats_", "drive"),
    "RSocket": ("rsocket_", "drive"),
    "Zenoh": ("zenoh_", "drive"),
    "Starlette": ("sse", "drive"),
    "blocking sockets": ("bare", "drive"),
}


@dataclass
class Setup:
    module: str
    target: Any  # A port or an address
    pid: int
    function: str = "drive"
    options: dict[str, int] = field(default_factory=dict)


def call(module: str, function: str, *arguments: Any, **options: Any) -> float:
    """In the client's process, which so imports only its own contender."""
    return float(
        getattr(importlib.import_module(f"bench.contenders.{module}"), function)(
            *arguments, **options
        )
    )


@contextlib.contextmanager
def set_up(name: str) -> Iterator[Setup]:
    with contextlib.ExitStack() as stack:
        yield _peer(stack, name) if name in PEERS else _alkcall(stack, name.partition(", ")[2])


def _peer(stack: contextlib.ExitStack, name: str) -> Setup:
    (module, function), port = PEERS[name], free_port()
    if name == "NATS":
        stack.enter_context(broker(port))
    command = python(
        f"bench.contenders.{module}", port, *(["threads"] if name == "gRPC threads" else [])
    )
    return Setup(module, port, stack.enter_context(server(command, port)).pid, function)


def _alkcall(stack: contextlib.ExitStack, variant: str) -> Setup:
    port, arguments = free_port(), ["bench.operations"]
    if " to " in variant:
        client, _, runtime = variant.split()
        with mock.patch.dict(os.environ, BENCH_RUNTIME=runtime):
            pid = stack.enter_context(daemon(port, "bench.handlers")).pid
        return Setup("alk", f"{HOST}:{port}", pid, f"drive_{client}")
    address = f"{'ws://' * (variant == 'WebSocket')}{HOST}:{port}"
    if variant in ("TLS", "over NATS"):
        other_port = free_port()
        listen = (
            f"tls://{HOST}:{other_port}"
            if variant == "TLS"
            else f"nats://{HOST}:{other_port}/bench"
        )
        if variant == "over NATS":
            stack.enter_context(broker(other_port))
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        pin = subprocess.run(
            [*map(str, python("alkcall", "key", folder / "k"))],
            capture_output=True,
            text=True,
            check=True,
        )
        token = f'[[tokens]]\nname = "bench"\nsha256 = "{token_digest(TOKEN)}"'
        (folder / "c").write_text(f'key = "k"\nlisten = ["{listen}"]\n{token}')
        address, arguments = (
            f"{listen}#{pin.stdout.strip()}",
            [*arguments, "--config", str(folder / "c")],
        )
    with mock.patch.dict(
        os.environ, BENCH_OPERATIONS="10000" if variant == "10,000 operations" else "0"
    ):
        pid = stack.enter_context(daemon(port, *arguments)).pid
    for _ in range({"1 forwarder": 1, "3 forwarders": 3}.get(variant, 0)):
        stack.enter_context(daemon(port := free_port(), "--peer", address))
        address = f"{HOST}:{port}"
    if variant.endswith(" relay"):
        relay, (number, unit, _) = free_port(), variant.split()
        path = (int(number) / 1000, "inf") if unit == "ms" else (0, int(number) * 10**6)
        stack.enter_context(server(python("bench.contenders.delay", relay, port, *path), relay))
        address = f"{HOST}:{relay}"
    time.sleep(0.1)
    crowds = {
        "10,000 idle streams": {"streams": 10_000},
        "1,000 connections": {"connections": 1000},
    }
    return Setup("alk", address, pid, options=crowds.get(variant, {}))
