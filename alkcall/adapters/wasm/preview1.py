"""Implements WASI preview 1 for core modules: only standard streams, clocks and random bytes.

Wasmtime's own implementation cannot be interrupted in a sleep. Every function is defined here, so
that any program links, but those for files and sockets find no descriptor to work on.
"""

from __future__ import annotations

import os
import struct
import time
from collections.abc import Iterator
from typing import Final

from alkcall.adapters.wasm.call import STDERR, STDIN, STDOUT, GuestCall
from alkcall.adapters.wasm.memory import HostFunction, Memory
from alkcall.wire.limits import KIB

_SUCCESS, _BADF, _INVAL, _NOSYS, _NOTSOCK, _SPIPE = 0, 8, 28, 52, 57, 70
_REALTIME, _MONOTONIC, _LAST_CLOCK = 0, 1, 3
_CLOCK_EVENT, _ABSOLUTE = 0, 1
_CHARACTER_DEVICE, _MAY_READ, _MAY_WRITE = 2, 1 << 1, 1 << 6
_SUBSCRIPTION: Final = struct.Struct("<QB7xI4xQ8xH6x")
_PROGRAM: Final = b"guest\0"

# These bound the work of one host call, during which the guest cannot be interrupted.
_BLOCK: Final = 64 * KIB
_MOST_ENTRIES: Final = 64


def _vectors(memory: Memory, at: int, count: int) -> Iterator[tuple[int, int]]:
    return struct.iter_unpack("<II", bytes(memory.at(at, 8 * min(count, _MOST_ENTRIES))))


def _fd_read(call: GuestCall, memory: Memory, fd: int, at: int, count: int, out: int) -> int:
    if fd != STDIN:
        return _BADF
    total = 0
    for start, size in _vectors(memory, at, count):
        target, data = memory.at(start, size), call.read(size)
        target[: len(data)] = data
        total += len(data)
    memory.store(out, "I", total)
    return _SUCCESS


def _fd_write(call: GuestCall, memory: Memory, fd: int, at: int, count: int, out: int) -> int:
    if fd not in (STDOUT, STDERR):
        return _BADF
    data = bytearray()
    for start, size in _vectors(memory, at, count):
        data += memory.at(start, size)[: _BLOCK - len(data)]
    call.write(fd, bytes(data))
    memory.store(out, "I", len(data))
    return _SUCCESS


def _fd_fdstat_get(_: GuestCall, memory: Memory, fd: int, out: int) -> int:
    if fd > STDERR:
        return _BADF
    # It claims to be a terminal, so that a C library writes each line as it comes.
    memory.store(out, "B7xQQ", _CHARACTER_DEVICE, _MAY_READ if fd == STDIN else _MAY_WRITE, 0)
    return _SUCCESS


def _fd_filestat_get(_: GuestCall, memory: Memory, fd: int, out: int) -> int:
    if fd > STDERR:
        return _BADF
    memory.store(out, "16xB47x", _CHARACTER_DEVICE)
    return _SUCCESS


def _now(call: GuestCall, clock: int) -> int:
    if clock > _MONOTONIC:  # The CPU time of its process, or of its one thread
        return time.thread_time_ns() - call.cpu_began
    return time.time_ns() if clock == _REALTIME else time.monotonic_ns()


def _clock_time_get(call: GuestCall, memory: Memory, clock: int, _precision: int, out: int) -> int:
    if clock > _LAST_CLOCK:
        return _INVAL
    memory.store(out, "Q", _now(call, clock))
    return _SUCCESS


def _clock_res_get(_: GuestCall, memory: Memory, clock: int, out: int) -> int:
    if clock > _LAST_CLOCK:
        return _INVAL
    memory.store(out, "Q", 1000)
    return _SUCCESS


