"""Builds a `wasi:io/streams` for a wrapped guest that answers trivial calls inside the sandbox.

A C library asks how much it may write before each write, and flushes after it. The host's answers
never vary, so a small component gives them, and passes every other function through.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import Final

_IN, _OUT = '(param "self" (borrow $input-stream))', '(param "self" (borrow $output-stream))'
_SIZE: Final = '(param "len" u64)'
_DONE: Final = "(result (result (error $stream-error)))"
_COUNT: Final = "(result (result u64 (error $stream-error)))"
_BYTES: Final = "(result (result (list u8) (error $stream-error)))"
_CONTENTS: Final = '(param "contents" (list u8))'
_SOURCE: Final = '(param "src" (borrow $input-stream))'
_FUNCTIONS: Final = {
    f"[method]{resource}-stream.{name}": signature
    for resource, names, signature in (
        ("input", "read blocking-read", f"{_IN} {_SIZE} {_BYTES}"),
        ("input", "skip blocking-skip", f"{_IN} {_SIZE} {_COUNT}"),
        ("input", "subscribe", f"{_IN} (result (own $pollable))"),
        ("output", "check-write", f"{_OUT} {_COUNT}"),
        ("output", "write blocking-write-and-flush", f"{_OUT} {_CONTENTS} {_DONE}"),
        ("output", "flush blocking-flush", f"{_OUT} {_DONE}"),
        ("output", "write-zeroes blocking-write-zeroes-and-flush", f"{_OUT} {_SIZE} {_DONE}"),
        ("output", "splice blocking-splice", f"{_OUT} {_SOURCE} {_SIZE} {_COUNT}"),
        ("output", "subscribe", f"{_OUT} (result (own $pollable))"),
    )
    for name in names.split()
}
_ANSWERED: Final = {
    f"[method]output-stream.{name}" for name in ("check-write", "flush", "blocking-flush")
}
_RESOURCES: Final = ("error", "pollable", "input-stream", "output-stream")
_CASES: Final = (
    '(type $cases (variant (case "last-operation-failed" (own $error)) (case "closed")))'
)
# Its memory begins with an `ok`, and then the 65536 that only `check-write` has room for.
_ANSWER: Final = r"""
  (core func $drop (canon resource.drop $output-stream))
  (core module $answers
    (import "" "drop" (func $drop (param i32)))
    (memory (export "memory") 1)
    (data (i32.const 8) "\00\00\01")
    (func (export "ok") (param i32) (result i32) (call $drop (local.get 0)) (i32.const 0)))
  (core instance $answers (instantiate $answers (with "" (instance (export "drop" (func $drop))))))
  (alias core export $answers "memory" (core memory $memory))
"""


def streams_component(wanted: Collection[str]) -> str | None:
    """Returns the component's text for a guest with these imports, or None if it cannot help."""
    if not _ANSWERED & set(wanted) or set(wanted) - {*_FUNCTIONS, *_RESOURCES, "stream-error"}:
        return None
    resources = [name for name in _RESOURCES if name in wanted]
    functions = {name: _FUNCTIONS[name] for name in wanted if name in _FUNCTIONS}
    lines = ['(component (import "streams" (instance $host']
    lines += [f'(export "{name}" (type ${name} (sub resource)))' for name in resources]
    lines += [_CASES, '(export "stream-error" (type $stream-error (eq $cases)))']
    lines += [f'(export "{name}" (func {signature}))' for name, signature in functions.items()]
    lines += ["))", *(f'(export ${name} "{name}" (type $host "{name}"))' for name in resources)]
    lines += [_CASES, '(export $stream-error "stream-error" (type $cases))', _ANSWER]
    for name, signature in functions.items():
        if name in _ANSWERED:
            lift = '(canon lift (core func $answers "ok") (memory $memory))'
            lines.append(f'(func (export "{name}") {signature} {lift})')
        else:
            lines.append(f'(export "{name}" (func $host "{name}") (func {signature}))')
    return "\n".join([*lines, ")"])
