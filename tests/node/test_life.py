import datetime
import signal

import pytest
import trio

from alkcall import ConfigError, connect
from alkcall.node.config_file import load_config
from alkcall.node.identities import Identities
from tests.support.daemons import OPERATIONS, run
from tests.support.nodes import (
    client,
    collect,
    configured,
    fails,
    has,
    killable,
    names,
    node,
    until,
)
from tests.support.operations import Service
from tests.support.relay import relay
from tests.support.secure import listening_on, make_key, token_table
from tests.support.web import http, sse_events

LISTEN = 'listen = ["127.0.0.1:0"]\n'
ENDLESS = {"to": 1, "hang": True}


def test_a_listener_on_the_network_admits_nobody_anonymous_unless_told(tmp_path):
    assert Identities(load_config(None)).of_caller(None, True, None) is None
    with fails("FORBIDDEN"):
        Identities(load_config(None)).of_caller(None, False, None)
    (tmp_path / "open.toml").write_text("allow_anonymous = true")
    assert Identities(load_config(tmp_path / "open.toml")).of_caller(None, False, None) is None


async def test_sigterm_drains(daemons, tmp_path):
    (tmp_path / "node.toml").write_text("[limits]\ngrace = 6")
    daemon = daemons.start(OPERATIONS, "--config", "node.toml")
    async with (
        connect(daemon.address) as conn,
        conn.subscribe("test/count", {"to": 5000}) as short,
        conn.subscribe("test/count", ENDLESS) as endless,
        http(daemon.address) as web,
        web.stream("POST", "/subscribe", json={"operation": "test/count", "input": ENDLESS}) as sse,
    ):
        await anext(endless)
        daemon.process.send_signal(signal.SIGTERM)
        daemon.logged("draining")
        await until(lambda: conn.caller.link.end.ending)
        async with connect(daemon.address) as late:
            for connection in (conn, late):
                with fails("INTERNAL", "shutting_down") as caught:
                    await connection.call("test/change", {"seconds": 0})
                assert caught.value.retryable
        assert (await web.get("/healthz")).status_code == 503
        assert [n async for n in short] == list(range(5000))  # It was waiting for credit.
        with fails("INTERNAL", "shutting_down") as caught:
            await anext(endless)
        assert not caught.value.retryable
        assert sse_events(await sse.aread())[-1][1]["details"] == {"reason": "shutting_down"}
    assert daemon.process.wait(20) == 0
    assert {entry["level"] for entry in daemon.log()} == {"info"}


async def test_a_second_signal_stops_at_once(daemons, tmp_path):
    (tmp_path / "node.toml").write_text("[limits]\ngrace = 600")
    daemon = daemons.start(OPERATIONS, "--config", "node.toml")
    async with connect(daemon.address) as conn, conn.subscribe("test/count", ENDLESS) as endless:
        await anext(endless)
        daemon.process.send_signal(signal.SIGINT)
        daemon.logged("draining")
        daemon.process.send_signal(signal.SIGINT)
        with fails("INTERNAL", "connection_closed"):
            await anext(endless)
    assert daemon.process.wait(10) == 0


async def test_sighup_revokes_and_a_bad_file_changes_nothing(daemons, tmp_path):
    file = tmp_path / "node.toml"
    file.write_text(token_table("kept") + token_table("revoked"))
    daemon = daemons.start(OPERATIONS, "--config", "node.toml")
    bearer = {"authorization": "Bearer revoked-secret"}
    async with (
        connect(daemon.address, token="kept-secret") as kept,
        connect(daemon.address, token="revoked-secret") as revoked,
        kept.subscribe("test/count", ENDLESS),
        revoked.subscribe("test/count", ENDLESS) as lost,
        http(daemon.address, headers=bearer) as web,
        web.stream("POST", "/subscribe", json={"operation": "test/count", "input": ENDLESS}) as sse,
    ):
        await anext(lost)
        file.write_text(token_table("kept") + "not toml")
        daemon.process.send_signal(signal.SIGHUP)
        daemon.logged("not reloaded")
        assert await revoked.call("test/counts") == {"started": 3}
        file.write_text(token_table("kept", 'scopes = ["more"]'))
        daemon.process.send_signal(signal.SIGHUP)
        with fails("FORBIDDEN", match="revoked"):
            await anext(lost)
        assert sse_events(await sse.aread())[-1][1]["code"] == "FORBIDDEN"
        with fails("FORBIDDEN"):
            await revoked.call("test/echo")
        assert await kept.call("test/counts") == {"started": 3, "finished": 2}
    (refusal,) = daemon.logged("call refused")
    assert refusal["request_id"] and refusal["operation"] == "test/echo"
    assert "secret" not in daemon.log_file.read_text()


