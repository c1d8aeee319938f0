"""Joining a hub, with the commands that a user types."""

import signal
import time
import tomllib
from concurrent.futures import ThreadPoolExecutor

import pytest

import alkcall
from alkcall.node.config_file import load_config
from alkcall.node.invitations import mint_secret, read_invitation, write_invitation
from tests.support.daemons import run, wait_until
from tests.support.nodes import fails, free_address
from tests.support.secure import token_table

WORKER = """
from alkcall import OperationRegistry
ops = OperationRegistry()
@ops.subscription("llm/words")
def words():
    yield from "ab"
@ops.query("llm/guarded", scopes=["chat"])
def guarded():
    return 1
@ops.query("other/thing")
def thing():
    return 1
"""


@pytest.fixture
def invite(tmp_path):
    (tmp_path / "ops.py").write_text(WORKER)
    address = free_address()

    def invite(*more):
        done = run(
            "invite", "hub.toml", "--address", address, "--import", "llm/*", *more, cwd=tmp_path
        )
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    return invite


def offered(hub, **options):
    with alkcall.sync.connect(hub.address, **options) as conn:
        return {
            op["name"]
            for op in conn.call("services/list")["operations"]
            if op["namespace"] != "services"
        }


def test_workers_join_with_nothing_but_the_invitation_and_leave_when_it_is_revoked(
    invite, daemons, tmp_path
):
    (tmp_path / "hub.toml").write_text(before := token_table("user", 'scopes = ["chat"]'))
    invitation = invite()
    (tmp_path / "invitation").write_text(invitation + "\n")
    hub = daemons.start("--config", "hub.toml", "--log-level", "debug")
    workers = [
        daemons.start("ops.py", "--join", invitation, "--log-level", "debug", listen=None),
        daemons.start("ops.py", "--join", "invitation", listen=None),
        daemons.start(
            listen=None, env={"ALKCALL_JOIN": invitation, "ALKCALL_OPERATIONS": "ops.py"}
        ),
    ]
    wait_until(lambda: len(hub.logged("worker joined")) == 3)
    assert run("subscribe", hub.address, "llm/words").stdout == '"a"\n"b"\n'
    assert offered(hub) == {"llm/words"} and offered(hub, token="user-secret") == {
        "llm/words",
        "llm/guarded",
    }
    assert run("call", hub.address, "llm/guarded", "--token", "user-secret").stdout == "1\n"

    peer = read_invitation(invitation)
    with alkcall.sync.connect(f"{peer.address}#{peer.fingerprints[0]}", token=peer.token) as conn:
        with fails("FORBIDDEN", match="admits no calls"):
            conn.call("services/list")
    text = (tmp_path / "hub.toml").read_text()
    assert before in text and peer.token not in text

    (tmp_path / "hub.toml").write_text(text.partition("[[invitations]]")[0])
    hub.process.send_signal(signal.SIGHUP)
    for worker in workers:
        assert "revoked" in worker.logged("cannot join")[0]["cause"]
    assert offered(hub) == set()
    logs = "".join(daemon.log_file.read_text() for daemon in [hub, *workers])
    assert peer.token not in logs and invitation not in logs
    assert "listening on" not in workers[0].log_file.read_text()


def test_a_running_hub_takes_its_first_invitation_at_sighup_and_drops_it_when_it_expires(
    invite, daemons, tmp_path
):
    (tmp_path / "hub.toml").write_text('name = "hub"')
    hub = daemons.start("--config", "hub.toml")
    hub.logged("listening on")
    worker = daemons.start("ops.py", "--join", invite("--expires", "6s"), listen=None)
    began = time.monotonic()
    hub.process.send_signal(signal.SIGHUP)
    wait_until(lambda: offered(hub) or time.monotonic() > began + 5)
    assert "expired" in worker.logged("cannot join")[0]["cause"]
    assert hub.logged("worker joined") and not offered(hub)


