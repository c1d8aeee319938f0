"""Gives host functions access to a core module's memory."""

from __future__ import annotations

import struct
from collections.abc import Callable
from ctypes import addressof, c_bool, c_char_p, c_size_t, c_void_p
from typing import Any

import attrs

from alkcall.adapters.wasm.call import fault, trap
from alkcall.adapters.wasm.native import ffi, quick, view

_export = quick("wasmtime_caller_export_get", c_bool, c_void_p, c_char_p, c_size_t, c_void_p)
_context = quick("wasmtime_caller_context", c_void_p, c_void_p)
_base = quick("wasmtime_memory_data", c_void_p, c_void_p, c_void_p)
_size = quick("wasmtime_memory_data_size", c_size_t, c_void_p, c_void_p)


@attrs.frozen
class HostFunction:
    """A function that a core module may import, called as `body(call, memory, *arguments)`.

    `parameters` has an i for each i32 and an I for each i64. Arguments arrive unsigned. The result,
    if there is one, is an i32.
    """

    parameters: str
    body: Callable[..., int | None]
    returns: bool = True


class Memory:
    """The memory of the module that is calling the host.

    A memory grows and moves, so every access looks up its address and size again.
    """

    def __init__(self) -> None:
        self.caller = 0
        self._extern: Any = None

    def at(self, start: int, size: int) -> memoryview:
        if self._extern is None:
            self._find()
        context = _context(self.caller)
        if start + size > _size(context, self._handle):
            raise trap("out of bounds pointer passed to the host")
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
