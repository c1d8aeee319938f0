"""`--workers` and `--reload`, and the ways to name what is served."""

import os
import signal
import socket
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import pytest

import alkcall
from alkcall.cli.serve import serve
from alkcall.transport.address import Address
from alkcall.transport.sockets import listening
from tests.support.daemons import OPERATIONS, run, wait_until
from tests.support.nodes import fails, free_address
from tests.support.secure import token_table

SOURCE = """
import ctypes, os, subprocess, time
from pathlib import Path
from alkcall import Identity, OperationContext, OperationRegistry
ops = OperationRegistry(runtime="asyncio")

@ops.resource
def model():
    yield
    Path(f"closed-{os.getpid()}").touch()

@ops.query("a/pid")
def pid():
    return os.getpid()

@ops.query("a/who", scopes=["chat"], concurrency=3)
async def who(ctx: OperationContext):
    return [ctx.identity.id, ctx.on_behalf_of.id, ctx.forwarded_for, ctx.request_id]

def wait():
    Path(f"began-{os.urandom(4).hex()}").touch()
    while not os.path.exists("go"):
        time.sleep(0.01)
    return os.getpid()
ops.query("a/wait")(wait)
ops.mutation("a/change")(wait)

@ops.query("a/gil")
def gil(seconds: int):
    Path("holding").touch()
    return ctypes.PyDLL(None).sleep(seconds)

@ops.query("a/spawn")
def spawn():
    return subprocess.Popen(["sleep", "60"]).pid

@ops.query("a/compose", uses=["test/who", "test/count"], authority=Identity("composer"))
async def compose(ctx: OperationContext):
    async with ctx.subscribe("test/count", {"to": 2}) as items:
        return [(await ctx.env.invoke("test/who"))["for"], [item async for item in items]]
"""


