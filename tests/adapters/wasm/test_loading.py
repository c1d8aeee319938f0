"""What is refused at start, the cache, and the `[[wasm]]` table."""

import os
import subprocess
import sys
import tomllib

import pytest
import wasmtime

from alkcall import ConfigError, OperationRegistry
from alkcall.adapters.wasm import cache
from alkcall.adapters.wasm.adapter import from_wasm
from alkcall.adapters.wasm.wrapper import wrapped
from alkcall.node.tables import ConfigTable
from alkcall.node.wasm_config import read_wasm
from alkcall.operation.handlers import Provenance
from tests.adapters.wasm.guests import BEGUN, EXAMPLES, Guests
from tests.support.nodes import client, collect, fails, node

START = '(memory (export "memory") 1) (func (export "_start"))'


def component(interface, item):
    return f'(component (import "{interface}" (instance (export {item}))))'


@pytest.mark.parametrize(
    ("content", "fault"),
    [
        ("", "not valid WebAssembly"),
        ("\0asm\1\0\0\0\1\x7f", "not valid WebAssembly: .*end-of-file"),
        ("\0asm\r\0\1\0\x0a\x7f", "not valid WebAssembly: .*end-of-file"),
        ("(module\n (func hunter2))", "not valid WebAssembly: .* at line 2$"),
        ("(module (func (result i32)))", "not valid WebAssembly: .*type mismatch"),
        ("(module)", "export a function _start"),
        ('(module (func (export "_start") (param i32)))', "export a function _start"),
        (f'(module (import "env" "system" (func)) {START})', "'system' from 'env', which is not"),
        (f'(module (import "wasi:tensor/host@0.2.0" "flush" (func)) {START})', "not offered"),
        (f'(module (import "wasi:tensor/host" "flush" (func)) {START})', r"is \(\) -> \(i32\)"),
        (f'(module (import "wasi:tensor/host" "flush" (global i32)) {START})', "other than a func"),
        ('(module (import "wasi:tensor/host" "flush" (func)) (func (export "_start")))', "memory"),
        ('(module (memory 4000) (func (export "_start")))', "more than memory_bytes = 134217728"),
        (f"(module {START} (memory 1))", "too many memories"),
        (f"(module {START} (table 9000000 funcref))", "table"),
        ('(module (memory 1 1 shared) (func (export "_start")))', "shared memor"),
        (f"(module {START} (func $f (unreachable)) (start $f))", "instantiated: .*unreachable"),
        ("(component)", "must export `run"),
        ('(component (import "shell" (func)))', "imports 'shell', which is not offered"),
        (component("wasi:http/types@0.3.0", '"a" (func)'), "'wasi:http/types@0.3.0', which is not"),
        (component("wasi:tensor/host@0.1.0", '"launch" (func)'), "'launch' from 'wasi:tensor"),
        (component("wasi:tensor/host@0.1.0", '"flush" (func)'), r"'flush' .* is \(\) -> s32"),
        (
            component("wasi:cli/exit@0.2.0", '"exit-with-code" (func (param "a" string))'),
            r"'exit-with-code' .* as \(string\), but that is \(u8\)",
        ),
        (component("alkcall:internal/pipe", '"flush" (func (result s32))'), "not offered"),
    ],
)
def test_a_module_that_could_never_run_is_refused_by_name(tmp_path, content, fault):
    (path := tmp_path / "bad.wasm").write_bytes(content.encode())
    with pytest.raises(ValueError, match=f"the module .*bad.wasm .*{fault}") as caught:
        from_wasm("wasm/bad", path)
    assert "hunter2" not in str(caught.value)


def test_a_missing_file_and_a_bad_limit_are_refused(tmp_path):
    with pytest.raises(ValueError, match=r"gone\.wasm cannot be read: No such file"):
        from_wasm("wasm/a", tmp_path / "gone.wasm")
    with pytest.raises(ValueError, match="instances must be from 1"):
        from_wasm("wasm/a", EXAMPLES / "hello.wat", instances=0)


async def test_a_start_function_that_spins_hangs_neither_the_load_nor_a_call(tmp_path):
    (path := tmp_path / "a.wat").write_text(f"(module {START} (func $f (loop (br 0))) (start $f))")
    guests = Guests(tmp_path, None)
    guests.add_file("a", path, time_limit=0.05)
    async with guests.served() as conn:
        with fails("TIMEOUT"):
            await collect(conn, "wasm/a")


def test_a_components_chunks_do_not_cross_as_a_list(tmp_path):
    def registered(kind):
        path = Guests(tmp_path, kind).write("a", BEGUN)
        return from_wasm("wasm/a", path).handler.handler.__self__._guest

    assert registered("component")._helpers
    assert not registered("unwrapped")._helpers


def test_the_wrapper_survives_a_component_that_is_cut_anywhere(tmp_path):
    whole = bytes(wasmtime.wat2wasm(Guests(tmp_path, "component").write("a", BEGUN).read_text()))
    outcomes = {type(wrapped(whole[:size])) for size in range(0, len(whole), 7)}
    assert outcomes == {tuple, type(None)}


def test_wasmtime_is_imported_only_when_a_module_is_loaded():
    check = "import sys, alkcall.node.wasm_config; sys.exit('wasmtime' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check], timeout=60).returncode == 0


