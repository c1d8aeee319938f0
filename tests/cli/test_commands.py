import json
import os
import re
import signal
import subprocess
import tomllib

import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from alkcall.cli.inputs import read_input
from alkcall.node.identities import token_digest
from tests.support.daemons import ALKCALL, OPERATIONS, ROOT, Daemons, run, wait_until
from tests.support.nodes import free_address


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cli")
    (folder / "ops.py").write_text(
        "from alkcall import OperationRegistry\nops = OperationRegistry()\n"
        "@ops.query('a/zip')\ndef f(zip: str, n: int):\n"
        "    '[bold]\\x1b[2J markup'\n    return [zip, n]\n"
        "@ops.query('a/size')\ndef g(file: bytes, more: list[bytes] = (), user: str = ''):\n"
        "    return [len(file), [len(each) for each in more], user]\n"
    )
    with Daemons(folder) as daemons:
        worker = daemons.start(
            OPERATIONS, "ops.py", ROOT / "examples" / "chat.py", "--demo", "--name", "worker"
        )
        hub = daemons.start("--peer", worker.address, "--name", "hub")
        wait_until(lambda: "a/zip" in run("ls", hub.address).stdout)
        yield hub.address


def test_call_takes_every_form_of_input(address, tmp_path):
    (tmp_path / "in.json").write_text('{"a": 1, "b": 2}', "utf-16")
    assert run("call", address, "math/add", '{"a": 1, "b": 2}').stdout == "3\n"
    assert run("call", address, "math/add", f"@{tmp_path}/in.json").stdout == "3\n"
    assert (
        run("call", "math/add", "-", input='{"a":1,"b":2}', env={"ALKCALL_ADDRESS": address}).stdout
        == "3\n"
    )
    assert run("call", address, "a/zip", "zip=90210", "n=5").stdout == '["90210",5]\n'


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["{'a': 1}"], "straight double quotes"),
        (['{"a": 1,}'], "no comma after the last"),
        (['{"a": 1, "a": 2}'], "given twice"),
        (["a=1", "a=2"], "twice"),
        (["a=1", "b"], "word 2 of INPUT is not key=value"),
        (["@/no/such/file"], "cannot read /no/such/file"),
    ],
)
def test_bad_input_names_its_cause(words, message):
    with pytest.raises(ValueError, match=message):
        read_input(tuple(words))


@pytest.mark.slow
def test_failures_are_one_line_and_have_their_exit_codes(address, tmp_path):
    (tmp_path / "broken.py").write_text("\nimport no_such_module")
    for arguments, status, message in [
        (["call", address, "math/ad"], 1, "did you mean math/add?"),
        (["call", address, "demo/pi"], 1, "subscribe to it"),
        (["call", address, "math/add", "a=x", "b=1"], 1, "$.a"),
        (["call", free_address(), "a/b"], 3, "connection refused"),
        (["ls", "localhost"], 2, "needs a host and a port"),
        (["serve", "--listen", address], 2, "address already in use"),
        (["serve", tmp_path / "broken.py"], 2, "broken.py, line 2"),
        (["check", tmp_path / "absent.toml"], 2, "absent.toml: cannot be read"),
    ]:
        done = run(*arguments)
        assert (done.returncode, done.stdout, done.stderr.count("\n")) == (status, "", 1), (
            done.stderr
        )
        assert message in done.stderr
    assert json.loads(run("call", address, "a/absent", "--json").stderr)["code"] == "NOT_FOUND"


def test_subscribe_prints_items_and_then_the_error(address):
    done = run("subscribe", address, "test/count", "to=3", "fail=true")
    assert (done.returncode, done.stdout) == (1, "0\n1\n2\n") and "MIDWAY" in done.stderr
    assert (
        run("subscribe", address, "test/chunks", "to=2", "size=4", "--raw", text=False).stdout
        == bytes(7) + b"\1"
    )


