"""Hosts components. Each import is checked against what the host offers, and then linked."""

from __future__ import annotations

import binascii
import functools
from contextlib import suppress
from ctypes import byref, c_bool, c_void_p
from typing import Any, Final

import attrs
import wasmtime
from wasmtime import component as model

from alkcall.adapters.wasm import cache, preview2, values
from alkcall.adapters.wasm.call import OK, GuestCall, trap
from alkcall.adapters.wasm.native import (
    NO_FINALIZER,
    check,
    ffi,
    guarded,
    quick,
    raw_instance,
    running,
)
from alkcall.adapters.wasm.preview2 import Function
from alkcall.adapters.wasm.sandbox import Store, engine
from alkcall.adapters.wasm.values import Value, s32
from alkcall.adapters.wasm.wrapper import PIPE, TENSOR, is_entry_point, wrapped
from alkcall.wire.errors import clip

_function = quick("wasmtime_component_instance_get_func", c_bool, *[c_void_p] * 4)


@attrs.define
class _State:
    """What the host keeps for one component instance between its host calls."""

    handles: preview2.Handles = attrs.Factory(preview2.Handles)
    pieces: list[bytes] = attrs.Factory(list)  # The chunk that the wrapper is passing, so far
    pieces_size: int = 0


def _emit_chunk(call: GuestCall, chunk: memoryview) -> Value:
    return s32(call.admit(len(chunk)) or call.send_chunk(bytes(chunk)))


def _emit_piece(call: GuestCall, digits: memoryview, size: int) -> Value:
    state: _State = running.state
    if not state.pieces and (code := call.admit(size)):
        return s32(code)
    state.pieces.append(binascii.unhexlify(digits))
    state.pieces_size += len(digits) // 2
    if state.pieces_size < size:
        return s32(OK)
    chunk, state.pieces, state.pieces_size = b"".join(state.pieces), [], 0
    return s32(call.send_chunk(chunk))


def _emit_item(call: GuestCall, text: memoryview) -> Value:
    return s32(call.admit(len(text)) or call.send_item(bytes(text)))


_FLUSH: Final[tuple[str, Function]] = ("() -> s32", lambda call: s32(call.flush()))
_CONTRACT: Final[dict[str, dict[str, tuple[str, Function]]]] = {
    TENSOR: {"emit-chunk": ("(list<u8>) -> s32", _emit_chunk), "flush": _FLUSH},
    PIPE: {"piece": ("(string, u32) -> s32", _emit_piece), "flush": _FLUSH},
    "alkcall:guest/call@0.1.0": {
        "input": ("() -> string", lambda call: values.string(call.input)),
        "emit-item": ("(string) -> s32", _emit_item),
        "log": ("(enum {debug, info, warning, error}, string)", GuestCall.log),
        "set-result": ("(string) -> s32", lambda call, text: s32(call.set_result(text))),
        "set-error": (
            "(string, string, string) -> s32",
            lambda call, *parts: s32(call.set_error(*parts)),
        ),
    },
}


