"""Whatever a guest does, it ends alone and leaves nothing behind."""

import collections
import gc
import sys
from pathlib import Path

import pytest
import trio

from alkcall import CallError, connect
from alkcall.adapters.wasm.call import GuestCall
from tests.adapters.wasm.guests import (
    BEGUN,
    DATA,
    FLOOD,
    SLEEP,
    SPIN,
    Guests,
    Logs,
    emit,
    repeat,
    span,
)
from tests.support.nodes import collect, fails, until

STUCK = {"spinning": SPIN, "blocked": FLOOD + SPIN, "asleep": SLEEP}
SMALL_WINDOW = 64 * 1024


def threads_in_guests():
    """Counts the watchdog too. A freed thread idles in trio's pool, and later exits."""

    def in_adapter(frame):
        while frame is not None and "alkcall/adapters/wasm" not in frame.f_code.co_filename:
            frame = frame.f_back
        return frame is not None

    return sum(map(in_adapter, sys._current_frames().values()))


async def test_an_abort_frees_a_guest_that_spins_is_blocked_or_sleeps(guests, endings):
    for name, body in STUCK.items():
        guests.add(name, BEGUN + body, time_limit=3600, total_bytes=1 << 50)
    guests.add("other", f"(loop $more {BEGUN} (call $sleep (i64.const 1000000)) (br $more))", b"x")
    async with guests.served(SMALL_WINDOW) as conn, conn.subscribe("wasm/other") as other:
        for n, name in enumerate(STUCK, 1):
            async with conn.subscribe(f"wasm/{name}") as chunks:
                await anext(chunks)
                assert await anext(other) == b"x"
            await until(lambda n=n: len(endings()) == n)
            assert await anext(other) == b"x"
        assert endings() == ["aborted"] * 3
    await until(lambda: threads_in_guests() == 0)


async def test_the_time_limit_ends_a_guest_that_spins_or_sleeps(guests):
    guests.add("spinning", SPIN, op_type="query", time_limit=0.05)
    guests.add("asleep", SLEEP, op_type="mutation", time_limit=0.05)
    guests.add(
        "chatty", f"(loop $more (call $print {span(DATA, 2)}) (br $more))", b"x\n", time_limit=0.02
    )
    async with guests.served() as conn:
        with fails("TIMEOUT", match="time_limit of 0.05 s") as query:
            await conn.call("wasm/spinning")
        with fails("TIMEOUT", match="time_limit of 0.05 s") as mutation:
            await conn.call("wasm/asleep")
        with fails("TIMEOUT", match="time_limit of 0.02 s"):
            await collect(conn, "wasm/chatty", on_notice=Logs())
    assert (query.value.retryable, mutation.value.retryable) == (True, False)


async def test_the_callers_deadline_stops_the_guest(guests, endings):
    guests.add("a", SPIN, op_type="query", time_limit=3600)
    async with guests.served() as conn:
        with fails("TIMEOUT", match="deadline exceeded"):
            await conn.call("wasm/a", timeout=0.2)
        await until(endings)
    assert endings() == ["aborted"]


async def test_a_sleep_lasts_as_long_as_it_was_asked_to(guests):
    guests.add("a", "(call $sleep (i64.const 100000000))", op_type="query")
    async with guests.served() as conn:
        start = trio.current_time()
        await conn.call("wasm/a")
        assert trio.current_time() - start >= 0.1


async def test_a_guest_that_traps_harms_nothing_else(guests):
    traps = {
        "(call $main)": "call stack exhausted",
        "(unreachable)": "unreachable",
        "(drop (i32.load (i32.const -4)))": "out of bounds",
        f"(drop {emit(16, at=-8)})": "out.of.bounds|beyond end",
        f"(drop {emit(2, at=4 * 65536 - 1)})": "out.of.bounds|beyond end",
        f"(call $log (i32.const 1) {span(DATA, -1)})": "out.of.bounds|too much data",
        f"(call $print {span(1 << 30, 1)})": "out.of.bounds",
    }
    for n, body in enumerate(traps):
        guests.add(n, body)
    guests.add("other", FLOOD, b"x", total_bytes=1 << 50)
    async with guests.served(SMALL_WINDOW) as conn, conn.subscribe("wasm/other") as other:
        for n, message in enumerate(traps.values()):
            with fails("INTERNAL", "guest_trap", message):
                await collect(conn, f"wasm/{n}")
            assert (await anext(other))[:1] == b"x"


async def test_a_guest_that_grows_for_ever_stops_at_memory_bytes(guests):
    grow = "(loop $more (br_if $more (i32.ne (memory.grow (i32.const 1)) (i32.const -1))))"
    report = f"(i32.store (i32.const {DATA}) (memory.size)) (drop {emit(4)})"
    guests.add("default", grow + report)
    guests.add("small", grow + report, memory_bytes=2 << 20)
    guests.add(
        "stubborn", "(loop $more (drop (memory.grow (i32.const 9))) (br $more))", time_limit=0.1
    )
    async with guests.served() as conn:
        for name, size in (("default", 128 << 20), ("small", 2 << 20)):
            [pages] = await collect(conn, f"wasm/{name}")
            assert int.from_bytes(pages, "little") * 65536 == size
        with fails("TIMEOUT"):
            await collect(conn, "wasm/stubborn")


