"""The manual and the examples say what the code does."""

import re
import subprocess
import sys

import attrs
import pytest

import alkcall
from alkcall.node.config_file import load_config
from alkcall.node.loading import load_operations
from tests.support.daemons import ROOT, run
from tests.support.nodes import fails

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")), *ROOT.glob("[!.]*/README.md")]
MANUAL = "".join(page.read_text() for page in PAGES)


def test_every_limit_is_listed_with_its_default():
    rows = re.findall(
        r"^\| `(\w+)` \| (\d+) \|", (ROOT / "docs" / "limits.md").read_text(), re.MULTILINE
    )
    assert {name: int(value) for name, value in rows} == attrs.asdict(alkcall.Limits())


@pytest.mark.parametrize(
    "module", [alkcall, alkcall.streams, alkcall.testing], ids=lambda m: m.__name__
)
def test_every_public_name_is_in_the_manual(module):
    assert [name for name in module.__all__ if not re.search(rf"[`. (]{name}\b", MANUAL)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_link_leads_somewhere(page):
    for target, _, heading in (
        link.partition("#") for link in re.findall(r"\]\((?!http)([^) ]+)\)", page.read_text())
    ):
        file = page.parent / target if target else page
        assert file.exists(), target
        if heading:
            assert re.search(
                rf"^#+ {heading.replace('-', '.')}$", file.read_text(), re.MULTILINE | re.IGNORECASE
            )


def test_the_dialects_page_has_working_tables(tmp_path):
    tables = re.findall(
        r"```toml\n(.*?)```", (ROOT / "docs" / "dialects.md").read_text(), re.DOTALL
    )
    (tmp_path / "node.toml").write_text("".join(tables))
    assert len(load_config(tmp_path / "node.toml").dialects) == 4


def test_the_example_programs(daemons):
    def output(name, *arguments):
        return subprocess.check_output(
            [sys.executable, ROOT / "examples" / name, *arguments], text=True, timeout=60
        )

    address = daemons.start(ROOT / "examples" / "ops.py").address
    for name in ("client_trio.py", "client_asyncio.py", "client_script.py", "client_base.py"):
        assert output(name, address) == "3\nline 0\nline 1\nline 2\n"
    assert output("embedded.py") == "HELLO\n"
    assert run("call", address, "report/total").stderr == "info: adding up\n"


def test_the_example_operations():
    ops = load_operations(str(ROOT / "examples" / "ops.py"))
    with alkcall.testing.sync_connect(ops, identity=alkcall.Identity("ci", ["jobs"])) as conn:
        assert conn.call("jobs/cancel", {"job": "index"}) is None
        with fails("NO_SUCH_JOB"):
            conn.call("jobs/cancel", {"job": "index"})
        with conn.subscribe("log/pages") as pages:
            assert [len(page) for page in pages] == [4, 4, 2]
