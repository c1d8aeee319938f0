"""The console and the browser's own clients, in Chromium."""

import base64
import json
import re
import shutil
import signal
import subprocess
import sys

import pytest
from playwright.sync_api import expect, sync_playwright

import alkcall
from tests.support.daemons import ROOT, wait_until
from tests.support.secure import CERTIFICATE, make_certificates, token_table

CHROMIUM = shutil.which("chromium")
pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="chromium is not installed")
expect.set_options(timeout=20_000)

MARKUP = "<img src=x onerror=alert(1)>"
OPS = f"""
from alkcall import OperationContext
from tests.support.operations import ops

@ops.subscription("a/{MARKUP}")
async def markup(ctx: OperationContext, choice: bool = False, rows: list[int] = []):
    "{MARKUP}"
    ctx.log("{MARKUP}")
    ctx.progress(1, 2, "{MARKUP}")
    yield ["{MARKUP}", choice, rows]

ops.query("a/locked", scopes=["admin"])(lambda: 1)
"""


@pytest.fixture
def page():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=CHROMIUM, args=["--disable-background-networking"]
        )
        page, faults = browser.new_page(), []
        page.on("pageerror", faults.append)
        page.on("dialog", faults.append)
        page.on(
            "request",
            lambda request: request.url.startswith("http://127.0.0.1") or faults.append(request),
        )
        yield page
        browser.close()
        assert not faults


