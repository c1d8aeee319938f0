import subprocess
import sys
import tempfile
import textwrap

import pytest

from tests.support.daemons import OPERATIONS, Daemons, environment
from tests.support.secure import make_key


@pytest.fixture(scope="module")
def addresses(tmp_path_factory):
    """One daemon's, by scheme."""
    folder = tmp_path_factory.mktemp("clients")
    key = make_key(folder, "node")
    with Daemons(folder) as daemons, tempfile.TemporaryDirectory() as short:
        listen = ["127.0.0.1:0", f"unix://{short}/s", "tls://127.0.0.1:0"]
        flags = [word for address in listen for word in ("--listen", address)]
        daemon = daemons.start(OPERATIONS, "--key", key.path, *flags, listen=None)
        daemon.logged("listening on tls://")
        tcp, unix, tls = (e["message"].split()[-1] for e in daemon.logged("listening on "))
        yield {"tcp": tcp, "unix": unix, "tls": f"{tls}#{key.fingerprint}", "ws": f"ws://{tcp}"}


@pytest.fixture
def program():
    """Runs a script to its end, and gives what it printed. It must print no error."""

    def run(script, *arguments):
        command = [sys.executable, "-c", textwrap.dedent(script), *arguments]
        done = subprocess.run(
            command, capture_output=True, text=True, timeout=60, env=environment()
        )
        assert (done.returncode, done.stderr) == (0, ""), done.stderr
        return done.stdout.split()

    return run


@pytest.fixture
def impatient(daemons, tmp_path):
    """A daemon that closes a link after 0.6 s of silence."""
    (tmp_path / "node.toml").write_text("[limits]\nheartbeat = 0.2\n")
    return daemons.start(OPERATIONS, "--config", "node.toml")
