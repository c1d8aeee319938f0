"""What `wit/` promises a guest, and what its caller receives."""

import random

import pytest
import trio

from alkcall import CallError
from tests.adapters.wasm.guests import (
    BEGUN,
    DATA,
    EXAMPLES,
    FLOOD,
    SLEEP,
    Guests,
    Logs,
    emit,
    repeat,
    span,
    texts,
)
from tests.support.nodes import chain, client, collect, fails, steady, until

every_byte_path = pytest.mark.parametrize(
    "guests", ["core", "component", "unwrapped"], indirect=True
)
KIB = 1024


async def test_an_accepted_chunk_and_a_flush_return_0(guests):
    guests.add("a", f"(call $say {emit(3)}) (call $say (call $flush))", b"abc")
    async with guests.served() as conn:
        assert await collect(conn, "wasm/a", on_notice=(logs := Logs())) == [b"abc"]
    assert logs == ["0", "0"]


@pytest.mark.parametrize("op_type", ["query", "mutation"])
async def test_streaming_in_a_call_that_is_no_stream_returns_minus_1(guests, op_type):
    body = (
        f"(call $say {emit(1)}) (call $say (call $flush)) (call $say (call $item {span(DATA, 1)}))"
    )
    guests.add("a", body, b"7", op_type=op_type)
    async with guests.served() as conn:
        assert await conn.call("wasm/a", on_notice=(logs := Logs())) is None
    assert logs == ["1", "1", "1"]


@every_byte_path
async def test_a_chunk_past_64_kib_returns_minus_2_and_may_be_sent_smaller(guests):
    guests.add("a", f"(call $say {emit(64 * KIB + 1)}) (call $say {emit(64 * KIB)})")
    async with guests.served() as conn:
        assert await collect(conn, "wasm/a", on_notice=(logs := Logs())) == [bytes(64 * KIB)]
    assert logs == ["2", "0"]


async def test_a_huge_chunk_returns_minus_2_and_the_stream_does_not_look_complete(guests):
    guests.add("a", f"(call $say {emit(40 << 20)})", pages=700)
    async with guests.served() as conn:
        with fails("INTERNAL", "too_large", "chunk_bytes of 65536"):
            await collect(conn, "wasm/a", on_notice=(logs := Logs()))
    assert logs == ["2"]


async def test_a_call_gets_exactly_64_mib_and_then_minus_2(guests):
    guests.add("a", f"{FLOOD} (call $say (local.get $n))")
    sizes, logs = [], Logs()
    async with guests.served() as conn:
        with fails("INTERNAL", "too_large", "total_bytes of 67108864"):
            async with conn.subscribe("wasm/a", on_notice=logs) as chunks:
                async for chunk in chunks:
                    sizes.append(len(chunk))
    assert (sizes, logs) == ([64 * KIB] * 1024, ["2"])


async def test_nothing_follows_a_chunk_that_the_total_refused(guests):
    guests.add("a", "".join(f"(call $say {emit(size)})" for size in (6, 6, 1)), total_bytes=10)
    async with guests.served() as conn:
        with fails("INTERNAL", "too_large"):
            await collect(conn, "wasm/a", on_notice=(logs := Logs()))
    assert logs == ["0", "2", "2"]


@every_byte_path
async def test_a_guest_whose_reader_has_gone_gets_minus_3(guests, endings):
    guests.add("a", f"{FLOOD} (call $confess (local.get $n))", total_bytes=1 << 50)
    async with guests.served(window=64 * KIB) as conn:
        async with conn.subscribe("wasm/a") as chunks:
            await anext(chunks)
        await until(endings)
    assert endings() == ["GOT_3"]


async def test_flush_waits_for_the_reader_and_returns_minus_3_if_it_goes(guests, endings):
    # Too little to block an emit, and too much for the window.
    guests.add("a", repeat(8, f"(drop {emit(64 * KIB)})") + "(call $confess (call $flush))")
    async with guests.served(window=64 * KIB) as conn:
        async with conn.subscribe("wasm/a") as chunks:
            await anext(chunks)
            assert await steady(endings, 0.1) == []
        await until(endings)
    assert endings() == ["GOT_3"]


async def test_a_slow_reader_blocks_the_guest_without_using_its_time(guests, endings):
    numbered = f"(i32.store (i32.const {DATA}) (local.get $n)) (drop {emit(64 * KIB)})"
    guests.add("a", repeat(48, numbered), time_limit=0.5)
    async with guests.served(window=64 * KIB) as conn, conn.subscribe("wasm/a") as chunks:
        received = [await anext(chunks)]
        assert await steady(endings, 0.6) == []
        received += [chunk async for chunk in chunks]
    assert [int.from_bytes(chunk[:4], "little") for chunk in received] == list(range(48))


@every_byte_path
async def test_random_bytes_arrive_unchanged_through_two_forwarders(guests):
    data = random.Random(1).randbytes(200_000)
    cuts = [(0, 65536), (1, 0), (3, 1), (5, 15), (7, 17), (11, 65535), (13, 65537), (1, 199_999)]
    body = "".join(f"(drop {emit(size, DATA + at)})" for at, size in cuts)
    guests.add("a", body, data, chunk_bytes=200_000)
    async with chain(guests.ops, forwarders=2) as nodes, client(nodes[-1]) as conn:
        assert await collect(conn, "wasm/a") == [data[at : at + size] for at, size in cuts]


