"""A core module's memory, as its host functions reach it."""

from __future__ import annotations

import struct
from collections.abc import Callable
from ctypes import addressof, c_bool, c_char_p, c_size_t, c_void_p
from typing import Any

import attrs

from alkcall.adapters.wasm.call import TRAP, Halt, fault
from alkcall.adapters.wasm.native import ffi, quick, view
from alkcall.wire.errors import internal

_export = quick("wasmtime_caller_export_get", c_bool, c_void_p, c_char_p, c_size_t, c_void_p)
_context = quick("wasmtime_caller_context", c_void_p, c_void_p)
_base = quick("wasmtime_memory_data", c_void_p, c_void_p, c_void_p)
_size = quick("wasmtime_memory_data_size", c_size_t, c_void_p, c_void_p)


@attrs.frozen
class HostFunction:
    """`body(call, memory, *arguments)`. Each of `parameters` is i for an i32, or I for an i64.

    Arguments arrive unsigned. The result, if there is one, is an i32.
    """

    parameters: str
    body: Callable[..., int | None]
    returns: bool = True


class Memory:
    """Every access is checked against the size of the moment, since a memory grows and moves."""

    def __init__(self) -> None:
        self.caller = 0
        self._extern: Any = None

    def at(self, start: int, size: int) -> memoryview:
        if self._extern is None:
            self._find()
        context = _context(self.caller)
        if start + size > _size(context, self._handle):
            cause = "out of bounds pointer passed to the host"
            raise Halt(internal(TRAP, f"the guest trapped: {cause}", trap=cause))
        return view((_base(context, self._handle) or 0) + start, size)

    def store(self, start: int, layout: str, *values: int) -> None:
        data = struct.pack(f"<{layout}", *values)
        self.at(start, len(data))[:] = data

    def _find(self) -> None:
        extern = ffi.wasmtime_extern_t()
        found = _export(self.caller, b"memory", 6, addressof(extern))
        if not found or extern.kind != ffi.WASMTIME_EXTERN_MEMORY.value:
            raise fault("called the host from where its memory cannot be reached")
        self._extern, self._handle = extern, addressof(extern.of)