@pytest.mark.slow
def test_a_wrong_invitation_is_refused_clearly_and_never_quoted(invite, daemons):
    invitation = invite()
    daemons.start("--config", "hub.toml").logged("listening on")
    peer = read_invitation(invitation)
    guessed = write_invitation(peer.address, peer.fingerprints[0], mint_secret())
    assert (
        "unknown" in daemons.start("--join", guessed, listen=None).logged("cannot join")[0]["cause"]
    )
    other_hub = write_invitation(peer.address, "ed25519:" + "0" * 64, peer.token)
    misled = daemons.start("--join", other_hub, listen=None)
    wait_until(lambda: "not the pinned" in misled.log_file.read_text())
    for wrong, words in [(invitation[:-9], "damaged"), (invitation[3:], "begins with alkinv_")]:
        done = run("serve", "--join", wrong)
        assert done.returncode == 2 and words in done.stderr and wrong[10:30] not in done.stderr


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("end", ["\n", "\r\n"])
@pytest.mark.slow
def test_it_adds_to_a_file_and_disturbs_nothing(encoding, end, invite, tmp_path):
    text, file = (
        f'# Ours, né 2020{end}name = "hub"{end}[limits]{end}grace = 3  # enough',
        tmp_path / "hub.toml",
    )
    file.write_bytes(text.encode(encoding))
    file.chmod(0o640)
    first, second = invite(), invite("more/*", "--name", "gpus")
    after = file.read_bytes().decode(encoding)
    assert (
        text in after
        and after.count("\n") == after.count(end)
        and file.stat().st_mode & 0o777 == 0o640
    )
    config = load_config(file)
    assert [(i.name, i.rules.patterns) for i in config.invitations] == [
        ("workers-1", ("llm/*",)),
        ("gpus", ("llm/*", "more/*")),
    ]
    assert (
        first != second
        and len(config.addresses) == 2
        and tomllib.loads(after)["limits"] == {"grace": 3}
    )


def test_a_file_with_a_fault_is_left_as_it_is(tmp_path):
    (tmp_path / "hub.toml").write_text("nam = 1")
    done = run("invite", "hub.toml", "--address", "127.0.0.1:1", "--import", "*", cwd=tmp_path)
    assert done.returncode == 2 and "did you mean name" in done.stderr
    assert [file.read_text() for file in tmp_path.iterdir()] == ["nam = 1"]


@pytest.mark.slow
def test_invitations_that_are_made_at_once_are_all_kept(invite, tmp_path):
    with ThreadPoolExecutor() as pool:
        made = set(pool.map(lambda _: invite(), range(4)))
    assert len(made) == len(load_config(tmp_path / "hub.toml").invitations) == 4


@pytest.mark.slow
def test_a_worker_with_nothing_that_fits_is_logged(invite, daemons):
    invitation = invite()
    hub = daemons.start("--config", "hub.toml")
    daemons.start("--demo", "--join", invitation, listen=None)
    assert hub.logged("fits its invitation")[0]["import"] == "llm/*"


def test_a_worker_keeps_no_new_link_to_a_hub_that_drains(invite, daemons, tmp_path):
    (tmp_path / "hub.toml").write_text("[limits]\ngrace = 600\n")
    endless = '@ops.subscription("llm/endless")\ndef endless():\n    while True: yield 1\n'
    (tmp_path / "ops.py").write_text(WORKER + endless)
    invitation = invite()
    hub = daemons.start("--config", "hub.toml")
    worker = daemons.start("ops.py", "--join", invitation, "--log-level", "debug", listen=None)
    wait_until(lambda: offered(hub))
    with alkcall.sync.connect(hub.address) as conn, conn.subscribe("llm/endless") as items:
        next(items)
        hub.process.terminate()
        wait_until(lambda: str(worker.log()).count("the peer was already shutting down") >= 2)
        assert next(items) == 1
