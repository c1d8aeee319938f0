"""Debian's nats-server, on loopback."""

import base64
import contextlib
import json
import os
import shutil
import socket

import nkeys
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
def cluster(folder, settings="", size=3):
    """Yields the servers, once each knows all the others."""
    routes = [free_address() for _ in range(size)]
    others = ", ".join(f'"nats://{route}"' for route in routes)
    with contextlib.ExitStack() as stack:
        servers = [
            stack.enter_context(
                broker(
                    folder,
                    f'cluster {{ name: c, listen: "{route}", routes: [{others}] }}\n{settings}',
                )
            )
            for route in routes
        ]
        wait_until(lambda: all(len(_announced(server)) == size for server in servers))
        yield servers


def with_accounts(folder):
    """Settings for a broker that admits only the holder of `user.creds`, which this writes."""

    def make(kind):
        seed = nkeys.encode_seed(os.urandom(32), kind)
        return nkeys.from_seed(seed)

    def encoded(data):
        return base64.urlsafe_b64encode(data).rstrip(b"=")

    def jwt(subject, issuer, **claims):
        head = {"typ": "JWT", "alg": "ed25519-nkey"}
        body = {
            "iss": issuer.public_key.decode(),
            "sub": subject.public_key.decode(),
            "nats": {"version": 2, **claims},
        }
        text = b".".join(encoded(json.dumps(part).encode()) for part in (head, body))
        return (text + b"." + encoded(issuer.sign(text))).decode()

    operator = make(nkeys.PREFIX_BYTE_OPERATOR)
    account, user = make(nkeys.PREFIX_BYTE_ACCOUNT), make(nkeys.PREFIX_BYTE_USER)
    unlimited = {"subs": -1, "data": -1, "payload": -1}
    (folder / "user.creds").write_text(
        "-----BEGIN NATS USER JWT-----\n"
        f"{jwt(user, account, type='user', **unlimited)}\n"
        "------END NATS USER JWT------\n\n"
        "-----BEGIN USER NKEY SEED-----\n"
        f"{user.seed.decode()}\n"
        "------END USER NKEY SEED------\n"
    )
    described = jwt(account, operator, type="account", limits={**unlimited, "conn": -1})
    trusted = jwt(operator, operator, type="operator")
    return (
        f'operator: "{trusted}"\nresolver: MEMORY\n'
        f'resolver_preload {{ {account.public_key.decode()}: "{described}" }}'
    )
