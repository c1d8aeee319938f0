import contextlib
import logging
import pickle
import threading

import pytest
import trio

from alkcall import (
    AbortPolicy,
    AccessControl,
    CallError,
    GatewayDispatch,
    HandlerRegistration,
    Identity,
    OperationContext,
    OperationRegistry,
    OperationSpec,
    ResponseEnvelope,
    Stream,
)
from alkcall.wire.errors import overloaded
from tests.support.nodes import fails, until

ADMIN = Identity("root", ["admin"])


async def envelopes(ops, name, input=None, ctx=None):
    async with ops.invoke_streaming(name, input, ctx) as stream:
        return [envelope async for envelope in stream]


@pytest.mark.parametrize("streaming", [False, True])
async def test_checks_come_in_order_on_both_paths(streaming):
    ops = OperationRegistry()

    async def query(n: int):
        return n

    async def subscription(n: int):
        yield n

    kinds = [(ops.query, query), (ops.subscription, subscription)]
    (right, fits), (wrong, misfits) = kinds[::-1] if streaming else kinds
    wrong("a/hidden", visibility="internal", scopes=["admin"])(misfits)
    wrong("a/other", scopes=["admin"])(misfits)
    right("a/right", scopes=["admin"])(fits)

    async def error(name, identity):
        ctx = OperationContext(identity=identity)
        if not streaming:
            return (await ops.invoke(name, {"n": "x"}, ctx)).error
        (only,) = await envelopes(ops, name, {"n": "x"}, ctx)
        return only.error

    hidden, missing = await error("a/hidden", ADMIN), await error("a/absent", ADMIN)
    assert str(hidden.to_payload()).replace("hidden", "absent") == str(missing.to_payload())
    assert missing.code == "NOT_FOUND"
    assert str(await error("a/other", None)) == "FORBIDDEN: authentication required"
    assert str(await error("a/other", Identity("guest"))) == "FORBIDDEN: missing scope: admin"
    mismatch = await error("a/other", ADMIN)
    assert (mismatch.code, mismatch.retryable, mismatch.details) == (
        "INVALID_OPERATION_TYPE",
        False,
        None,
    )
    assert (await error("a/right", ADMIN)).code == "INVALID_INPUT"


@pytest.mark.parametrize(
    ("access", "enough", "too_little"),
    [
        (AccessControl(["a", "b"]), Identity("x", ["b", "a"]), Identity("x", ["a"])),
        (AccessControl([], ["a", "b"]), Identity("x", ["b"]), Identity("x", ["c"])),
        (
            AccessControl([], None, "job", "stop"),
            Identity("x", [], {"job": ["stop"]}),
            Identity("x", [], {"job": ["read"], "file": ["stop"]}),
        ),
    ],
)
def test_access_rules(access, enough, too_little):
    assert access.refusal(enough) is None
    assert access.refusal(too_little).code == access.refusal(None).code == "FORBIDDEN"


async def test_discovery_shows_only_what_may_be_called():
    ops = OperationRegistry()
    ops.query("a/open")(lambda: 1)
    ops.query("a/locked", scopes=["admin"])(lambda: 1)
    ops.query("a/hidden", visibility="internal")(lambda: 1)
    for identity, visible in [(None, {"a/open"}), (ADMIN, {"a/open", "a/locked"})]:
        ctx = OperationContext(identity=identity)
        listed = (await ops.invoke("services/list", None, ctx)).output["operations"]
        assert {op["name"] for op in listed if op["namespace"] == "a"} == visible
        for name in {"a/open", "a/locked", "a/hidden"} - visible:
            assert (
                await ops.invoke("services/schema", {"name": name}, ctx)
            ).error.code == "NOT_FOUND"


async def test_an_error_envelope_ends_a_stream_and_closes_its_generator():
    ops, closed = OperationRegistry(), []

    async def handler(input, ctx):
        try:
            yield ResponseEnvelope.ok(1)
            yield ResponseEnvelope.failure(CallError("BAD", "no more"))
            yield ResponseEnvelope.ok(2)
        finally:
            closed.append(True)

    ops.register(HandlerRegistration(OperationSpec("a/b", "subscription"), Stream(handler)))
    first, last = await envelopes(ops, "a/b")
    assert (first.output, last.error.code, closed) == (1, "BAD", [True])


