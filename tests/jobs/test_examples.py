"""The programs in `examples/jobs/`, against real daemons. The chat page runs in Chromium."""

import functools
import http.server
import importlib.util
import re
import shutil
import subprocess
import sys
import threading
import time

import pytest
from playwright.sync_api import expect, sync_playwright

import alkcall.sync
from tests.support.daemons import ROOT, environment, wait_until
from tests.support.nodes import free_address

EXAMPLES = ROOT / "examples" / "jobs"
CHROMIUM = shutil.which("chromium")
MARKUP = "<img/src=x/onerror=alert(1)>"
LINGER = 5
expect.set_options(timeout=20_000)
pytestmark = pytest.mark.slow


def words(count):
    return "".join(f"w{n} " for n in range(count))


class Chat:
    """The example as its comments run it, with other ports."""

    def __init__(self, daemons, folder, site, page):
        self.page, self._daemons, self._address = page, daemons, free_address()
        for name in ("chat.html", "hub.toml"):
            text = (EXAMPLES / name).read_text().replace("127.0.0.1:7470", self._address)
            (folder / name).write_text(text.replace("127.0.0.1:8000", site))
        self.worker = daemons.start(EXAMPLES / "chat_worker.py")
        self.start_hub()
        self.answer, self.state = page.locator(".answer").last, page.locator(".state").last
        page.goto(f"http://{site}/chat.html")

    def start_hub(self):
        flags = ["--config", "site/hub.toml", "--peer", self.worker.address, "--jobs", "jobs.db"]
        self.hub = self._daemons.start(*flags, listen=self._address)
        assert self.hub.address

    def say(self, prompt):
        self.page.get_by_label("Message").fill(prompt)
        self.page.click("#send")
        expect(self.answer).to_contain_text("w2 ")

    def count(self, text):
        return self.worker.log_file.read_text().count(f"the model is {text}")

    def job(self):
        id_ = re.findall(r"busy with (\w+)", self.worker.log_file.read_text())[-1]
        with alkcall.sync.connect(self._address) as conn:
            return conn.job(id_).status()


@pytest.fixture
def chat(daemons, tmp_path):
    if CHROMIUM is None:
        pytest.skip("chromium is not installed")
    (folder := tmp_path / "site").mkdir()
    files = functools.partial(http.server.SimpleHTTPRequestHandler, directory=folder)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), files) as site, sync_playwright() as api:
        browser = api.chromium.launch(
            executable_path=CHROMIUM, args=["--disable-background-networking"]
        )
        page, faults = browser.new_page(), []
        page.on("pageerror", lambda error: faults.append(error))
        page.on("dialog", lambda dialog: faults.append(dialog))
        threading.Thread(target=site.serve_forever, daemon=True).start()
        try:
            yield Chat(daemons, folder, f"127.0.0.1:{site.server_port}", page)
        finally:
            site.shutdown()
            browser.close()
        assert not faults


def test_a_reload_loses_no_token_and_markup_stays_text(chat):
    chat.say(prompt := f"{MARKUP} {words(20)}")
    chat.page.reload()
    assert chat.job()["status"] == "running"
    expect(chat.state).to_have_text("completed")
    assert chat.answer.text_content() == chat.page.text_content(".prompt") == prompt
    assert chat.page.locator("main img").count() == 0
    assert chat.count("busy") == 1


def test_stop_stops_the_generator_and_keeps_what_it_said(chat):
    chat.say(words(1000))
    chat.page.click("#stop")
    wait_until(lambda: chat.count("free"), LINGER - 1)
    for _ in range(2):
        expect(chat.state).to_have_text("the job was cancelled")
        assert chat.answer.text_content() == words(chat.job()["items"])
        chat.page.reload()
    chat.say(words(4))
    expect(chat.state).to_have_text("completed")
    assert chat.count("busy") == 2


def test_closing_the_tab_stops_the_generator_after_linger(chat):
    chat.say(words(1000))
    closed = time.monotonic()
    chat.page.close()
    wait_until(lambda: chat.count("free"), LINGER + 10)
    assert time.monotonic() - closed >= LINGER
    assert "no reader" in chat.job()["error"]["message"]


@pytest.mark.parametrize("stop", ["kill", "terminate"])
def test_an_answer_outlives_the_hub(chat, stop):
    chat.say(prompt := words(40))
    getattr(chat.hub.process, stop)()
    chat.hub.process.wait(20)
    expect(chat.state).to_have_text("reconnecting")
    assert chat.answer.text_content() != prompt
    chat.start_hub()
    expect(chat.state).to_have_text("completed")
    assert chat.answer.text_content() == prompt
    assert chat.count("busy") == 1


@pytest.mark.skipif(
    not (shutil.which("espeak-ng") and all(map(importlib.util.find_spec, ["torch", "transformers"]))),
    reason="it needs espeak-ng, torch and transformers",
)  # fmt: skip
def test_a_recording_is_transcribed_once_with_progress(daemons, tmp_path):
    speech = '<speak>Good morning, and welcome to the meeting. <break time="29s"/> Thank you very much for your time.</speak>'
    file = tmp_path / "meeting.wav"
    subprocess.run(["espeak-ng", "-m", "-v", "en-us", "-s", "140", "-w", file, speech], check=True)
    node = daemons.start(EXAMPLES / "transcribe.py", "--jobs", "jobs.db")
    wait_until(lambda: "listening on" in node.log_file.read_text() or node.process.poll(), 300)

    def transcribe():
        return subprocess.run(
            [sys.executable, EXAMPLES / "transcribe_client.py", file, node.address],
            capture_output=True, text=True, timeout=100, env=environment(),
        )  # fmt: skip

    first = transcribe()
    assert re.fullmatch(r"0:00 .*morning.*\n0:30 .*thank you.*\n", first.stdout.lower()), first
    assert re.search(r"^30 of 3\d seconds$", first.stderr, re.MULTILINE)
    again = transcribe()
    assert again.stdout == first.stdout
    assert re.fullmatch(r"(\d+) of \1 seconds\n", again.stderr)  # Only the last progress is stored.
    file.write_text("not a recording")
    assert "the recording is not a WAV file" in transcribe().stderr
