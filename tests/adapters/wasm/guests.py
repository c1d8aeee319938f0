"""Guests in WAT. One body serves as a core module and as a component."""

import contextlib
from pathlib import Path

from alkcall import Limits, OperationRegistry
from alkcall.adapters.wasm.adapter import from_wasm
from tests.support.nodes import client, ends_clean, node

ROOT = Path(__file__).parents[3]
EXAMPLES = ROOT / "examples" / "wasm"
DATA = 1024  # Where a guest's data begins. Its imports use what is below.

SHARED = """
  (data (i32.const 512) "0123GOT_?")
  ;; Log a return code as its digit.
  (func $say (param $code i32)
    (call $log (i32.const 1) (i32.sub (i32.const 512) (local.get $code)) (i32.const 1)))
  ;; End with the error GOT_ and a return code's digit, which needs no reader.
  (func $confess (param $code i32)
    (i32.store8 (i32.const 520) (i32.sub (i32.const 48) (local.get $code)))
    (drop (call $error (i32.const 516) (i32.const 5)
      (i32.const 0) (i32.const 0) (i32.const 0) (i32.const 0))))
"""

CORE = """(module
  (import "wasi:tensor/host" "emit-chunk" (func $emit (param i32 i32) (result i32)))
  (import "wasi:tensor/host" "flush" (func $flush (result i32)))
  (import "alkcall:guest/call@0.1.0" "emit-item" (func $item (param i32 i32) (result i32)))
  (import "alkcall:guest/call@0.1.0" "log" (func $log (param i32 i32 i32)))
  (import "alkcall:guest/call@0.1.0" "set-result" (func $result (param i32 i32) (result i32)))
  (import "alkcall:guest/call@0.1.0" "set-error"
    (func $error (param i32 i32 i32 i32 i32 i32) (result i32)))
  (import "wasi_snapshot_preview1" "poll_oneoff" (func $poll (param i32 i32 i32 i32) (result i32)))
  (import "wasi_snapshot_preview1" "fd_read" (func $fd_read (param i32 i32 i32 i32) (result i32)))
  (import "wasi_snapshot_preview1" "fd_write" (func $fd_write (param i32 i32 i32 i32) (result i32)))
  (import "wasi_snapshot_preview1" "proc_exit" (func $exit (param i32)))
  (memory (export "memory") {pages})
  (func $sleep (param $nanoseconds i64)
    (i32.store (i32.const 80) (i32.const 1))
    (i64.store (i32.const 88) (local.get $nanoseconds))
    (drop (call $poll (i32.const 64) (i32.const 128) (i32.const 1) (i32.const 8))))
  (func $print (param $at i32) (param $size i32)
    (i32.store (i32.const 0) (local.get $at)) (i32.store (i32.const 4) (local.get $size))
    (drop (call $fd_write (i32.const 1) (i32.const 0) (i32.const 1) (i32.const 8))))
  (func $stdin (result i32 i32)
    (i32.store (i32.const 0) (i32.const 65536)) (i32.store (i32.const 4) (i32.const 65536))
    (drop (call $fd_read (i32.const 0) (i32.const 0) (i32.const 1) (i32.const 8)))
    (i32.const 65536) (i32.load (i32.const 8)))
  {shared}
  (func $main (export "_start") (local $n i32) {body}))
"""

