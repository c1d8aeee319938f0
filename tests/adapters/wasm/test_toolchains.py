"""Guests that real compilers built, with their own runtimes inside."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.adapters.wasm.guests import EXAMPLES, ROOT, Guests, Logs
from tests.support.nodes import collect, fails, until

HERE = Path(__file__).parent
SANDBOXED = "guest file=0 socket=0 environment=0 clock=1 random=1"
CLANG = ["clang", "--target=wasm32-wasi", "-O2"]


def build(*command, **options):
    return subprocess.run(command, capture_output=True, text=True, timeout=100, **options)


def add_probes(guests, path):
    guests.add_file("query", path, op_type="query")
    guests.add_file("stream", path, total_bytes=1 << 50)


async def check_probes(conn, endings):
    with fails("GOT_1"):
        await conn.call("wasm/query", on_notice=(logs := Logs()))
    assert logs == [SANDBOXED, "-1 -1"]
    async with conn.subscribe("wasm/stream", on_notice=(logs := Logs())) as chunks:
        assert [await anext(chunks), await anext(chunks)] == [b"\0", bytes(65536)]
    assert logs == [SANDBOXED, "0 -2"]
    await until(lambda: len(endings()) == 2)
    assert endings() == ["GOT_1", "GOT_3"]


async def test_c_guests_get_every_code_and_nothing_of_the_host(tmp_path, endings):
    empty = [*CLANG, "-xc", "-", "-o", tmp_path / "empty.wasm"]
    if not shutil.which("clang") or build(*empty, input="int main() {}").returncode:
        pytest.skip("needs clang, lld, wasi-libc and clang's runtime for wasm32")
    for source in (HERE / "probe.c", EXAMPLES / "primes.c"):
        done = build(*CLANG, "-I", EXAMPLES, source, "-o", tmp_path / f"{source.stem}.wasm")
        assert done.returncode == 0, done.stderr
    guests = Guests(tmp_path, None)
    add_probes(guests, tmp_path / "probe.wasm")
    guests.add_file("primes", tmp_path / "primes.wasm")
    async with guests.served(window=65536) as conn:
        await check_probes(conn, endings)
        assert await collect(conn, "wasm/primes", 10, on_notice=(logs := Logs())) == [2, 3, 5, 7]
        assert logs == ["looking below 10"]
        with fails("INVALID_INPUT", match="whole number"):
            await collect(conn, "wasm/primes", "ten")


@pytest.mark.skipif(
    not os.environ.get("TEST_PYTHON_GUEST"), reason="a slow build: set TEST_PYTHON_GUEST=1"
)
async def test_python_guests_get_every_code_and_nothing_of_the_host(tmp_path, endings):
    tool = shutil.which("componentize-py", path=Path(sys.executable).parent)
    if not (tool := tool or shutil.which("componentize-py")):
        pytest.skip("needs componentize-py")
    for source in (HERE / "probe.py", EXAMPLES / "words.py"):
        shutil.copy(source, tmp_path)
    world = ["-d", ROOT / "wit", "-w", "operation"]
    done = build(tool, *world, "componentize", "probe", "-o", "probe.wasm", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    guests = Guests(tmp_path, None)
    add_probes(guests, tmp_path / "probe.wasm")
    async with guests.served(window=65536) as conn:
        await check_probes(conn, endings)
        async with conn.subscribe("wasm/stream", {"text": "é b", "pause": 3600}) as words:
            assert await anext(words) == {"word": "é", "length": 1}
        await until(lambda: endings()[2:] == ["aborted"])
        assert await collect(conn, "wasm/stream", {"text": "a b", "raw": True}) == [b"a", b"b"]
        assert await conn.call("wasm/query", {"text": "a b"}) == ["a", "b"]
        with fails("INVALID_INPUT"):
            await collect(conn, "wasm/stream", 7)
        with fails("INTERNAL", "guest_trap"):
            await collect(
                conn, "wasm/stream", {"text": "a", "pause": "x"}, on_notice=(logs := Logs())
            )
        assert any(line.startswith("TypeError") for line in logs)


@pytest.mark.skipif(not shutil.which("jco"), reason="needs jco, which is 360 MB")
async def test_jcos_default_output_runs(tmp_path):
    world = ["--wit", ROOT / "wit", "--world-name", "operation"]
    done = build("jco", "componentize", EXAMPLES / "words.js", *world, "-o", tmp_path / "a.wasm")
    assert done.returncode == 0, done.stderr
    guests = Guests(tmp_path, None)
    guests.add_file("a", tmp_path / "a.wasm")
    async with guests.served() as conn:
        words = await collect(conn, "wasm/a", {"text": "a é"}, on_notice=(logs := Logs()))
    assert words == [{"word": "a"}, {"word": "é"}] and logs == ["splitting 3 characters"]
