"""Each released version against the current, in real processes. "Old" is the release."""

import asyncio
import random
import uuid

import numpy as np
import pytest
import trio

import alkcall
from tests.support.daemons import ROOT, Daemons, wait_until
from tests.support.nodes import collect, fails
from tests.support.relay import relay
from tests.support.releases import RELEASES, Code, MissingCommitError, offers, unpack
from tests.support.secure import token_table

OTHER = {"old": "new", "new": "old"}
MIB = 2**20
LINES = ["line 0", "line 1", "line 2"]


@pytest.fixture(scope="module", params=RELEASES)
def release(request):
    return request.param


@pytest.fixture(scope="module")
def folder(release, tmp_path_factory):
    folder = tmp_path_factory.mktemp(release)
    try:
        unpack(release, folder)
    except MissingCommitError as error:
        pytest.skip(str(error))
    return folder


@pytest.fixture(scope="module")
def examples(folder):
    return folder / "release" / "examples"


@pytest.fixture(scope="module")
def versions(folder):
    with Daemons(folder) as daemons:
        yield {"old": Code(folder / "release", folder, daemons), "new": Code(ROOT, folder, daemons)}


@pytest.fixture(scope="module")
def workers(versions, folder, examples):
    """The address of a worker of each version. Both serve the released `examples/ops.py`."""
    (folder / "worker.toml").write_text(token_table("boss", 'scopes = ["jobs"]'))
    served = [ROOT / "tests/support/released_operations.py", examples / "ops.py"]
    started = {v: versions[v].start(*served, "--config", "worker.toml") for v in OTHER}
    return {v: versions[v].address_of(daemon) for v, daemon in started.items()}


@pytest.fixture(scope="module")
def hubs(versions, workers):
    """The address of a hub of each version, in front of the worker of the other."""
    started = {v: versions[v].start("--peer", workers[OTHER[v]]) for v in OTHER}
    addresses = {v: versions[v].address_of(daemon) for v, daemon in started.items()}
    wait_until(lambda: all(offers(address, "mixed/echo") for address in addresses.values()))
    return addresses


@pytest.fixture(params=["new", "old"], ids=["new hub, old worker", "old hub, new worker"])
def hub_version(request):
    return request.param


@pytest.fixture
async def conn(hubs, hub_version):
    async with alkcall.connect(hubs[hub_version]) as connection:
        yield connection


@pytest.fixture
def key():
    return uuid.uuid4().hex


async def test_an_array_reaches_the_first_release_as_lists(conn, release):
    if release != RELEASES[0]:
        pytest.skip("later releases know arrays")
    matrix = np.arange(6, dtype=np.float32).reshape(2, 3)
    for beside in ("text", b"bytes"):
        assert await conn.call("mixed/echo", {"value": [matrix, beside]}) == [
            matrix.tolist(),
            beside,
        ]
    with fails("INTERNAL", match="NaN"):
        await conn.call("mixed/echo", {"value": np.array([np.nan])})


async def test_values_cross_a_mixed_graph_unchanged(conn):
    plain = {"text": 'é "☃" \U0001f600\n', "numbers": [0, -1.5, 2**70], "flags": [True, None]}
    for value in (None, plain, b"", bytes(range(256)), plain | {"nested": [b"\x00\xff"]}):
        assert await conn.call("mixed/echo", {"value": value}) == value
        assert await collect(conn, "mixed/repeat", {"value": value, "times": 2}) == [value] * 2


@pytest.mark.parametrize("kind", ["text", "bytes"])
async def test_values_of_several_mib_cross_a_mixed_graph_each_way(conn, kind):
    noise = random.Random(0).randbytes(5 * MIB)
    value = noise if kind == "bytes" else "☃" + noise[: 3 * MIB].hex()
    received = [await conn.call("mixed/echo", {"value": value})]
    received += await collect(conn, "mixed/repeat", {"value": value, "times": 2})
    assert [each == value for each in received] == [True] * 3  # Spares pytest a diff of megabytes.


