import collections
import contextlib
import itertools
import json

import pytest
import trio

from alkcall import CallError, OperationContext, OperationRegistry, connect, from_call
from alkcall.graph.offers import digest_of
from alkcall.registry.tasks import background
from tests.support.base import Wire, base_server
from tests.support.nodes import (
    chain,
    client,
    collect,
    configured,
    ends_clean,
    fails,
    free_address,
    has,
    killable,
    names,
    node,
    steady,
    until,
)
from tests.support.operations import Service
from tests.support.relay import relay, serving
from tests.support.secure import listening_on, make_key, token_table

LISTEN = 'listen = ["127.0.0.1:0"]\n'


def peer_table(name, peer, more='import = ["*"]\nexport = true'):
    return f'[[peers]]\nname = "{name}"\naddress = "{peer.addresses[0]}"\n{more}\n'


def offering(*offered, kind="query", answer=None, **options):
    ops = OperationRegistry()
    for name in offered:
        getattr(ops, kind)(name, **options)(lambda name=name: answer or name)
    return ops


def origins(node):
    return len(list(node._graph.table.origins()))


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


async def test_a_forwarder_calls_as_itself_and_names_its_caller(tmp_path):
    (tmp_path / "hub.token").write_text("hub-secret\n")
    async with configured(tmp_path, LISTEN + token_table("hub"), Service().ops) as worker:
        more = 'import = ["*"]\nexport = true\ntoken_file = "hub.token"'
        text = LISTEN + peer_table("w", worker, more) + token_table("user")
        async with configured(tmp_path, text, file="hub.toml") as hub:
            await has(hub, "test/who")
            async with client(hub, token="user-secret") as conn:
                who = await conn.call("test/who")
    assert (who["caller"], who["for"]) == ("hub", "user")


async def test_a_worker_that_dials_in_serves_through_the_hub_and_a_stranger_does_not(tmp_path):
    key = make_key(tmp_path, "w")
    make_key(tmp_path, "x")
    known = f'[[peers]]\nname = "gpu"\nfingerprints = ["{key.fingerprint}"]\n'
    known += 'import = ["*"]\nexport = true'
    async with listening_on("tls", tmp_path, top="allow_anonymous = true", tables=known) as hub:
        dials = f'listen = []\n[[peers]]\nname = "hub"\naddress = "{hub.address}"'
        async with (
            configured(tmp_path, 'key = "x.key"\n' + dials, offering("a/stranger"), file="x.toml"),
            configured(tmp_path, 'key = "w.key"\n' + dials, Service().ops, file="w.toml"),
            connect(hub.address) as conn,
        ):
            await has(hub.node, "test/who")
            assert (await conn.call("test/who", peer="gpu"))["caller"] == "hub"
            await until(lambda: hub.node.statistics().connections == 3)
            assert "a/stranger" not in await steady(lambda: names(hub.node), 0.1)


async def test_only_what_is_imported_is_taken_and_only_what_is_exported_is_served(tmp_path):
    local = offering("a/mine", answer="local", scopes=["admin"])

    @local.query("hub/compose", uses=["in/one"])
    async def compose(ctx: OperationContext):
        return await ctx.env.invoke("in/one", peer="inner")

    async with (
        node(offering("a/taken", "a/mine", "b/left")) as outer,
        node(offering("in/one")) as inner,
        node(offering("c/nothing")) as quiet,
    ):
        text = LISTEN + token_table("chatter", 'scopes = ["chat"]') + peer_table("quiet", quiet, "")
        text += peer_table(
            "outer", outer, 'import = ["a/*"]\nexport = true\nexport_scopes = ["chat"]'
        )
        text += peer_table("inner", inner, 'import = ["*"]')
        async with configured(tmp_path, text, local) as hub, node(peers=[hub]) as edge:
            await has(hub, "a/taken", "in/one")
            assert names(hub) == {"a/taken", "a/mine", "in/one"}
            async with client(hub) as anonymous, client(hub, token="chatter-secret") as chatter:
                assert await chatter.call("a/taken") == "a/taken"
                assert await anonymous.call("hub/compose") == "in/one"
                with fails("FORBIDDEN"):
                    await anonymous.call("a/taken", peer="outer")
                with fails("FORBIDDEN"):
                    await chatter.call("a/mine")
                for pin in (None, "inner"):
                    with fails("NOT_FOUND"):
                        await chatter.call("in/one", peer=pin)
                assert "inner" not in str(await chatter.call("services/list-peers"))
                async with chatter.subscribe("services/watch") as updates:
                    assert "a/mine" not in str(await anext(updates))
            assert await steady(lambda: names(edge), 0.1) == {"hub/compose"}