GARBAGE = """(module
  (type $bytes (array i8))
  (type $link (struct (field (ref null $link)) (field (ref $bytes))))
  (func (export "_start") (local $head (ref null $link))
    (loop $more
      (local.set $head
        (struct.new $link (local.get $head) (array.new $bytes (i32.const 1) (i32.const 100000))))
      (br $more))))
"""


async def test_a_garbage_collected_heap_is_limited_too(tmp_path):
    guests = Guests(tmp_path, None)
    (tmp_path / "a.wat").write_text(GARBAGE)
    guests.add_file("a", tmp_path / "a.wat", memory_bytes=2 << 20, time_limit=1)
    async with guests.served() as conn:
        with fails("INTERNAL", "guest_trap", "heap out of memory"):
            await collect(conn, "wasm/a")


async def test_a_components_memories_share_memory_bytes(tmp_path):
    guests = Guests(tmp_path, "component")
    path = guests.write("a", "(call $say (i32.lt_s (memory.grow (i32.const 16)) (i32.const 0)))")
    guests.add_file("one", path, memory_bytes=2 << 20)
    second = "(core module $two (memory 1)) (core instance (instantiate $two)) (core module $main"
    path.write_text(path.read_text().replace("(core module $main", second))
    guests.add_file("two", path, memory_bytes=2 << 20)
    async with guests.served() as conn:
        await collect(conn, "wasm/one", on_notice=(one := Logs()))
        await collect(conn, "wasm/two", on_notice=(two := Logs()))
    assert one == ["0"] != two


async def test_a_component_cannot_hoard_handles(tmp_path):
    guests = Guests(tmp_path, "component")
    guests.add("hoarder", repeat(5000, "(drop (call $timer (i64.const 0)))"))
    guests.add("tidy", repeat(5000, "(call $drop (call $timer (i64.const 0)))"))
    async with guests.served() as conn:
        with fails("INTERNAL", "guest_fault", "4096 WASI handles"):
            await collect(conn, "wasm/hoarder")
        assert await collect(conn, "wasm/tidy") == []


async def test_each_call_has_a_fresh_instance(guests):
    guests.add("a", f"{BEGUN} (i32.store8 (i32.const {DATA}) (i32.const 0))", b"x", instances=1)
    async with guests.served() as conn:
        assert [await collect(conn, "wasm/a") for _ in range(50)] == [[b"x"]] * 50


async def test_guests_run_side_by_side_up_to_their_limit(guests, endings):
    guests.add("a", BEGUN + SPIN, b"x", instances=2)
    async with guests.served() as conn, conn.subscribe("wasm/a") as first:
        async with conn.subscribe("wasm/a") as second:
            assert await anext(first) == await anext(second) == b"x"
            with fails("INTERNAL", "overloaded", "instances is 2"):
                await collect(conn, "wasm/a")
        await until(endings)
        async with conn.subscribe("wasm/a") as third:
            assert await anext(third) == b"x"


async def test_an_exception_in_a_host_function_reaches_only_its_own_call(guests, monkeypatch):
    def broken(self, text):
        raise SystemExit("a secret")

    monkeypatch.setattr(GuestCall, "send_item", broken)
    guests.add("host", f"(drop (call $item {span(DATA, 1)}))")
    guests.add("guest", "(unreachable)")
    outcomes = collections.Counter()

    async def calls(name):
        for _ in range(20):
            with pytest.raises(CallError) as caught:
                await collect(conn, f"wasm/{name}")
            assert "secret" not in caught.value.message
            outcomes[name, caught.value.reason] += 1

    async with guests.served() as conn, trio.open_nursery() as nursery:
        for name in ("host", "guest") * 2:
            nursery.start_soon(calls, name)
    assert outcomes == {("host", None): 40, ("guest", "guest_trap"): 40}


def live_memories():
    """Each one reserves about 4 GiB of addresses, however little it uses."""
    spans = [
        line.split()[0].split("-") for line in Path("/proc/self/maps").read_text().splitlines()
    ]
    return sum(int(end, 16) - int(start, 16) > 3 << 30 for start, end in spans)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.slow
async def test_many_aborted_calls_leave_no_thread_or_instance(guests, endings):
    for name, body in STUCK.items():
        guests.add(name, BEGUN + body.replace(FLOOD + SPIN, FLOOD), total_bytes=1 << 50)
    names = ["spinning"] + ["blocked", "asleep", "asleep"] * 8

    async def abort(name):
        async with conn.subscribe(f"wasm/{name}") as chunks:
            await anext(chunks)

    before = live_memories()
    async with guests.served(SMALL_WINDOW) as conn:
        async with conn.subscribe("wasm/asleep") as chunks:
            await anext(chunks)
            assert live_memories() > before and threads_in_guests() > 0
        for round in range(10):
            async with trio.open_nursery() as nursery:
                for name in names:
                    nursery.start_soon(abort, name)
            await until(lambda round=round: len(endings()) >= round * len(names))
        await until(lambda: len(endings()) == 1 + 250)
    await until(lambda: threads_in_guests() == 0)
    assert live_memories() == before
    gc.collect()
    assert not [thing for thing in gc.get_objects() if type(thing) is GuestCall]


