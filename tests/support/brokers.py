"""Debian's nats-server, on loopback."""

import contextlib
import json
import shutil
import socket

import pytest

from tests.support.daemons import server_process, wait_until
from tests.support.nodes import free_address

NATS_SERVER = shutil.which("nats-server") or shutil.which("nats-server", path="/usr/sbin")
needs_nats = pytest.mark.skipif(NATS_SERVER is None, reason="nats-server is not installed")


@contextlib.contextmanager
def broker(folder, settings="", address=None):
    """Yields the process, with its `address`."""
    address = address or free_address()
    file = folder / f"nats-{address.split(':')[1]}.conf"
    file.write_text(f'listen: "{address}"\nlog_file: "{file}.log"\n{settings}\n')
    with server_process([NATS_SERVER, "-c", file], address) as process:
        process.address = address
        yield process


def _announced(server):
    host, port = server.address.split(":")
    with socket.create_connection((host, int(port)), 10) as sock, sock.makefile() as lines:
        return json.loads(lines.readline().removeprefix("INFO ")).get("connect_urls", [])


@contextlib.contextmanager
def cluster(folder, size=3):
    """Yields the servers, once each knows all the others."""
    routes = [free_address() for _ in range(size)]
    others = ", ".join(f'"nats://{route}"' for route in routes)
    with contextlib.ExitStack() as stack:
        servers = [
            stack.enter_context(
                broker(folder, f'cluster {{ name: c, listen: "{route}", routes: [{others}] }}')
            )
            for route in routes
        ]
        wait_until(lambda: all(len(_announced(server)) == size for server in servers))
        yield servers