async def test_a_token_that_expires_loses_its_stream(tmp_path):
    soon = datetime.datetime.now(datetime.UTC) + datetime.timedelta(seconds=1.5)
    text = LISTEN + token_table("t", f"expires = {soon.isoformat()}")
    async with (
        configured(tmp_path, text, Service().ops) as server,
        client(server, token="t-secret") as conn,
    ):
        with fails("FORBIDDEN", match="expired"):
            await collect(conn, "test/count", ENDLESS)


async def test_keys_rotate_without_dropping_the_link_and_a_removed_peer_loses_it(tmp_path):
    hub_key, spare = make_key(tmp_path, "hub"), make_key(tmp_path, "spare")
    known = f'[[peers]]\nname = "hub"\nfingerprints = ["{hub_key.fingerprint}"]'
    async with listening_on("tls", tmp_path, Service().ops, tables=known) as worker:

        def hub_text(*pins, imports="test/*"):
            peer = f'[[peers]]\nname = "w"\naddress = "{worker.node.addresses[0]}"\nexport = true\n'
            peer += f'fingerprints = {list(pins)}\nimport = ["{imports}"]\n'
            return LISTEN + 'key = "hub.key"\n[limits]\ngrace = 0\n' + (peer if pins else "")

        def reload(text):
            (tmp_path / "hub.toml").write_text(text)
            hub.reload()

        pin = worker.key.fingerprint
        async with configured(tmp_path, hub_text(pin), file="hub.toml") as hub, client(hub) as conn:
            await has(hub, "test/count")
            async with conn.subscribe("test/count", ENDLESS) as items:
                await anext(items)
                with pytest.raises(ConfigError):
                    reload(hub_text("nonsense"))
                reload(hub_text(spare.fingerprint, pin, imports="test/co*"))
                await until(lambda: names(hub) == {"test/count", "test/counts"})
                assert await conn.call("test/counts") == {"started": 1}
                reload(hub_text(spare.fingerprint))
                with fails("INTERNAL", "connection_closed"), trio.fail_after(10):
                    await anext(items)
            reload(hub_text(pin))
            await has(hub, "test/who")
            reload(hub_text())
            await until(lambda: not names(hub) and not worker.node.statistics().connections)


async def test_a_token_revoked_during_a_batch_runs_no_more_of_it(tmp_path):
    service = Service()

    @service.ops.mutation("a/revoke")
    async def revoke():
        (tmp_path / "node.toml").write_text(LISTEN)
        server.reload()

    async with configured(tmp_path, LISTEN + token_table("t"), service.ops) as server:
        async with http(server, headers={"authorization": "Bearer t-secret"}) as web:
            response = await web.post(
                "/batch", json=[{"operation": "a/revoke"}, {"operation": "test/who"}]
            )
    assert response.json()["results"][1]["error"]["code"] == "FORBIDDEN" and not service.counts


async def test_a_drain_lets_a_large_answer_through_a_slow_link():
    service = Service()

    @service.ops.mutation("a/large")
    async def large():
        nursery.start_soon(server.drain)
        return "x" * 2**23

    async with killable(node(service.ops, grace=60)) as server, relay(server.addresses[0]) as slow:
        slow.delay = 0.01
        async with connect(slow.address) as conn, trio.open_nursery() as nursery:
            assert len(await conn.call("a/large")) == 2**23


def test_a_handlers_keyboard_interrupt_is_only_its_own_failure(daemons, tmp_path):
    (tmp_path / "ops.py").write_text(
        "from alkcall import OperationRegistry\nops = OperationRegistry()\n"
        "@ops.query('a/b')\nasync def f(): raise KeyboardInterrupt\n"
    )
    daemon = daemons.start("ops.py")
    for _ in range(2):
        assert "reference" in run("call", daemon.address, "a/b").stderr