async def test_nobody_borrows_a_hubs_rights_even_through_a_namesake(tmp_path):
    (tmp_path / "t").write_text("boss-secret")
    trusted = 'import = ["*"]\nexport = true\ntoken_file = "t"'
    boss = token_table("boss", 'scopes = ["admin"]')
    locked = offering("a/same", "a/locked", answer="secret", scopes=["admin"])
    async with (
        configured(tmp_path, LISTEN + boss, locked) as vault,
        node(offering("a/same")) as public,
    ):
        text = LISTEN + boss + peer_table("vault", vault, trusted) + peer_table("public", public)
        async with configured(tmp_path, text, file="hub.toml") as hub:
            text = LISTEN + peer_table("hub", hub, trusted)
            async with configured(tmp_path, text, file="edge.toml") as edge, client(edge) as conn:
                await until(lambda: origins(edge) == 2)
                assert {await conn.call("a/same") for _ in range(10)} == {"a/same"}
                for name, pin in [("a/locked", None), ("a/same", "vault")]:
                    with fails("FORBIDDEN"):
                        await conn.call(name, peer=pin)


async def test_the_shortest_route_wins_and_equal_ones_share_by_load():
    services = {name: Service(name) for name in ("one", "two", "far")}
    async with (
        node(services["one"].ops, name="one") as one,
        node(services["two"].ops, name="two") as two,
        chain(services["far"].ops) as (_, relay_node),
        node(peers=[one, two, relay_node]) as hub,
        client(hub) as conn,
    ):
        await until(lambda: origins(hub) == 3)

        async def served():
            return collections.Counter([(await conn.call("test/who"))["node"] for _ in range(10)])

        assert await served() == {"one": 5, "two": 5}
        async with conn.subscribe("test/count", {"to": 1, "hang": True}, peer="one") as busy:
            await anext(busy)
            assert await served() == {"two": 10}
        assert (await conn.call("test/who", peer="worker"))["node"] == "far"
        with fails("NOT_FOUND", match="on node nowhere"):
            await conn.call("test/who", peer="nowhere")
        listed = (await conn.call("services/list-peers"))["peers"]
        assert [(p["peer_id"], len(p["paths"] and p["paths"][0])) for p in listed] == [
            ("local", 0), ("one", 1), ("two", 1), ("worker", 2),
        ]  # fmt: skip


async def test_the_hop_limit():
    async with chain(Service().ops, 2, hops=2) as nodes, node(peers=[nodes[-1]], hops=2) as beyond:
        await until(lambda: beyond.statistics().pending_calls)
        assert not await steady(lambda: names(beyond), 0.1)


async def test_one_name_with_two_types_is_reported_and_not_mixed(caplog):
    async with (
        node(offering("a/b", answer="query"), name="first") as first,
        node(offering("a/b", kind="mutation", answer="mutation"), name="second") as second,
        node(peers=[first, second]) as hub,
        client(hub) as conn,
    ):
        await until(lambda: origins(hub) == 2)
        assert {await conn.call("a/b") for _ in range(6)} == {"query"}
        assert await conn.call("a/b", peer="second") == "mutation"
        assert (await conn.call("services/list-peers"))["conflicts"] == [
            {"name": "a/b", "types": {"query": ["first"], "mutation": ["second"]}}
        ]
    assert "different types" in caplog.text


def hostile_peer(routes, texts):
    """Says hello as a node, and answers a watch with whatever it is given."""

    async def serve(stream):
        wire = Wire(stream)
        hello = {"version": 1, "node": {"id": "p", "name": "p"}, "features": ["watch"]}
        with contextlib.suppress(trio.BrokenResourceError):
            await wire.send("link.hello", "", hello)
            while event := await wire.receive():
                name, id_ = event["payload"].get("operationId"), event["id"]
                if name == "/services/watch":
                    await wire.send("call.responded", id_, {"output": {"routes": routes}})
                elif name:
                    for digest in event["payload"]["input"].get("digests", ()):
                        await wire.send("call.responded", id_, {"output": texts[digest]})
                    await wire.send("call.completed", id_, {})

    return serving(serve)


