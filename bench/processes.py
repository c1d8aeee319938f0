"""Servers and clients, each in a process of its own."""

import contextlib
import itertools
import multiprocessing
import resource
import shutil
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from bench.loads import HOST

ROOT = Path(__file__).parent.parent
NATS_SERVER = shutil.which("nats-server") or shutil.which("nats-server", path="/usr/sbin")
_BLOCK = 400


def _own_ports() -> Iterator[int]:
    """A block that this process alone hands out, claimed by holding its first port for UDP.

    It lies below the ports that the system picks, which any other socket might get meanwhile.
    """
    with socket.socket(type=socket.SOCK_DGRAM) as claim:
        for first in range(20_000, 32_000, _BLOCK):
            with contextlib.suppress(OSError):
                claim.bind((HOST, first))
                yield from itertools.cycle(range(first, first + _BLOCK))


_ports = _own_ports()


def free_port() -> int:
    """For a server that cannot pick its own, or is to start later."""
    for port in itertools.islice(_ports, _BLOCK):
        with contextlib.suppress(OSError), socket.create_server((HOST, port)):
            return port
    raise OSError("no port is free")


@contextlib.contextmanager
def server(command: Sequence[object], port: int) -> Iterator[subprocess.Popen[bytes]]:
    """Yields once `port` accepts connections."""
    with subprocess.Popen(
        [str(word) for word in command], cwd=ROOT, stdin=subprocess.PIPE
    ) as process:
        try:
            for _ in range(1200):
                with socket.socket() as probe:
                    if probe.connect_ex((HOST, port)) == 0:
                        break
                if process.poll() is not None:
                    raise RuntimeError(f"{command} has exited")
                time.sleep(0.05)
            yield process
        finally:
            process.kill()


def python(module: str, *arguments: object) -> list[object]:
    return [sys.executable, "-m", module, *arguments]


def daemon(
    port: int, *arguments: object
) -> contextlib.AbstractContextManager[subprocess.Popen[bytes]]:
    options = ["--listen", f"{HOST}:{port}", "--log-level", "error", "--stop-with-stdin"]
    return server(python("alkcall", "serve", *options, *arguments), port)


def broker(port: int) -> contextlib.AbstractContextManager[subprocess.Popen[bytes]]:
    if NATS_SERVER is None:
        raise FileNotFoundError("nats-server is not installed")
    return server([NATS_SERVER, "-a", HOST, "-p", port, "-l", "/dev/null"], port)


def client_process() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def allow_descriptors() -> None:
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 65536), most))


def resident_kib(pid: int) -> int:
    return int(Path(f"/proc/{pid}/status").read_text().split("VmRSS:")[1].split()[0])