@pytest.mark.slow
def test_a_stream_by_keyboard_a_stop_markup_and_a_node_that_dies(page, daemons, tmp_path):
    (tmp_path / "ops.py").write_text(OPS)
    worker = daemons.start("ops.py", "--name", "<b>w</b>")
    hub = daemons.start("--peer", worker.address, "--name", "hub")
    edge = daemons.start("--peer", hub.address, "--name", "edge")
    page.goto(f"http://{edge.address}/")
    expect(page.locator("#graph")).to_have_attribute("aria-label", "Nodes: edge, hub, <b>w</b>")

    page.keyboard.type("/test/count\n")
    expect(page.locator("[name='input.to']")).to_be_focused()
    page.keyboard.type("1000000000\n")
    expect(page.locator("#output .item")).to_have_count(1000)
    expect(page.locator("#calls")).to_contain_text("test/count")
    page.click("#stop")
    expect(page.locator("#state")).to_have_text(re.compile(r"stopped after \d+ items"))
    with alkcall.sync.connect(worker.address) as conn:
        wait_until(lambda: conn.call("test/counts") == {"started": 1, "finished": 1})

    page.fill("#search", "onerror")
    page.click("#catalogue a")
    page.select_option("[name='input.choice']", "true")
    page.get_by_label("Add to input.rows").click()
    page.keyboard.type("1")
    page.click("#run")
    expect(page.locator("#output div")).to_have_text([f"info: {MARKUP}", f'["{MARKUP}",true,[1]]'])
    for place in ("#name", "#description", "#progress", "#catalogue"):
        expect(page.locator(place)).to_contain_text(MARKUP)
    assert page.locator("main img, main b").count() == 0

    page.set_viewport_size({"width": 360, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    edge.process.send_signal(signal.SIGSTOP)
    expect(page.locator("#link")).to_have_text("not answering")
    edge.process.send_signal(signal.SIGCONT)
    expect(page.locator("#link")).to_have_text("connected")
    worker.kill()
    expect(page.locator("#graph")).to_have_attribute("aria-label", "Nodes: edge")


@pytest.mark.slow
def test_it_shows_only_what_its_token_may_see(page, daemons, tmp_path):
    (tmp_path / "ops.py").write_text(OPS)
    tokens = token_table("user") + token_table("admin", 'scopes = ["admin"]')
    (tmp_path / "node.toml").write_text("allow_anonymous = false\n" + tokens)
    page.goto(f"http://{daemons.start('ops.py', '--config', 'node.toml').address}/")
    expect(page.locator("#problem")).to_contain_text("authentication required")
    for token, calls, locked in [("user", "scope admin", 0), ("admin", "None", 1)]:
        page.fill("#token", f"{token}-secret")
        page.keyboard.press("Enter")
        expect(page.locator("#catalogue")).to_contain_text("echo")
        expect(page.locator("#no-calls")).to_contain_text(calls)
        expect(page.get_by_label("a/locked")).to_have_count(locked)


NATIVE_CLIENTS = """async () => {
    const seen = [];
    const source = new EventSource('/subscribe?operation=test/count&input={"to":2}');
    source.onmessage = (event) => seen.push(event.data);
    source.addEventListener("done", () => seen.push("done"));
    // Left open, it comes back once, is told to stop, and runs nothing again.
    await new Promise((stop) => (source.onerror = () => source.readyState === source.CLOSED && stop()));

    const talk = (path, first, last) => new Promise((resolve) => {
        const socket = new WebSocket(`ws://${location.host}${path}`), messages = [];
        socket.onopen = () => socket.send(JSON.stringify(first));
        socket.onmessage = async ({ data }) => {
            messages.push(JSON.parse(data.text ? await data.text() : data));
            if (last(messages.at(-1))) resolve(messages);
        };
    });
    const request = { type: "call.requested", id: "1", payload: { operationId: "/test/counts" } };
    const [counts] = await talk("/alknet/call", request, () => true);
    const input = { prompt: "A", max_tokens: 2 };
    const tokens = await talk("/generate", { type: "config", prompt: "A", parameters: input }, (m) => m.usage);
    const command = { type: "command", command: "generate", input, is_stream: true };
    const frames = await talk("/v2/ws", command, (m) => m.status === "completed");
    return [seen, counts.payload.output.started, tokens.map((m) => m.type), frames.map((m) => m.status)];
}"""


@pytest.mark.slow
def test_native_event_source_and_websocket(page, daemons, tmp_path):
    (tmp_path / "node.toml").write_text(
        '[dialects.generate]\noperation = "llm/generate"\n[dialects.xumi]\nnamespace = "llm"'
    )
    worker = daemons.start("tests.support.operations", ROOT / "examples" / "textgen.py")
    edge = daemons.start(
        "--config", "node.toml", "--peer", daemons.start("--peer", worker.address).address
    )
    page.goto(f"http://{edge.address}/")
    expect(page.get_by_label("llm/generate")).to_be_visible()
    assert page.evaluate(NATIVE_CLIENTS) == [
        ["0", "1", "done"],
        1,
        ["init", "token", "token", "completion"],
        ["accepted", "streaming", "streaming", "completed"],
    ]


@pytest.mark.slow
def test_it_works_over_https_where_the_browser_speaks_http2(page, daemons, tmp_path):
    make_certificates(tmp_path)
    (tmp_path / "node.toml").write_text(CERTIFICATE)
    daemon = daemons.start("--demo", "--config", "node.toml", listen="tls://127.0.0.1:0")
    secure = page.context.browser.new_page(ignore_https_errors=True)
    secure.goto(daemon.address.replace("tls://", "https://"))
    expect(secure.get_by_label("demo/pi")).to_be_visible()


CHAT = ROOT / "examples" / "chat.py"
FORMS = """
from pydantic import BaseModel
from alkcall import OperationRegistry
ops = OperationRegistry()
class Tree(BaseModel):
    size: int
    note: str = "none"
    left: "Tree | None" = None
@ops.query("a/echo")
def echo(tree: Tree, file: bytes | None = None, tags: dict[str, int | str] = {}):
    return {"tree": tree.model_dump(exclude_unset=True), "file": file, "tags": tags}
"""


@pytest.mark.parametrize("width", [1280, 375])
def test_a_chat_is_filled_in_without_json_and_streams(width, page, daemons):
    worker = daemons.start(CHAT, "--name", "worker")
    page.set_viewport_size({"width": width, "height": 800})
    page.goto(f"http://{daemons.start('--peer', worker.address).address}/#llm/chat")
    for number, (role, content) in enumerate([("system", "Be brief."), ("user", "one two")]):
        page.get_by_label("Add to input.messages").click()
        page.select_option(f"[name='input.messages[{number}].role']", label=role)
        page.fill(f"[name='input.messages[{number}].content']", content)
    page.click("#run")
    expect(page.locator("#state")).to_have_text("completed after 4 items")
    expect(page.locator("#output")).to_have_text("You said: one two")
    page.fill("[name='input.messages[1].content']", "word " * 900)
    page.fill("[name='input.max_tokens']", "900")
    page.click("#run")
    expect(page.locator("#graph .serves .load")).to_have_text(re.compile(r"/s · 1 of 2 slots"))
    assert page.evaluate("document.documentElement.scrollWidth") <= width


def test_what_is_typed_is_kept_and_sent_exactly_and_its_code_runs(page, daemons, tmp_path):
    (tmp_path / "ops.py").write_text(FORMS)
    page.goto(f"http://{daemons.start('ops.py', '--demo').address}/#a/echo")
    note, image = (
        ' it\'s $(x)\n"é" ',
        page.screenshot(clip={"x": 0, "y": 0, "width": 9, "height": 9}),
    )
    page.fill("[name='input.tree.size']", "9007199254740993")
    page.get_by_label("Set input.tree.left").click()
    page.fill("[name='input.tree.left.size']", "2x")
    page.fill("[name='input.tree.left.note']", note)
    page.set_input_files("[name='input.file']", {"name": "a", "mimeType": "", "buffer": image})
    page.click("#run")
    expect(page.locator("#mistake")).to_have_text("tree.left.size is not a number")
    page.get_by_label("demo/pi").click()
    expect(page.locator("#name")).to_have_text("demo/pi")
    page.go_back()
    page.fill("[name='input.tree.left.size']", "2")
    page.click("#run")
    expect(page.locator("#output")).to_contain_text('"size": 9007199254740993')
    expect(page.locator("#output img")).to_have_js_property("naturalWidth", 9)

    tree = {"size": 9007199254740993, "left": {"size": 2, "note": note}}
    page.click("#code summary")
    expect(page.locator("#curl")).to_contain_text("9007199254740993")
    echoed = subprocess.check_output(page.text_content("#curl") + " -s --noproxy '*'", shell=True)
    assert json.loads(echoed) == {
        "tree": tree,
        "file": base64.b64encode(image).decode(),
        "tags": {},
    }
    echoed = subprocess.check_output(
        [sys.executable, "-c", page.text_content("#python")], text=True
    )
    assert echoed.strip() == str(
        {
            "tree": {"size": 9007199254740993, "left": {"size": 2, "note": note}},
            "file": image,
            "tags": {},
        }
    )
    page.context.grant_permissions(["clipboard-read"])
    page.click("#copy-curl")
    assert page.evaluate("navigator.clipboard.readText()") == page.text_content("#curl")

    page.check("#as-json")
    assert json.loads(page.input_value("#raw"))["tree"] == tree
    page.fill("#raw", '{"tree": {"size": 1}, "unknown": 1}')
    page.click("#as-json")
    expect(page.locator("#mistake")).to_contain_text("stays as JSON")
    page.fill("#raw", '{"tags": {"a": "1", "b": 2}, "tree": {"size": 5}}')
    page.uncheck("#as-json")
    expect(page.locator("[name='input.tree.size']")).to_have_value("5")
    page.click("#run")
    expect(page.locator("#output")).to_contain_text('"a": "1"')
