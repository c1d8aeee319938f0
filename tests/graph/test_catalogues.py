import collections
import json

import pytest
import trio

from alkcall import OperationContext, OperationRegistry, from_call
from alkcall.graph import follower
from tests.support.base import base_server
from tests.support.graphs import catalogue, hostile_peer
from tests.support.nodes import (
    chain,
    client,
    collect,
    fails,
    has,
    names,
    node,
    until,
)
from tests.support.operations import Service
from tests.support.relay import relay


async def test_from_call_imports_all_three_types_as_internal_leaves():
    ops = OperationRegistry()
    async with node(Service().ops) as worker, client(worker) as conn:
        for registration in await from_call(conn, only=["test/who", "test/c*"], prefix="w"):
            ops.register(registration)
        for registration in await from_call(conn, export=True):
            ops.register(registration)
        assert (await ops.invoke("w/test/who")).error.code == "NOT_FOUND"
        inside = OperationContext(internal=True)
        assert (await ops.invoke("w/test/echo", None, inside)).error.code == "NOT_FOUND"
        assert (await ops.invoke("w/test/who", None, inside)).output["node"] == "worker"
        assert (await ops.invoke("test/change", {"seconds": 0})).output == "worker"
        async with ops.invoke_streaming("test/resumable", {"to": 2}) as stream:
            assert [(item.output, item.cursor) async for item in stream] == [(0, "0"), (1, "1")]


async def test_a_base_server_is_imported_checked_and_followed():
    async with (
        base_server() as old,
        node(peers=[old.address], heartbeat=0.1) as hub,
        client(hub) as conn,
    ):
        await has(hub, "old/add")
        assert await conn.call("old/add", {"a": 1, "b": 2}) == 3
        assert await collect(conn, "old/count", {"to": 5000}) == list(range(5000))
        with fails("INVALID_INPUT"):
            await conn.call("old/add", {"a": 1})
        with fails("INVALID_OPERATION_TYPE"):
            await conn.call("old/count", {"to": 2})
        del old.types["old/count"]
        await until(lambda: names(hub) == {"old/add", "old/never"})
    assert [event["type"] for event in old.received if event["type"] != "call.requested"] == [
        "link.hello"
    ]


async def test_bytes_stay_bytes_over_two_forwarders():
    value = {"data": bytes(range(256)), "more": [b""]}
    async with chain(Service().ops, 2) as nodes, client(nodes[-1]) as conn:
        assert await conn.call("test/echo", {"value": value}) == value


async def test_the_catalogue_is_live_and_a_schema_crosses_a_link_once():
    ops = OperationRegistry()

    async def handler(a_rare_parameter: int):
        return 1

    ops.query("a/one")(handler)
    ops.query("a/two")(handler)
    async with node(ops, name="worker") as worker, relay(worker.addresses[0]) as between:
        async with node(peers=[between.address]) as hub, client(hub) as conn:
            await has(hub, "a/one", "a/two")
            async with conn.subscribe("services/watch") as updates:
                assert (await anext(updates))["snapshot"]
                for n in range(50):
                    ops.query(f"a/late{n}")(handler)
                async for update in updates:
                    ((route,),) = update["routes"].values()
                    if len(route["operations"]) > 2:
                        break
                assert (route["name"], len(route["operations"]), update["snapshot"]) == (
                    "worker",
                    52,
                    False,
                )
                assert between.seen["down"].count(b'properties\\":{\\"a_rare_parameter') == 1
                between.cut()
                assert list((await anext(updates))["routes"].values()) == [[]]


async def test_an_offer_is_read_once_when_fetches_of_it_overlap(monkeypatch):
    ops, read, asked, all_asked = OperationRegistry(), [], [], trio.Event()
    ops.query("a/one")(lambda: 1)
    entry, texts = follower._Watch._entry, follower._Watch._texts

    def counted(watch, described, known):
        read.append(described["name"])
        return entry(watch, described, known)

    async def together(watch, digests):
        asked.append(watch)
        if len(set(asked)) == 2:
            all_asked.set()
        await all_asked.wait()
        return await texts(watch, digests)

    monkeypatch.setattr(follower, "_SHARED_FETCH_TIME", 0)
    monkeypatch.setattr(follower._Watch, "_entry", counted)
    monkeypatch.setattr(follower._Watch, "_texts", together)
    async with node(ops) as worker, relay(worker.addresses[0]) as between:
        async with node(peers=[worker.addresses[0], between.address]) as hub:
            await until(lambda: len(list(hub._graph.candidates("a/one", None))) == 2)
    assert read == ["a/one"]


async def test_bad_entries_in_a_catalogue_are_left_out_and_the_rest_load():
    entries = [{"name": name} for name in ("a/good", "services/list", "services/new", "a/\n")]
    entries += [{"name": "a/odd", "op_type": "other"}, {"name": "a/bad", "access_control": 7}]
    async with hostile_peer(*catalogue(*entries)) as address, node(peers=[address]) as hub:
        await has(hub, "a/good")
        assert names(hub) == {"a/good"}


@pytest.mark.parametrize(
    ("routes", "texts", "cause"),
    [
        (*catalogue(*({"name": f"a/{n}"} for n in range(11))), "catalogue_operations"),
        (
            *catalogue({"name": "a/b"}, schema=json.dumps({"title": "x" * 20_000})),
            "catalogue_bytes",
        ),
        (*catalogue({"name": "a/b"}, schema="[" * 5000 + "]" * 5000), "nested too deeply"),
        (catalogue({"name": "a/b"})[0], collections.defaultdict(lambda: "[]"), "match its digest"),
        (
            {"x": [{"name": "x", "path": ["other", "x"], "offer": ""}]},
            {},
            "does not lead from the peer",
        ),
        ({"x": 7}, {}, "Expected `array`"),
    ],
    ids=range(6),
)
async def test_a_catalogue_that_lies_or_is_past_a_limit_is_refused(routes, texts, cause, caplog):
    limits = {"catalogue_operations": 10, "catalogue_bytes": 15_000}
    async with hostile_peer(routes, texts) as address, node(peers=[address], **limits) as hub:
        await until(
            lambda: any(cause in getattr(r, "fields", {}).get("cause", "") for r in caplog.records)
        )
        assert not names(hub)


async def test_a_base_peers_schema_that_unfolds_without_bound_is_left_to_that_peer():
    steps = {f"d{n}": {"anyOf": [{"$ref": f"#/$defs/d{n + 1}"}] * 2} for n in range(60)}
    async with base_server() as old:
        old.schemas["old/add"] = {
            "$ref": "#/$defs/d0",
            "$defs": steps | {"d60": {"type": "string"}},
        }
        async with node(peers=[old.address]) as hub, client(hub) as conn:
            await has(hub, "old/add")
            assert await conn.call("old/add", {"a": 1, "b": 2}) == 3
