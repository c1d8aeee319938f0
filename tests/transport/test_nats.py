"""What is particular to NATS. The contract suite runs over it too."""

import asyncio
import collections
import contextlib
import gc
import json
import logging
import re
import signal
import ssl

import pytest
import trio

from alkcall import CallError, ConfigError, ConnectError, Limits, connect
from alkcall.loops.tasks import background
from alkcall.transport.address import Address
from alkcall.transport.nats_broker import Broker
from alkcall.transport.nats_tunnel import Tunnel
from tests.support.brokers import broker, cluster, needs_nats, with_accounts
from tests.support.daemons import ROOT
from tests.support.nodes import collect, configured, connect_fails, fails, killable, until
from tests.support.operations import Service
from tests.support.relay import relay, serving
from tests.support.secure import make_certificates, make_key, token_table

pytestmark = needs_nats


def replica(folder, address, name="worker", limits=""):
    text = (
        f'key = "fleet.key"\nlisten = ["nats://{address}/fleet"]\n[limits]\ngrace = 0\n{limits}\n'
    )
    return killable(configured(folder, text + token_table("t"), Service(name).ops, file=name))


@pytest.fixture
def fleet_at(tmp_path):
    pin = make_key(tmp_path, "fleet").fingerprint
    return lambda address: f"nats://{address}/fleet#{pin}"


@pytest.fixture
def dial(fleet_at):
    return lambda address, **options: connect(fleet_at(address), token="t-secret", **options)


async def test_replicas_share_the_callers_and_one_that_leaves_gets_no_more(tmp_path, dial):
    async def served(count):
        nodes = collections.Counter()
        for _ in range(count):
            async with dial(server.address) as conn:
                nodes[(await conn.call("test/who"))["node"]] += 1
        return nodes

    with broker(tmp_path) as server:
        with pytest.raises(ConnectError, match="no node listens under that name"):
            await served(1)
        async with (
            replica(tmp_path, server.address, "a") as a,
            replica(tmp_path, server.address, "b"),
        ):
            assert (await served(24)).keys() == {"a", "b"}
            await a.drain()
            assert (await served(5)).keys() == {"b"}


async def test_the_broker_sees_only_ciphertext_and_callers_must_be_known(tmp_path, dial):
    with broker(tmp_path) as server:
        async with replica(tmp_path, server.address) as node, relay(server.address) as tap:
            async with dial(tap.address) as conn:
                await conn.call("test/echo", {"value": "private words"})
            async with connect(
                f"{node.addresses[0]}#{make_key(tmp_path, 'fleet').fingerprint}"
            ) as conn:
                with fails("FORBIDDEN"):
                    await conn.call("test/echo")
    seen = tap.seen["up"] + tap.seen["down"]
    assert b"alkcall.fleet" in seen and b"private" not in seen and b"t-secret" not in seen


@pytest.mark.parametrize("fault", ["drop", "alter"])
async def test_a_message_that_is_lost_or_altered_breaks_the_link_visibly(tmp_path, dial, fault):
    async def meddle(near):
        async def up():
            async for data in near:
                await far.send_all(data)
            nursery.cancel_scope.cancel()

        host, port = server.address.split(":")
        async with (
            await trio.open_tcp_stream(host, int(port)) as far,
            trio.open_nursery() as nursery,
        ):
            nursery.start_soon(up)
            pending, large = b"", 0
            with contextlib.suppress(trio.BrokenResourceError):
                async for data in far:
                    pending += data
                    while head := re.match(rb"MSG .* (\d+)\r\n|[^M].*\r\n", pending):
                        end = head.end() + (int(head[1]) + 2 if head[1] else 0)
                        if end > len(pending):
                            break
                        message, pending = pending[:end], pending[end:]
                        large += len(message) > 3000
                        if large == 3 and len(message) > 3000:
                            message = (
                                b"" if fault == "drop" else message[:-30] + bytes(28) + b"\r\n"
                            )
                        await near.send_all(message)

    with broker(tmp_path) as server:
        async with (
            replica(tmp_path, server.address),
            serving(meddle) as address,
            dial(address) as conn,
        ):
            received = []
            with fails("INTERNAL", "connection_closed"):
                async with conn.subscribe("test/count", {"to": 10**6}) as items:
                    async for item in items:
                        received.append(item)
    assert received == list(range(len(received)))


async def test_the_brokers_credentials(tmp_path, dial, monkeypatch):
    with broker(tmp_path, 'authorization { user: u, password: "p@ss-word" }') as server:
        with pytest.raises(ConfigError, match="refused the credentials") as caught:
            async with replica(tmp_path, f"u:hunter2@{server.address}"):
                pass
        assert "hunter2" not in str(caught.value)
        async with replica(tmp_path, f"u:p%40ss-word@{server.address}") as node:
            assert "word" not in node.addresses[0]
            monkeypatch.setenv("NATS_USER", "u")
            monkeypatch.setenv("NATS_PASSWORD", "p@ss-word")
            async with dial(server.address) as conn:
                assert await conn.call("test/echo", {"value": 1}) == 1