async def test_a_daemon_exits_cleanly_while_guests_print_spin_and_sleep(guests, daemons, tmp_path):
    chatty = (
        f"(loop $more (call $print {span(DATA, 2)}) (call $sleep (i64.const 1000000)) (br $more))"
    )
    bodies = {**STUCK, "chatty": chatty}
    lines = ["from alkcall import OperationRegistry", "ops = OperationRegistry()"]
    lines.append("from alkcall.adapters.wasm.adapter import from_wasm")
    for name, body in bodies.items():
        path = guests.write(name, BEGUN + body, b"x\n")
        lines.append(f"ops.register(from_wasm('wasm/{name}', {str(path)!r}))")
    (tmp_path / "guest_ops.py").write_text("\n".join(lines))
    (tmp_path / "node.toml").write_text('operations = ["guest_ops.py"]\n[limits]\ngrace = 0\n')
    daemon = daemons.start("--config", tmp_path / "node.toml")
    begun = []

    async def listen(name):
        with fails("INTERNAL", "shutting_down"):
            async with conn.subscribe(f"wasm/{name}", on_notice=Logs()) as chunks:
                begun.append(await anext(chunks))
                async for _ in chunks:
                    pass

    async with connect(daemon.address) as conn, trio.open_nursery() as nursery:
        for name in bodies:
            nursery.start_soon(listen, name)
        await until(lambda: len(begun) == len(bodies))
        daemon.process.terminate()
    assert daemon.process.wait(20) == 0
    assert all("level" in entry and entry["level"] != "error" for entry in daemon.log())


async def test_a_trap_is_logged_with_the_guests_last_words_and_its_backtrace(tmp_path, caplog):
    guests = Guests(tmp_path, "core")
    path = guests.write("a", f"(call $print {span(DATA, 5)}) (unreachable)", b"oh no")
    path.write_text(path.read_text().replace("$fd_write (i32.const 1)", "$fd_write (i32.const 2)"))
    guests.add_file("a", path)
    async with guests.served() as conn:
        with fails("INTERNAL", "guest_trap"):
            await collect(conn, "wasm/a")
    (fields,) = [record.fields for record in caplog.records if record.msg == "guest failed"]
    assert fields["stderr"] == "oh no" and "main" in fields["traceback"]


UNUSED = """
  (import "wasi:http/types@0.2.10" (instance $http
    (export "fields" (type $fields (sub resource))) (export "headers" (type (eq $fields)))
    (export "[constructor]fields" (func (result (own $fields))))))"""


async def test_wasi_that_is_not_offered_traps_only_when_it_is_called(tmp_path):
    guests = Guests(tmp_path, "component")
    text = guests.write("a", f"{BEGUN} (drop (call $flush))").read_text()
    text = text.replace("(component $guest", "(component $guest" + UNUSED)
    calling = text.replace('(func $tensor "flush")', '(func $http "[constructor]fields")')
    for name, source in (("unused", text), ("used", calling)):
        (tmp_path / f"{name}.wat").write_text(source)
        guests.add_file(name, tmp_path / f"{name}.wat")
    async with guests.served() as conn:
        assert await collect(conn, "wasm/unused") == [b"\0"]
        with fails("INTERNAL", "guest_trap", "wasi:http/types.*not offered"):
            await collect(conn, "wasm/used")


async def test_a_flush_of_standard_output_does_not_leave_the_sandbox(tmp_path):
    guests = Guests(tmp_path, "component")
    text = guests.write(
        "a", f"(call $print {span(DATA, 3)}) (call $sync (call $out) (i32.const 0))", b"hi\n"
    ).read_text()
    for old, more in {
        '(export "stream-error" (type $failure (eq $cases)))': """(export "[method]output-stream.blocking-flush"
            (func (param "self" (borrow $out)) (result (result (error $failure)))))""",
        "(core func $drop (canon resource.drop $pollable))": """(core func $sync
            (canon lower (func $streams "[method]output-stream.blocking-flush") (memory $m)))""",
        '(import "" "memory" (memory 1))': '(import "" "sync" (func $sync (param i32 i32)))',
        '(export "exit" (func $exit))': '(export "sync" (func $sync))',
    }.items():
        text = text.replace(old, old + more)
    (tmp_path / "a.wat").write_text(text)
    guests.add_file("a", tmp_path / "a.wat")
    assert guests.ops.table.local["wasm/a"].handler.handler.__self__._guest._helpers == 2
    async with guests.served() as conn:
        await collect(conn, "wasm/a", on_notice=(logs := Logs()))
    assert logs == ["hi"]
