"""Converts component values between wasmtime's C structures and Python.

Wasmtime's own conversion takes a Python call for each byte of a list. Here a value that is read
becomes an int, a str (an enum), a memoryview (a string, or bytes) or a list. A value to be
written is a function that fills in its place.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Sequence
from typing import Any, Final, TypeAlias

from alkcall.adapters.wasm.call import fault
from alkcall.adapters.wasm.native import check, ffi, quick, view

Value: TypeAlias = Callable[[Any, Any], None]  # Takes the store's context, and the place

_VAL: Final = ffi.wasmtime_component_val_t
_STRIDE: Final = ctypes.sizeof(_VAL)
_PAYLOAD: Final = _VAL.of.offset
_PIECE: Final = 4096
_LONGEST_LIST: Final = 4096  # For lists of anything but bytes, such as a poll's handles


def _kind(name: str) -> int:
    return int(getattr(ffi, f"WASMTIME_COMPONENT_{name}").value)


_BOOL, _U8, _S32, _U32, _U64 = map(_kind, ("BOOL", "U8", "S32", "U32", "U64"))
_STRING, _LIST, _RECORD, _TUPLE = map(_kind, ("STRING", "LIST", "RECORD", "TUPLE"))
_VARIANT, _ENUM, _OPTION, _RESULT = map(_kind, ("VARIANT", "ENUM", "OPTION", "RESULT"))
_RESOURCE: Final = _kind("RESOURCE")
_FIELD: Final = {_BOOL: "boolean", _U8: "u8", _S32: "s32", _U32: "u32", _U64: "u64"}


_POINTER: Final = ctypes.c_void_p
_ERROR: Final = ctypes.POINTER(ffi.wasmtime_error_t)
_to_host = quick("wasmtime_component_resource_any_to_host", _ERROR, *[_POINTER] * 3)
_number_of = quick("wasmtime_component_resource_host_rep", ctypes.c_uint32, _POINTER)
_delete_host = quick("wasmtime_component_resource_host_delete", None, _POINTER)


def _address(pointer: Any) -> int:
    return ctypes.c_size_t.from_buffer(pointer).value


def read(context: Any, value: Any) -> Any:
    """Converts a value to Python. A handle becomes its number, and a result whether it is ok."""
    kind, of = value.kind, value.of
    if kind == _STRING:
        return view(_address(of.string.data), of.string.size)
    if kind in _FIELD:
        return getattr(of, _FIELD[kind])
    if kind == _LIST:
        return _read_list(context, of.list)
    if kind == _ENUM:
        return ffi.to_str(of.enumeration)
    if kind == _RESULT:
        return of.result.is_ok
    if kind == _RESOURCE:
        return _read_handle(context, of.resource)
    raise fault("passed a value of a type that the host function does not take")


def _read_list(context: Any, members: Any) -> Any:
    if not members.size or members.data[0].kind == _U8:
        cells = view(_address(members.data), members.size * _STRIDE)
        if members.size <= _PIECE:
            return memoryview(bytes(cells)[_PAYLOAD::_STRIDE])
        pieces = range(0, len(cells), _PIECE * _STRIDE)  # So that the copy stays small
        return memoryview(
            b"".join(bytes(cells[at : at + pieces.step])[_PAYLOAD::_STRIDE] for at in pieces)
        )
    if members.size > _LONGEST_LIST:
        raise fault(f"passed a list of more than {_LONGEST_LIST} members")
    return [read(context, members.data[n]) for n in range(members.size)]


def _read_handle(context: Any, handle: Any) -> int:
    host = ctypes.c_void_p()
    check(_to_host(context, handle, ctypes.byref(host)))
    number: int = _number_of(host)
    _delete_host(host)
    return number


def _scalar(kind: int) -> Callable[[int], Value]:
    def make(number: int) -> Value:
        def write(_: Any, place: Any) -> None:
            place.kind = kind
            setattr(place.of, _FIELD[kind], number)

        return write

    return make


boolean, s32, u32, u64 = map(_scalar, (_BOOL, _S32, _U32, _U64))


def string(text: bytes) -> Value:
    """Returns a string value. `text` must be valid UTF-8."""

    def write(_: Any, place: Any) -> None:
        place.kind, place.of.string = _STRING, ffi.bytes_to_capi(text)

    return write


def enum(case: str) -> Value:
    def write(_: Any, place: Any) -> None:
        place.kind, place.of.enumeration = _ENUM, ffi.str_to_capi(case)

    return write


def variant(case: str) -> Value:
    def write(_: Any, place: Any) -> None:
        place.kind = _VARIANT
        place.of.variant.discriminant, place.of.variant.val = ffi.str_to_capi(case), None

    return write


def none(_: Any, place: Any) -> None:
    place.kind, place.of.option = _OPTION, None


def result(is_ok: bool, payload: Value | None = None) -> Value:
    def write(context: Any, place: Any) -> None:
        boxed = None
        if payload is not None:
            payload(context, inner := _VAL())
            boxed = ffi.wasmtime_component_val_new(ctypes.byref(inner))
        place.kind, place.of.result.is_ok, place.of.result.val = _RESULT, is_ok, boxed

    return write


def byte_list(data: bytes) -> Value:
    def write(_: Any, place: Any) -> None:
        cells = bytearray(len(data) * _STRIDE)
        cells[::_STRIDE], cells[_PAYLOAD::_STRIDE] = bytes([_U8]) * len(data), data
        ffi.wasmtime_component_vallist_new_uninit(ctypes.byref(place.of.list), len(data))
        view(_address(place.of.list.data), len(cells))[:] = cells
        place.kind = _LIST

    return write


def _sequence(kind: int, field: str) -> Callable[[Sequence[Value]], Value]:
    allocate = getattr(ffi, f"wasmtime_component_val{field}_new_uninit")

    def make(members: Sequence[Value]) -> Value:
        def write(context: Any, place: Any) -> None:
            cells = getattr(place.of, field)
            allocate(ctypes.byref(cells), len(members))
            place.kind = kind
            for n, member in enumerate(members):
                member(context, cells.data[n])

        return write

    return make


list_of, tuple_of = _sequence(_LIST, "list"), _sequence(_TUPLE, "tuple")


def record(**fields: Value) -> Value:
    def write(context: Any, place: Any) -> None:
        ffi.wasmtime_component_valrecord_new_uninit(ctypes.byref(place.of.record), len(fields))
        place.kind = _RECORD
        for n, (name, field) in enumerate(fields.items()):
            entry = place.of.record.data[n]
            entry.name = ffi.str_to_capi(name)
            field(context, entry.val)

    return write


def handle(type_number: int, number: int) -> Value:
    """Returns a handle to a new resource, which the guest will own."""

    def write(context: Any, place: Any) -> None:
        host = ffi.wasmtime_component_resource_host_new(True, number, type_number)
        made = ctypes.POINTER(ffi.wasmtime_component_resource_any_t)()
        error = ffi.wasmtime_component_resource_host_to_any(context, host, ctypes.byref(made))
        ffi.wasmtime_component_resource_host_delete(host)
        check(error)
        place.kind, place.of.resource = _RESOURCE, made

    return write