def catalogue(*entries, schema="{}"):
    texts = {digest_of(text.encode()): text for text in (schema, "{}", "[]", "null")}
    members = {"op_type": "query", "input_schema": digest_of(schema.encode())}
    members |= {"output_schema": digest_of(b"{}"), "error_schemas": digest_of(b"[]")}
    members |= {"signal_schema": digest_of(b"null")}
    offer = json.dumps([members | entry for entry in entries])
    digest = digest_of(offer.encode())
    return {"p": [{"name": "p", "path": ["p"], "offer": digest}]}, texts | {digest: offer}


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


async def test_a_ring_runs_each_call_once_and_forgets_an_owner_that_leaves():
    service, addresses = Service(), [free_address() for _ in range(5)]

    def member(n, *ops):
        return node(*ops, listen=[addresses[n]], peers=[addresses[n - 1], addresses[(n + 1) % 5]])

    async with contextlib.AsyncExitStack() as stack:
        ring = [await stack.enter_async_context(member(n)) for n in range(1, 5)]
        owner = await stack.enter_async_context(killable(member(0, service.ops)))
        for each in ring:
            await has(each, "test/who")
            async with client(each) as conn:
                await conn.call("test/who")
        assert service.counts["who"] == 4
        await owner.kill()
        await until(lambda: not any(map(names, ring)))
        await steady(
            lambda: [s.link.carrier.received for n in ring for s in n._links.sessions], 0.5
        )
        assert not any(map(names, ring))


async def test_a_node_refuses_to_dial_itself(caplog):
    address = free_address()
    async with node(Service().ops, listen=[address], peers=[address]) as lonely:
        await until(lambda: "refused to dial this node itself" in caplog.text)
        await until(lambda: lonely.statistics().connections == 0)
        assert not names(lonely)


async def shape(node):
    async with client(node) as conn:
        peers = (await conn.call("services/list-peers"))["peers"]
        listed = [op["name"] for op in (await conn.call("services/list"))["operations"]]
    return [(p["name"], len(p["paths"])) for p in peers], [
        n for n in listed if "services/" not in n
    ]


@pytest.mark.parametrize("order", ["".join(order) for order in itertools.permutations("abc")])
async def test_any_order_of_starting_and_restarts_give_the_same_catalogue(order):
    address = {name: free_address() for name in "abc"}
    dials = {"a": [address["b"]], "b": [address["c"]], "c": []}

    def member(name):
        return killable(
            node(offering(f"{name}/op"), name=name, listen=[address[name]], peers=dials[name])
        )

    async with contextlib.AsyncExitStack() as stack:
        nodes = {name: await stack.enter_async_context(member(name)) for name in order}
        for _ in range(6 if order == "abc" else 1):
            await has(nodes["a"], "b/op", "c/op")
            assert await shape(nodes["a"]) == (
                [("a", 0), ("b", 1), ("c", 1)],
                ["a/op", "b/op", "c/op"],
            )
            await nodes["b"].kill()
            await until(lambda: not names(nodes["a"]))
            nodes["b"] = await stack.enter_async_context(member("b"))


async def test_two_nodes_that_dial_each_other_list_each_other_once(tmp_path):
    keys, ports = {n: make_key(tmp_path, n) for n in "ab"}, {n: free_address() for n in "ab"}

    def member(me, other):
        text = f'name = "{me}"\nkey = "{me}.key"\nlisten = ["127.0.0.1:0", "tls://{ports[me]}"]\n[[peers]]\n'
        text += f'name = "{other}"\naddress = "tls://{ports[other]}#{keys[other].fingerprint}"\n'
        return configured(
            tmp_path, text + 'import = ["*"]\nexport = true', offering(f"{me}/op"), file=me
        )

    async with member("a", "b") as a, member("b", "a") as b:
        await until(lambda: a.statistics().pending_calls == b.statistics().pending_calls == 2)
        await has(a, "b/op")
        assert await shape(a) == ([("a", 0), ("b", 1)], ["a/op", "b/op"])