async def test_errors_cross_a_mixed_graph_unchanged(conn):
    with fails("BUSY") as caught:
        await conn.call("mixed/refuse")
    error = caught.value
    assert (error.message, error.retryable) == ("come back later", True)
    assert error.details == {"queue": [1, 2]}
    with fails("INTERNAL") as caught:
        await conn.call("mixed/crash")
    assert "private" not in caught.value.message
    with fails("INVALID_INPUT") as caught:
        await conn.call("math/add", {"a": 1, "b": "two"})
    assert "b" in caught.value.details["path"]
    with fails("INVALID_OPERATION_TYPE"):
        await conn.call("log/tail")
    with fails("NOT_FOUND"):
        await conn.call("mixed/missing")


async def test_a_streams_error_crosses_a_mixed_graph_after_its_items(conn):
    async with conn.subscribe("mixed/repeat", {"value": 7, "times": 2, "fail": True}) as items:
        assert [await anext(items), await anext(items)] == [7, 7]
        with fails("MIDWAY") as caught:
            await anext(items)
    assert caught.value.details == {"after": 2}


async def test_credit_holds_back_only_the_unread_stream_in_a_mixed_graph(conn, key):
    shape = {"count": 1024, "size": 16384}
    whole = [n.to_bytes(4) * 4096 for n in range(1024)]
    async with conn.subscribe("mixed/chunks", shape | {"key": key}) as unread:
        # While this one runs its whole length, the unread one could have too.
        beside = await collect(conn, "mixed/chunks", shape | {"key": "beside"})
        assert 0 < await conn.call("mixed/produced", {"key": key}) < 2 * MIB
        held = [chunk async for chunk in unread]
    assert [beside == whole, held == whole] == [True, True]


async def test_notices_cross_a_mixed_graph_in_order(conn):
    seen = []
    assert await conn.call("mixed/work", on_notice=seen.append) == "done"
    log, progress = seen
    assert (log.kind, log.level, log.message, log.data) == ("log", "warning", "loaded", {"rows": 2})
    assert (progress.kind, progress.message) == ("progress", "half")
    assert (progress.done, progress.total) == (1, 2)
    order = []
    async with conn.subscribe("mixed/steps", on_notice=lambda n: order.append([n.done])) as items:
        async for item in items:
            order.append(item)
    assert order == [[0], 0, [1], 1]


async def test_signals_cross_a_mixed_graph_past_their_first_credit(conn):
    async with conn.subscribe("mixed/mirror") as items:
        with trio.fail_after(30):
            for value in ["text", {"a": [1]}, *(bytes([n]) * 100_000 for n in range(10))]:
                assert await items.signal(value)
                assert await anext(items) == value
            await items.end_signals()
            assert [item async for item in items] == ["end"]


async def test_an_abort_crosses_a_mixed_graph_to_the_generators_finally(conn, key):
    async with conn.subscribe("mixed/hold", {"key": key}) as items:
        assert await anext(items) == "held"
    assert await conn.call("mixed/closed", {"key": key})


async def test_a_hub_resumes_a_stream_of_the_other_versions_worker(versions, workers, hub_version):
    async with relay(workers[OTHER[hub_version]]) as between:
        hub = versions[hub_version].start("--peer", between.address)
        address = await trio.to_thread.run_sync(versions[hub_version].address_of, hub)
        await trio.to_thread.run_sync(wait_until, lambda: offers(address, "mixed/stall"))
        async with alkcall.connect(address) as conn, conn.subscribe("mixed/stall") as items:
            assert [await anext(items) for _ in range(3)] == [0, 1, 2]
            between.cut()
            assert [item async for item in items] == [3, 4, 5]


