"""Typed clients, as mypy and tsc see them, and as they run."""

import ast
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from alkcall import OperationSpec, from_openapi
from alkcall.stubs.python import python_stubs
from alkcall.stubs.typescript import typescript_stubs
from tests.support.daemons import ROOT, Daemons, environment, run
from tests.support.nodes import SHARED_DATA, needs_shared_data

TSC = Path(sys.prefix, "node_modules/typescript/bin/tsc")
needs_tsc = pytest.mark.skipif(
    not (TSC.exists() and shutil.which("npm")), reason="needs npm and tsc"
)

OPS = """
from dataclasses import dataclass
from alkcall import Input, OperationRegistry
ops = OperationRegistry()
@dataclass
class Page:
    names: list[str]
    data: bytes
    next: "Page | None" = None
    size: int = 0
@ops.query("math/add")
def add(a: int, b: int = 1) -> int:
    "Add two numbers."
    return a + b
@ops.query("pets/v1/list")
def pets(after: Page | None = None) -> Page:
    return after or Page(["a"], b"hi")
@ops.query("math/sum")
def total(numbers: Input[list[int]]) -> int:
    return sum(numbers)
"""
PYTHON = """
import asyncio, sys, trio, alkcall, alkcall.aio, alkcall.sync, api
with alkcall.sync.connect(sys.argv[1]) as conn:
    client = api.SyncClient(conn)
    three: int = client.math.add(a=1, b=2)
    page = client.with_options(timeout=5).pets.v1.list(after={"names": ["b"], "data": b"x"})
    with client.llm.chat(messages=[{"role": "user", "content": "hi"}], max_tokens=1) as tokens:
        print(three, page["names"], client.math.sum([1, 2]), [token.upper() for token in tokens])
    job: api.SyncJob[int, object] = api.start(client, key="k").math.add(a=1, b=2)
    assert job.result() == 3 and api.start(client, key="k").math.add(a=1, b=2).id == job.id
    starter = api.start(client.with_options(timeout=9))
    chat = starter.llm.chat(messages=[{"role": "user", "content": "hi"}], max_tokens=1)
    with chat.items() as stored:
        assert [token.upper() for token in stored] == ["YOU "]
async def on_asyncio() -> None:
    async with alkcall.aio.connect(sys.argv[1]) as conn:
        async with api.AsyncioClient(conn).llm.chat(messages=[{"role": "user", "content": ""}]) as tokens:
            print((await anext(tokens)).upper())
async def on_trio() -> None:
    async with alkcall.connect(sys.argv[1]) as conn:
        print(await api.Client(conn).math.add(a=1) + 1)
        assert await (await api.start(api.Client(conn)).math.add(a=1)).result() + 1 == 3
asyncio.run(on_asyncio())
trio.run(on_trio)
def wrong() -> None:
    client.math.subtract(a=1)  # wrong
    client.math.add(a="1")  # wrong
    client.math.add(b=1)  # wrong
    client.math.add(a=1, c=1)  # wrong
    client.math.add(a=1).upper()  # wrong
    client.llm.chat(messages=[{"role": "user"}])  # wrong
    client.llm.chat(messages=[{"role": "robot", "content": ""}])  # wrong
    page["name"]  # wrong
    api.start(client).math.add(a="1")  # wrong
    api.start(client).math.add(a=1).result().upper()  # wrong
    next(stored) + 1  # wrong
"""
TYPESCRIPT = """
import { dial } from "alkcall/tcp";
import { createClient, createStarter } from "./api.js";
const link = await dial("ADDRESS");
const client = createClient(link);
const three: number = await client.math.add({ a: 1, b: 2 }, { timeoutMs: 5000 });
const page = await client.pets.v1.list({ after: { names: ["b"], data: new Uint8Array([104, 105]) } });
console.log(three + page.size, page.data.toUpperCase(), await client.math.sum([1, 2]));
for await (const token of client.llm.chat({ messages: [{ role: "user", content: "hi" }], max_tokens: 1 })) {
  console.log(token.toUpperCase());
}
const job = await createStarter(link).math.add({ a: 1, b: 2 }, { key: "ts" });
const { llm } = createStarter(link);
const chat = await llm.chat({ messages: [{ role: "user", content: "hi" }], max_tokens: 1 });
for await (const token of chat.items()) {
  console.log(token.toUpperCase(), (await job.result()).toFixed());
}
link.close();
async function wrong() {
  createStarter(link).math.add({ a: "1" }); // wrong
  (await job.result()).toUpperCase(); // wrong
  for await (const token of chat.items()) token.toFixed(); // wrong
  client.math.subtract({ a: 1 }); // wrong
  client.math.add({ a: "1" }); // wrong
  client.math.add({ b: 1 }); // wrong
  (await client.math.add({ a: 1 })).toUpperCase(); // wrong
  client.llm.chat({ messages: [{ role: "user" }] }); // wrong
}
"""


