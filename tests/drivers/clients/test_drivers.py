"""The three clients behave alike, on every kind of address."""

import asyncio
import random
import signal
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import trio
import uvloop

import alkcall
from alkcall import ConnectError, Limits
from tests.drivers.clients.drivers import every_client, run
from tests.support.base import base_server
from tests.support.daemons import OPERATIONS, wait_until
from tests.support.nodes import collect, fails, free_address
from tests.support.secure import CERTIFICATE, make_certificates, make_key


@every_client
@pytest.mark.parametrize("scheme", ["tcp", "unix", "tls", "ws"])
def test_calls_streams_errors_and_large_values(client, scheme, addresses):
    blob = random.Random(0).randbytes(9 * 2**20)

    async def body(connect):
        async with connect(addresses[scheme]) as conn:
            assert await conn.call("test/echo", {"value": blob}) == blob
            assert await collect(conn, "test/count", {"to": 20_000}) == list(range(20_000))
            with fails("MIDWAY"):
                await collect(conn, "test/count", {"to": 3, "fail": True})
            with fails("TIMEOUT"):
                await conn.call("test/wait", timeout=0.05)
            async with conn.subscribe("test/count", {"to": 10}) as items:
                assert await anext(items) == 0
            with fails("INTERNAL", "aborted"):
                await anext(items)
        with fails("INTERNAL", "connection_closed"):
            await conn.call("test/echo")

    run(client, body)


@pytest.mark.parametrize("scheme", ["tcp", "unix", "tls"])
def test_neither_native_client_loads_trio_and_asyncio_starts_no_thread(scheme, addresses, program):
    script = """
        import asyncio, sys, threading, alkcall
        async def main():
            async with alkcall.aio.connect(sys.argv[1]) as conn:
                print(await conn.call("test/echo", {"value": 1}), threading.active_count())
        asyncio.run(main())
        print(alkcall.sync.connect(sys.argv[1]).call("test/echo", {"value": 2}), "trio" in sys.modules)
    """
    assert program(script, addresses[scheme]) == ["1", "1", "2", "False"]


def test_the_asyncio_client_runs_on_uvloop(addresses):
    async def main():
        async with alkcall.aio.connect(addresses["tls"]) as conn:
            calls = (conn.call("test/echo", {"value": "x" * 2**n}) for n in range(23))
            assert [len(text) for text in await asyncio.gather(*calls)] == [2**n for n in range(23)]

    uvloop.run(main())


@every_client
def test_a_server_is_verified_by_its_pin_or_its_ca_and_knows_the_clients_key(
    client, daemons, tmp_path
):
    make_certificates(tmp_path)
    key, other = make_key(tmp_path, "client"), make_key(tmp_path, "other")
    peer = f'[[peers]]\nname = "friend"\nfingerprints = ["{key.fingerprint}"]\nimport = ["*"]\n'
    (tmp_path / "node.toml").write_text(CERTIFICATE + peer)
    daemon = daemons.start(OPERATIONS, "--config", "node.toml", listen="tls://127.0.0.1:0")

    async def body(connect):
        async with connect(daemon.address, ca=tmp_path / "ca.pem", key=key.path) as conn:
            assert (await conn.call("test/who"))["caller"] == "friend"
            await conn.call("test/wait", {"seconds": 0.1})  # It is asked what it serves.
        for suffix, cause in (("", "not verified"), (f"#{other.fingerprint}", "not the pinned")):
            with pytest.raises(ConnectError, match=cause):
                async with connect(daemon.address + suffix):
                    pass

    run(client, body)
    assert [entry for entry in daemon.log() if entry.get("level") == "warning"] == []


@every_client
def test_a_failure_to_connect_names_its_cause(client, addresses, tmp_path):
    async def body(connect):
        with socket.create_server(("127.0.0.1", 0)) as silent:
            causes = {
                free_address(): "connection refused",
                free_address().replace("127.0.0.1", "localhost"): "connection refused",
                f"unix://{tmp_path}/absent": "no such file",
                f"tls://127.0.0.1:{silent.getsockname()[1]}": "the limit handshake_time",
                f"tls://{addresses['tcp']}": "handshake|reset",
            }
            for address, cause in causes.items():
                with pytest.raises(ConnectError, match=cause):
                    async with connect(address, limits=Limits(handshake_time=0.5)):
                        pass
        async with connect(addresses["tcp"].replace("127.0.0.1", "localhost")) as conn:
            assert await conn.call("test/echo", {"value": 1}) == 1
        with pytest.raises(TypeError, match="tokn"):
            async with connect(addresses["tcp"], tokn="x"):
                pass

    run(client, body)


@every_client
@pytest.mark.parametrize("reconnect", [True, False])
def test_a_list_moves_past_an_address_that_accepts_and_stays_silent(client, reconnect, addresses):
    async def body(connect):
        with socket.create_server(("127.0.0.1", 0)) as port:
            silent, limits = f"127.0.0.1:{port.getsockname()[1]}", Limits(handshake_time=0.5)
            async with connect(
                [silent, addresses["tcp"]], reconnect=reconnect, limits=limits
            ) as conn:
                assert await conn.call("test/echo", {"value": 1}) == 1
            with pytest.raises(ConnectError, match=r"refused; .*no answer in 0\.5 s"):
                async with connect([silent, free_address()], reconnect=reconnect, limits=limits):
                    pass

    run(client, body)