async def test_any_async_iterable_can_be_a_stream():
    ops = OperationRegistry()
    send, receive = trio.open_memory_channel(2)
    with send:
        send.send_nowait("a")
    ops.register(
        HandlerRegistration(OperationSpec("a/b", "subscription"), Stream(lambda *_: receive))
    )
    assert [envelope.output for envelope in await envelopes(ops, "a/b")] == ["a"]
    assert send.statistics().open_receive_channels == 0


async def test_an_exception_gives_a_reference_and_the_log_has_no_secret(caplog):
    ops = OperationRegistry()

    @ops.query("a/b", capabilities={"key": "s3cret"})
    async def handler(ctx: OperationContext):
        raise RuntimeError(f"private text with {ctx.capabilities['key']}")

    with caplog.at_level(logging.ERROR):
        error = (await ops.invoke("a/b")).error
    assert error.code == "INTERNAL" and "private" not in str(error.to_payload())
    (record,) = caplog.records
    assert record.fields["reference"] == error.details["reference"]
    assert "private text with <key>" in record.fields["traceback"]


async def test_capabilities_cannot_be_returned_printed_or_inherited():
    ops = OperationRegistry()

    @ops.query("a/parent", capabilities={"key": "s3cret"}, uses=["a/child"])
    async def parent(ctx: OperationContext):
        assert "s3cret" not in f"{ctx} {ctx.capabilities}"
        with pytest.raises(TypeError):
            pickle.dumps(ctx.capabilities)
        return await ctx.env.invoke("a/child")

    ops.query("a/child")(lambda ctx: list(ctx.capabilities))
    ops.query("a/leak", capabilities={"key": "s3cret"})(lambda ctx: ctx.capabilities)
    assert (await ops.invoke("a/parent")).unwrap() == []
    assert (await ops.invoke("a/leak")).error.code == "INTERNAL"


async def test_composition_has_declared_reach_and_its_own_authority():
    ops = OperationRegistry()
    ops.query("in/locked", visibility="internal", scopes=["admin"])(lambda ctx: ctx.identity.id)
    ops.query("in/undeclared")(lambda: 1)

    @ops.subscription("in/stream")
    async def stream():
        yield 1

    async def compose(ctx: OperationContext, name: str):
        return await ctx.env.invoke(name)

    ops.query("a/trusted", uses=["in/locked", "in/stream"], authority=ADMIN)(compose)
    ops.query("a/plain", uses=["in/locked"])(compose)
    assert (await ops.invoke("a/trusted", {"name": "in/locked"})).output == "root"
    as_admin = OperationContext(identity=ADMIN)
    assert (await ops.invoke("a/plain", {"name": "in/locked"}, as_admin)).error.code == "FORBIDDEN"
    assert (await ops.invoke("a/trusted", {"name": "in/undeclared"})).error.code == "NOT_FOUND"
    assert (
        await ops.invoke("a/trusted", {"name": "in/stream"})
    ).error.code == "INVALID_OPERATION_TYPE"


async def test_a_childs_refusal_does_not_make_its_parent_look_safe_to_repeat():
    ops = OperationRegistry()

    @ops.mutation("a/b")
    async def handler():
        raise overloaded("calls_in_flight", 1)

    error = (await ops.invoke("a/b")).error
    assert not error.retryable and "started" not in error.details


async def test_one_deadline_serves_the_tree_and_subscriptions_have_none(autojump_clock):
    ops = OperationRegistry()

    @ops.query("a/nap")
    async def nap():
        await trio.sleep(20)

    @ops.query("a/twice", uses=["a/nap"])
    async def twice(ctx: OperationContext):
        await ctx.env.invoke("a/nap")
        await ctx.env.invoke("a/nap")

    @ops.subscription("a/naps", uses=["a/nap"])
    async def naps(ctx: OperationContext):
        for _ in range(10):
            await ctx.env.invoke("a/nap")
            yield ctx.deadline

    error = (await GatewayDispatch(ops).invoke(None, "a/twice")).error
    assert (error.code, error.retryable, trio.current_time()) == ("TIMEOUT", True, 30)
    assert [envelope.unwrap() for envelope in await envelopes(ops, "a/naps")] == [None] * 10


