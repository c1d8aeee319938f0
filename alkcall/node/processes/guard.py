"""Ends what worker processes have started, if their daemon is killed and so cannot.

Each worker leads a process group of its own. The guard is a small process outside the daemon's
group, which is told of those groups through a pipe. That pipe closes however the daemon ends, and
the guard then kills each group that is left. It runs this file as a script, with nothing else.
"""

from __future__ import annotations

import os
import signal
import subprocess
import sys
from contextlib import suppress


class Guard:
    """The daemon's handle on the guard process, which it starts when it is first needed."""

    def __init__(self) -> None:
        self._pipe: int | None = None
        self._groups: set[int] = set()

    def watch(self, group: int) -> None:
        self._groups.add(group)
        self._send_groups()

    def forget(self, group: int) -> None:
        self._groups.discard(group)
        self._send_groups()

    def close(self) -> None:
        if self._pipe is not None:
            os.close(self._pipe)
            self._pipe = None

    def _send_groups(self) -> None:
        """Send all the groups in one line, so a guard that replaces a dead one misses nothing."""
        for _ in range(2):
            try:
                self._pipe = self._pipe or _start()
                os.write(self._pipe, " ".join(map(str, self._groups)).encode() + b"\n")
                return
            except OSError:
                self.close()


def _start() -> int:
    reading, writing = os.pipe()
    try:
        command = [sys.executable, "-I", "-S", __file__]
        quiet = subprocess.DEVNULL
        subprocess.call(command, stdin=reading, stdout=quiet, stderr=quiet, start_new_session=True)
    except OSError:
        os.close(writing)
        raise
    finally:
        os.close(reading)
    return writing


def _guard() -> None:
    if os.fork():  # So that the daemon's only children are its workers
        os._exit(0)
    groups: list[str] = []
    for line in sys.stdin:
        groups = line.split()
    for group in groups:
        with suppress(OSError):
            os.killpg(int(group), signal.SIGKILL)


if __name__ == "__main__":
    _guard()
