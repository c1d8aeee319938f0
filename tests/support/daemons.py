"""Real daemon processes."""

import contextlib
import json
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).parents[2]
ALKCALL = [sys.executable, "-m", "alkcall"]
OPERATIONS = "tests.support.operations"


def environment(**extra):
    return {**os.environ, "PYTHONPATH": str(ROOT), **extra}


def run(*arguments, env=None, text=True, **options):
    return subprocess.run(
        [*ALKCALL, *map(str, arguments)],
        capture_output=True, text=text, timeout=60, env=environment(**env or {}), **options,
    )  # fmt: skip


def wait_until(condition, timeout=30):
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still false after {timeout} s"
        time.sleep(0.02)
    return value


class Daemon:
    def __init__(self, arguments, log_file, env):
        self.log_file = log_file
        serve = ["serve", "--log-format", "json", "--stop-with-stdin"]
        with log_file.open("w") as log:
            self.process = subprocess.Popen(
                [*ALKCALL, *serve, *map(str, arguments)],
                stdin=subprocess.PIPE, stderr=log, env=environment(**env), cwd=log_file.parent,
            )  # fmt: skip

    def log(self):
        lines = self.log_file.read_text().split("\n")[:-1]
        return [json.loads(line) if line.startswith("{") else {"message": line} for line in lines]

    def logged(self, text):
        def find():
            running = self.process.poll() is None
            found = [entry for entry in self.log() if text in entry["message"]]
            assert found or running, self.log_file.read_text()
            return found

        return wait_until(find)

    @property
    def address(self):
        return self.logged("listening on ")[0]["message"].removeprefix("listening on ")

    def rss(self):
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.split("VmRSS:")[1].split()[0]) * 1024

    def kill(self):
        self.process.kill()
        self.process.wait()
        self.process.stdin.close()


class Daemons:
    def __init__(self, folder):
        self._folder = folder
        self._all = []

    def start(self, *arguments, listen="127.0.0.1:0", env=None):
        arguments = [*arguments, *(["--listen", listen] if listen else [])]
        self._all.append(Daemon(arguments, self._folder / f"daemon{len(self._all)}.log", env or {}))
        return self._all[-1]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for daemon in self._all:
            daemon.kill()


@contextlib.contextmanager
def server_process(command, address, **options):
    """Another program's server, once it listens."""
    host, port = address.split(":")

    def listens():
        assert process.poll() is None, f"{command[0]} has exited"
        with socket.socket() as sock:
            return sock.connect_ex((host, int(port))) == 0

    with subprocess.Popen(list(map(str, command)), env=environment(), **options) as process:
        try:
            wait_until(listens)
            yield process
        finally:
            process.kill()