async def test_a_reconnecting_client_resumes_a_stream_across_a_mixed_graph(hubs, hub_version):
    async with (
        relay(hubs[hub_version]) as between,
        alkcall.connect(between.address, reconnect=True) as conn,
        conn.subscribe("mixed/stall") as items,
    ):
        assert [await anext(items) for _ in range(3)] == [0, 1, 2]
        between.cut()
        assert [item async for item in items] == [3, 4, 5]


@pytest.mark.parametrize("library", ["new", "old"], ids=lambda version: f"{version} library")
@pytest.mark.parametrize("client", ["trio", "asyncio", "script", "base"])
def test_a_released_client_example_calls_the_other_version(
    versions, examples, workers, client, library
):
    address = workers[OTHER[library]].removeprefix("tcp://")
    assert versions[library].run(examples / f"client_{client}.py", address) == ["3", *LINES]


@pytest.mark.parametrize("library", ["new", "old"], ids=lambda version: f"{version} library")
def test_the_released_embedded_example_runs(versions, examples, library):
    assert versions[library].run(examples / "embedded.py") == ["HELLO"]


async def test_the_released_example_operations_serve_through_the_other_versions_hub(conn):
    assert await conn.call("math/add", {"a": 1, "b": 2}) == 3
    assert await conn.call("report/total") == 3
    assert await collect(conn, "log/tail", {"count": 3}, resume_from="0") == LINES[1:]
    pages = await collect(conn, "log/pages")
    assert [line for page in pages for line in page] == [f"line {n}" for n in range(10)]


@pytest.mark.parametrize("version", ["new", "old"])
async def test_the_released_example_mutation_keeps_its_scope_and_its_resource(workers, version):
    async with alkcall.connect(workers[version]) as anonymous:
        with fails("FORBIDDEN"):
            await anonymous.call("jobs/cancel", {"job": "backup"})
    async with alkcall.connect(workers[version], token="boss-secret") as boss:
        assert await boss.call("jobs/cancel", {"job": "backup"}) is None
        with fails("NO_SUCH_JOB"):
            await boss.call("jobs/cancel", {"job": "backup"})


def test_the_new_blocking_client_works_with_an_old_daemon(workers, key):
    with alkcall.sync.connect(workers["old"]) as conn:
        assert conn.call("mixed/echo", {"value": [b"\xff", "☃"]}) == [b"\xff", "☃"]
        with fails("BUSY"):
            conn.call("mixed/refuse")
        seen = []
        assert conn.call("mixed/work", on_notice=seen.append) == "done"
        assert [notice.kind for notice in seen] == ["log", "progress"]
        with conn.subscribe("log/tail", {"count": 3}, resume_from="0") as lines:
            assert (list(lines), lines.cursor) == (LINES[1:], "2")
        with conn.subscribe("mixed/mirror") as items:
            assert items.signal("hello")
            items.end_signals()
            assert list(items) == ["hello", "end"]
        with conn.subscribe("mixed/hold", {"key": key}) as items:
            assert next(items) == "held"
        assert conn.call("mixed/closed", {"key": key})


def test_the_new_asyncio_client_works_with_an_old_daemon(workers, key):
    async def main():
        async with alkcall.aio.connect(workers["old"]) as conn:
            assert await conn.call("mixed/echo", {"value": [b"\xff", "☃"]}) == [b"\xff", "☃"]
            with fails("BUSY"):
                await conn.call("mixed/refuse")
            seen = []
            assert await conn.call("mixed/work", on_notice=seen.append) == "done"
            assert [notice.kind for notice in seen] == ["log", "progress"]
            async with conn.subscribe("log/tail", {"count": 3}, resume_from="0") as lines:
                assert ([line async for line in lines], lines.cursor) == (LINES[1:], "2")
            async with conn.subscribe("mixed/mirror") as items:
                assert await items.signal("hello")
                await items.end_signals()
                assert [item async for item in items] == ["hello", "end"]
            async with conn.subscribe("mixed/hold", {"key": key}) as items:
                assert await anext(items) == "held"
            assert await conn.call("mixed/closed", {"key": key})

    asyncio.run(main())