COMPONENT = """(component $guest
  {prelude}
  (import "wasi:tensor/host@0.1.0" (instance $tensor
    (export "emit-chunk" (func (param "bytes" (list u8)) (result s32)))
    (export "flush" (func (result s32)))))
  (import "alkcall:guest/call@0.1.0" (instance $call
    (type $levels (enum "debug" "info" "warning" "error"))
    (export "level" (type $level (eq $levels)))
    (export "emit-item" (func (param "json" string) (result s32)))
    (export "log" (func (param "level" $level) (param "message" string)))
    (export "set-result" (func (param "json" string) (result s32)))
    (export "set-error"
      (func (param "code" string) (param "message" string) (param "details" string) (result s32)))))
  (import "wasi:io/poll@0.2.0" (instance $poll
    (export "pollable" (type $p (sub resource)))
    (export "[method]pollable.block" (func (param "self" (borrow $p))))))
  (alias export $poll "pollable" (type $pollable))
  (import "wasi:clocks/monotonic-clock@0.2.0" (instance $clock
    (export "pollable" (type $p (eq $pollable)))
    (export "subscribe-duration" (func (param "when" u64) (result (own $p))))))
  (import "wasi:io/streams@0.2.0" (instance $streams
    (export "error" (type $e (sub resource)))
    (export "input-stream" (type $in (sub resource)))
    (export "output-stream" (type $out (sub resource)))
    (type $cases (variant (case "last-operation-failed" (own $e)) (case "closed")))
    (export "stream-error" (type $failure (eq $cases)))
    (export "[method]input-stream.blocking-read" (func
      (param "self" (borrow $in)) (param "len" u64) (result (result (list u8) (error $failure)))))
    (export "[method]output-stream.blocking-write-and-flush" (func
      (param "self" (borrow $out)) (param "contents" (list u8))
      (result (result (error $failure)))))))
  (alias export $streams "input-stream" (type $input))
  (alias export $streams "output-stream" (type $output))
  (import "wasi:cli/stdin@0.2.0" (instance $stdin
    (export "input-stream" (type $in (eq $input))) (export "get-stdin" (func (result (own $in))))))
  (import "wasi:cli/stdout@0.2.0" (instance $stdout
    (export "output-stream" (type $out (eq $output)))
    (export "get-stdout" (func (result (own $out))))))
  (import "wasi:cli/exit@0.2.0" (instance $exit (export "exit" (func (param "status" (result))))))

  (core module $storage (memory (export "memory") {pages})
    (func (export "realloc") (param i32 i32 i32 i32) (result i32) (i32.const 65536)))
  (core instance $storage (instantiate $storage))
  (alias core export $storage "memory" (core memory $m))
  (alias core export $storage "realloc" (core func $realloc))
  (core func $emit (canon lower (func $tensor "emit-chunk") (memory $m)))
  (core func $flush (canon lower (func $tensor "flush")))
  (core func $item (canon lower (func $call "emit-item") (memory $m)))
  (core func $log (canon lower (func $call "log") (memory $m)))
  (core func $result (canon lower (func $call "set-result") (memory $m)))
  (core func $error (canon lower (func $call "set-error") (memory $m)))
  (core func $timer (canon lower (func $clock "subscribe-duration")))
  (core func $block (canon lower (func $poll "[method]pollable.block")))
  (core func $drop (canon resource.drop $pollable))
  (core func $in (canon lower (func $stdin "get-stdin")))
  (core func $out (canon lower (func $stdout "get-stdout")))
  (core func $read (canon lower (func $streams "[method]input-stream.blocking-read")
    (memory $m) (realloc $realloc)))
  (core func $write
    (canon lower (func $streams "[method]output-stream.blocking-write-and-flush") (memory $m)))
  (core func $exit (canon lower (func $exit "exit")))

  (core module $main
    (import "" "memory" (memory 1))
    (import "" "emit" (func $emit (param i32 i32) (result i32)))
    (import "" "flush" (func $flush (result i32)))
    (import "" "item" (func $item (param i32 i32) (result i32)))
    (import "" "log" (func $log (param i32 i32 i32)))
    (import "" "result" (func $result (param i32 i32) (result i32)))
    (import "" "error" (func $error (param i32 i32 i32 i32 i32 i32) (result i32)))
    (import "" "timer" (func $timer (param i64) (result i32)))
    (import "" "block" (func $block (param i32)))
    (import "" "drop" (func $drop (param i32)))
    (import "" "in" (func $in (result i32)))
    (import "" "out" (func $out (result i32)))
    (import "" "read" (func $read (param i32 i64 i32)))
    (import "" "write" (func $write (param i32 i32 i32 i32)))
    (import "" "exit" (func $exit (param i32)))
    (func $sleep (param $nanoseconds i64) (local $handle i32)
      (call $block (local.tee $handle (call $timer (local.get $nanoseconds))))
      (call $drop (local.get $handle)))
    (func $print (param i32 i32)
      (call $write (call $out) (local.get 0) (local.get 1) (i32.const 0)))
    (func $stdin (result i32 i32)
      (call $read (call $in) (i64.const 65536) (i32.const 0))
      (i32.load (i32.const 4)) (i32.load (i32.const 8)))
    {shared}
    (func $main (export "run") (local $n i32) {body}))
  (core instance $main (instantiate $main (with "" (instance (export "memory" (memory $m))
    (export "emit" (func $emit)) (export "flush" (func $flush)) (export "item" (func $item))
    (export "log" (func $log)) (export "result" (func $result)) (export "error" (func $error))
    (export "timer" (func $timer)) (export "block" (func $block)) (export "drop" (func $drop))
    (export "in" (func $in)) (export "out" (func $out)) (export "read" (func $read))
    (export "write" (func $write)) (export "exit" (func $exit))))))
  (func (export "run") (canon lift (core func $main "run"))))
"""


def span(at, size):
    return f"(i32.const {at}) (i32.const {size})"


def emit(size, at=DATA):
    return f"(call $emit {span(at, size)})"


def repeat(count, body):
    again = f"(i32.lt_u (local.tee $n (i32.add (local.get $n) (i32.const 1))) (i32.const {count}))"
    return f"(loop $again {body} (br_if $again {again}))"


def texts(*parts):
    """The data that holds these, and the span of each."""
    starts = [DATA + sum(map(len, parts[:n])) for n in range(len(parts))]
    return b"".join(parts), *(span(at, len(part)) for at, part in zip(starts, parts, strict=True))


BEGUN = f"(drop {emit(1)})"
SPIN = "(loop $spin (br $spin))"
SLEEP = "(call $sleep (i64.const 3600000000000))"
FLOOD = f"(loop $more (br_if $more (i32.eqz (local.tee $n {emit(65536)}))))"


class Guests:
    """Registers each guest as `wasm/NAME`."""

    def __init__(self, folder, kind):
        self.folder, self.kind, self.ops = folder, kind, OperationRegistry()

    def write(self, name, body, data=b"", pages=4):
        escaped = "".join(f"\\{byte:02x}" for byte in data)
        shared = f'{SHARED} (data (i32.const {DATA}) "{escaped}")'
        # An import that comes after an instance is a layout that cannot be wrapped.
        prelude = "(instance)" if self.kind == "unwrapped" else ""
        template = CORE if self.kind == "core" else COMPONENT
        path = self.folder / f"{name}.wat"
        path.write_text(template.format(body=body, shared=shared, pages=pages, prelude=prelude))
        return path

    def add(self, name, body, data=b"", pages=4, **options):
        self.add_file(name, self.write(name, body, data, pages), **options)

    def add_file(self, name, path, **options):
        self.ops.register(from_wasm(f"wasm/{name}", path, **options))

    @contextlib.asynccontextmanager
    async def served(self, window=16 << 20):
        async with node(self.ops) as server, client(server, limits=Limits(window=window)) as conn:
            async with ends_clean(server, conn):
                yield conn


class Logs(list):
    """An `on_notice` that keeps the messages."""

    def __call__(self, notice):
        self.append(notice.message)
