"""The code of past releases, taken from git, and processes that run it."""

import shutil
import subprocess
import sys
from pathlib import Path

import alkcall
from tests.support.daemons import ROOT, environment

RELEASES = ("0ba8a42", "4f730cb")

_WHERE = """
import alkcall
ops = alkcall.OperationRegistry()
ops.query("code/where")(lambda: alkcall.__file__)
"""
_RUN_AND_SAY_WHERE = """
import runpy, sys
del sys.argv[0]
runpy.run_path(sys.argv[0], run_name="__main__")
import alkcall
print(alkcall.__file__)
"""


class MissingCommitError(Exception):
    pass


def unpack(commit, folder):
    """Writes the package and the examples of a commit into a new folder, and returns its path."""
    if shutil.which("git") is None:
        raise MissingCommitError("git is not installed")
    git = ["git", "-C", ROOT]
    found = subprocess.run([*git, "cat-file", "-e", f"{commit}^{{commit}}"], capture_output=True)
    if found.returncode:
        raise MissingCommitError(f"the commit {commit} is not in this checkout")
    archive, tree = folder / "release.tar", folder / "release"
    subprocess.run([*git, "archive", "-o", archive, commit, "alkcall", "examples"], check=True)
    tree.mkdir()
    subprocess.run(["tar", "-xf", archive, "-C", tree], check=True)
    return tree


class Code:
    """Runs the alkcall of one source tree, and checks that it is that code which runs.

    An installed alkcall could otherwise stand in for it, and every comparison would pass.
    """

    def __init__(self, tree, folder, daemons):
        self.tree = tree
        self.env = {"PYTHONPATH": str(tree)}
        self._folder = folder
        self._daemons = daemons
        (folder / "where.py").write_text(_WHERE)

    def start(self, *arguments, env=None, **options):
        """Starts a daemon. `address_of` waits for it."""
        return self._daemons.start("where.py", *arguments, env=self.env | (env or {}), **options)

    def address_of(self, daemon):
        with alkcall.sync.connect(daemon.address) as conn:
            self._check(conn.call("code/where"))
        return daemon.address

    def run(self, script, *arguments, env=None):
        """Runs a Python file to its end, and returns the lines that it printed."""
        result = subprocess.run(
            [sys.executable, "-c", _RUN_AND_SAY_WHERE, script, *arguments],
            env=environment(**self.env, **env or {}), cwd=self._folder,
            capture_output=True, text=True, timeout=60,
        )  # fmt: skip
        assert (result.returncode, result.stderr) == (0, ""), result.stderr
        *lines, where = result.stdout.splitlines()
        self._check(where)
        return lines

    def _check(self, file):
        assert Path(file).resolve().parent == (self.tree / "alkcall").resolve()


def offers(address, operation, replicas=1):
    """Whether the node at `address` has routes to that many other nodes with the operation."""
    with alkcall.sync.connect(address) as conn:
        _, *peers = conn.call("services/list-peers")["peers"]
    return sum(op["name"] == operation for peer in peers for op in peer["operations"]) >= replicas
