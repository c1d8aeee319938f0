"""`alkcall start` and `alkcall jobs`, against daemons."""

import contextlib
import json
import os
import pty
import signal
import subprocess

import pytest

from alkcall.node.identities import token_digest
from tests.support.daemons import ALKCALL, Daemons, environment, run, wait_until
from tests.support.nodes import free_address

OPS = """
import os, trio
from alkcall import CallError, OperationContext, OperationRegistry
ops = OperationRegistry()
@ops.mutation("t/echo")
async def echo(ctx: OperationContext, text: str, fail: bool = False):
    ctx.progress(1, 2, text)
    if fail:
        raise CallError("OWN", text)
    return text
@ops.subscription("t/gated")
async def gated(ctx: OperationContext, gate: str):
    ctx.progress(1, 2, "half")
    yield 1
    while not os.path.exists(gate):
        await trio.sleep(0.02)
    yield 2
"""
TOKEN = "t" * 43


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    (folder := tmp_path_factory.mktemp("jobs")).joinpath("ops.py").write_text(OPS)
    (folder / "c.toml").write_text(f'[[tokens]]\nname = "ada"\nsha256 = "{token_digest(TOKEN)}"\n')
    with Daemons(folder) as daemons:
        yield daemons.start("ops.py", "--config", "c.toml", "--jobs", "jobs.db").address


@contextlib.contextmanager
def running(*arguments):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([*ALKCALL, *arguments], text=True, env=environment(), **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def on_a_terminal(*arguments):
    ours, theirs = pty.openpty()
    command, shown = [*ALKCALL, *arguments], b""
    subprocess.run(
        command, stdout=theirs, stderr=theirs, env=environment(COLUMNS="200"), timeout=60
    )
    os.close(theirs)
    with open(ours, "rb", 0) as terminal, contextlib.suppress(OSError):
        while data := terminal.read(4096):
            shown += data
    return shown.decode()


def test_a_job_is_started_listed_followed_and_deleted(address):
    def ada(*arguments):
        return run(*arguments, env={"ALKCALL_TOKEN": TOKEN, "ALKCALL_ADDRESS": address})

    start = ["start", "t/echo", "text=7", "--idempotency-key", "k", "--linger", "60"]
    job = json.loads(ada(*start).stdout)
    assert (job["key"], job["linger"]) == ("k", 60)
    again = ada(*start, "--follow")
    assert (again.returncode, again.stdout) == (0, '"7"\n') and job["id"] in again.stderr
    row = ada("jobs", "--status", "completed").stdout.splitlines()[1]
    assert row.split()[:3] == [job["id"], "t/echo", "completed"]
    assert json.loads(ada("jobs", "--status", "failed", "--json").stdout) == {"jobs": []}
    assert json.loads(ada("jobs", job["id"], "--delete").stdout)["deleted"]
    assert "there is no job" in ada("jobs", job["id"], "--follow").stderr


def test_following_a_job_that_fails_exits_with_its_error(address):
    done = run("start", address, "t/echo", "text=no", "fail=true", "--follow", "--json")
    assert (done.returncode, done.stdout) == (1, "")
    assert [json.loads(line) for line in done.stderr.splitlines()][-1]["code"] == "OWN"


def test_ctrl_c_leaves_the_job_running_and_says_so(address):
    with running("start", address, "t/gated", "gate=never", "--follow") as process:
        assert process.stdout.readline() == "1\n"
        process.send_signal(signal.SIGINT)
        said = process.stderr.read()
        assert process.wait() == 130 and "the job goes on" in said and "1/2 half" in said
    id_ = said.split()[2]
    assert json.loads(run("jobs", address, id_).stdout)["status"] == "running"
    assert json.loads(run("jobs", address, id_, "--cancel").stdout)["status"] == "cancelled"
    done = run("jobs", address, id_, "--follow")
    assert (done.returncode, done.stdout) == (1, "1\n")


def test_following_goes_on_across_a_restart_of_the_hub(tmp_path):
    (tmp_path / "ops.py").write_text(OPS)
    with Daemons(tmp_path) as daemons:
        at, flags = free_address(), ["--peer", daemons.start("ops.py").address, "--jobs", "j.db"]
        hub = daemons.start(*flags, listen=at)
        wait_until(lambda: "t/gated" in run("ls", at).stdout)
        with running("start", at, "t/gated", "gate=open", "--follow") as process:
            assert process.stdout.readline() == "1\n"
            hub.kill()
            (tmp_path / "open").touch()
            daemons.start(*flags, listen=at)
            assert (process.wait(40), process.stdout.read()) == (0, "2\n")


def test_a_terminal_gets_readable_lines_in_which_others_text_stays_text(address):
    input, token = json.dumps({"text": "[bold]\x1b[2J\x9b2J"}), ["--token", TOKEN]
    followed = on_a_terminal("start", address, "t/echo", input, "--follow", *token)
    shown = on_a_terminal("jobs", address, followed.split()[2], *token)
    assert "status      completed" in shown
    for text in (followed, shown, on_a_terminal("jobs", address, *token)):
        assert "[bold]" in text and "\x1b[2J" not in text and "\x9b" not in text


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["a", "b"], "give one ID"),
        (["a", "--cancel", "--follow"], "only one of"),
        (["--delete"], "need a job's ID"),
        (["a", "--status", "queued"], "take no ID"),
    ],
)
def test_flags_that_would_be_ignored_are_refused(address, words, message):
    done = run("jobs", address, *words)
    assert done.returncode == 2 and message in done.stderr
