"""The parts of wasmtime's C API that its Python classes hide, or make unsafe or slow.

Those classes park a host function's exception in a global, where another thread's guest may pick
it up. So host functions are bare C callbacks here, and no exception ever leaves one.
"""

from __future__ import annotations

import ctypes
import threading
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Final

from wasmtime import Trap, WasmtimeError, _ffi

if TYPE_CHECKING:
    from alkcall.adapters.wasm.call import GuestCall

ffi: Final[Any] = _ffi
NO_FINALIZER: Final = ctypes.cast(0, ctypes.CFUNCTYPE(None, ctypes.c_void_p))


class _CurrentGuest(threading.local):
    """The guest on this thread. Linkers are shared, so a host function looks here for its call."""

    call: GuestCall
    state: Any  # What that kind of guest keeps between its host calls


running: Final = _CurrentGuest()


def quick(name: str, result: Any, *parameters: Any) -> Any:
    """Binds a short C function so that it keeps the GIL, which costs less than releasing it."""
    return ctypes.PYFUNCTYPE(result, *parameters)((name, ffi.dll))


_view = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_ssize_t, ctypes.c_int)(
    ("PyMemoryView_FromMemory", ctypes.pythonapi)
)
_WRITABLE: Final = 0x200
_new_error = quick("wasmtime_error_new", ctypes.c_size_t, ctypes.c_char_p)
_new_trap = quick("wasmtime_trap_new", ctypes.c_size_t, ctypes.c_char_p, ctypes.c_size_t)


def view(address: int | None, size: int) -> memoryview:
    """Returns a view of wasmtime's memory, which is valid only until the host function returns."""
    return _view(address, size, _WRITABLE) if size else memoryview(bytearray())


def check(error: Any) -> None:
    """Raise what a C function returned, if it is an error."""
    if error:
        raise WasmtimeError._from_ptr(error)


def as_trap(trap: Any) -> Trap:
    return Trap._from_ptr(trap)


def raw_instance(instance: Any) -> Any:
    return instance._instance


def guarded(prototype: Any, body: Callable[..., None], *, core: bool = False) -> Any:
    """Wraps `body` as a C callback. An exception is recorded in the call, and ends its guest."""

    def callback(*arguments: Any) -> int:
        try:
            call, began = running.call, time.thread_time()
            room = call.room
            body(*arguments)
            if call.room == room:  # Output is paced by its reader.
                call.pay_for(time.thread_time() - began)
        except BaseException as exc:
            running.call.halt(exc)
            return int(_new_trap(b"halted", 6) if core else _new_error(b"halted"))
        return 0

    return prototype(callback)
