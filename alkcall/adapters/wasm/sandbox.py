"""The engine that all guests share, and the store that each call has to itself."""

from __future__ import annotations

import re
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from ctypes import CFUNCTYPE, c_int64, c_uint64, c_void_p
from typing import Any, Final, Protocol

import wasmtime

from alkcall.adapters.wasm.call import GuestCall, trap
from alkcall.adapters.wasm.native import ffi, guarded, quick, running
from alkcall.adapters.wasm.watchdog import Watchdog
from alkcall.wire.errors import clip

# Tables and instances take the host's memory too. CPython as a guest needs a fraction of these.
_TABLE_ELEMENTS: Final = 200_000
_TABLES: Final = 16
_INSTANCES: Final = 256
_FRAMES: Final = 32

WASM_ERRORS: Final = (wasmtime.WasmtimeError, wasmtime.Trap)


def _new_engine() -> wasmtime.Engine:
    config = wasmtime.Config()
    config.epoch_interruption = True
    config.shared_memory = False  # A wait on one could not be interrupted.
    return wasmtime.Engine(config)


engine: Final = _new_engine()
_watchdog: Final = Watchdog(engine.increment_epoch)


_CONTEXT: Final = ffi.dll.wasmtime_store_context.restype
_new_store = quick("wasmtime_store_new", c_void_p, c_void_p, c_void_p, c_void_p)
_context_of = quick("wasmtime_store_context", _CONTEXT, c_void_p)
_set_limits = quick("wasmtime_store_limiter", None, c_void_p, *[c_int64] * 5)
_set_deadline = quick("wasmtime_context_set_epoch_deadline", None, _CONTEXT, c_uint64)
_set_callback = quick("wasmtime_store_epoch_deadline_callback", None, *[c_void_p] * 4)
_delete_store = CFUNCTYPE(None, c_void_p)(("wasmtime_store_delete", ffi.dll))


class Store(wasmtime.StoreContext):
    """Holds one call's instance. Unlike `wasmtime.Store`, it keeps the GIL while it is set up."""

    def __init__(self) -> None:
        self._store = _new_store(engine.ptr(), None, None)
        self.context = _context_of(self._store)
        super().__init__(self.context)
        _set_deadline(self.context, 1)
        _set_callback(self._store, _on_interrupt, None, None)

    def limit(self, *, memories: int, each: int) -> None:
        _set_limits(self._store, each, _TABLE_ELEMENTS, _INSTANCES, _TABLES, memories)

    def close(self) -> None:
        self._invalidate()
        _delete_store(self._store)


class Guest(Protocol):
    """A compiled module or component, linked to the host."""

    def instantiate(self, store: Store, memory_bytes: int) -> Any:
        """Set the store's limits, and make an instance in it."""

    def enter(self, store: Store, instance: Any) -> None:
        """Call the instance's entry point."""


def _check_on_guest(_context: Any, _data: Any, ticks: Any, _kind: Any) -> None:
    running.call.check()
    ticks[0] = 1


_on_interrupt: Final = guarded(
    ffi.dll.wasmtime_store_epoch_deadline_callback.argtypes[1], _check_on_guest
)


@contextmanager
def fresh_store(call: GuestCall) -> Iterator[Store]:
    """Yields a new store for a call, which the watchdog watches meanwhile.

    The store is closed on exit, so that a guest's memory never waits for the garbage collector.
    """
    running.call, running.state, call.cpu_began = call, None, time.thread_time_ns()
    try:
        with _watchdog.watching(call), closing(Store()) as store:
            yield store
    finally:
        del running.call, running.state


def run(guest: Guest, call: GuestCall) -> None:
    """Instantiates and runs a guest. It raises nothing, and leaves the outcome in `call`."""
    try:
        with fresh_store(call) as store:
            guest.enter(store, guest.instantiate(store, call.limits.memory_bytes))
    except WASM_ERRORS as exc:
        if not call.halted:
            call.halt(trap(root_cause(exc)))
        frames = re.findall(r"^ +\d+: +0x.*$", str(exc), re.MULTILINE)
        call.backtrace = "\n".join(clip(frame.strip()) for frame in frames[:_FRAMES])
    except BaseException as exc:
        call.halt(exc)
    call.conclude()


def root_cause(error: BaseException) -> str:
    """Returns the last of wasmtime's chain of causes, without the backtrace before it."""
    _, chained, causes = str(error).rpartition("Caused by:")
    lines = causes.strip(" \n\0").splitlines() or [""]
    cause = lines[-1] if chained else lines[0]
    return clip(re.sub(r"^\s*(\d+: )?(wasm trap: )?", "", cause))
