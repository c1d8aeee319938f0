"""Every Python example in the manual runs.

Each is a file, named in its first line. A page's files that have an `ops` are served by one
daemon. Then its `console` blocks are run, and must print what they show; `...` stands for anything.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.daemons import ROOT, environment
from tests.support.nodes import free_address

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")), *ROOT.glob("[!.]*/README.md")]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_a_pages_examples_do_what_it_shows(page, daemons, tmp_path):
    address = free_address()
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    files = {re.match(r"# (\w+\.py)\n", text)[1]: text for text in blocks(page, "python")}
    for name, text in files.items():
        (tmp_path / name).write_text(text.replace("127.0.0.1:7470", address))
    served = [name for name, text in files.items() if re.search("^ops = ", text, re.MULTILINE)]
    assert daemons.start(*served, "--openai", listen=address).address
    session = "".join(blocks(page, "console"))
    assert session and all(name.removesuffix(".py") in session for name in files.keys() - served)
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    variables = environment(PATH=path, ALKCALL_ADDRESS=address, no_proxy="*", PYTHONUNBUFFERED="1")
    for command, shown in re.findall(
        r"^\$ ((?:.*\\\n)*.*)\n((?:(?!\$ ).*\n)*)", session, re.MULTILINE
    ):
        if command.startswith("uvicorn "):  # It runs until its first line has been seen.
            command = f"{command} > out & until [ -s out ]; do sleep 0.1; done; kill $!; cat out"
        done = subprocess.run(
            ["bash", "-c", command.replace("127.0.0.1:7470", address)],
            cwd=tmp_path, env=variables, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, timeout=60,
        )  # fmt: skip
        printed = re.sub(" +$", "", done.stdout, flags=re.MULTILINE).strip()
        wanted = ".*".join(map(re.escape, shown.strip().split("...")))
        assert re.fullmatch(wanted, printed, re.DOTALL), f"{command}\n{printed}"


def test_the_tutorials_worker_is_the_example():
    source = (ROOT / "examples" / "chat.py").read_text()
    assert f"# chat.py\n{source}" in blocks(ROOT / "docs" / "tutorial.md", "python")