def hostile():
    """Names and text that would be code, if they were written as they are."""
    texts = [
        '"""\nraise SystemExit(7)\n"""',
        "*/ throw 7; /*",
        "\\",
        '\\"',
        "a\rb\u2028c\0",
        "${x}`",
    ]
    names = ["class", "__init__", "__proto__", "list", "str", "property", "self", "Any", "ﬁ", "fi"]
    names += ["1", "a-b", "a_b", "_call", "with_options", "new", "é", "x');boom('", "None", "input"]
    names += ["Job", "SyncJob", "StartOptions", "start", "_start", "functools"]
    members = {
        n: {"type": "string", "description": texts[i % 6], "default": texts[i % 6]}
        for i, n in enumerate(names)
    }
    loop = {
        "anyOf": [{"$ref": "#/$defs/loop"}, {"type": "array", "items": {"$ref": "#/$defs/loop"}}]
    }
    shapes = [
        {"type": "object", "properties": members, "title": text, "description": text}
        for text in texts[:2]
    ]
    shapes += [
        {"title": n, "properties": {n: {"enum": [*texts, 1, None]}, "list": {"type": "array"}}}
        for n in names
    ]
    shapes += [
        {"$ref": "#/$defs/loop", "$defs": {"loop": loop}},
        {"$ref": "http://x/y"},
        {"properties": 1},
        False,
    ]
    specs = [
        OperationSpec(f"n/{i}", "query", shape, shape, description=texts[i % 6])
        for i, shape in enumerate(shapes)
    ]
    specs += [
        OperationSpec(f"{n}/{m}", "subscription", shapes[0], shapes[0])
        for n in names[:7]
        for m in (n, "list", "list/x")
        if (n, m) != ("list", "list")
    ]
    return specs


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    (folder := tmp_path_factory.mktemp("stubs")).joinpath("ops.py").write_text(OPS)
    with Daemons(folder) as daemons:
        yield daemons.start("ops.py", ROOT / "examples" / "chat.py", "--jobs", "jobs.db").address


def execute(*command, cwd):
    return subprocess.run(
        command,
        cwd=cwd,
        env=environment(MYPYPATH=str(ROOT)),
        capture_output=True,
        text=True,
        timeout=200,
    )


def marked(name, source):
    return {
        (name, str(n)) for n, line in enumerate(source.split("\n"), 1) if line.endswith(" wrong")
    }


def test_mypy_accepts_right_calls_and_refuses_wrong_ones(address, tmp_path):
    (tmp_path / "api.py").write_text(run("stubs", address, "--python").stdout)
    (tmp_path / "use.py").write_text(PYTHON)
    (tmp_path / "hostile.py").write_text(python_stubs(hostile()))
    cache = f"--cache-dir={ROOT / '.mypy_cache'}"
    said = execute(sys.executable, "-m", "mypy", "--strict", cache, ".", cwd=tmp_path).stdout
    assert set(re.findall(r"^(\S+):(\d+): error", said, re.MULTILINE)) == marked(
        "use.py", PYTHON
    ), said
    assert (
        execute(sys.executable, "use.py", address, cwd=tmp_path).stdout
        == "3 ['b'] 3 ['YOU ']\nYOU \n3\n"
    )
    assert '"""Add two numbers.' in (tmp_path / "api.py").read_text()


