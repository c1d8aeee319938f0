"""Plain functions, and what they may do to their process."""

import os
import signal
import socket
import subprocess
import threading
from contextlib import nullcontext

import pytest
import trio

import alkcall
from alkcall import OperationRegistry
from alkcall.functions import threads
from alkcall.loops.tasks import background
from tests.support.daemons import ALKCALL, environment
from tests.support.nodes import client, ends_clean, fails, free_address, node, until


async def test_calls_one_after_another_are_run_by_standing_threads():
    ops = OperationRegistry()
    ops.query("a/thread")(lambda: threading.get_native_id())
    async with node(ops) as server, client(server) as conn:
        assert len({await conn.call("a/thread") for _ in range(200)}) < 5


async def test_a_full_operation_queues_in_order_and_starves_no_other(monkeypatch):
    monkeypatch.setattr(threads, "FUNCTION_THREADS", 2)
    ops, gate, started = OperationRegistry(), threading.Semaphore(0), []

    @ops.mutation("a/slow")
    def slow(n: int):
        started.append(n)
        gate.acquire(timeout=30)

    async def served(count):
        await until(lambda: server.statistics().served_calls == count)

    ops.query("a/quick")(lambda: 1)
    async with node(ops) as server, client(server) as conn, ends_clean(server):
        async with trio.open_nursery() as nursery:
            for n in range(6):
                async with background() if n == 3 else nullcontext(nursery) as owner:
                    owner.start_soon(conn.call, "a/slow", {"n": n})
                    await served(n + (n <= 3))
                await served(n + (n < 3))
            assert await conn.call("a/quick") == 1
            await until(lambda: len(started) == 2)
            for count in (3, 4, 5):
                gate.release()
                await until(lambda: len(started) == count)  # noqa: B023
            gate.release(2)
    assert started[2:] == [2, 4, 5]  # The one whose caller left never started.


async def test_a_call_for_which_no_thread_can_be_started_is_refused(monkeypatch):
    async def no_thread(*_, **__):
        raise RuntimeError("can't start new thread")

    ops = OperationRegistry()
    ops.query("a/one")(lambda: 1)
    with monkeypatch.context() as patch, fails("INTERNAL", "overloaded"):
        patch.setattr(trio.to_thread, "run_sync", no_thread)
        (await ops.invoke("a/one")).unwrap()
    assert (await ops.invoke("a/one")).unwrap() == 1


SERVED = """
import asyncio, ctypes, multiprocessing, os, pathlib, sys, time, alkcall
ops = alkcall.OperationRegistry()

def note(word):
    with open("journal", "a") as journal:
        journal.write(word + " ")

@ops.resource
def database():
    yield
    note("closed")

@ops.mutation("a/move")
def move():
    note("debit")
    while not pathlib.Path("go on").exists():
        time.sleep(0.01)
    note("credit")

def square(n):
    return n * n

@ops.query("a/pool")
def pool(method: str):
    with multiprocessing.get_context(method).Pool(2) as workers:
        workers.apply_async(time.sleep, [600])
        return workers.map(square, range(4))

@ops.mutation("a/orphan")
def orphan():
    (child := multiprocessing.get_context("fork").Process(target=time.sleep, args=[600])).start()
    return child.pid

@ops.query("a/blocks trio")
async def blocks_trio():
    time.sleep(2)

@ops.subscription("a/blocks asyncio", runtime="asyncio")
async def blocks_asyncio():
    await asyncio.sleep(0)
    time.sleep(2)
    yield

@ops.query("a/holds the GIL")
def holds_the_gil():
    ctypes.PyDLL(None).sleep(2)

@ops.query("a/modules")
def modules():
    return list(sys.modules)
"""


@pytest.fixture
def daemon(daemons, tmp_path):
    (tmp_path / "served.py").write_text(SERVED)
    return daemons.start("served.py")


def test_a_drain_waits_for_a_thread_whose_caller_has_left(daemon, tmp_path):
    with alkcall.sync.connect(daemon.address) as conn, fails("TIMEOUT"):
        conn.call("a/move", timeout=1)
    daemon.process.terminate()
    daemon.logged("draining")
    with pytest.raises(subprocess.TimeoutExpired):
        daemon.process.wait(1)
    (tmp_path / "go on").touch()
    assert daemon.process.wait(30) == 0
    assert (tmp_path / "journal").read_text() == "debit credit closed "


@pytest.mark.parametrize("method", ["fork", "spawn", "forkserver"])
@pytest.mark.slow
def test_a_handler_may_use_a_pool_of_processes_and_end_it(method, daemon):
    with alkcall.sync.connect(daemon.address) as conn:
        assert [conn.call("a/pool", {"method": method}) for _ in range(2)] == [[0, 1, 4, 9]] * 2
    assert "draining" not in daemon.log_file.read_text()


def test_a_handlers_child_holds_neither_the_port_nor_the_links(daemon):
    host, port = daemon.address.split(":")
    with alkcall.sync.connect(daemon.address) as conn:
        child = conn.call("a/orphan")
        try:
            daemon.kill()
            with fails("INTERNAL", "connection_closed"):
                conn.call("a/modules", timeout=5)
            socket.create_server((host, int(port))).close()
        finally:
            os.kill(child, signal.SIGKILL)


@pytest.mark.parametrize("name", ["a/blocks trio", "a/blocks asyncio", "a/holds the GIL"])
def test_a_handler_that_stalls_the_node_is_named(name, daemon):
    with alkcall.sync.connect(daemon.address) as conn:
        if "asyncio" in name:
            with conn.subscribe(name) as items:
                list(items)
        else:
            conn.call(name)
    (warning,) = daemon.logged("GIL" if "GIL" in name else f"blocking the {name.split()[1]} loop")
    assert warning["operation"] == name
    assert "GIL" in name or "served.py:" in warning["at"]


def test_a_daemon_loads_neither_pydantic_nor_numpy(daemon):
    with alkcall.sync.connect(daemon.address) as conn:
        assert not {"pydantic", "pydantic_core", "numpy", "annotated_types"} & set(
            conn.call("a/modules")
        )


def test_a_log_that_nobody_reads_stalls_nothing_and_says_what_it_dropped(tmp_path):
    (tmp_path / "noisy.py").write_text(
        "import alkcall, logging\nops = alkcall.OperationRegistry()\n"
        "@ops.query('a/log')\nasync def log(): logging.warning('x' * 100_000)\n"
    )
    address = free_address()
    command = [*ALKCALL, "serve", tmp_path / "noisy.py", "--listen", address]
    with subprocess.Popen(command, stderr=subprocess.PIPE, env=environment()) as process:
        try:
            with alkcall.sync.connect(address, lazy=True) as conn:
                for _ in range(100):
                    conn.call("a/log")
                assert any(b"lines were dropped" in line for line in process.stderr)
                conn.call("a/log")
            process.terminate()
            assert process.wait(30) == 0
        finally:
            process.kill()