async def test_items_chunks_and_logs_keep_their_order(guests):
    data, item, line = texts(b'{\n "a": [1, "\xc3\xa9"]\n}', b"one\ntwo")
    body = f"(drop (call $item {item})) (call $log (i32.const 3) {item}) (call $print {line})"
    guests.add("a", f"{body} (drop (call $emit {line}))", data)
    seen = []
    async with guests.served() as conn:
        on_notice = lambda notice: seen.append((notice.level, notice.message))  # noqa: E731
        async with conn.subscribe("wasm/a", on_notice=on_notice) as items:
            async for item in items:
                seen.append(item)
    logged = ("error", '{\n "a": [1, "é"]\n}')
    assert seen == [{"a": [1, "é"]}, logged, ("info", "one"), b"one\ntwo", ("info", "two")]


async def test_an_item_is_not_held_back_while_the_guest_goes_on(guests):
    guests.add("a", BEGUN + SLEEP, b"x")
    async with guests.served() as conn, conn.subscribe("wasm/a") as chunks:
        with trio.fail_after(20):
            assert await anext(chunks) == b"x"


async def test_the_input_is_json_on_stdin_and_a_result_answers_a_query(guests):
    body = "(call $say (call $result (call $stdin)))"
    guests.add("query", body, op_type="query", total_bytes=100)
    guests.add("stream", body)
    async with guests.served() as conn:
        assert await conn.call("wasm/query", {"é": [1.5, b"abc"]}) == {"é": [1.5, "YWJj"]}
        with fails("INTERNAL", "too_large", "total_bytes"):
            await conn.call("wasm/query", "x" * 100)
        assert await collect(conn, "wasm/stream", on_notice=(logs := Logs())) == []
    assert logs == ["1"]


async def test_a_guests_error_arrives_after_its_items(guests):
    data, *parts = texts(b"NO_SUCH_JOB", b"no job 7", b'{"job": 7}')
    guests.add(
        "a", f"{BEGUN} (drop (call $error {' '.join(parts)})) (call $exit (i32.const 1))", data
    )
    async with guests.served() as conn, conn.subscribe("wasm/a") as items:
        assert await anext(items) == b"N"
        with fails("NO_SUCH_JOB", match="no job 7") as caught:
            await anext(items)
    assert (caught.value.details, caught.value.retryable) == ({"job": 7}, False)


async def test_a_guest_that_breaks_the_contract_is_told_on(guests):
    faults = {
        b'1,"id":"other"': ("$item", "not JSON"),
        b'"\xff"': ("$item", "UTF-8|utf-8"),
        b"": ("$item", "not JSON"),
        b"[" * 200 + b"]" * 200: ("$item", "nested"),
        b"FORBIDDEN": ("$error", "only a node"),
        b"two words": ("$error", "error code"),
    }
    for n, (text, (function, _)) in enumerate(faults.items()):
        rest = span(0, 0) * 2 * (function == "$error")
        guests.add(n, f"(drop (call {function} {span(DATA, len(text))} {rest}))", text)
    async with guests.served() as conn:
        for n, (text, (_, message)) in enumerate(faults.items()):
            # Wasmtime itself checks a component's strings.
            by_wasmtime = guests.kind == "component" and b"\xff" in text
            with fails("INTERNAL", "guest_trap" if by_wasmtime else "guest_fault", message):
                await collect(conn, f"wasm/{n}")


@pytest.mark.parametrize("text", [b"1e999", rb'"\ud800"'])
async def test_json_that_python_cannot_hold_fails_only_its_own_call(guests, text):
    guests.add("odd", f"(drop (call $item {span(DATA, len(text))}))", text)
    guests.add("other", BEGUN, b"x")
    async with guests.served() as conn:
        with pytest.raises(CallError, match=r"cannot be read|not JSON"):
            await collect(conn, "wasm/odd")
        assert await collect(conn, "wasm/other") == [b"x"]


async def test_an_exit_status_is_an_error_unless_it_is_0(guests):
    for status in (0, 1):
        guests.add(status, f"{BEGUN} (call $exit (i32.const {status})) (unreachable)", b"x")
    async with guests.served() as conn:
        assert await collect(conn, "wasm/0") == [b"x"]
        with fails("INTERNAL", "guest_exit", "status 1"):
            await collect(conn, "wasm/1")


TENSOR_COMMAND = """(component
  (import "wasi:tensor/host@0.1.0" (instance $host
    (export "emit-chunk" (func (param "bytes" (list u8)) (result s32)))))
  (core module $storage (memory (export "memory") 1) (data (i32.const 0) "abc"))
  (core instance $storage (instantiate $storage))
  (alias core export $storage "memory" (core memory $m))
  (core func $emit (canon lower (func $host "emit-chunk") (memory $m)))
  (core module $main (import "" "emit" (func $emit (param i32 i32) (result i32)))
    (func (export "run") (result i32)
      (i32.ne (call $emit (i32.const 0) (i32.const 3)) (i32.const 0))))
  (core instance $main (instantiate $main (with "" (instance (export "emit" (func $emit))))))
  (func $run (result (result)) (canon lift (core func $main "run")))
  (instance $command (export "run" (func $run)))
  (export "wasi:cli/run@0.2.3" (instance $command)))
"""


async def test_guests_that_know_only_tensorwasm_run_unchanged(tmp_path):
    guests = Guests(tmp_path, None)
    (command := tmp_path / "command.wat").write_text(TENSOR_COMMAND)
    guests.add_file("core", EXAMPLES / "hello.wat")
    guests.add_file("command", command)
    guests.add_file("failing", command, op_type="query")
    async with guests.served() as conn:
        assert await collect(conn, "wasm/core") == [b"hello, ", b"world"]
        assert await collect(conn, "wasm/command") == [b"abc"]
        with fails("INTERNAL", "guest_exit"):
            await conn.call("wasm/failing")
