"""A daemon that takes long to load."""

import signal
import ssl
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

import alkcall
from tests.support.nodes import free_address
from tests.support.secure import CERTIFICATE, make_certificates, token_table

HEAD = """
import os, time
from alkcall import OperationRegistry
ops = OperationRegistry({})
def load():
    while not os.path.exists("go"):
        time.sleep(0.02)
@ops.query("a/b")
async def b():
    return 1
"""
SOURCES = {
    "import": HEAD.format("") + "load()",
    "plain resource": HEAD.format("") + "@ops.resource\ndef model():\n    yield load()",
    "async resource": HEAD.format("") + "@ops.resource\nasync def model():\n    yield load()",
    "trio thread": HEAD.format("")
    + "import trio\n@ops.resource\nasync def model():\n    yield await trio.to_thread.run_sync(time.sleep, 2)",
    "asyncio resource": HEAD.format('runtime="asyncio"')
    + "@ops.resource\ndef model():\n    yield load()",
}


@pytest.fixture
def loading(daemons, tmp_path):
    def start(way, *arguments):
        (tmp_path / "ops.py").write_text(SOURCES[way])
        daemon = daemons.start("ops.py", *arguments, listen=(address := free_address()))
        awaited = daemon.logged("still starting")[0]["waiting_for"]
        assert awaited == ("the import of ops.py" if way == "import" else "the resource model")
        return daemon, address

    return start


@pytest.mark.parametrize("way", ["import", "plain resource"])
def test_it_is_alive_and_not_ready_and_its_callers_wait(way, loading, tmp_path):
    make_certificates(tmp_path)
    (tmp_path / "node.toml").write_text(CERTIFICATE)
    _, address = loading(
        way, "--config", "node.toml", "--listen", f"tls://{(secure := free_address())}"
    )
    verify = ssl.create_default_context(cafile=tmp_path / "ca.pem")
    with httpx.Client(verify=verify, http2=True, timeout=30) as web, ThreadPoolExecutor() as pool:
        urls = [f"http://{address}", f"https://{secure}"]
        calls = [
            pool.submit(
                lambda u=u: web.post(f"{u}/call", json={"operation": "a/b"}).json()["output"]
            )
            for u in urls
        ]
        for where in (address, f"tls://{secure}"):
            conn = alkcall.sync.connect(where, ca=tmp_path / "ca.pem")
            calls.append(pool.submit(conn.call, "a/b"))
        for url in urls:
            assert [
                httpx.get(f"{url}/{p}", verify=verify).status_code for p in ("healthz", "readyz")
            ] == [200, 503]
        assert not any(call.done() for call in calls)
        (tmp_path / "go").touch()
        assert [call.result(20) for call in calls] == [1] * 4
        assert web.get(f"{urls[0]}/readyz").status_code == 200


@pytest.mark.parametrize("way", SOURCES)
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.slow
def test_a_signal_stops_it(way, number, loading):
    daemon, _ = loading(way)
    daemon.process.send_signal(number)
    assert daemon.process.wait(20) == 0


def test_a_large_call_whose_caller_left_meanwhile_never_starts(loading, tmp_path):
    _, address = loading("import")
    with pytest.raises(httpx.ReadTimeout):
        httpx.post(
            f"http://{address}/call",
            json={"operation": "a/b", "input": {}, "x": "x" * 500_000},
            timeout=0.5,
        )
    httpx.get(f"http://{address}/healthz")
    (tmp_path / "go").touch()
    assert 'operation="a/b"' not in httpx.get(f"http://{address}/metrics", timeout=20).text


def test_a_reload_is_done_once_it_has_started(loading, tmp_path):
    (tmp_path / "node.toml").write_text("")
    daemon, address = loading("import", "--config", "node.toml")
    (tmp_path / "node.toml").write_text(token_table("late"))
    daemon.process.send_signal(signal.SIGHUP)
    (tmp_path / "go").touch()
    daemon.logged("configuration reloaded")
    with alkcall.sync.connect(address, token="late-secret") as conn:
        assert conn.call("a/b") == 1