async def test_a_base_server_in_a_list_is_not_taken_for_a_silent_one(addresses):
    async with base_server() as old, alkcall.connect([old.address, addresses["tcp"]]) as conn:
        assert await conn.call("old/add", {"a": 1, "b": 2}) == 3


@every_client
def test_a_client_whose_node_freezes_goes_on_with_the_next(client, daemons, addresses):
    first = daemons.start(OPERATIONS, env={"TEST_NODE": "first"})

    async def body(connect):
        async with connect([first.address, addresses["tcp"]], limits=Limits(heartbeat=0.3)) as conn:
            assert (await conn.call("test/who"))["node"] == "first"
            first.process.send_signal(signal.SIGSTOP)
            assert (await conn.call("test/who"))["node"] == "worker"

    run(client, body)


@every_client
def test_a_lazy_client_starts_before_its_server(client, daemons):
    address = free_address()

    async def body(connect):
        async with connect(address, lazy=True) as conn:
            with fails("TIMEOUT", match="connection refused"):
                await conn.call("test/echo", timeout=0.3)
            daemons.start(OPERATIONS, listen=address)
            assert await conn.call("test/change", {"seconds": 0}) == "worker"
        with pytest.raises(ValueError, match="reconnect=False"):
            async with connect(address, lazy=True, reconnect=False):
                pass

    run(client, body)


@every_client
@pytest.mark.slow
def test_a_resumable_stream_and_later_calls_survive_a_restart(client, daemons):
    address = free_address()
    first = daemons.start(OPERATIONS, listen=address)

    async def body(connect):
        async with connect(first.address, reconnect=True) as conn:
            async with conn.subscribe("test/resumable", {"to": 30_000}) as items:
                received = [await anext(items)]
                first.kill()
                second = daemons.start(OPERATIONS, listen=address)
                received += [item async for item in items]
            assert received == list(range(30_000))
            if client != "trio":  # Its loop has had no turn in which to see the loss.
                await conn.call("test/change", {"seconds": 0})
                second.kill()
                daemons.start(OPERATIONS, listen=address).logged("listening")
                assert await conn.call("test/change", {"seconds": 0}) == "worker"

    run(client, body)


def test_each_async_client_names_the_other_when_it_is_on_the_wrong_loop():
    async def enter(connect):
        async with connect(free_address()):
            pass

    with pytest.raises(RuntimeError, match=r"use alkcall\.aio\.connect"):
        asyncio.run(enter(alkcall.connect))
    with pytest.raises(RuntimeError, match=r"use alkcall\.connect"):
        trio.run(enter, alkcall.aio.connect)


def test_an_idle_blocking_client_keeps_its_link_and_its_stream(impatient):
    with alkcall.sync.connect(impatient.address) as conn:
        with conn.subscribe("test/chunks", {"to": 50}) as chunks:
            next(chunks)
            time.sleep(1.5)
            assert len(list(chunks)) == 49


def test_an_asyncio_program_that_blocked_its_loop_gets_a_new_link(impatient):
    async def main():
        async with alkcall.aio.connect(impatient.address) as conn:
            await conn.call("test/echo")
            time.sleep(0.6)
            impatient.logged("client disconnected")
            assert await conn.call("test/change", {"seconds": 0}) == "worker"

    asyncio.run(main())


@pytest.mark.parametrize("scheme", ["tcp", "ws"])
def test_an_asyncio_connection_can_be_used_from_another_loop(scheme, addresses):
    async def main():
        async with alkcall.aio.connect(addresses[scheme]) as conn:
            for n in range(2):
                assert (
                    await asyncio.to_thread(asyncio.run, conn.call("test/echo", {"value": n})) == n
                )
            assert await conn.call("test/echo", {"value": 2}) == 2

    asyncio.run(main())


@pytest.mark.parametrize("scheme", ["tcp", "tls"])
@pytest.mark.slow
def test_threads_that_share_a_connection_get_their_own_answers(scheme, addresses):
    def work(n):
        size = random.Random(n).choice([1, 1, 1, 1000, 400_000])
        if n % 10 == 0:
            with conn.subscribe("test/count", {"to": n}) as items:
                return list(items) == list(range(n))
        return conn.call("test/echo", {"value": [n, "x" * size]}) == [n, "x" * size]

    with alkcall.sync.connect(addresses[scheme]) as conn, ThreadPoolExecutor(16) as pool:
        with conn.subscribe("test/count", {"to": 0, "hang": True}) as idle:
            waiting = pool.submit(next, idle)
            assert all(pool.map(work, range(1500)))
        with fails("INTERNAL", "aborted"):
            waiting.result()


@pytest.mark.slow
def test_closing_a_blocking_connection_releases_the_threads_that_wait(daemons):
    conn = alkcall.sync.connect(daemons.start(OPERATIONS).address)
    with ThreadPoolExecutor(3) as pool:
        calls = [pool.submit(conn.call, "test/wait") for _ in range(3)]
        wait_until(lambda: conn.call("test/counts").get("started") == 3)
        conn.close()
        assert [call.exception().reason for call in calls] == ["connection_closed"] * 3
    wait_until(lambda: "alkcall" not in [thread.name for thread in threading.enumerate()])