def test_a_peers_names_and_text_are_never_code():
    class Connection:
        def subscribe(self, *arguments):
            return arguments

    source, module = python_stubs(hostile()), {}
    called = {ast.unparse(n.func) for n in ast.walk(ast.parse(source)) if isinstance(n, ast.Call)}
    assert not {name for name in called if "boom" in name or "SystemExit" in name}
    exec(source, module)
    sent = module["SyncClient"](Connection()).class_.class_(
        class_="c", a_b="1", a_b_2="2", fi_2="3"
    )
    assert sent == ("class/class", {"class": "c", "a_b": "1", "a-b": "2", "ﬁ": "3"})


@needs_tsc
def test_tsc_does_too_with_the_package_from_its_tarball(address, tmp_path):
    (tmp_path / "package.json").write_text('{"type": "module"}')
    tarball = execute(
        "npm", "pack", "--silent", ROOT / "interop" / "js", cwd=tmp_path
    ).stdout.strip()
    assert not execute(
        "npm", "install", "--offline", "--no-audit", f"./{tarball}", cwd=tmp_path
    ).returncode
    (tmp_path / "api.ts").write_text(run("stubs", address, "--typescript").stdout)
    (tmp_path / "use.ts").write_text(TYPESCRIPT.replace("ADDRESS", address))
    (tmp_path / "hostile.ts").write_text(typescript_stubs(hostile()))
    options = [
        "--strict",
        "--target",
        "es2022",
        "--module",
        "nodenext",
        "use.ts",
        "hostile.ts",
    ]
    said = execute("node", TSC, *options, cwd=tmp_path).stdout
    assert set(re.findall(r"^(\S+)\((\d+),\d+\): error", said, re.MULTILINE)) == marked(
        "use.ts", TYPESCRIPT
    ), said
    assert execute("node", "use.js", cwd=tmp_path).stdout == "3 AGK= 3\nYOU \nYOU  3\n"
    probe = 'import("./hostile.js").then((m) => console.log(Object.keys(m.createClient({})).includes("__proto__")))'
    assert execute("node", "-e", probe, cwd=tmp_path).stdout == "true\n"


def test_jobs_take_no_name_from_a_node():
    shape = {"title": "Job", "type": "object", "properties": {"key": {"type": "string"}}}
    specs = [OperationSpec(name, "query", shape, shape) for name in ("start/start", "job/jobs")]
    exec(python_stubs(specs), module := {})
    assert list(module["Job"].__annotations__) == ["key"] and hasattr(module["Job_2"], "result")
    assert module["SyncClient"](None).start.start and module["SyncClient"](None).job.jobs
    assert "export interface Job {" in typescript_stubs(specs)


def test_a_language_must_be_chosen(address):
    assert "one of --python and --typescript" in run("stubs", address).stderr


@needs_shared_data
@needs_tsc
@pytest.mark.slow
def test_the_stubs_of_published_documents_compile(tmp_path):
    specs = [
        registration.spec
        for file in (SHARED_DATA / "openapi").iterdir()
        for registration in from_openapi(file, namespace=file.stem, base_url="http://127.0.0.1:9")
    ]
    (tmp_path / "real.py").write_text(python_stubs(specs))
    cache = f"--cache-dir={ROOT / '.mypy_cache'}"
    assert (
        "Success"
        in execute(sys.executable, "-m", "mypy", "--strict", cache, ".", cwd=tmp_path).stdout
    )
    (tmp_path / "node_modules").mkdir()
    (tmp_path / "node_modules" / "alkcall").symlink_to(ROOT / "interop" / "js")
    (tmp_path / "real.mts").write_text(typescript_stubs(specs))
    done = execute("node", TSC, "--strict", "--module", "nodenext", "real.mts", cwd=tmp_path)
    assert (done.returncode, done.stdout) == (0, "")
