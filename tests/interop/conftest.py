import shutil
import subprocess

import pytest

from tests.support.daemons import ROOT, Daemons

INTEROP = ROOT / "interop"


@pytest.fixture(scope="session")
def node():
    if not (path := shutil.which("node")):
        pytest.skip("node is not installed")
    version = subprocess.check_output([path, "--version"], text=True, timeout=30)
    if int(version[1:].split(".")[0]) < 20:
        pytest.skip(f"node {version.strip()} is older than 20")
    return path


@pytest.fixture(scope="module")
def js_server(node):
    """The address of the JavaScript server of conformance/*."""
    command = [node, INTEROP / "js/conformance/serve.js"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            line = process.stderr.readline()
            assert line.startswith("listening on "), line
            yield line.split()[-1]
        finally:
            process.kill()
        assert process.stderr.read() == ""


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    """The address of a daemon that serves conformance/*."""
    with Daemons(tmp_path_factory.mktemp("daemon")) as daemons:
        yield daemons.start(INTEROP / "conformance/operations.py").address