def _poll_oneoff(
    call: GuestCall, memory: Memory, at: int, events: int, count: int, out: int
) -> int:
    if not 0 < count <= _MOST_ENTRIES:
        return _INVAL
    waits = []
    table = bytes(memory.at(at, count * _SUBSCRIPTION.size))
    for tag, kind, subject, timeout, flags in _SUBSCRIPTION.iter_unpack(table):
        if kind == _CLOCK_EVENT:
            wait = timeout - _now(call, subject) if flags & _ABSOLUTE else timeout
            waits.append((max(wait, 0), tag, _SUCCESS, kind))
        else:  # The standard streams are always ready.
            waits.append((0, tag, _BADF if subject > STDERR else _SUCCESS, kind))
    soonest = min(waits)[0]
    call.sleep(soonest / 1e9)
    ready = [event for wait, *event in waits if wait == soonest]
    for n, event in enumerate(ready):
        memory.store(events + 32 * n, "QHB5xQ8x", *event, 1)
    memory.store(out, "I", len(ready))
    return _SUCCESS


def _random_get(call: GuestCall, memory: Memory, at: int, size: int) -> int:
    target = memory.at(at, size)
    for start in range(0, size, _BLOCK):
        call.check()
        target[start : start + _BLOCK] = os.urandom(min(_BLOCK, size - start))
    return _SUCCESS


def _args_get(_: GuestCall, memory: Memory, pointers: int, text: int) -> int:
    memory.at(text, len(_PROGRAM))[:] = _PROGRAM
    memory.store(pointers, "I", text)
    return _SUCCESS


def _sizes(count: int, size: int) -> HostFunction:
    def body(_: GuestCall, memory: Memory, count_out: int, size_out: int) -> int:
        memory.store(count_out, "I", count)
        memory.store(size_out, "I", size)
        return _SUCCESS

    return HostFunction("ii", body)


def _always(errno: int, **parameters: str) -> dict[str, HostFunction]:
    """Returns functions, given by name and parameter types, that only return `errno`."""
    return {name: HostFunction(kinds, lambda *_: errno) for name, kinds in parameters.items()}


def _on_streams(errno: int, **parameters: str) -> dict[str, HostFunction]:
    """Like `_always`, but the functions return `_BADF` for all but the standard streams."""

    def body(_call: GuestCall, _memory: Memory, fd: int, *_: int) -> int:
        return _BADF if fd > STDERR else errno

    return {name: HostFunction(kinds, body) for name, kinds in parameters.items()}


FUNCTIONS: Final = {
    "args_get": HostFunction("ii", _args_get),
    "args_sizes_get": _sizes(1, len(_PROGRAM)),
    "environ_sizes_get": _sizes(0, 0),
    "clock_res_get": HostFunction("ii", _clock_res_get),
    "clock_time_get": HostFunction("iIi", _clock_time_get),
    "fd_fdstat_get": HostFunction("ii", _fd_fdstat_get),
    "fd_filestat_get": HostFunction("ii", _fd_filestat_get),
    "fd_read": HostFunction("iiii", _fd_read),
    "fd_write": HostFunction("iiii", _fd_write),
    "poll_oneoff": HostFunction("iiii", _poll_oneoff),
    "proc_exit": HostFunction("i", lambda call, _, status: call.exit(status), returns=False),
    "random_get": HostFunction("ii", _random_get),
    **_always(_SUCCESS, environ_get="ii", sched_yield=""),
    **_always(_NOSYS, proc_raise="i"),
    **_on_streams(_SUCCESS, fd_close="i", fd_datasync="i", fd_sync="i", fd_fdstat_set_flags="ii"),
    **_on_streams(_SPIPE, fd_seek="iIii", fd_tell="ii", fd_pread="iiiIi", fd_pwrite="iiiIi"),
    **_on_streams(
        _NOTSOCK, sock_accept="iii", sock_recv="iiiiii", sock_send="iiiii", sock_shutdown="ii"
    ),
    **_always(
        _BADF,
        fd_advise="iIIi", fd_allocate="iII", fd_fdstat_set_rights="iII",
        fd_filestat_set_size="iI", fd_filestat_set_times="iIIi", fd_prestat_get="ii",
        fd_prestat_dir_name="iii", fd_readdir="iiiIi", fd_renumber="ii",
        path_create_directory="iii", path_filestat_get="iiiii", path_filestat_set_times="iiiiIIi",
        path_link="iiiiiii", path_open="iiiiiIIii", path_readlink="iiiiii",
        path_remove_directory="iii", path_rename="iiiiii", path_symlink="iiiii",
        path_unlink_file="iii",
    ),
}  # fmt: skip