class ComponentGuest:
    """A compiled and linked component. It implements `Guest`."""

    def __init__(self, binary: bytes) -> None:
        self._component, self._helpers = _compile(binary)
        self._linker = model.Linker(engine)
        resources: list[model.ResourceType] = []
        with self._linker.root() as root:
            for interface, wanted in self._component.type.imports(engine).items():
                if interface == PIPE and not self._helpers:
                    raise _not_offered(interface)
                _link(root, interface, wanted.ty, resources)
        self._entry, self._may_fail = _entry_point(self._component)
        self.memories = 1

    def instantiate(self, store: Store, memory_bytes: int) -> model.Instance:
        # The wrapper's own memories only ever hold a copy of one chunk, and a constant.
        store.limit(memories=self.memories + self._helpers, each=memory_bytes // self.memories)
        running.state = _State()
        return self._linker.instantiate(store, self._component)

    def enter(self, store: Store, instance: model.Instance) -> None:
        run, outcome = ffi.wasmtime_component_func_t(), ffi.wasmtime_component_val_t()
        _function(byref(raw_instance(instance)), store.context, self._entry.ptr(), byref(run))
        check(
            ffi.wasmtime_component_func_call(run, store.context, None, 0, outcome, self._may_fail)
        )
        if self._may_fail and not outcome.of.result.is_ok:
            running.call.exit(1)


def _compile(binary: bytes) -> tuple[model.Component, int]:
    """Compiles a component, wrapped if possible. Also returns the wrapper's number of helpers."""
    for prints in (True, False):
        if (wrapper := wrapped(binary, prints=prints)) is not None:
            # If the fault is the guest's, compiling it alone says so in its own terms.
            with suppress(wasmtime.WasmtimeError):
                return cache.compiled(model.Component, wrapper[0]), wrapper[1]
    return cache.compiled(model.Component, binary), 0


def _entry_point(component: model.Component) -> tuple[model.ExportIndex, bool]:
    """Returns the index of the `run` export, and whether it returns a result."""
    for name, export in component.type.exports(engine).items():
        if not is_entry_point(name):
            continue
        item: Any = export.ty
        index = component.get_export_index(name)
        if isinstance(item, model.ComponentInstanceType) and "run" in item.exports(engine):
            item, index = item.exports(engine)["run"].ty, component.get_export_index("run", index)
        if index is not None and _describe(item) in ("()", "() -> result"):
            return index, item.result is not None
    raise ValueError("it must export `run: func()`, or the interface wasi:cli/run@0.2")


def _not_offered(interface: str, name: str | None = None) -> ValueError:
    what = "" if name is None else f"{clip(name)!r} from "
    return ValueError(f"it imports {what}{clip(interface)!r}, which is not offered")


def _link(
    root: model.LinkerInstance, interface: str, wanted: object, resources: list[model.ResourceType]
) -> None:
    """Defines all that the guest imports from one interface, or raises `ValueError`."""
    if isinstance(wanted, model.ValType):  # A world that `use`s a type imports it by name.
        return
    package, _, version = interface.partition("@")
    is_wasi = (
        package.startswith("wasi:") and package != "wasi:tensor/host" and version.startswith("0.2.")
    )
    is_offered = is_wasi or interface in _CONTRACT
    if not is_offered or not isinstance(wanted, model.ComponentInstanceType):
        raise _not_offered(interface)
    with root.add_instance(interface) as instance:
        for name, export in wanted.exports(engine).items():
            item = export.ty
            if isinstance(item, model.ValType):
                continue
            if is_wasi and isinstance(item, model.ResourceType):
                if item not in resources:  # Otherwise it is another name for an earlier one.
                    resources.append(item)
                    known = name in preview2.RESOURCES and package in preview2.INTERFACES
                    number = preview2.RESOURCES.index(name) if known else 1000 + len(resources)
                    _add_resource(instance, name, number)
                continue
            offer = preview2.offer(package, name) if is_wasi else _CONTRACT[interface].get(name)
            if offer is None and is_wasi and isinstance(item, model.FuncType):
                _add_function(instance, name, _trapping(f"{clip(name)!r} of {clip(interface)!r}"))
                continue
            if offer is None:
                raise _not_offered(interface, name)
            # Wasmtime would link a function of any type, and hand the host what it does not expect.
            (signature, function), found = offer, _describe(item)
            if not (found.startswith(signature) if is_wasi else found == signature):
                raise ValueError(
                    f"it imports {clip(name)!r} from {clip(interface)!r} as {clip(found)}, "
                    f"but that is {signature}{' ...' if is_wasi else ''}"
                )
            _add_function(instance, name, _callback(function))


def _describe(item: object) -> str:
    if isinstance(item, model.FuncType):
        parameters = ", ".join(_describe(kind) for _, kind in item.params)
        return f"({parameters})" + ("" if item.result is None else f" -> {_describe(item.result)}")
    if isinstance(item, model.ListType):
        return f"list<{_describe(item.element)}>"
    if isinstance(item, model.EnumType):
        return f"enum {{{', '.join(item.names)}}}"
    if isinstance(item, model.ResultType) and (item.ok is not None or item.err is not None):
        return "result<...>"
    return type(item).__name__.removesuffix("Type").lower()


@functools.cache  # The cache also keeps the callback alive while wasmtime may call it.
def _callback(function: Function) -> Any:
    def invoke(
        _data: Any, context: Any, _type: Any, given: Any, count: int, results: Any, wanted: int
    ) -> None:
        arguments = [values.read(context, given[n]) for n in range(count)]
        result = function(running.call, *arguments)
        if result is not None and wanted:
            result(context, results[0])

    return guarded(ffi.wasmtime_component_func_callback_t, invoke)


@functools.cache
def _trapping(what: str) -> Any:
    """Returns a host function that traps if it is called.

    Toolchains import much of WASI whether the program uses it or not, so it all has to link.
    """

    def invoke(*_: object) -> None:
        raise trap(f"it called {what}, which is not offered")

    return guarded(ffi.wasmtime_component_func_callback_t, invoke)


def _add_function(instance: model.LinkerInstance, name: str, callback: Any) -> None:
    check(
        ffi.wasmtime_component_linker_instance_add_func(
            instance.ptr(), name.encode(), len(name), callback, None, NO_FINALIZER
        )
    )


def _drop(_data: Any, _context: Any, number: int) -> None:
    running.state.handles.held.pop(number, None)


_on_drop: Final = guarded(ffi.wasmtime_component_resource_destructor_t, _drop)


def _add_resource(instance: model.LinkerInstance, name: str, number: int) -> None:
    with model.ResourceType.host(number) as kind:
        check(
            ffi.wasmtime_component_linker_instance_add_resource(
                instance.ptr(), name.encode(), len(name), kind.ptr(), _on_drop, None, NO_FINALIZER
            )
        )
