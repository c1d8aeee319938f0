"""The engine that all guests share, and the store that each call has to itself."""

from __future__ import annotations

import ctypes
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Final, Protocol

import wasmtime

from alkcall.adapters.wasm.call import TRAP, GuestCall, Halt
from alkcall.adapters.wasm.native import NO_FINALIZER, ffi, guarded, running
from alkcall.adapters.wasm.watchdog import Watchdog
from alkcall.wire.errors import clip, internal

# Tables and instances take the host's memory too. CPython as a guest needs a fraction of these.
_TABLE_ELEMENTS: Final = 200_000
_TABLES: Final = 16
_INSTANCES: Final = 256

WASM_ERRORS: Final = (wasmtime.WasmtimeError, wasmtime.Trap)


def _new_engine() -> wasmtime.Engine:
    config = wasmtime.Config()
    config.epoch_interruption = True
    config.shared_memory = False  # A wait on one could not be interrupted.
    return wasmtime.Engine(config)


engine: Final = _new_engine()
_watchdog: Final = Watchdog(engine.increment_epoch)


class Guest(Protocol):
    """A compiled module or component, linked to the host."""

    def instantiate(self, store: wasmtime.Store, memory_bytes: int) -> Any:
        """Set the store's limits, and make an instance in it."""

    def enter(self, store: wasmtime.Store, instance: Any) -> None:
        """Call the instance's entry point."""


def limit(store: wasmtime.Store, *, memories: int, each: int) -> None:
    store.set_limits(each, _TABLE_ELEMENTS, _INSTANCES, _TABLES, memories)


def _check_on_guest(_context: Any, _data: Any, ticks: Any, _kind: Any) -> None:
    running.call.check()
    ticks[0] = 1


_on_interrupt: Final = guarded(
    ffi.dll.wasmtime_store_epoch_deadline_callback.argtypes[1], _check_on_guest
)


@contextmanager
def fresh_store(call: GuestCall) -> Iterator[wasmtime.Store]:
    """Closed on the way out, so that a guest's memory never waits for the garbage collector."""
    running.call, running.state = call, None
    try:
        with _watchdog.watching(call), wasmtime.Store(engine) as store:
            store.set_epoch_deadline(1)
            ffi.wasmtime_store_epoch_deadline_callback(
                store.ptr(), _on_interrupt, ctypes.c_void_p(), NO_FINALIZER
            )
            yield store
    finally:
        del running.call, running.state


def run(guest: Guest, call: GuestCall) -> None:
    """The whole life of one instance. Raises nothing: the outcome is left in `call`."""
    try:
        with fresh_store(call) as store:
            guest.enter(store, guest.instantiate(store, call.limits.memory_bytes))
    except WASM_ERRORS as exc:
        if not call.halted:
            cause = root_cause(exc)
            call.halt(Halt(internal(TRAP, f"the guest trapped: {cause}", trap=cause)))
    except BaseException as exc:
        call.halt(exc)
    call.conclude()


def root_cause(error: BaseException) -> str:
    """The last link in wasmtime's chain of causes, without the backtrace before it."""
    _, chained, causes = str(error).rpartition("Caused by:")
    lines = causes.strip(" \n\0").splitlines() or [""]
    cause = lines[-1] if chained else lines[0]
    return clip(re.sub(r"^\s*(\d+: )?(wasm trap: )?", "", cause))
