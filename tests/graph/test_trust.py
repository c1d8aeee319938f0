import logging

from alkcall import OperationContext, connect
from tests.support.graphs import LISTEN, catalogue, hostile_peer, offering, origins, peer_table
from tests.support.nodes import (
    client,
    configured,
    fails,
    has,
    names,
    node,
    steady,
    until,
)
from tests.support.operations import Service
from tests.support.secure import listening_on, make_key, token_table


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


async def test_a_worker_whose_key_the_hub_does_not_know_says_so(tmp_path, caplog):
    caplog.set_level(logging.INFO)
    key = make_key(tmp_path, "w")
    async with listening_on("tls", tmp_path) as hub:
        dials = f'key = "w.key"\nlisten = []\n[[peers]]\nname = "hub"\naddress = "{hub.address}"'
        async with configured(tmp_path, dials, file="w.toml"):
            await until(lambda: "peer refuses this node" in caplog.messages)
    refusal = caplog.records[caplog.messages.index("peer refuses this node")]
    assert refusal.fields == {"peer": "hub", "cause": f"unknown key {key.fingerprint}"}
    assert "peer connected" not in caplog.messages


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
