import pytest
import trio

from alkcall import AbortPolicy, CallError, OperationContext, OperationRegistry
from tests.support.graphs import LISTEN
from tests.support.nodes import client, configured, killable, node, steady, until
from tests.support.operations import Service
from tests.support.secure import token_table


def granting(resources):
    return LISTEN + token_table("user", f"resources = {resources}") + "[limits]\ngrace = 0\n"


async def outcomes_across_a_reload(tmp_path, resources):
    """How a running mutation and a running stream end, when their caller is left with these."""
    service, outcomes = Service(), []

    @service.ops.subscription("test/later")
    async def later():
        service.counts["started"] += 1
        await service.release.wait()
        yield "worker"

    async def first_item():
        async with conn.subscribe("test/later") as items:
            return await anext(items)

    async def record(call, *arguments):
        try:
            outcomes.append(await call(*arguments))
        except CallError as error:
            outcomes.append(error.code)

    before = granting('{ job = ["start", "stop"], disk = ["read"] }')
    async with (
        configured(tmp_path, before, service.ops) as server,
        client(server, token="user-secret") as conn,
        trio.open_nursery() as nursery,
    ):
        nursery.start_soon(record, conn.call, "test/change")
        nursery.start_soon(record, first_item)
        await until(lambda: service.counts["started"] == 2)
        (tmp_path / "node.toml").write_text(granting(resources))
        server.reload()
        assert await conn.call("test/echo", {"value": 1}) == 1  # The token itself still holds.
        service.release.set()
    return outcomes


@pytest.mark.parametrize(
    "left",
    [
        '{ job = ["start"], disk = ["read"] }',
        '{ job = ["start", "stop"] }',
        '{ job = ["start", "read"], disk = ["read", "stop"] }',
        "{}",
    ],
    ids=["an action", "a type", "an action that moved to another type", "all"],
)
async def test_a_lost_resource_right_ends_running_calls(tmp_path, left):
    assert await outcomes_across_a_reload(tmp_path, left) == ["FORBIDDEN", "FORBIDDEN"]


async def test_a_gained_resource_right_ends_no_call(tmp_path):
    more = '{ disk = ["write", "read"], job = ["stop", "start"], queue = ["read"] }'
    assert await outcomes_across_a_reload(tmp_path, more) == ["worker", "worker"]


class Family:
    """A parent whose child outlives it, and the order in which things happen to them."""

    def __init__(self):
        self.ops = ops = OperationRegistry()
        self.events = events = []
        self.release = trio.Event()

        @ops.resource
        def store():
            yield
            events.append("resource closed")

        @ops.mutation("a/child")
        async def child():
            events.append("child started")
            try:
                await self.release.wait()
            except trio.Cancelled:
                events.append("child cancelled")
                raise
            events.append("child finished")

        @ops.mutation("a/parent", uses=["a/child"])
        async def parent(ctx: OperationContext):
            await ctx.env.invoke("a/child", policy=AbortPolicy.CONTINUE_RUNNING)

    async def orphan_the_child(self, server):
        async with client(server) as conn, trio.open_nursery() as nursery:
            nursery.start_soon(lambda: conn.call("a/parent", timeout=600))
            await until(lambda: self.events)
            nursery.cancel_scope.cancel()
        await until(lambda: server.statistics().served_calls == 0)
        await until(lambda: server.statistics().connections == 0)


async def test_a_drain_waits_for_a_detached_child():
    family = Family()
    async with killable(node(family.ops, grace=600)) as server:
        await family.orphan_the_child(server)
        with trio.fail_after(30):
            async with trio.open_nursery() as nursery:
                nursery.start_soon(server.drain)
                await steady(lambda: len(family.events))
                family.release.set()
    assert family.events == ["child started", "child finished", "resource closed"]


async def test_a_drain_waits_for_a_detached_child_no_longer_than_the_grace():
    family = Family()
    async with killable(node(family.ops, grace=0.1)) as server:
        await family.orphan_the_child(server)
        with trio.fail_after(30):
            await server.drain()
    assert family.events == ["child started", "child cancelled", "resource closed"]
