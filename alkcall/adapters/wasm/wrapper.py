"""Wraps a guest's component in another, which carries its chunks to the host as strings.

Wasmtime's C API hands over a `list<u8>` as one 32-byte value for each byte, but a string as it
is, and between two components it copies a list in compiled code. So the guest's `emit-chunk` is
bound to a second small component, which passes the bytes on in hex. The guest is not altered.
Its `wasi:io/streams` is bound to a third, for which see `printing`.
"""

from __future__ import annotations

import collections
from collections.abc import Iterator
from pathlib import Path
from typing import Final

import wasmtime
from wasmtime import component as model

from alkcall.adapters.wasm import cache
from alkcall.adapters.wasm.printing import streams_component
from alkcall.adapters.wasm.sandbox import engine

COMPONENT_HEADER: Final = b"\0asm\x0d\0\x01\0"
TENSOR: Final = "wasi:tensor/host@0.1.0"
PIPE: Final = "alkcall:internal/pipe"

_PIPE_TYPE: Final = """(component (type (instance
  (export "piece" (func (param "hex" string) (param "size" u32) (result s32)))
  (export "flush" (func (result s32))))))"""

# Section ids, and the sorts of index, in the component binary format.
_CUSTOM, _CORE_MODULE, _CORE_TYPES, _COMPONENT, _INSTANCES = 0, 1, 3, 4, 5
_ALIASES, _TYPES, _IMPORTS, _EXPORTS = 6, 7, 10, 11
_CORE_SORT, _FUNC, _TYPE, _INSTANCE = 0, 1, 3, 5


class _UnknownLayout(Exception):
    """The component has a layout that this module cannot read. It may still be valid."""


def is_entry_point(name: str) -> bool:
    return name == "run" or name.startswith("wasi:cli/run@0.2.")


def wrapped(guest: bytes, *, prints: bool = True) -> tuple[bytes, int] | None:
    """Returns the wrapped component, and the number of helper components beside the guest.

    Each helper has one memory. Returns None if the guest needs no helper, or is laid out in a way
    that no toolchain uses.
    """
    try:
        return _Wrapper(guest).build(prints)
    except (_UnknownLayout, IndexError, UnicodeDecodeError, wasmtime.WasmtimeError):
        return None


class _Reader:
    """Reads the component binary format from a buffer. It is true while bytes remain."""

    def __init__(self, data: bytes | memoryview) -> None:
        self._data = memoryview(data)

    def __bool__(self) -> bool:
        return bool(self._data)

    def byte(self) -> int:
        return self.take(1)[0]

    def take(self, size: int) -> memoryview:
        taken, self._data = self._data[:size], self._data[size:]
        return taken

    def number(self) -> int:
        value = 0
        for shift in range(0, 35, 7):
            byte = self.byte()
            value |= (byte & 0x7F) << shift
            if byte < 0x80:
                return value
        raise _UnknownLayout

    def text(self) -> str:
        return str(self.take(self.number()), "utf-8")

    def extern_name(self) -> str:
        if self.byte() > 1:
            raise _UnknownLayout
        return self.text()

    def sort(self) -> int:
        sort = self.byte()
        if sort == _CORE_SORT:
            self.byte()
        return sort

    def extern_type(self) -> int:
        """Skips the type of an import or export, and returns its sort."""
        sort = self.sort()
        if sort not in (_FUNC, _TYPE, _INSTANCE):
            raise _UnknownLayout
        if sort != _TYPE or self.byte() == 0:  # A new resource type has no index after it.
            self.number()
        return sort