async def test_a_credentials_file(tmp_path, fleet_at, dial, monkeypatch):
    with broker(tmp_path, with_accounts(tmp_path)) as server:
        await connect_fails(fleet_at(server.address), "refused the credentials")
        monkeypatch.setenv("NATS_CREDS", str(tmp_path / "absent"))
        await connect_fails(fleet_at(server.address), "NATS_CREDS.*no such file")
        monkeypatch.setenv("NATS_CREDS", str(tmp_path / "fleet.key"))
        await connect_fails(fleet_at(server.address), "NATS_CREDS.*not a credentials file")
        monkeypatch.setenv("NATS_CREDS", str(file := tmp_path / "user.creds"))
        async with replica(tmp_path, server.address):
            file.write_bytes(file.read_bytes().replace(b"\n", b"\r\n"))
            async with dial(server.address) as conn:
                assert await conn.call("test/echo", {"value": 1}) == 1


async def test_tls_to_a_cluster(tmp_path, fleet_at, dial, monkeypatch):
    make_certificates(tmp_path)
    tls = f'tls {{ cert_file: "{tmp_path}/cert.pem", key_file: "{tmp_path}/cert.key" }}'
    with cluster(tmp_path, tls) as (first, second, _), broker(tmp_path) as plain:
        await connect_fails(fleet_at(first.address), "certificate is not trusted.*NATS_CA")
        monkeypatch.setenv("NATS_CA", str(tmp_path / "absent"))
        await connect_fails(fleet_at(first.address), "NATS_CA.*no such file")
        monkeypatch.setenv("NATS_CA", str(tmp_path / "ca.pem"))
        await connect_fails(fleet_at(plain.address), "offers no TLS")
        both = f"{first.address},{second.address}"
        async with replica(tmp_path, both), dial(both, reconnect=True) as conn:
            assert await conn.call("test/echo", {"value": 1}) == 1
            first.kill()
            assert await conn.call("test/echo", {"value": 2}) == 2


@pytest.mark.parametrize("fault", ["reset", "silent"])
async def test_a_listener_with_unsent_data_sees_that_its_server_is_lost(
    tmp_path, dial, caplog, fault
):
    async def flood(conn):
        with contextlib.suppress(CallError):
            await collect(conn, "test/chunks", {"to": 10, "size": 2**21})

    def logged(text):
        return lambda: text in caplog.text

    caplog.set_level(logging.INFO)
    heartbeat = f"heartbeat = {1 if fault == 'silent' else 60}"
    with broker(tmp_path) as server:
        async with (
            relay(server.address, record=False) as path,
            replica(tmp_path, path.address, limits=heartbeat) as node,
            contextlib.AsyncExitStack() as stack,
        ):
            # Together, their windows are more than the kernel buffers.
            callers = [await stack.enter_async_context(dial(server.address)) for _ in range(8)]
            nursery = await stack.enter_async_context(background())
            path.pause("up")
            for conn in callers:
                nursery.start_soon(flood, conn)
            await until(lambda: node.statistics().served_calls == len(callers))
            await trio.sleep(0.5)
            if fault == "reset":
                path.cut()
            await until(logged("the broker was lost"))
            path.resume()
            await until(logged("the broker is back"))
            await until(lambda: path.open_connections == 1)  # The old one is in the group no more.
            async with dial(server.address) as conn:
                assert await conn.call("test/echo", {"value": 1}) == 1
    gc.collect()  # asyncio reports abandoned tasks only now.
    assert not [record for record in caplog.records if record.levelno >= logging.ERROR]


def test_false_acknowledgements_do_not_pile_up_data_for_a_stalled_server(tmp_path):
    async def offer(server):
        address = Address.parse(f"nats://{server.address}/fleet")
        async with Broker(address, Limits()) as link, Tunnel(link) as tunnel:
            tunnel.peer, tunnel._acknowledged = "_INBOX.liar", 2**60
            server.send_signal(signal.SIGSTOP)
            source = asyncio.StreamReader()
            source.feed_data(bytes(64 * 2**20))
            sending = asyncio.create_task(tunnel._outward(source))
            for _ in range(1000):  # Turns, not time: each would be enough for a piece.
                await asyncio.sleep(0)
            sending.cancel()
            server.kill()
            await link.lost.wait()
            return tunnel._sent

    with broker(tmp_path) as server:
        assert 2**20 < asyncio.run(offer(server)) < 20 * 2**20