def lives(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def pids(conn):
    return {conn.call("a/pid") for _ in range(6)}


@pytest.fixture
def start(daemons, tmp_path):
    (tmp_path / "ops.py").write_text(SOURCE)

    def start(config="", count=2):
        (tmp_path / "node.toml").write_text(config)
        return daemons.start("ops.py", "--workers", count, "--config", "node.toml")

    return start


def test_callers_see_one_node_and_handlers_the_real_caller(start, daemons):
    peer = f'[[peers]]\nname = "p"\naddress = "{daemons.start(OPERATIONS).address}"\nimport = ["test/*"]\n'
    daemon = start(peer + token_table("ann", 'scopes = ["chat", "admin"]'))
    with alkcall.sync.connect(daemon.address, token="ann-secret") as conn:
        assert len(pids(conn) - {daemon.process.pid}) == 2
        assert conn.call("a/compose") == ["composer", [0, 1]]
        assert len(conn.call("services/list-peers")["peers"]) == 1
        assert conn.call("services/schema", {"name": "a/who"})["concurrency"] == 6
    with httpx.Client(
        base_url=f"http://{daemon.address}", headers={"authorization": "Bearer ann-secret"}
    ) as web:
        answer = web.post("/call", json={"operation": "a/who"}).json()
        assert answer["output"] == ["ann", "ann", None, answer["request_id"]]
        assert 'alkcall_calls_total{operation="a/pid",outcome="ok"} 6' in web.get("/metrics").text
    assert run("call", daemon.address, "a/who").returncode == 1


def test_a_killed_process_fails_only_its_own_mutations_and_is_replaced(start, tmp_path):
    with alkcall.sync.connect(start().address) as conn, ThreadPoolExecutor() as pool:
        victim, other = pids(conn)
        changes, queries = (
            [pool.submit(conn.call, name) for _ in range(2)] for name in ("a/change", "a/wait")
        )
        wait_until(lambda: len(list(tmp_path.glob("began-*"))) == 4)
        os.kill(victim, signal.SIGKILL)
        wait_until(lambda: any(change.done() for change in changes))
        (tmp_path / "go").touch()
        assert all(query.result() != victim for query in queries)
        assert {
            change.exception().reason if change.exception() else change.result()
            for change in changes
        } == {other, "connection_closed"}
        wait_until(lambda: len(pids(conn)) == 2)


def test_a_handler_that_holds_the_gil_costs_no_link(start):
    limits = alkcall.Limits(heartbeat=0.4)
    with alkcall.sync.connect(start("[limits]\nheartbeat = 0.4", 1).address, limits=limits) as conn:
        assert conn.call("a/gil", {"seconds": 3}) == 0


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
@pytest.mark.slow
def test_no_process_outlives_the_node(number, start, tmp_path):
    daemon = start()
    with alkcall.sync.connect(daemon.address) as conn, ThreadPoolExecutor() as pool:
        processes = pids(conn)
        if number == signal.SIGKILL:
            pool.submit(conn.call, "a/gil", {"seconds": 100})
            wait_until((tmp_path / "holding").exists)
        else:
            processes.add(conn.call("a/spawn"))
        daemon.process.send_signal(number)
        assert daemon.process.wait(20) == (0 if number == signal.SIGTERM else -number)
        wait_until(lambda: not any(map(lives, processes)), 10)
    if number == signal.SIGTERM:
        assert len(list(tmp_path.glob("closed-*"))) == 2


def test_code_that_cannot_load_stops_the_start(tmp_path):
    (tmp_path / "ops.py").write_text("import nothing_like_this")
    done = run("serve", "ops.py", "--workers", 2, "--listen", "127.0.0.1:0", cwd=tmp_path)
    assert done.returncode == 2 and "No module named 'nothing_like_this'" in done.stderr


def test_a_reload_keeps_its_clients_and_the_old_code_if_the_new_fails(daemons, tmp_path):
    head = "from alkcall import OperationRegistry\nfrom helper import VALUE\nops = OperationRegistry()\n"
    (tmp_path / "ops.py").write_text(head + 'ops.query("a/b")(lambda: VALUE)')
    (helper := tmp_path / "helper.py").write_text("VALUE = 1")
    daemon = daemons.start("ops.py", "--reload")
    with alkcall.sync.connect(daemon.address) as conn:
        helper.write_text("VALUE = 2")
        wait_until(lambda: conn.call("a/b") == 2)
        helper.write_text("VALUE = (")
        assert "helper.py" in daemon.logged("not reloaded")[0]["cause"] and conn.call("a/b") == 2
        helper.write_text("VALUE = 3")
        (tmp_path / "ops.py").write_text(head + 'ops.query("a/c")(lambda: VALUE)')
        wait_until(lambda: "a/c" in str(conn.call("services/list")))
        assert conn.call("a/c") == 3
        with fails("NOT_FOUND"):
            conn.call("a/b")


@pytest.mark.parametrize("marked", [True, False], ids=["a package", "a bare folder"])
@pytest.mark.parametrize("source", ["app/api/main.py:service", "app.api.main:service"])
@pytest.mark.slow
def test_a_registry_in_a_package_with_relative_imports(source, marked, daemons, tmp_path):
    (folder := tmp_path / "app" / "api").mkdir(parents=True)
    for package in (folder, folder.parent) if marked else ():
        (package / "__init__.py").touch()
    (folder.parent / "values.py").write_text("VALUE = 7")
    (folder / "main.py").write_text(
        "from ..values import VALUE\nimport alkcall\nservice = alkcall.OperationRegistry()\nservice.query('a/b')(lambda: VALUE)"
    )
    assert run("call", daemons.start(source).address, "a/b").stdout == "7\n"
    assert (
        f"write {source}"
        in run("serve", source.partition(":")[0], "--listen", "127.0.0.1:0", cwd=tmp_path).stderr
    )


def test_every_flag_has_a_variable(daemons):
    assert [p.name for p in serve.params if not p.envvar] == ["stop_with_stdin"]
    addresses = [free_address(), free_address()]
    variables = {
        "ALKCALL_LISTEN": " ".join(addresses),
        "ALKCALL_DEMO": "1",
        "ALKCALL_NAME": "n",
        "ALKCALL_PEERS": "x",
    }
    daemon = daemons.start(listen=None, env=variables)
    assert daemon.address == addresses[0] and "n  demo/" in run("graph", addresses[1]).stdout
    assert daemon.logged("did you mean ALKCALL_PEER?")


@pytest.mark.skipif(not socket.has_dualstack_ipv6(), reason="this machine has no IPv6")
def test_the_ipv6_wildcard_takes_ipv4_too_unless_that_has_its_own_listener(monkeypatch):
    asked = []
    create = socket.create_server
    monkeypatch.setattr(
        socket,
        "create_server",
        lambda _, **options: asked.append(options["dualstack_ipv6"]) or create(("127.0.0.1", 0)),
    )
    for beside in ([], ["0.0.0.0:7470"], ["0.0.0.0:7471"]):
        with listening(Address.parse("[::]:7470"), [*map(Address.parse, beside)]):
            pass
    assert asked == [True, False, True]


HEAD = (
    "from alkcall import OperationRegistry\nimport pathlib, time, trio\nops = OperationRegistry()\n"
)
MIDDLEWARE = """
import sys, alkcall
@ops.middleware(runtime="%s")
async def around(ctx):
    if ctx.operation == "t/secret":
        raise alkcall.CallError("NO", "not that")
    outcome = "aborted"
    try:
        yield
        outcome = "ok"
    except alkcall.CallError as error:
        outcome = error.code
        if error.code == "REPLACE":
            raise alkcall.CallError("REPLACED", "instead") from None
        raise
    finally:
        print("saw", ctx.operation, outcome, file=sys.stderr, flush=True)

@ops.query("own/composes", uses=["t/fail"])
async def composes(ctx):
    return await ctx.env.invoke("t/fail", {"code": "COMPOSED"})
"""
FORWARDED = """
import alkcall, itertools
ops = alkcall.OperationRegistry()
ops.query("t/secret")(lambda: 1)
@ops.query("t/fail")
def fail(code): raise alkcall.CallError(code, "as asked", details=[1])
@ops.subscription("t/count")
def count(most): yield from range(most)
"""


@pytest.mark.parametrize("runtime", ["trio", "asyncio"])
def test_middleware_in_the_workers_surrounds_what_the_daemon_forwards(daemons, tmp_path, runtime):
    (tmp_path / "far.py").write_text(FORWARDED)
    (tmp_path / "ops.py").write_text(HEAD + MIDDLEWARE % runtime)
    hub = daemons.start("ops.py", "--workers", 1, "--peer", daemons.start("far.py").address)
    with alkcall.sync.connect(hub.address) as conn:
        with conn.subscribe("t/count", {"most": 3}) as items:
            assert list(items) == [0, 1, 2]
        with conn.subscribe("t/count", {"most": 10**9}) as items:
            next(items)
        hub.logged("saw t/count aborted")
        with fails("NO"):
            conn.call("t/secret")
        with fails("OWN") as caught:
            conn.call("t/fail", {"code": "OWN"})
        with fails("REPLACED"):
            conn.call("t/fail", {"code": "REPLACE"})
        with fails("COMPOSED"):
            conn.call("own/composes")
    assert caught.value.details == [1]
    seen = [entry["message"].split()[-1] for entry in hub.logged("saw t/")]
    assert seen == ["ok", "aborted", "OWN", "REPLACE", "COMPOSED"]


@pytest.mark.slow
def test_a_load_that_hangs_is_given_up_at_the_next_edit(daemons, tmp_path):
    (package := tmp_path / "later").mkdir()
    (package / "__init__.py").write_text("VALUE = 1")
    good = HEAD + 'ops.query("a/b")(lambda: __import__("later").VALUE)\n'
    (tmp_path / "ops.py").write_text(good)
    with alkcall.sync.connect(daemons.start("ops.py", "--reload").address) as conn:
        assert conn.call("a/b") == 1
        (package / "__init__.py").write_text("VALUE = 2")
        wait_until(lambda: conn.call("a/b") == 2)
        (tmp_path / "ops.py").write_text(good + "pathlib.Path('hung').touch(); time.sleep(600)")
        wait_until((tmp_path / "hung").exists)
        (tmp_path / "ops.py").write_text(HEAD + 'ops.query("a/b")(lambda: 3)')
        wait_until(lambda: conn.call("a/b") == 3)


def test_a_stop_while_loading_closes_what_was_opened(daemons, tmp_path):
    (tmp_path / "ops.py").write_text(
        HEAD
        + "@ops.resource\ndef first():\n    try: yield\n    finally: pathlib.Path('closed').touch()\n"
        "@ops.resource\nasync def slow():\n    pathlib.Path('loading').touch()\n    yield await trio.sleep(600)\n"
    )
    daemon = daemons.start("ops.py", "--workers", 1)
    wait_until((tmp_path / "loading").exists)
    daemon.process.terminate()
    assert daemon.process.wait(20) == 0 and (tmp_path / "closed").exists()


def test_a_node_without_a_live_process_is_not_ready(start, tmp_path):
    daemon = start(count=1)
    with alkcall.sync.connect(daemon.address) as conn:
        (process,) = pids(conn)
    (tmp_path / "ops.py").write_text("broken(")
    os.kill(process, signal.SIGKILL)
    wait_until(
        lambda: httpx.get(f"http://{daemon.address}/readyz", trust_env=False).status_code == 503
    )
