import contextlib
import functools
import http.server
import json
import shutil
import subprocess
import threading

import pytest

from interop.conformance.checks import Target
from interop.conformance.runner import CHECKS, Result, address, run
from tests.interop.bridge import bridge
from tests.support.daemons import ROOT, wait_until

JS = ROOT / "interop/js"

SEEN = {
    "echo": ["é😀", "/wA="],
    "version": 1,
    "listed": True,
    "kind": "subscription",
    "errors": ["NOT_FOUND", "FORBIDDEN", "INVALID_OPERATION_TYPE", "INVALID_INPUT", "MINE", "TIMEOUT"],
    "counted": list(range(300)),
    "broken": ["MIDWAY", 2],
    "stoppedByBreak": True,
    "stoppedBySignal": ["AbortError", True],
    "resumed": [2, 3, 4],
    "notices": ["log", "progress", "done", "progress", 0, "progress", 1],
    "signals": "01234567",
    "running": 0,
}  # fmt: skip

# The state that these read is kept by the JavaScript handlers, so an abort is seen to reach them.
FORWARDED = [
    "values-survive",
    "items-come-in-order",
    "a-broken-stream-never-looks-complete",
    "an-abort-stops-the-handler",
    "a-lost-connection-stops-the-handler",
    "an-item-may-exceed-the-window",
    "cursors-resume",
    "notices-keep-their-place",
    "signals-arrive-in-order",
    "signals-get-credit",
]


def output(*command):
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def forwarded_by(hub):
    """The results of checks through a daemon, once it has imported the operations."""

    def imported():
        with contextlib.closing(Target(address(hub), 30)) as target:
            return target.connect().ask("echo", {}).type == "call.responded"

    wait_until(imported)
    return {name: run(CHECKS[name], address(hub), 20) for name in FORWARDED}


def test_its_own_tests_pass(node):
    files = sorted(JS.glob("test/*.test.js"))
    report = output(node, "--test", "--test-reporter=tap", *files)
    assert "reads and writes a request" in report and "\n# fail 0\n" in report


@pytest.mark.parametrize("scheme", ["tcp", "ws"])
def test_the_client_works_against_the_daemon(node, daemon, scheme):
    has_it = output(node, "-p", "typeof WebSocket") == "function\n"
    flags = ["--experimental-websocket"] if scheme == "ws" and not has_it else []
    assert json.loads(output(node, *flags, JS / "test/exercise.js", f"{scheme}://{daemon}")) == SEEN


def test_a_daemon_imports_from_javascript_and_its_aborts_reach_the_generator(
    node, js_server, daemons
):
    hub = daemons.start("--peer", js_server).address
    assert forwarded_by(hub) == dict.fromkeys(FORWARDED, Result("passed"))


class Files(http.server.SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def page():
    """A page in Chromium, from whose origin the modules can be imported."""
    if not (chromium := shutil.which("chromium")):
        pytest.skip("chromium is not installed")
    playwright = pytest.importorskip("playwright.sync_api")
    handler = functools.partial(Files, directory=JS)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as files:
        thread = threading.Thread(target=files.serve_forever, args=(0.02,))
        thread.start()
        try:
            with playwright.sync_playwright() as driver:
                flags = ["--disable-background-networking"]
                with driver.chromium.launch(executable_path=chromium, args=flags) as browser:
                    page = browser.new_page()
                    page.goto(f"http://127.0.0.1:{files.server_port}/")
                    yield page
        finally:
            files.shutdown()
            thread.join()


def test_the_client_works_in_a_browser(page, daemons, tmp_path):
    (config := tmp_path / "node.toml").write_text(f'[http]\norigins = ["{page.url}"]')
    daemon = daemons.start(ROOT / "interop/conformance/operations.py", "--config", config)
    script = """async (url) => {
        const { dialWebSocket } = await import("/src/index.js");
        const { exercise } = await import("/test/scenarios.js");
        const link = await dialWebSocket(url);
        return exercise(link).finally(() => link.close());
    }"""
    assert page.evaluate(script, f"ws://{daemon.address}") == SEEN


@pytest.mark.slow
def test_a_page_serves_over_the_link_that_it_dialled(page, daemons):
    script = """async (url) => {
        const { dialWebSocket } = await import("/src/index.js");
        const { conformanceOperations } = await import("/conformance/operations.js");
        await dialWebSocket(url, { registry: conformanceOperations() });
    }"""
    with bridge() as (for_page, for_daemon):
        page.evaluate(script, for_page)
        hub = daemons.start("--peer", for_daemon).address
        assert forwarded_by(hub) == dict.fromkeys(FORWARDED, Result("passed"))