@pytest.mark.parametrize("opened", [True, False])
@pytest.mark.parametrize("policy", list(AbortPolicy))
async def test_the_abort_cascade(autojump_clock, policy, opened):
    ops, log = OperationRegistry(), []

    @ops.mutation("a/child")
    async def child():
        log.append("begun")
        await trio.sleep(5)
        log.append("finished")

    @ops.mutation("a/parent", uses=["a/child"])
    async def parent(ctx: OperationContext):
        try:
            await ctx.env.invoke("a/child", policy=policy)
        finally:
            log.append("parent left")
            await ctx.env.invoke("a/child", policy=policy)  # One that has not begun never does.

    async with ops.open() if opened else contextlib.nullcontext():
        with trio.move_on_after(1):
            await ops.invoke("a/parent")
        await trio.sleep(20)
    if policy is AbortPolicy.ABORT_DEPENDENTS:
        assert log == ["begun", "parent left"]
    else:
        assert log[1:] == (["parent left", "finished"] if opened else ["finished", "parent left"])


async def test_plain_functions_run_in_threads_at_the_same_time():
    ops, barrier = OperationRegistry(), threading.Barrier(20, timeout=20)
    ops.query("a/b")(lambda: barrier.wait())
    places = []

    async def call():
        places.append((await ops.invoke("a/b")).unwrap())

    async with trio.open_nursery() as nursery:
        for _ in range(20):
            nursery.start_soon(call)
    assert sorted(places) == list(range(20))


async def test_an_abort_reaches_a_thread_and_the_child_that_it_started():
    ops, log = OperationRegistry(), []

    @ops.query("a/child")
    async def child():
        scope.cancel()
        try:
            await trio.sleep_forever()
        finally:
            log.append("child stopped")

    @ops.query("a/parent", uses=["a/child"])
    def parent(ctx: OperationContext):
        with fails("INTERNAL", "aborted"):
            trio.from_thread.run(ctx.env.invoke, "a/child")
        log.append(ctx.aborted)

    with trio.CancelScope() as scope:
        await ops.invoke("a/parent")
    await until(lambda: log == ["child stopped", True])


async def test_a_plain_generator_keeps_to_one_thread_and_is_closed_there():
    ops, threads, produced = OperationRegistry(), [], []

    @ops.subscription("a/b")
    def forever():
        threads.append(threading.get_ident())
        row = {}
        try:
            while True:
                row["n"] = len(produced)  # The same object each time
                produced.append(None)
                yield row
        finally:
            threads.append(threading.get_ident())

    async with ops.invoke_streaming("a/b") as stream:
        assert [(await anext(stream)).output["n"] for _ in range(3000)] == list(range(3000))
    await until(lambda: len(threads) == 2)
    assert threads[0] == threads[1] != threading.get_ident()
    assert len(produced) < 20_000


async def test_a_plain_generator_fails_after_its_items():
    ops = OperationRegistry()

    @ops.subscription("a/b")
    def broken():
        yield from range(1000)
        raise CallError("BAD", "no more")

    *items, last = await envelopes(ops, "a/b")
    assert [item.output for item in items] == list(range(1000)) and last.error.code == "BAD"


async def test_resources_open_in_order_and_close_in_reverse_even_when_cancelled():
    ops, log = OperationRegistry(), []

    @ops.resource
    async def pool():
        log.append("pool up")
        yield "pool"
        await trio.lowlevel.checkpoint()
        log.append("pool down")

    @ops.resource
    @contextlib.contextmanager
    def model():
        log.append(f"model on {pool.value}")
        yield "model"
        log.append("model down")

    ops.query("a/b")(lambda: model.value)
    with trio.CancelScope() as scope:
        async with ops.open():
            assert (await ops.invoke("a/b")).output == "model"
            scope.cancel()
            await trio.sleep_forever()
    assert log == ["pool up", "model on pool", "model down", "pool down"]
    with pytest.raises(RuntimeError, match="pool is not open"):
        _ = pool.value