@pytest.mark.parametrize("victim", ["the caller's", "the worker's", "the one of both"])
@pytest.mark.slow
async def test_killing_the_server_in_use_loses_and_repeats_nothing(tmp_path, dial, victim):
    with cluster(tmp_path) as servers:
        workers, callers = servers[0], servers[0 if victim == "the one of both" else 1]
        async with (
            replica(tmp_path, workers.address),
            dial(callers.address, reconnect=True) as conn,
        ):
            async with conn.subscribe(
                "test/resumable", {"to": 50_000, "pause_every": 500}
            ) as items:
                received = [await anext(items) for _ in range(5000)]
                (callers if victim == "the caller's" else workers).kill()
                received += [item async for item in items]
            assert received == list(range(50_000))
            assert (await conn.call("test/counts"))["started"] >= 2
            assert await collect(conn, "test/count", {"to": 1}) == [0]


async def test_the_documented_permissions(tmp_path, dial):
    row = re.search(r"\| Permissions .*", (ROOT / "docs" / "nats.md").read_text())[0]
    name, inboxes = re.findall("`(.*?)`", row.replace("<name>", "fleet"))
    users = [
        {"user": user, "password": "p", "permissions": {mine: [name, inboxes], other: [inboxes]}}
        for user, mine, other in [("l", "subscribe", "publish"), ("d", "publish", "subscribe")]
    ]
    with broker(tmp_path, f"authorization {json.dumps({'users': users})}") as server:
        async with (
            replica(tmp_path, f"l:p@{server.address}"),
            dial(f"d:p@{server.address}") as conn,
        ):
            assert await conn.call("test/echo", {"value": 1}) == 1


async def test_lame_ducks_are_left_and_the_calls_go_on(tmp_path, dial):
    with cluster(tmp_path, 'lame_duck_grace_period: "2s"') as (first, second, _):
        both = f"{first.address},{second.address}"
        async with replica(tmp_path, both), dial(both) as conn:
            async with conn.subscribe("test/count", {"to": 10**9, "delay": 0.001}) as items:
                assert await anext(items) == 0
                first.send_signal(signal.SIGUSR2)
                await trio.sleep(0.1)  # So that the move to the second is under way
                second.send_signal(signal.SIGUSR2)
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(trio.to_thread.run_sync, second.wait, 30)
                    last = 0
                    while second.returncode is None:
                        assert await anext(items) == (last := last + 1)
                assert await conn.call("test/echo", {"value": 1}) == 1
            async with dial(first.address) as again:
                assert await again.call("test/echo", {"value": 2}) == 2


async def test_a_broker_that_wants_a_client_certificate(tmp_path, fleet_at, dial, monkeypatch):
    make_certificates(tmp_path)
    files = {"CA": "ca.pem", "CERT": "cert.pem", "KEY": "cert.key"}
    named = ", ".join(f'{k.lower()}_file: "{tmp_path / v}"' for k, v in files.items())
    with broker(tmp_path, f"tls {{ {named}, verify: true }}") as server:
        monkeypatch.setenv("NATS_CA", str(tmp_path / "ca.pem"))
        await connect_fails(fleet_at(server.address), "NATS_CERT")
        for name, file in files.items():
            monkeypatch.setenv(f"NATS_{name}", str(tmp_path / file))
        async with replica(tmp_path, server.address), dial(server.address) as conn:
            assert await conn.call("test/echo", {"value": 1}) == 1
        monkeypatch.setenv("NATS_KEY", str(tmp_path / "ca.pem"))
        await connect_fails(fleet_at(server.address), "no pair")


async def test_a_broker_that_begins_with_tls(tmp_path, dial, monkeypatch):
    """Debian's is too old for `handshake_first`, so TLS is put in front of it."""
    make_certificates(tmp_path)
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(tmp_path / "cert.pem", tmp_path / "cert.key")

    async def copy(source, target, scope):
        with contextlib.suppress(trio.BrokenResourceError, trio.ClosedResourceError):
            async for data in source:
                await target.send_all(data)
        scope.cancel()

    async def front(stream):
        outer = trio.SSLStream(stream, context, server_side=True)
        async with await trio.open_tcp_stream(
            "127.0.0.1", int(server.address.split(":")[1])
        ) as inner:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(copy, outer, inner, nursery.cancel_scope)
                nursery.start_soon(copy, inner, outer, nursery.cancel_scope)

    with broker(tmp_path) as server:
        async with replica(tmp_path, server.address), serving(front) as address:
            monkeypatch.setenv("NATS_CA", str(tmp_path / "ca.pem"))
            async with dial(address) as conn:
                assert await conn.call("test/echo", {"value": 1}) == 1
