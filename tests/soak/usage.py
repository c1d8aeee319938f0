"""Reads what a daemon holds from /proc."""

import os

from tests.soak.judge import Usage


class NodeExitedError(Exception):
    pass


def sample(nodes, usage):
    """Adds a sample of each of the named daemons to its list in `usage`."""
    for name, daemon in nodes.items():
        if (status := daemon.process.poll()) is not None:
            last_words = daemon.log_file.read_text()[-2000:]
            raise NodeExitedError(f"{name} exited with status {status}:\n{last_words}")
        descriptors, threads = (
            len(os.listdir(f"/proc/{daemon.process.pid}/{folder}")) for folder in ("fd", "task")
        )
        usage.setdefault(name, []).append(Usage(daemon.rss(), descriptors, threads))