@pytest.mark.parametrize("forwarders", [0, 1])
async def test_a_query_moves_to_another_worker_and_a_started_mutation_does_not(forwarders):
    first, second = Service("first"), Service("second")
    second.release.set()
    outcomes = {}

    async def call(name):
        try:
            outcomes[name] = await conn.call(name)
        except CallError as error:
            outcomes[name] = (error.reason, error.retryable)

    address = free_address()
    async with contextlib.AsyncExitStack() as stack:
        doomed = await stack.enter_async_context(killable(node(first.ops)))
        edge = await stack.enter_async_context(node(peers=[doomed, address]))
        if forwarders:
            edge = await stack.enter_async_context(node(peers=[edge]))
        conn = await stack.enter_async_context(client(edge))
        await has(edge, "test/wait")
        async with (
            trio.open_nursery() as nursery,
            conn.subscribe("test/count", {"to": 1, "hang": True}) as items,
        ):
            nursery.start_soon(call, "test/wait")
            nursery.start_soon(call, "test/change")
            await until(lambda: first.counts["started"] == 3)
            async with node(second.ops, listen=[address]):
                await until(lambda: origins(edge) == 2)
                await doomed.kill()
                assert await anext(items) == 0
                with fails("INTERNAL", "connection_closed"):
                    await anext(items)
                await until(lambda: len(outcomes) == 2)
    assert outcomes == {"test/wait": "second", "test/change": ("connection_closed", False)}
    assert second.counts["started"] == 1


async def test_a_mutation_that_was_turned_away_goes_elsewhere():
    async with (
        node(Service("full").ops, name="full", total_calls=2) as full,
        node(Service("free").ops) as free,
        node(peers=[full, free]) as hub,
        client(hub) as conn,
        client(full) as direct,
    ):
        await until(lambda: origins(hub) == 2)
        async with direct.subscribe("test/count", {"to": 1, "hang": True}) as filler:
            await anext(filler)
            assert {await conn.call("test/change", {"seconds": 0}) for _ in range(4)} == {"free"}
            with fails("INTERNAL", "overloaded"):
                await conn.call("test/change", {"seconds": 0}, peer="full")


@pytest.mark.parametrize("forwarders", [0, 1, 2])
@pytest.mark.parametrize("stop", ["kill", "drain"])
async def test_a_resumable_stream_survives_a_restart_of_its_worker(stop, forwarders):
    address = free_address()
    async with contextlib.AsyncExitStack() as stack:
        edge = worker = await stack.enter_async_context(
            killable(node(Service().ops, listen=[address]))
        )
        for _ in range(forwarders):
            edge = await stack.enter_async_context(node(peers=[edge]))
            await has(edge, "test/resumable")
        conn = await stack.enter_async_context(client(edge, reconnect=not forwarders))
        async with (
            conn.subscribe("test/resumable", {"to": 30_000}) as resumable,
            conn.subscribe("test/count", {"to": 10**9}) as other,
        ):
            received = [await anext(resumable)]
            await anext(other)
            await getattr(worker, stop)()
            with fails("INTERNAL", "connection_closed" if stop == "kill" else "shutting_down"):
                [item async for item in other]
            restarted = Service()
            async with node(restarted.ops, listen=[address]):
                received += [item async for item in resumable]
                assert received == list(range(30_000)) and restarted.counts["started"] == 1
                assert await conn.call("test/echo", {"value": 1}) == 1


async def test_a_resumable_stream_fails_when_no_route_comes_back_in_time():
    async with (
        killable(node(Service().ops)) as worker,
        node(peers=[worker], resume_time=0.2) as hub,
    ):
        await has(hub, "test/resumable")
        async with client(hub) as conn:
            with fails("INTERNAL", "connection_closed"):
                async with conn.subscribe("test/resumable", {"to": 10**9}) as items:
                    await anext(items)
                    await worker.kill()
                    [item async for item in items]
        await until(lambda: hub.statistics().served_calls == hub.statistics().buffered_bytes == 0)
        assert not hub._graph.calls


async def test_a_reader_can_resume_by_hand_and_only_a_resumable_stream():
    async with chain(Service().ops) as nodes, client(nodes[-1]) as conn, ends_clean(*nodes):
        async with conn.subscribe("test/resumable", {"to": 5}) as items:
            await anext(items), await anext(items)
        assert await collect(conn, "test/resumable", {"to": 5}, resume_from=items.cursor) == [
            2,
            3,
            4,
        ]
        with fails("INVALID_INPUT", match="not resumable"):
            await collect(conn, "test/count", {"to": 5}, resume_from="1")


async def test_a_client_with_several_addresses_moves_on_and_repeats_only_queries():
    first, second = Service("first"), Service("second")
    second.release.set()
    async with killable(node(first.ops)) as one, node(second.ops) as two:
        async with connect([free_address(), one.addresses[0], two.addresses[0]]) as conn:

            async def mutate():
                with fails("INTERNAL", "connection_closed"):
                    await conn.call("test/change")

            async def kill():
                await until(lambda: first.counts["started"] == 2)
                await one.kill()

            async with trio.open_nursery() as nursery:
                nursery.start_soon(mutate)
                nursery.start_soon(kill)
                assert await conn.call("test/wait") == "second"
            assert second.counts["started"] == 1


