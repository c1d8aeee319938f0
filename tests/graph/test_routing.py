import collections
import contextlib
import itertools

import pytest
import trio

from tests.support.graphs import offering, origins
from tests.support.nodes import (
    chain,
    client,
    configured,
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
from tests.support.secure import make_key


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
        async with trio.open_nursery() as nursery:
            nursery.start_soon(lambda: conn.call("test/wait", peer="one"))
            await until(lambda: services["one"].counts["started"])
            assert {await conn.call("test/wait", {"seconds": 0}) for _ in range(10)} == {"two"}
            nursery.cancel_scope.cancel()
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
