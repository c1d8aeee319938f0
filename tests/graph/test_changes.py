"""Routes while nodes start, links are full, and rules change."""

import logging

import pytest
import trio

from alkcall import OperationRegistry
from alkcall.drivers import dispatcher
from tests.support.base import raw
from tests.support.daemons import run
from tests.support.graphs import LISTEN, offering, origins, peer_table
from tests.support.nodes import (
    client,
    collect,
    configured,
    fails,
    free_address,
    has,
    killable,
    names,
    node,
    until,
)
from tests.support.operations import Service
from tests.support.relay import relay
from tests.support.web import http


async def test_calls_wait_for_a_route_after_a_start_and_after_its_loss():
    address, answers = free_address(), []

    async def call():
        answers.append(await conn.call("test/echo", {"value": 1}))

    async def as_a_base_caller():
        async with raw(hub.addresses[0]) as wire:
            await wire.request("a", "/test/count", {"to": 1})
            answers.append((await wire.receive())["payload"]["output"] + 1)

    async with node(peers=[address], route_wait=30) as hub, client(hub) as conn, http(hub) as web:
        assert (await web.get("/readyz")).status_code == 503
        for _ in range(2):
            async with trio.open_nursery() as nursery:
                nursery.start_soon(call)
                nursery.start_soon(as_a_base_caller)
                await until(lambda: hub.statistics().served_calls == 2)
                async with node(Service().ops, listen=[address], grace=10):
                    await until(lambda: not nursery.child_tasks)
                    assert (await web.get("/readyz")).status_code == 200
            await until(lambda: not names(hub))
            hub._graph.any_name_expected_until = 0
            with fails("NOT_FOUND"), trio.fail_after(10):
                await conn.call("never/offered")
    assert answers == [1] * 4


async def test_a_route_that_does_not_come_back_is_not_found():
    async with killable(node(Service().ops)) as worker, node(peers=[worker], route_wait=0.2) as hub:
        await has(hub, "test/echo")
        await worker.kill()
        await until(lambda: not names(hub))
        async with client(hub) as conn:
            with fails("NOT_FOUND"):
                await conn.call("test/echo")


async def test_one_peer_that_stays_away_does_not_keep_a_hub_unready():
    async with (
        node(Service().ops) as worker,
        node(peers=[worker, free_address()], route_wait=0.3) as hub,
    ):
        await until(hub.is_ready)
        assert "test/echo" in names(hub)


async def test_a_peer_that_is_silent_past_the_deadline_is_no_base_peer():
    async with node(Service().ops, name="slow") as worker, relay(worker.addresses[0]) as between:
        between.pause()
        async with node(peers=[between.address], deadline=0.1) as hub, client(hub) as conn:
            await trio.sleep(0.5)
            between.resume()
            await has(hub, "test/echo")
            assert await conn.call("test/echo", {"value": 1}, peer="slow", timeout=10) == 1


@pytest.mark.parametrize("allowance", [1024, 1], ids=["with its allowance", "past it"])
async def test_a_full_link_loses_no_route(allowance, monkeypatch):
    monkeypatch.setattr(dispatcher, "_ALLOWANCE", allowance)
    service = Service()
    async with (
        node(service.ops, calls_in_flight=1) as worker,
        node(peers=[worker]) as hub,
        client(hub) as conn,
    ):
        await has(hub, "test/count")
        async with conn.subscribe("test/count", {"to": 1, "hang": True}) as items:
            await anext(items)
            worker.registry.spine.meter.refusals.clear()
            service.ops.query("new/one")(lambda: 1)
            await until(lambda: "new/one" in names(hub) or worker.registry.spine.meter.refusals)
            assert "test/echo" in names(hub) and ("new/one" in names(hub)) == (allowance > 1)
        await has(hub, "new/one")


@pytest.mark.parametrize(
    "tightened",
    [
        'import = ["test/echo"]\nexport = true',
        'import = ["*"]',
        'import = ["*"]\nexport = true\nexport_scopes = ["a"]',
        "",
    ],
)
async def test_a_reload_ends_only_the_streams_that_it_forbids(tightened, tmp_path):
    service = Service()

    def reload(rules):
        (tmp_path / "node.toml").write_text(
            LISTEN + peer_table("w", worker, rules) + "[limits]\ngrace = 0"
        )
        hub.reload()

    async with (
        node(service.ops) as worker,
        configured(tmp_path, LISTEN + peer_table("w", worker)) as hub,
    ):
        await has(hub, "test/count")
        async with (
            client(hub) as conn,
            conn.subscribe("test/count", {"to": 10**6, "delay": 0.005}) as items,
        ):
            reload('import = ["test/*", "other/*"]\nexport = true')
            for n in range(20):
                assert await anext(items) == n and "test/count" in names(hub)
            reload(tightened)
            with fails("FORBIDDEN"), trio.fail_after(10):
                async for _ in items:
                    pass
            await until(lambda: service.counts["finished"])
            reload('import = ["*"]\nexport = true')
            await has(hub, "test/count")
            assert await collect(conn, "test/count", {"to": 1}) == [0]


async def test_replicas_whose_schemas_differ_are_a_conflict(caplog):
    other = OperationRegistry()

    @other.query("a/b")
    def newer(size: int): ...

    async with (
        node(offering("a/b"), name="old") as a,
        node(other, name="new") as b,
        node(peers=[a, b]) as hub,
    ):
        await until(lambda: origins(hub) == 2)
        shown = (await trio.to_thread.run_sync(run, "graph", hub.addresses[0])).stdout
    assert "conflict: a/b has one schema on new and another on old" in shown
    assert "different schemas" in caplog.text


async def test_both_ends_log_what_a_hub_lacks_the_scope_for(caplog):
    async with node(offering("a/b", scopes=["chat"])) as worker, node(peers=[worker]):
        await until(lambda: caplog.text.count("want of a scope") == 2)
    told = [r.fields for r in caplog.records if r.levelno == logging.WARNING]
    assert told[0]["operations"] == "a/b" and "chat" in told[0]["needs"] and told[1]["count"] == 1