async def test_a_draining_node_is_routed_around_and_finishes_what_it_has():
    leaving = Service("leaving")
    async with (
        killable(node(leaving.ops, name="leaving", grace=30)) as one,
        node(Service("staying").ops) as two,
        node(peers=[one, two]) as hub,
        client(hub) as conn,
        background() as nursery,
    ):
        await until(lambda: origins(hub) == 2)

        async def drain():
            await until(lambda: leaving.counts["started"])
            nursery.start_soon(one.drain)
            await until(lambda: origins(hub) == 1)
            assert {await conn.call("test/change", {"seconds": 0}) for _ in range(4)} == {"staying"}
            leaving.release.set()

        nursery.start_soon(drain)
        assert await conn.call("test/change", peer="leaving") == "leaving"


async def test_a_peer_that_claims_anothers_name_opens_none_of_its_operations(tmp_path):
    (tmp_path / "t").write_text("boss-secret")
    trusted = 'import = ["*"]\nexport = true\ntoken_file = "t"'
    boss = token_table("boss", 'scopes = ["admin"]')
    locked = offering("a/wipe", answer="wiped", scopes=["admin"])
    async with configured(tmp_path, LISTEN + boss, locked) as vault:
        async with hostile_peer(*catalogue({"name": "a/wipe"})) as address:  # Its id is "p".
            text = LISTEN + boss + peer_table("p", vault, trusted)
            text += (
                f'[[peers]]\nname = "other"\naddress = "{address}"\nimport = ["*"]\nexport = true\n'
            )
            async with configured(tmp_path, text, file="hub.toml") as hub:
                text = LISTEN + peer_table("hub", hub, trusted)
                async with (
                    configured(tmp_path, text, file="edge.toml") as edge,
                    client(edge) as conn,
                ):
                    await until(lambda: origins(edge) == 2)
                    for _ in range(4):
                        with fails("INVALID_OPERATION_TYPE"):  # How that peer answers anything
                            await conn.call("a/wipe", {})


async def test_a_query_that_has_become_a_mutation_is_not_repeated():
    address, runs = free_address(), []
    changed = OperationRegistry()

    @changed.mutation("a/b")
    async def mutation():
        runs.append(None)
        between.cut()
        await trio.sleep_forever()

    async with node(peers=[address]) as hub, relay(hub.addresses[0]) as between:
        async with connect(between.address, reconnect=True) as conn:
            async with node(offering("a/b"), listen=[address]):
                await has(hub, "a/b")
                await conn.call("a/b")
            await until(lambda: not names(hub))
            async with node(changed, listen=[address]):
                await has(hub, "a/b")
                with fails("INTERNAL", "connection_closed"):
                    await conn.call("a/b")
    assert len(runs) == 1


async def test_a_lost_link_that_a_handler_passes_on_is_no_reason_to_run_it_again():
    ops, runs = OperationRegistry(), []

    @ops.subscription("a/b", resumable=True)
    async def handler():
        runs.append(None)
        raise CallError("INTERNAL", "connection closed", details={"reason": "connection_closed"})
        yield

    async with chain(ops) as nodes, client(nodes[-1]) as conn:
        with fails("INTERNAL", "connection_closed"):
            await collect(conn, "a/b")
    assert len(runs) == 1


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


async def test_scopes_given_and_taken_by_a_reload_reach_the_hub(tmp_path):
    (tmp_path / "t").write_text("hub-secret")
    ops = offering("a/open")
    ops.include(offering("a/locked", scopes=["admin"]))
    async with configured(tmp_path, LISTEN + token_table("hub"), ops) as worker:
        text = LISTEN + peer_table("w", worker, 'import = ["*"]\ntoken_file = "t"')
        async with configured(tmp_path, text, file="hub.toml") as hub:
            await has(hub, "a/open")
            for scopes, expected in [(["admin"], {"a/open", "a/locked"}), ([], {"a/open"})]:
                (tmp_path / "node.toml").write_text(
                    LISTEN + token_table("hub", f"scopes = {scopes}")
                )
                worker.reload()
                await until(lambda expected=expected: names(hub) == expected)
