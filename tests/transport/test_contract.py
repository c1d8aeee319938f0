"""What holds on every transport."""

import random

import pytest
import trio

from alkcall import CallConnection, ConnectError, Limits, OperationRegistry, connect
from tests.support.nodes import collect, ends_clean, fails, steady, until
from tests.support.operations import Service
from tests.support.secure import SCHEMES, WITH_KEYS, listening_on, make_key, token_table

pytestmark = pytest.mark.parametrize("scheme", SCHEMES)


async def test_calls_streams_errors_and_bytes(scheme, tmp_path):
    blob = random.Random(0).randbytes(3 * 2**20)
    async with listening_on(scheme, tmp_path, Service().ops) as server:
        async with connect(server.address) as conn:
            assert await conn.call("test/echo", {"value": {"blob": blob}}) == {"blob": blob}
            async with ends_clean(server.node, conn):
                assert await collect(conn, "test/count", {"to": 20_000}) == list(range(20_000))
                with fails("MIDWAY"):
                    await collect(conn, "test/count", {"to": 3, "fail": True})


async def test_the_listener_can_call_the_dialler(scheme, tmp_path):
    async with listening_on(scheme, tmp_path) as server:
        async with connect(server.address, registry=Service("dialler").ops):
            await until(lambda: server.node._links.sessions)
            (session,) = server.node._links.sessions
            back = CallConnection(session)
            assert (await back.call("test/who"))["node"] == "dialler"
            assert await collect(back, "test/count", {"to": 5000}) == list(range(5000))


async def test_backpressure_and_leaving_with_items_unread(scheme, tmp_path):
    service = Service()
    async with listening_on(scheme, tmp_path, service.ops) as server:
        with trio.fail_after(20):
            async with connect(server.address) as conn:
                async with conn.subscribe("test/chunks", {"to": 10**6, "size": 4}) as items:
                    await anext(items)
                    assert 1000 <= await steady(lambda: service.counts["produced"]) < 10_000
                await until(lambda: service.counts["finished"])


async def test_closing_either_end_ends_the_calls_at_the_other(scheme, tmp_path):
    service = Service()
    async with listening_on(scheme, tmp_path, service.ops) as server:
        async with connect(server.address) as conn:
            async with conn.subscribe("test/count", {"to": 1, "hang": True}) as items:
                await anext(items)
                (session,) = server.node._links.sessions
                session.end.close("the test closed it")
                with fails("INTERNAL", "connection_closed"):
                    await anext(items)
            with fails("INTERNAL", "connection_closed") as caught:
                await conn.call("test/echo")
            assert caught.value.retryable
        async with connect(server.address) as conn:
            async with conn.subscribe("test/count", {"to": 1, "hang": True}) as items:
                await anext(items)
                conn.caller.link.end.close("the test closed it")
                await until(lambda: service.counts["finished"] == 2)
        await until(lambda: server.node.statistics().connections == 0)


async def test_a_frame_past_the_limit_costs_only_its_call(scheme, tmp_path):
    tables = "[limits]\ngrace = 0\nframe_size = 10000"
    async with listening_on(scheme, tmp_path, Service().ops, tables=tables) as server:
        async with connect(server.address, limits=Limits(frame_size=5000)) as conn:
            for _ in ("before the hello has told of the limit", "and after"):
                with fails("INTERNAL", "too_large", match="frame_size of 10000"):
                    await conn.call("test/echo", {"value": "x" * 500_000})
            with fails("INTERNAL", "too_large", match="frame_size of 5000"):
                await collect(conn, "test/chunks", {"to": 1, "size": 6000})
            assert await conn.call("test/echo", {"value": 1}) == 1


async def test_refusals_and_discovery(scheme, tmp_path):
    ops = OperationRegistry()
    ops.query("a/open")(lambda ctx: ctx.identity.id)
    ops.query("a/locked", scopes=["admin"])(lambda: "in")
    ops.query("a/hidden", visibility="internal")(lambda: "in")
    friend, stranger = make_key(tmp_path, "friend"), make_key(tmp_path, "stranger")
    tables = (
        token_table("admin", 'scopes = ["admin"]')
        + token_table("guest")
        + token_table("old", "expires = 2020-01-01T00:00:00Z")
        + '[[peers]]\nname = "friend"\n'
        + f'fingerprints = ["ed25519:{"0" * 64}", "{friend.fingerprint}"]'
    )

    async def refused(message, **options):
        async with connect(server.address, **options) as conn:
            for name in ("a/open", "a/absent", "services/list", "services/list-peers"):
                with fails("FORBIDDEN", match=message):
                    await conn.call(name)
            with fails("FORBIDDEN", match=message):
                await collect(conn, "services/watch")

    async with listening_on(
        scheme, tmp_path, ops, top="allow_anonymous = false", tables=tables
    ) as server:
        await refused("authentication required")
        await refused("unknown or expired token", token="wrong")
        await refused("unknown or expired token", token="old-secret")
        if scheme in WITH_KEYS:
            await refused(f"unknown key {stranger.fingerprint}", key=stranger.path)
            await refused("unknown or expired token", key=friend.path, token="wrong")
            async with connect(server.address, key=friend.path) as conn:
                assert await conn.call("a/open") == "friend"
            async with connect(server.address, key=friend.path, token="guest-secret") as conn:
                assert await conn.call("a/open") == "guest"
            with pytest.raises(ConnectError, match="not the pinned"):
                async with connect(
                    server.address.replace(server.key.fingerprint, friend.fingerprint)
                ):
                    pass
        else:  # No key is proved here, so none is believed, and no pin is taken as checked.
            await refused("authentication required", key=friend.path)
            with pytest.raises((ValueError, ConnectError)):
                async with connect(f"{server.address}#{friend.fingerprint}"):
                    pass
        async with connect(server.address, token="admin-secret") as conn:
            assert await conn.call("a/locked") == "in"
            with fails("NOT_FOUND"):
                await conn.call("a/hidden")
        async with connect(server.address, token="guest-secret") as conn:
            with fails("FORBIDDEN", match="missing scope: admin"):
                await conn.call("a/locked")
            for name in ("a/locked", "a/hidden"):
                with fails("NOT_FOUND"):
                    await conn.call("services/schema", {"name": name})
            async with conn.subscribe("services/watch") as updates:
                shown = [await anext(updates)]
            shown += [await conn.call("services/list"), await conn.call("services/list-peers")]
            hidden = {"digests": [server.node._graph.local.digest]}
            assert await collect(conn, "services/texts", hidden) == []
            for answer in map(str, shown):
                assert "a/open" in answer and "locked" not in answer and "hidden" not in answer
