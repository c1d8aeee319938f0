"""Hosts core modules, which pass text and bytes as a pointer and a length in their memory."""

from __future__ import annotations

import ctypes
import functools
import struct
from collections.abc import Callable
from ctypes import byref, c_bool, c_char_p, c_size_t, c_void_p
from typing import Any, Final

import wasmtime

from alkcall.adapters.wasm import cache, preview1
from alkcall.adapters.wasm.call import LEVELS, GuestCall, fault
from alkcall.adapters.wasm.memory import HostFunction, Memory
from alkcall.adapters.wasm.native import (
    NO_FINALIZER,
    as_trap,
    check,
    ffi,
    guarded,
    quick,
    raw_instance,
    running,
    view,
)
from alkcall.adapters.wasm.sandbox import Store, engine
from alkcall.wire.errors import clip

_SLOT: Final = 16  # The size of each raw argument. The result overwrites the first.
# A host function's C type. It takes plain addresses, which cost far less than typed pointers.
_CALLBACK: Final = ctypes.CFUNCTYPE(c_size_t, c_void_p, c_void_p, c_void_p, c_size_t)
_export = quick(
    "wasmtime_instance_export_get", c_bool, c_void_p, c_void_p, c_char_p, c_size_t, c_void_p
)


def _emit_chunk(call: GuestCall, memory: Memory, at: int, size: int) -> int:
    return call.admit(size) or call.send_chunk(bytes(memory.at(at, size)))


def _emit_item(call: GuestCall, memory: Memory, at: int, size: int) -> int:
    return call.admit(size) or call.send_item(bytes(memory.at(at, size)))


def _log(call: GuestCall, memory: Memory, level: int, at: int, size: int) -> None:
    if level >= len(LEVELS):
        raise fault(f"logged at level {level}; the levels are 0 to {len(LEVELS) - 1}")
    call.log(LEVELS[level], memory.at(at, size))


def _set_result(call: GuestCall, memory: Memory, at: int, size: int) -> int:
    return call.set_result(memory.at(at, size))


def _set_error(call: GuestCall, memory: Memory, *spans: int) -> int:
    return call.set_error(*map(memory.at, spans[::2], spans[1::2]))


_TENSOR: Final = {
    "emit-chunk": HostFunction("ii", _emit_chunk),
    "flush": HostFunction("", lambda call, _: call.flush()),
}
_CALL: Final = {
    "emit-item": HostFunction("ii", _emit_item),
    "log": HostFunction("iii", _log, returns=False),
    "set-result": HostFunction("ii", _set_result),
    "set-error": HostFunction("iiiiii", _set_error),
}
_OFFERED: Final = {
    "wasi:tensor/host@0.1.0": _TENSOR,
    "wasi:tensor/host": _TENSOR,
    "alkcall:guest/call@0.1.0": _CALL,
    "alkcall:guest/call": _CALL,
    "wasi_snapshot_preview1": preview1.FUNCTIONS,
}


class CoreGuest:
    """A compiled and linked core module. It implements `Guest`."""

    def __init__(self, binary: bytes) -> None:
        module = cache.compiled(wasmtime.Module, binary)
        _check_exports(module)
        with wasmtime.Linker(engine) as linker:
            linker.allow_shadowing = True  # A module may import one function twice.
            for wanted in module.imports:
                _define(linker, wanted)
            self._linked = linker.instantiate_pre(module)

    def instantiate(self, store: Store, memory_bytes: int) -> wasmtime.Instance:
        store.limit(memories=1, each=memory_bytes)
        running.state = Memory()
        instance: wasmtime.Instance = self._linked.instantiate(store)
        return instance

    def enter(self, store: Store, instance: wasmtime.Instance) -> None:
        start, trap = ffi.wasmtime_extern_t(), ctypes.POINTER(ffi.wasm_trap_t)()
        _export(store.context, byref(raw_instance(instance)), b"_start", 6, byref(start))
        check(ffi.wasmtime_func_call(store.context, start.of.func, None, 0, None, 0, byref(trap)))
        if trap:
            raise as_trap(trap)


def _check_exports(module: wasmtime.Module) -> None:
    exports = {export.name: export.type for export in module.exports}
    start = exports.get("_start")
    if not isinstance(start, wasmtime.FuncType) or start.params or start.results:
        raise ValueError("it must export a function _start, with no parameters or results")
    if module.imports and not isinstance(exports.get("memory"), wasmtime.MemoryType):
        raise ValueError('it must export its memory, as "memory"')


def _define(linker: wasmtime.Linker, wanted: wasmtime.ImportType) -> None:
    interface, name = wanted.module, wanted.name or ""
    function = _OFFERED.get(interface, {}).get(name)
    if function is None:
        raise ValueError(
            f"it imports {clip(name)!r} from {clip(interface)!r}, which is not offered"
        )
    params = [_value_type(letter) for letter in function.parameters]
    offered = wasmtime.FuncType(params, [_value_type("i")] * function.returns)
    if _signature(wanted.type) != _signature(offered):
        raise ValueError(
            f"it imports {name!r} from {interface!r} as {_signature(wanted.type)}, "
            f"but that is {_signature(offered)}"
        )
    error = ffi.wasmtime_linker_define_func_unchecked(
        linker.ptr(), interface.encode(), len(interface), name.encode(), len(name),
        offered.ptr(), _callback(function), None, NO_FINALIZER,
    )  # fmt: skip
    check(error)


def _value_type(letter: str) -> wasmtime.ValType:
    return wasmtime.ValType.i32() if letter == "i" else wasmtime.ValType.i64()


def _signature(kind: object) -> str:
    if not isinstance(kind, wasmtime.FuncType):
        return "something other than a function"
    return f"({', '.join(map(str, kind.params))}) -> ({', '.join(map(str, kind.results))})"


@functools.cache  # The cache also keeps the callback alive while wasmtime may call it.
def _callback(function: HostFunction) -> Any:
    layout = "".join("I12x" if letter == "i" else "Q8x" for letter in function.parameters)
    read: Callable[[memoryview], tuple[int, ...]] = struct.Struct(f"<{layout}").unpack_from
    write, body = struct.Struct("<i").pack_into, function.body

    def invoke(_data: Any, caller: int, address: int, count: int) -> None:
        slots, memory = view(address, count * _SLOT), running.state
        memory.caller = caller
        result = body(running.call, memory, *read(slots))
        if result is not None:
            write(slots, 0, result)

    callback = guarded(_CALLBACK, invoke, core=True)
    return ctypes.cast(callback, ffi.wasmtime_func_unchecked_callback_t)
