"""JWTs, from an issuer that the test runs; the first caller; and limits for each identity."""

import contextlib
import json
import time

import jwt
import pytest
import trio
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from jwt.algorithms import ECAlgorithm

from alkcall import ConfigError, OperationContext
from alkcall.node import issuers
from alkcall.node.config_file import load_config
from alkcall.wire.values import pack
from tests.support.graphs import LISTEN, peer_table
from tests.support.nodes import client, collect, configured, fails, free_address, has, until
from tests.support.operations import Service
from tests.support.relay import serving
from tests.support.secure import token_table
from tests.support.web import http

TABLE = '[[jwt]]\nissuer = "https://issuer.example"\naudience = "api"\n'
KEYS = {name: ec.generate_private_key(ec.SECP256R1()) for name in ("one", "two")}


def token(key="one", algorithm="ES256", kid="one", **claims):
    usual = {"iss": "https://issuer.example", "aud": "api", "sub": "ann", "exp": time.time() + 600}
    claims = {name: value for name, value in (usual | claims).items() if value is not None}
    return jwt.encode(claims, KEYS.get(key, key), algorithm, {"kid": kid})


def pem(key):
    return key.public_key().public_bytes(
        serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo
    )


@contextlib.asynccontextmanager
async def guarded(tmp_path, more=""):
    """The node has the `service`, and the names of the keys that its issuer has `published`."""
    published, service, fetches = ["one"], Service(), []

    async def issuer(stream):
        with contextlib.suppress(trio.BrokenResourceError):
            await stream.receive_some()
            fetches.append(1)
            keys = [
                ECAlgorithm.to_jwk(KEYS[name].public_key(), True) | {"kid": name}
                for name in published
            ]
            await stream.send_all(b"HTTP/1.0 200 OK\r\n\r\n" + json.dumps({"keys": keys}).encode())
        await stream.aclose()

    @service.ops.query("a/scopes")
    async def scopes(ctx: OperationContext):
        return ctx.identity.scopes

    async with serving(issuer) as address:
        text = f'{LISTEN}{TABLE}jwks_url = "http://{address}/keys"\n{more}'
        async with configured(tmp_path, text, service.ops) as node:
            node.service, node.published, node.fetches = service, published, fetches
            yield node


async def test_claims_become_an_identity_and_scopes_on_every_way_in(tmp_path):
    async with (
        guarded(tmp_path, 'scopes = ["user"]') as node,
        client(node) as conn,
        http(node) as web,
    ):
        assert await conn.call("a/scopes", token=token(scope="chat read")) == [
            "user",
            "chat",
            "read",
        ]
        assert (await conn.call("test/who"))["caller"] is None
        answer = await web.post(
            "/call",
            json={"operation": "test/who"},
            headers={"authorization": f"Bearer {token(sub=7)}"},
        )
        assert answer.json()["output"]["caller"] == "7"
        assert await collect(conn, "test/count", {"to": 1}, token=token()) == [0]


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: token("two"), "signature is wrong"),
        (lambda: token(None, "none"), "algorithm is not allowed"),
        (lambda: token("s" * 32, "HS256"), "algorithm is not allowed"),
        (lambda: token(ed25519.Ed25519PrivateKey.generate(), "EdDSA"), "signature is wrong"),
        (lambda: token(aud="other"), "another audience"),
        (lambda: token(aud=None), "has no aud"),
        (lambda: token(iss="https://other.example"), "issuer is not known"),
        (lambda: token(exp=time.time() - 2), "has expired"),
        (lambda: token(exp=None), "has no exp"),
        (lambda: token(exp=float("nan")), "malformed"),
        (lambda: token(nbf=time.time() + 600), "not valid yet"),
        (lambda: token(sub=None), "has no sub"),
        (lambda: token(scope=[1]), "no list of scopes"),
        (lambda: token(kid="none such"), "key is not known"),
        (lambda: "a.b.c", "no JWT"),
    ],
)
async def test_a_bad_token_is_refused_with_its_cause(make, cause, tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(issuers, "LEAST_FETCH_GAP", 0.1)
    caplog.set_level("DEBUG", "alkcall")
    async with guarded(tmp_path) as node, client(node) as conn, http(node) as web:
        with fails("FORBIDDEN", match=cause):
            await conn.call("test/who", token=(bad := make()))
        answer = await web.post(
            "/call", json={"operation": "test/who"}, headers={"authorization": f"Bearer {bad}"}
        )
    assert answer.status_code == 401 and cause in answer.text and not node.service.counts
    assert bad not in caplog.text + str(
        [getattr(record, "fields", "") for record in caplog.records]
    )


async def test_keys_rotate_without_a_refusal_and_a_withdrawn_one_ends_its_calls(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(issuers, "LEAST_FETCH_GAP", 0.1)
    async with guarded(tmp_path) as node, client(node) as conn:
        async with conn.subscribe("test/count", {"to": 1, "hang": True}, token=token()) as items:
            await anext(items)
            node.published[:] = ["two"]
            assert (await conn.call("test/who", token=token("two", kid="two")))["caller"] == "ann"
            with fails("FORBIDDEN"):
                await anext(items)
    assert len(node.fetches) == 2


async def test_expiry_ends_a_running_call(tmp_path):
    async with guarded(tmp_path) as node, client(node) as conn:
        with fails("FORBIDDEN", match="expired"):
            await collect(
                conn, "test/count", {"to": 1, "hang": True}, token=token(exp=time.time() + 2)
            )
        await until(lambda: node.service.counts["finished"])


async def test_one_user_cannot_take_more_than_its_share(tmp_path):
    async with (
        guarded(
            tmp_path, "calls_in_flight = 1\n" + token_table("slow", "call_rate = 0.01")
        ) as node,
        client(node) as conn,
    ):
        async with conn.subscribe("test/count", {"to": 1, "hang": True}, token=token()) as items:
            await anext(items)
            with fails("INTERNAL", "overloaded", match="identity_calls"):
                await conn.call("test/who", token=token(jti="another token of hers"))
            await conn.call("test/who", token=token(sub="bob"))
        await until(lambda: node.service.counts["finished"])
        await conn.call("test/who", token=token())
        await conn.call("test/who", token="slow-secret")
        with fails("INTERNAL", "overloaded", match="call_rate"):
            await conn.call("test/who", token="slow-secret")


async def test_a_key_file_may_hold_several_keys_and_is_read_again_at_a_reload(tmp_path):
    other = rsa.generate_private_key(65537, 2048)
    (tmp_path / "keys.pem").write_bytes(pem(other) + pem(KEYS["one"]))
    text = f'{LISTEN}{TABLE}key_file = "keys.pem"\nidentity_claim = "email"\nscopes_claim = "realm.roles"'
    async with configured(tmp_path, text, Service().ops) as node, client(node) as conn:
        for signed in (token(other, "RS256", email="e"), token(email="e", realm={"roles": ["a"]})):
            assert (await conn.call("test/who", token=signed))["caller"] == "e"
        (tmp_path / "keys.pem").write_bytes(pem(other))
        node.reload()
        with fails("FORBIDDEN", match="signature"):
            await conn.call("test/who", token=signed)


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ("", "give one of"),
        ('jwks_url = "http://issuer.example/keys"', "https://"),
        (
            'jwks_url = "https://issuer.example"\nalgorithms = ["HS256"]',
            "algorithms: with this kind",
        ),
        ('key_file = "node.toml"', "holds no public key"),
        ('secret_env = "PWD"\ncall_rate = 0', "secret_env|call_rate"),
    ],
)
def test_a_wrong_table_names_its_key(more, words, tmp_path):
    (tmp_path / "node.toml").write_text(TABLE + more)
    with pytest.raises(ConfigError, match=words):
        load_config(tmp_path / "node.toml")


