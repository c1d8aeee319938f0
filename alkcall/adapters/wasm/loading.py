"""Loads a guest from a file, and checks that it links and fits its limits."""

from __future__ import annotations

import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Final

import attrs
import wasmtime

from alkcall.adapters.wasm.call import GuestCall
from alkcall.adapters.wasm.component import ComponentGuest
from alkcall.adapters.wasm.core import CoreGuest
from alkcall.adapters.wasm.limits import GuestLimits
from alkcall.adapters.wasm.sandbox import WASM_ERRORS, Guest, fresh_store, root_cause
from alkcall.adapters.wasm.wrapper import COMPONENT_HEADER
from alkcall.wire.errors import clip

_TRIAL_TIME: Final = 1.0
_MOST_MEMORIES: Final = 8


def load(path: Path, limits: GuestLimits) -> Guest:
    try:
        binary = _binary(path.read_bytes())
        guest = ComponentGuest(binary) if binary.startswith(COMPONENT_HEADER) else CoreGuest(binary)
        # Never on the main thread, where Ctrl-C could be raised inside a host function.
        with ThreadPoolExecutor(1) as thread:
            thread.submit(_fit, guest, limits).result()
    except OSError as exc:
        raise ValueError(f"the module {path} cannot be read: {exc.strerror}") from None
    except WASM_ERRORS as exc:
        raise ValueError(f"the module {path} is not valid WebAssembly: {_brief(exc)}") from None
    except ValueError as exc:
        raise ValueError(f"the module {path} cannot be served: {exc}") from None
    return guest


def _binary(content: bytes) -> bytes:
    return content if content.startswith(b"\0") else bytes(wasmtime.wat2wasm(content))


def _brief(error: BaseException) -> str:
    """Returns an error's text on one line, without the source that a `.wat` error quotes."""
    text, _, quoted = str(error).partition("-->")
    place = re.match(r".*:(\d+):\d+", quoted)
    line = f" at line {place[1]}" if place else ""
    return clip(" ".join(text.replace("Caused by:", "-").split()), 400) + line


def _fit(guest: Guest, limits: GuestLimits) -> None:
    """Make an instance, to refuse now what would fail in every call.

    Wasmtime limits each memory and not their sum. A component may have several, so this also
    finds how many memories must share `memory_bytes`.
    """
    while (problem := _trial(guest, limits)) is not None:
        too_few = "memory count too high" in problem
        if too_few and isinstance(guest, ComponentGuest) and guest.memories < _MOST_MEMORIES:
            guest.memories += 1
        elif too_few:
            raise ValueError(f"it has too many memories: {problem}")
        elif "exceeds memory limits" in problem:
            raise ValueError(f"it needs more than memory_bytes = {limits.memory_bytes}: {problem}")
        else:
            raise ValueError(f"it cannot be instantiated: {problem}")


def _trial(guest: Guest, limits: GuestLimits) -> str | None:
    """Instantiates the guest once, and returns what went wrong, if anything."""
    limits = attrs.evolve(limits, time_limit=_TRIAL_TIME)
    call = GuestCall(b"null", limits, streams=False, logs=False)
    try:
        with fresh_store(call) as store:
            guest.instantiate(store, limits.memory_bytes)
    except WASM_ERRORS as exc:
        # A start function that the host had to stop may do better with a real call.
        return None if call.halted else root_cause(exc)
    return None
