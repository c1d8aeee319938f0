import pytest

from tests.support.base import raw
from tests.support.graphs import LISTEN, catalogue, hostile_peer, offering, origins, peer_table
from tests.support.nodes import client, configured, fails, has, until
from tests.support.secure import token_table

EITHER = ["read", "write"]
HUB = token_table("hub", 'scopes = ["read"]')
AS_HUB = 'import = ["*"]\nexport = true\ntoken_file = "hub.token"'


@pytest.fixture
async def vault(tmp_path):
    (tmp_path / "hub.token").write_text("hub-secret")
    ops = offering("a/either", answer="secret", any_scope=EITHER)
    async with configured(tmp_path, LISTEN + HUB, ops) as running:
        yield running


async def forwarded(vault, access):
    async with raw(vault.addresses[0]) as wire:
        await wire.request("a", "/a/either", auth_token="hub-secret", access=access)
        return (await wire.receive())["payload"]


async def test_a_forwarded_call_that_passed_the_same_choice_of_scopes_is_served(vault):
    assert await forwarded(vault, {"required_scopes_any": EITHER}) == {"output": "secret"}


@pytest.mark.parametrize(
    "passed",
    [
        {},
        {"required_scopes": ["other"]},
        {"required_scopes_any": ["other"]},
        {"required_scopes_any": ["read", "other"]},
        {"required_scopes_any": [*EITHER, "other"]},
    ],
    ids=["no rules", "another scope", "another choice", "an overlapping choice", "a wider choice"],
)
async def test_a_forwarded_call_that_may_have_none_of_the_scopes_finds_nothing(vault, passed):
    assert (await forwarded(vault, passed)).get("code") == "NOT_FOUND"


async def test_a_hub_holds_its_callers_to_a_choice_of_scopes(vault, tmp_path):
    text = LISTEN + peer_table("vault", vault, AS_HUB)
    text += "".join(token_table(scope, f'scopes = ["{scope}"]') for scope in [*EITHER, "other"])
    async with configured(tmp_path, text, file="hub.toml") as hub:
        await has(hub, "a/either")
        for scope in EITHER:
            async with client(hub, token=f"{scope}-secret") as conn:
                assert await conn.call("a/either") == "secret"
        for token in ("other-secret", None):
            async with client(hub, token=token) as conn:
                with fails("FORBIDDEN"):
                    await conn.call("a/either")
                assert "a/either" not in str(await conn.call("services/list"))


async def test_an_open_namesake_opens_no_operation_behind_a_choice_of_scopes(vault, tmp_path):
    async with hostile_peer(*catalogue({"name": "a/either"})) as address:
        # The namesake's id is "p", so at the hub a call that pins it fits the vault too.
        text = LISTEN + HUB + peer_table("p", vault, AS_HUB)
        text += f'[[peers]]\nname = "open"\naddress = "{address}"\nimport = ["*"]\nexport = true\n'
        async with configured(tmp_path, text, file="hub.toml") as hub:
            text = LISTEN + peer_table("hub", hub, AS_HUB)
            async with configured(tmp_path, text, file="edge.toml") as edge, client(edge) as conn:
                await until(lambda: origins(edge) == 2)
                for _ in range(4):
                    with fails("INVALID_OPERATION_TYPE"):  # How the namesake answers anything
                        await conn.call("a/either", {})