async def test_the_first_caller_is_known_behind_two_hubs_and_no_client_can_claim_another(tmp_path):
    service = Service()

    @service.ops.query("a/first", uses=["a/first"])
    async def first(ctx: OperationContext):
        names = [who and who.id for who in (ctx.identity, ctx.forwarded_for, ctx.on_behalf_of)]
        return names if ctx.internal else [*names, (await ctx.env.invoke(ctx.operation))[2]]

    def hub(name, peer, caller):
        (tmp_path / name).write_text(f"{name}-secret")
        terms = f'import = ["*"]\nexport = true\ntoken_file = "{name}"'
        return configured(
            tmp_path,
            LISTEN + peer_table("next", peer, terms) + token_table(caller),
            file=f"{name}.toml",
        )

    async with (
        configured(tmp_path, LISTEN + token_table("hub"), service.ops) as worker,
        hub("hub", worker, "edge") as middle,
        hub("edge", middle, "ann") as edge,
        client(edge) as conn,
    ):
        await has(edge, "a/first")
        assert await conn.call("a/first", token="ann-secret") == ["hub", "edge", "ann", "ann"]
        assert await conn.call("a/first") == ["hub", "edge", None, None]
        claim = {
            "operationId": "/a/first",
            "auth_token": "ann-secret",
            "on_behalf_of": {"id": "root"},
            "forwarded_for": {"id": "root"},
        }
        assert b"root" not in bytes(
            await conn.caller.call(claim, pack({}), trio.current_time() + 20)
        )


async def test_fetched_keys_outlast_a_changed_table_and_an_empty_list_withdraws_them(tmp_path):
    async with guarded(tmp_path) as node, client(node) as conn:
        async with conn.subscribe("test/count", {"to": 1, "hang": True}, token=token()) as items:
            await anext(items)
            (file,) = tmp_path.glob("*.toml")
            file.write_text(file.read_text() + "calls_in_flight = 9\n")
            node.reload()
            assert node.statistics().served_calls == 1
            assert await conn.call("a/scopes", token=token()) == []
            node.published.clear()
            with fails("FORBIDDEN"):
                await conn.call("a/scopes", token=token(kid="new"))
            with fails("FORBIDDEN"):
                await anext(items)


async def test_an_issuer_that_is_down_at_the_start_is_a_passing_fault(tmp_path):
    text = f'{LISTEN}{TABLE}jwks_url = "http://{free_address()}/keys"'
    async with configured(tmp_path, text) as node, http(node) as web:
        answer = await web.get("/search", headers={"authorization": f"Bearer {token()}"})
        assert answer.status_code == 502 and answer.json()["retryable"]
        assert (await web.get("/readyz")).status_code == 503
