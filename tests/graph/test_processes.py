"""The main job, and its failures, with each node a real process."""

import collections
import json
import signal
import subprocess

import pytest
import trio

from alkcall import CallError, connect
from tests.support.daemons import OPERATIONS
from tests.support.nodes import collect, fails, free_address
from tests.support.relay import relay
from tests.support.web import sse_events


async def routes(conn, *counts):
    """Wait until the origins have this many paths each."""
    with trio.fail_after(60):
        while True:
            peers = (await conn.call("services/list-peers"))["peers"][1:]
            if tuple(len(peer["paths"]) for peer in peers) == counts:
                return
            await trio.sleep(0.02)


def curl(address, operation, input):
    body = json.dumps({"operation": operation, "input": input})
    return ["curl", "-sSN", f"{address}/subscribe", "-d", body]


@pytest.mark.slow
async def test_100_000_items_cross_two_forwarders_to_a_script_and_to_curl(daemons):
    worker, hub, edge = (free_address() for _ in range(3))
    outermost = daemons.start("--peer", hub, listen=edge)  # Its peer is not up yet.
    async with connect(outermost.address) as conn:
        await routes(conn)
        daemons.start("--peer", worker, listen=hub)
        daemons.start(OPERATIONS, listen=worker)
        await routes(conn, 1)
        assert await collect(conn, "test/count", {"to": 100_000}) == list(range(100_000))
        received = []
        with fails("MIDWAY") as caught:
            async with conn.subscribe("test/count", {"to": 5000, "fail": True}) as items:
                async for item in items:
                    received.append(item)
        assert (received, caught.value.details) == (list(range(5000)), {"after": 5000})

        done = await trio.run_process(
            curl(edge, "test/count", {"to": 100_000}), capture_stdout=True
        )
        assert done.stdout == b"".join(b"data: %d\n\n" % n for n in range(100_000))
        done = await trio.run_process(
            curl(edge, "test/count", {"to": 2, "fail": True}), capture_stdout=True
        )
        assert [event[0] for event in sse_events(done.stdout)] == ["message", "message", "error"]

        with subprocess.Popen(
            curl(edge, "test/count", {"to": 1, "hang": True}), stdout=subprocess.PIPE
        ) as reader:
            assert reader.stdout.readline() == b"data: 0\n"
            reader.terminate()
        with trio.fail_after(20):
            while await conn.call("test/counts") != {"started": 5, "finished": 5}:
                await trio.sleep(0.01)


async def test_killing_the_relay_in_use_loses_and_repeats_nothing(daemons):
    worker = daemons.start(OPERATIONS)
    relays = [daemons.start("--peer", worker.address) for _ in range(2)]
    async with relay(relays[0].address) as left, relay(relays[1].address) as right:
        edge = daemons.start("--peer", left.address, "--peer", right.address)
        await stream_and_kill(edge, {left: relays[0], right: relays[1]})


async def stream_and_kill(edge, relays_by_tap):
    async with connect(edge.address) as conn:
        await routes(conn, 2)
        async with conn.subscribe("test/resumable", {"to": 100_000, "pause_every": 1000}) as items:
            received = [await anext(items) for _ in range(20_000)]
            relays_by_tap[max(relays_by_tap, key=lambda tap: len(tap.seen["down"]))].kill()
            received += [item async for item in items]
        assert received == list(range(100_000))
        assert (await conn.call("test/counts"))["started"] == 2


async def test_killing_the_worker_fails_its_mutation_and_its_stream(daemons):
    worker = daemons.start(OPERATIONS)
    hub = daemons.start("--peer", worker.address)

    async def mutate():
        with fails("INTERNAL", "connection_closed"):
            await conn.call("test/change")

    async with connect(hub.address) as conn:
        await routes(conn, 1)
        async with (
            trio.open_nursery() as nursery,
            conn.subscribe("test/count", {"to": 0, "hang": True}) as items,
        ):
            nursery.start_soon(mutate)
            while await conn.call("test/counts") != {"started": 2}:
                await trio.sleep(0.01)
            worker.kill()
            with fails("INTERNAL", "connection_closed"):
                await anext(items)
        daemons.start(OPERATIONS, listen=worker.address)
        await routes(conn, 1)
        assert await conn.call("test/counts") == {}


@pytest.mark.slow
async def test_a_rolling_restart_of_three_workers_fails_no_call(daemons):
    addresses = [free_address() for _ in range(3)]
    workers = [daemons.start(OPERATIONS, listen=a, env={"TEST_NODE": "old"}) for a in addresses]
    hub = daemons.start(*(word for address in addresses for word in ("--peer", address)))
    edge = daemons.start("--peer", hub.address)
    outcomes, rolling = collections.Counter(), True

    async def steady_calls(seconds):
        while rolling:
            try:
                outcomes[await conn.call("test/change", {"seconds": seconds})] += 1
            except CallError as error:
                outcomes[str(error)] += 1

    async with connect(edge.address) as conn, trio.open_nursery() as nursery:
        await routes(conn, 1, 1, 1)
        for seconds in (0.001, 0.001, 0.01, 0.05, 0.2):
            nursery.start_soon(steady_calls, seconds)
        for worker, address in zip(workers, addresses, strict=True):
            worker.process.send_signal(signal.SIGTERM)
            assert await trio.to_thread.run_sync(worker.process.wait, 30) == 0
            await routes(conn, 1, 1)
            daemons.start(OPERATIONS, listen=address, env={"TEST_NODE": "new"})
            await routes(conn, 1, 1, 1)
        rolling = False
    assert outcomes.keys() == {"old", "new"}