class _Wrapper:
    """Writes the binary of the wrapping component.

    That begins with a copy of the guest's imports and their types, so it can pass each one on.
    """

    def __init__(self, guest: bytes) -> None:
        self._guest = guest
        self._components = 0
        self._out = [COMPONENT_HEADER]
        self._counts: collections.Counter[int] = collections.Counter()
        self._imports: dict[str, tuple[int, int]] = {}

    def build(self, prints: bool) -> tuple[bytes, int]:
        sections = list(_sections(self._guest))
        last_import = max((n for n, (id, _) in enumerate(sections) if id == _IMPORTS), default=-1)
        for id, body in sections[: last_import + 1]:
            self._copy(id, body)
        printers = self._printers() if prints else {}
        if TENSOR in self._imports:
            self._imports[TENSOR] = (_INSTANCE, self._add_encoder())
        for name, printer in printers.items():
            given = {"streams": self._imports[name]}
            self._imports[name] = (_INSTANCE, self._instantiate(printer, given))
        if not (helpers := self._components):
            raise _UnknownLayout
        guest = self._instantiate(self._guest, self._imports)
        for id, body in sections:
            if id == _EXPORTS:
                self._export_entry_points(guest, _Reader(body))
        return b"".join(self._out), helpers

    def _printers(self) -> dict[str, bytes]:
        """Builds a helper for each `wasi:io/streams` import that would gain from one.

        The output so far is a component with only imports, so wasmtime can report their types.
        """
        header = b"".join(self._out)
        if (
            b"output-stream.check-write" not in header
            and b"output-stream.blocking-flush" not in header
        ):
            return {}
        texts = {
            name: streams_component(list(wanted.ty.exports(engine)))
            for name, wanted in cache.compiled(model.Component, header).type.imports(engine).items()
            if name.startswith("wasi:io/streams@0.2.")
            and isinstance(wanted.ty, model.ComponentInstanceType)
        }
        return {name: bytes(wasmtime.wat2wasm(text)) for name, text in texts.items() if text}

    def _copy(self, id: int, body: memoryview) -> None:
        if id in (_CUSTOM, _CORE_MODULE):
            return
        if id not in (_CORE_TYPES, _ALIASES, _TYPES, _IMPORTS):
            raise _UnknownLayout
        self._add(id, bytes(body))
        reader = _Reader(body)
        count = reader.number()
        if id == _TYPES:
            self._counts[_TYPE] += count
        for _ in range(count if id == _IMPORTS else 0):
            name, sort = reader.extern_name(), reader.extern_type()
            self._imports[name] = (sort, self._next(sort))
        for _ in range(count if id == _ALIASES else 0):
            self._next(reader.sort())
            if reader.byte() != 0:  # Only an alias of an instance's export
                raise _UnknownLayout
            reader.number()
            reader.text()

    def _add_encoder(self) -> int:
        for id, body in _sections(bytes(wasmtime.wat2wasm(_PIPE_TYPE))):
            self._copy(id, body)
        self._add(_IMPORTS, b"\1\0" + _text(PIPE) + _index(_INSTANCE, self._counts[_TYPE] - 1))
        pipe = (_INSTANCE, self._next(_INSTANCE))
        encoder = wasmtime.wat2wasm(Path(__file__).with_name("encoder.wat").read_bytes())
        return self._instantiate(bytes(encoder), {"pipe": pipe})

    def _instantiate(self, component: bytes, given: dict[str, tuple[int, int]]) -> int:
        self._add(_COMPONENT, component)
        index, self._components = self._components, self._components + 1
        arguments = b"".join(_text(name) + _index(*item) for name, item in given.items())
        self._add(_INSTANCES, b"\1\0" + _number(index) + _number(len(given)) + arguments)
        return self._next(_INSTANCE)

    def _export_entry_points(self, guest: int, exports: _Reader) -> None:
        for _ in range(exports.number()):
            name, sort, _ = exports.extern_name(), exports.sort(), exports.number()
            if exports.byte():
                exports.extern_type()
            if is_entry_point(name):
                self._add(_ALIASES, bytes([1, sort, 0]) + _number(guest) + _text(name))
                self._add(_EXPORTS, b"\1\0" + _text(name) + _index(sort, self._next(sort)) + b"\0")
                self._next(sort)  # An export takes an index of its own.

    def _next(self, sort: int) -> int:
        self._counts[sort] += 1
        return self._counts[sort] - 1

    def _add(self, id: int, body: bytes) -> None:
        self._out += (bytes([id]), _number(len(body)), body)


def _sections(component: bytes) -> Iterator[tuple[int, memoryview]]:
    reader = _Reader(component)
    reader.take(len(COMPONENT_HEADER))
    while reader:
        yield reader.byte(), reader.take(reader.number())


def _number(value: int) -> bytes:
    return bytes([value]) if value < 0x80 else bytes([value & 0x7F | 0x80]) + _number(value >> 7)


def _text(text: str) -> bytes:
    return _number(len(text.encode())) + text.encode()


def _index(sort: int, index: int) -> bytes:
    return bytes([sort]) + _number(index)