@pytest.mark.parametrize("leave", ["ctrl-c", "closed pipe"])
def test_leaving_subscribe_quietly_stops_the_generator(address, leave):
    def streams():
        return json.loads(run("call", address, "demo/streams").stdout)

    before = streams()["aborted"]
    command = [*ALKCALL, "subscribe", address, "demo/pi"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as reader:
        assert [reader.stdout.readline() for _ in range(3)] == [b"3\n", b"1\n", b"4\n"]
        reader.send_signal(signal.SIGINT) if leave == "ctrl-c" else reader.stdout.close()
        assert (reader.wait(30), reader.stderr.read()) == (130 if leave == "ctrl-c" else 0, b"")
    wait_until(lambda: streams()["aborted"] == before + 1)


def test_listings(address):
    table = run("ls", address).stdout
    assert re.search(r"^a/zip +query +\[bold\]\\x1b\[2J markup$", table, re.MULTILINE)
    assert json.loads(run("ls", address, "--json").stdout)["operations"][0]["name"] == "a/size"
    assert re.search(r"input +zip: string +required", run("schema", address, "a/zip").stdout)
    assert len(json.loads(run("schema", address, "--json").stdout)) == table.count("\n") - 1
    assert re.match(r"hub\n└── worker  .*a/zip, ", run("graph", address).stdout)
    assert re.search(r'"hub~\w+" -> "worker~\w+";', run("graph", address, "--dot").stdout)
    assert json.loads(run("graph", address, "--json").stdout)["peers"][1]["peer_id"] == "worker"


def test_key_token_and_check(tmp_path):
    first, again = run("key", tmp_path / "a.key"), run("key", tmp_path / "a.key")
    assert first.stdout == again.stdout and re.fullmatch("ed25519:[0-9a-f]{64}\n", first.stdout)
    minted = run("token", "web", "--scope", "chat", "--expires", "30d")
    (entry,) = tomllib.loads(minted.stderr)["tokens"]
    assert entry["sha256"] == token_digest(minted.stdout.strip()) and entry["expires"]
    (tmp_path / "node.toml").write_text('key = "a.key"\n' + minted.stderr)
    assert "tokens: web" in run("check", tmp_path / "node.toml").stdout
    refused = run("key", tmp_path / "node.toml")
    assert refused.returncode == 2 and (tmp_path / "node.toml").read_text().startswith("key =")


def test_the_demo_streams_aborts_and_leaves_no_process():
    done = run("demo")
    assert done.returncode == 0, done.stderr
    assert "3.1415926535897932384626433832795028841971" in done.stdout
    assert "0 running, 1 aborted" in done.stdout
    pids = re.findall(r"pid (\d+)", done.stdout)
    assert len(set(pids)) == 3
    for pid in pids:
        with pytest.raises(ProcessLookupError):
            os.kill(int(pid), 0)


def test_the_shell_completes_commands_and_operations(address):
    for words, expected in [("sub", "subscribe"), (f"call {address} math/", "math/add")]:
        env = {
            "_ALKCALL_COMPLETE": "bash_complete",
            "COMP_WORDS": f"alkcall {words}",
            "COMP_CWORD": str(len(words.split())),
        }
        assert run(env=env).stdout == f"plain,{expected}\n"


def test_signals_from_standard_input_and_notices_on_standard_error(daemons, tmp_path):
    (tmp_path / "ops.py").write_text(
        "from alkcall import OperationRegistry\nops = OperationRegistry()\n@ops.subscription('a/b')\n"
        "def f(ctx):\n    ctx.log('a\\nb')\n    yield from ctx.signals\n    ctx.progress(2, 2, 'all')\n"
    )
    address = daemons.start("ops.py").address
    done = run("subscribe", address, "a/b", "--signals", input='1\n"two"')
    assert (done.stdout, done.stderr) == ('1\n"two"\n', f"info: a\\nb\n[{'#' * 24}] 100% 2/2 all\n")
    assert run("subscribe", address, "a/b", "--quiet").stderr == ""
    assert (
        "line 2 of standard input"
        in run("subscribe", address, "a/b", "--signals", input="1\n{").stderr
    )


def test_an_openssh_key_is_read(tmp_path):
    private = Ed25519PrivateKey.generate()
    form = serialization.Encoding.PEM, serialization.PrivateFormat.OpenSSH
    (tmp_path / "id").write_bytes(private.private_bytes(*form, serialization.NoEncryption()))
    assert (
        run("key", tmp_path / "id").stdout
        == f"ed25519:{private.public_key().public_bytes_raw().hex()}\n"
    )
    (tmp_path / "id.pub").write_text("ssh-ed25519 AAAA")
    assert "is a public key" in run("key", tmp_path / "id.pub").stderr


def test_an_empty_token_file_is_named(tmp_path):
    (tmp_path / "token").write_text("\n")
    done = run("ls", free_address(), "--token-file", tmp_path / "token")
    assert done.returncode == 2 and "token is empty" in done.stderr


def test_a_file_is_read_only_where_bytes_are_wanted(address, tmp_path):
    (tmp_path / "x").write_bytes(b"\xff\0\r\n")
    done = run("call", address, "a/size", "file=@x", "more=@x", "more=@x", "user=@x", cwd=tmp_path)
    assert done.stdout == '[4,[4,4],"@x"]\n' and "sent as typed" in done.stderr
    done = run("call", address, "a/size", "file=@absent")
    assert done.returncode == 2 and "cannot read absent" in done.stderr


def test_schema_shows_nested_fields(address):
    shown = run("schema", address, "llm/chat").stdout
    assert re.search(
        r'messages: \[Message\] +required, minItems 1\n +role: "user" \| .* required\n +content: string',
        shown,
    )