def test_another_process_uses_the_cached_code(guests, cache_folder):
    path = guests.write("a", BEGUN)
    from_wasm("wasm/a", path)
    script = f"""
import wasmtime.component
del wasmtime.Module.__init__, wasmtime.component.Component.__init__  # So nothing can compile
from alkcall.adapters.wasm.adapter import from_wasm
from_wasm("wasm/a", {str(path)!r})
"""
    assert subprocess.run([sys.executable, "-c", script], timeout=60).returncode == 0
    assert len(list(cache_folder.iterdir())) == 1


@pytest.mark.parametrize("fault", ["upgrade", "other engine", "damage", "truncation"])
async def test_a_cache_entry_that_cannot_be_used_is_replaced(
    guests, cache_folder, monkeypatch, fault
):
    path = guests.write("a", BEGUN, b"x")
    with monkeypatch.context() as patch:
        if fault == "upgrade":
            patch.setattr(cache, "VERSION", "1.0.0")
        from_wasm("wasm/a", path)
    [entry] = cache_folder.iterdir()
    old = entry.read_bytes()
    if fault == "other engine":  # The digest is right, so wasmtime has to refuse it.
        code = wasmtime.Module(wasmtime.Engine(), "(module)").serialize()
        old = cache._digest(code) + code
    elif fault != "upgrade":
        old = old[:5000] + (b"\xcc" * 64 + old[5064:] if fault == "damage" else b"")
    entry.write_bytes(old)
    guests.add_file("a", path)
    assert list(cache_folder.iterdir()) == [entry] and entry.read_bytes() != old
    async with guests.served() as conn:
        assert await collect(conn, "wasm/a") == [b"x"]


def test_a_cache_that_others_can_write_to_is_not_used(cache_folder, caplog):
    cache_folder.mkdir(parents=True)
    cache_folder.chmod(0o777)
    from_wasm("wasm/a", EXAMPLES / "hello.wat")
    assert "another user can write" in caplog.text and not list(cache_folder.iterdir())


def test_a_cache_that_cannot_be_made_is_only_a_warning(tmp_path, caplog):
    (tmp_path / "cache").touch()
    assert from_wasm("wasm/a", EXAMPLES / "hello.wat").provenance is Provenance.WASM
    assert "not cached" in caplog.text


def test_entries_that_are_long_unused_are_removed(cache_folder):
    from_wasm("wasm/a", EXAMPLES / "hello.wat")
    [old] = cache_folder.iterdir()
    os.utime(old, (0, 0))
    from_wasm("wasm/a", EXAMPLES / "echo.wat")
    assert [entry == old for entry in cache_folder.iterdir()] == [False]


def table(text, folder=EXAMPLES):
    values = {"name": "wasm/a", "module": "hello.wat", **tomllib.loads(text)}
    return ConfigTable(values, folder / "node.toml", "wasm[1].")


async def test_the_example_configuration_serves_its_guests():
    file, ops = EXAMPLES / "node.toml", OperationRegistry()
    for each in ConfigTable(tomllib.loads(file.read_text()), file).tables("wasm"):
        ops.register(read_wasm(each)())
    large = {"text": "é" * 100_000}
    async with node(ops) as server, client(server) as conn:
        assert await collect(conn, "wasm/hello") == [b"hello, ", b"world"]
        assert await conn.call("wasm/echo", large) == large


async def test_a_tables_keys_reach_the_operation():
    ops = OperationRegistry()
    for text in (
        'name = "a/typed"\ninput_schema = {type = "integer"}\ndescription = "Hi"\nchunk_bytes = 6',
        'name = "a/scoped"\nscopes = ["guests"]',
        'name = "a/hidden"\nvisibility = "internal"',
    ):
        ops.register(read_wasm(table(text))())
    async with node(ops) as server, client(server) as conn:
        assert (await conn.call("services/schema", {"name": "a/typed"}))["description"] == "Hi"
        for name, code in (
            ("typed", "INVALID_INPUT"),
            ("scoped", "FORBIDDEN"),
            ("hidden", "NOT_FOUND"),
        ):
            with fails(code):
                await collect(conn, f"a/{name}", "text")
        with fails("INTERNAL", "too_large", "chunk_bytes of 6"):
            await collect(conn, "a/typed", 1)


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("memory = 5", "memory: unknown key; did you mean memory_bytes"),
        ('name = ""', "name: is missing"),
        ('name = "a//b"', "name: .* not an operation name"),
        ('name = "services/a"', "name: the namespace services"),
        ('module = ""', "module: is missing"),
        ('module = "gone.wasm"', "module: there is no file"),
        ('op_type = "stream"', "op_type: must be one of subscription, query, mutation"),
        ('scopes = "a"', "scopes: must be a list"),
        ("input_schema = {type = 5}", "input_schema: .* not usable"),
        ('memory_bytes = "1G"', "memory_bytes: must be a whole number"),
        ("time_limit = 0", "time_limit: must be at least"),
    ],
)
def test_a_bad_table_is_refused_with_its_place(text, fault):
    with pytest.raises(ConfigError, match=rf"node.toml: wasm\[1\].{fault}"):
        read_wasm(table(text))


def test_reading_a_table_does_not_compile_its_module(tmp_path):
    (tmp_path / "hello.wat").write_text("(broken")
    register = read_wasm(table("", tmp_path))
    with pytest.raises(ConfigError, match=r"wasm\[1\].module: the module .*hello.wat is not valid"):
        register()
