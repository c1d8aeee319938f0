"""The main thread, the signals and the log, when served code has its own ideas of them."""

import os
import signal
from pathlib import Path

import httpx
import pytest

import alkcall.sync
from tests.support.daemons import wait_until
from tests.support.nodes import fails

with_and_without_workers = pytest.mark.parametrize("flags", [[], ["--workers", 1]], ids=str)
on_each_loop = pytest.mark.parametrize("runtime", ["trio", "asyncio"])


def serve(daemons, tmp_path, runtime, source, flags=()):
    head = f"""
import logging.config, os, signal, sqlite3, subprocess, sys, threading, time, alkcall, {runtime}
ops = alkcall.OperationRegistry(runtime="{runtime}")
sleep = {runtime}.sleep
"""
    (tmp_path / "served.py").write_text(head + source)
    return daemons.start("served.py", *flags)


@with_and_without_workers
@on_each_loop
def test_import_resources_middleware_and_handlers_share_the_main_thread(
    daemons, tmp_path, runtime, flags
):
    source = """
import asyncio
asyncio.run(asyncio.sleep(0))
database, seen = sqlite3.connect(":memory:"), []
def use(name): seen.append(database.execute("select ?", [name]).fetchone()[0])

@ops.resource
async def engine():
    signal.signal(signal.SIGUSR1, lambda *_: use("signal"))
    yield

@ops.resource(runtime="trio")
def plain(): yield use("resource")

@ops.middleware
def around(ctx): yield use("middleware")

@ops.query("t/seen")
async def what():
    signal.raise_signal(signal.SIGUSR1)
    use("handler")
    return seen
"""
    with alkcall.sync.connect(serve(daemons, tmp_path, runtime, source, flags).address) as conn:
        assert conn.call("t/seen") == ["resource", "middleware", "signal", "handler"]


def test_trio_keeps_the_main_thread_if_any_handler_needs_it(daemons, tmp_path):
    source = """
@ops.query("t/asyncio")
async def one(): return threading.current_thread().name
@ops.query("t/trio", runtime="trio")
async def other(): return threading.current_thread().name
"""
    with alkcall.sync.connect(serve(daemons, tmp_path, "asyncio", source).address) as conn:
        assert [conn.call("t/trio"), conn.call("t/asyncio")] == ["MainThread", "alkcall asyncio"]


def test_a_loop_keeps_the_signals_that_it_asked_for(daemons, tmp_path):
    source = """
@ops.resource
async def heard():
    for number in (signal.SIGUSR1, signal.SIGTERM):
        say = lambda name=number.name: print("heard", name, file=sys.stderr, flush=True)
        asyncio.get_running_loop().add_signal_handler(number, say)
    yield
"""
    daemon = serve(daemons, tmp_path, "asyncio", source)
    daemon.logged("listening")
    for number in (signal.SIGUSR1, signal.SIGTERM):
        daemon.process.send_signal(number)
        daemon.logged(f"heard {number.name}")
    assert daemon.process.wait(10) == 0
    assert daemon.logged("draining")


def test_the_node_answers_and_stops_while_a_handler_blocks_the_main_thread(daemons, tmp_path):
    source = """
@ops.query("t/block")
async def block():
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
    time.sleep(100)
"""
    (tmp_path / "node.toml").write_text("[limits]\ngrace = 0.1")
    daemon = serve(daemons, tmp_path, "asyncio", source, ["--config", "node.toml"])
    with alkcall.sync.connect(daemon.address) as conn, fails("TIMEOUT"):
        conn.call("t/block", timeout=0.3)
    assert httpx.get(f"http://{daemon.address}/healthz").text == "ok"
    daemon.process.terminate()
    assert daemon.process.wait(20) == 0


@with_and_without_workers
@on_each_loop
def test_a_modules_own_handler_is_called_after_the_drain(daemons, tmp_path, runtime, flags):
    source = """
def own(*_):
    print("own handler, after", steps, file=sys.stderr, flush=True)
    sys.exit(0)
signal.signal(signal.SIGTERM, own)
steps = []

@ops.subscription("t/work")
async def work():
    yield "begun"
    await sleep(0.5)
    steps.append("work")
    yield "done"
"""
    daemon = serve(daemons, tmp_path, runtime, source, flags)
    with alkcall.sync.connect(daemon.address) as conn, conn.subscribe("t/work") as items:
        assert next(items) == "begun"
        daemon.process.terminate()
        assert list(items) == ["done"]
    assert daemon.process.wait(20) == 0
    assert daemon.logged("own handler, after ['work']")


@pytest.mark.parametrize(
    "set_up",
    [
        "logging.disable()",
        "logging.basicConfig(force=True, level='CRITICAL')",
        """logging.config.dictConfig({"version": 1, "root": {"handlers": ["own"]},
            "handlers": {"own": {"class": "logging.StreamHandler"}}})""",
    ],
    ids=["disable", "basicConfig", "dictConfig"],
)
def test_a_failure_is_logged_once_whatever_the_module_does_to_logging(daemons, tmp_path, set_up):
    source = f"""
@ops.query("t/fail")
def fail():
    {set_up}
    return 1 / 0
"""
    daemon = serve(daemons, tmp_path, "trio", source)
    with alkcall.sync.connect(daemon.address) as conn, fails("INTERNAL"):
        conn.call("t/fail")
    (entry,) = daemon.logged("failed")
    assert "ZeroDivisionError" in entry["traceback"]


def test_what_a_worker_started_ends_when_its_daemon_is_killed(daemons, tmp_path):
    source = """
engine = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(60)"])
@ops.query("t/engine")
def pid(): return engine.pid
"""
    daemon = serve(daemons, tmp_path, "trio", source, ["--workers", 1])
    with alkcall.sync.connect(daemon.address) as conn:
        os.kill(pid := conn.call("t/engine"), 0)
    daemon.process.kill()

    def has_ended():
        try:
            return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] == "Z"
        except OSError:
            return True

    assert wait_until(has_ended)


@with_and_without_workers
def test_a_stop_while_an_asyncio_resource_waits_closes_the_earlier_ones(daemons, tmp_path, flags):
    source = """
@ops.resource
async def first():
    try: yield
    finally: print("closed", file=sys.stderr, flush=True)
@ops.resource
async def slow():
    print("loading", file=sys.stderr, flush=True)
    yield await sleep(600)
"""
    daemon = serve(daemons, tmp_path, "asyncio", source, flags)
    daemon.logged("loading")
    daemon.process.terminate()
    assert daemon.process.wait(20) == 0 and daemon.logged("closed")


@pytest.mark.parametrize(
    ("source", "signals"),
    [
        ("signal.signal(signal.SIGTERM, lambda *_: None)\nready()\ntime.sleep(100)", 1),
        ("threading.Thread(target=lambda: [time.sleep(2), ready(), time.sleep(100)]).start()", 2),
    ],
    ids=["its own handler while it loads", "a thread that never ends"],
)
def test_served_code_cannot_keep_the_process_from_ending(daemons, tmp_path, source, signals):
    head = 'def ready(): print("ready", file=sys.stderr, flush=True)\n'
    daemon = serve(daemons, tmp_path, "trio", head + source)
    daemon.logged("ready")
    for number in (signal.SIGTERM, signal.SIGINT)[:signals]:
        daemon.process.send_signal(number)
    assert daemon.process.wait(20) == 0
