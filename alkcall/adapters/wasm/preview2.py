"""Implements WASI 0.2 for components: only standard streams, clocks and random bytes.

Wasmtime's own implementation cannot be interrupted in a sleep, and lets a guest open sockets,
though not use them. Toolchains import the file and socket interfaces whether a program needs them
or not, so those link too. But there is no directory, and no socket can be made.
"""

from __future__ import annotations

import itertools
import os
import time
from collections.abc import Callable, Sequence
from typing import Any, Final, TypeAlias

from alkcall.adapters.wasm import values
from alkcall.adapters.wasm.call import STDERR, STDIN, STDOUT, GuestCall, fault
from alkcall.adapters.wasm.native import running
from alkcall.adapters.wasm.values import Value, list_of, result, u32, u64
from alkcall.wire.limits import KIB, MIB

# Takes the call, then the guest's arguments. A host function with no result returns None.
Function: TypeAlias = Callable[..., Value | None]

RESOURCES: Final = (
    "pollable", "error", "input-stream", "output-stream", "terminal-input", "terminal-output",
    "descriptor", "directory-entry-stream", "network", "resolve-address-stream", "tcp-socket",
    "udp-socket", "incoming-datagram-stream", "outgoing-datagram-stream",
)  # fmt: skip

_BLOCK: Final = 64 * KIB
_MOST_RANDOM: Final = MIB
_MOST_HANDLES: Final = 4096


class Handles:
    """The WASI resources that one guest holds.

    Each handle maps to a number: a stream's descriptor, or the time at which a pollable is ready.
    """

    def __init__(self) -> None:
        self.held: dict[int, int] = {}
        self._numbers = itertools.count(1)

    def new(self, resource: str, meaning: int = 0) -> Value:
        if len(self.held) >= _MOST_HANDLES:
            raise fault(f"holds more than {_MOST_HANDLES} WASI handles")
        number = next(self._numbers) % 2**32
        self.held[number] = meaning
        return values.handle(RESOURCES.index(resource), number)


def _handles() -> Handles:
    handles: Handles = running.state.handles
    return handles


def _opens(resource: str, meaning: int = 0) -> Function:
    return lambda *_: _handles().new(resource, meaning)


def _gives(value: Value) -> Function:
    return lambda *_: value


def _poll(call: GuestCall, pollables: Sequence[int]) -> list[int]:
    moments = [_handles().held[pollable] for pollable in pollables]
    if not moments:
        raise fault("polled an empty list")
    call.sleep((min(moments) - time.monotonic_ns()) / 1e9)
    now = max(time.monotonic_ns(), min(moments))
    return [n for n, moment in enumerate(moments) if moment <= now]


def _block(call: GuestCall, pollable: int) -> None:
    _poll(call, [pollable])


def _ready(_: GuestCall, pollable: int) -> Value:
    return values.boolean(_handles().held[pollable] <= time.monotonic_ns())


def _reading(outcome: Callable[[bytes], Value]) -> Function:
    def read(call: GuestCall, _stream: int, size: int) -> Value:
        if not call.unread:
            return result(False, values.variant("closed"))
        return result(True, outcome(call.read(min(size, _BLOCK))))

    return read


def _write(call: GuestCall, stream: int, data: memoryview | bytes) -> Value:
    for start in range(0, len(data), _BLOCK):
        call.write(_handles().held[stream], bytes(data[start : start + _BLOCK]))
    return result(True)


def _write_zeroes(call: GuestCall, stream: int, size: int) -> Value:
    if size > _BLOCK:
        raise fault("wrote more than check-write allowed")
    return _write(call, stream, bytes(size))


def _splice(call: GuestCall, stream: int, source: int, size: int) -> Value | None:
    def forward(data: bytes) -> Value:
        _write(call, stream, data)
        return u64(len(data))

    return _reading(forward)(call, source, size)


def _datetime(nanoseconds: int) -> Value:
    seconds, rest = divmod(nanoseconds, 10**9)
    return values.record(seconds=u64(seconds), nanoseconds=u32(rest))


def _random_bytes(_: GuestCall, size: int) -> Value:
    if size > _MOST_RANDOM:
        raise fault(f"asked for more than {_MOST_RANDOM} random bytes at once")
    return values.byte_list(os.urandom(size))


def _random_u64(_: GuestCall) -> Value:
    return u64(int.from_bytes(os.urandom(8)))


def _methods(resource: str, functions: dict[str, Any]) -> dict[str, Function]:
    """Names a resource's methods as WASI does. A key lists the methods that share a function."""
    return {
        f"[method]{resource}.{name}": function
        for names, function in functions.items()
        for name in names.split()
    }


_DENIED: Final = _gives(result(False, values.enum("access-denied")))

INTERFACES: Final[dict[str, dict[str, Any]]] = {
    "wasi:io/error": {},
    "wasi:io/poll": {
        "poll": lambda call, pollables: list_of([u32(n) for n in _poll(call, pollables)]),
        **_methods("pollable", {"ready": _ready, "block": _block}),
    },
    "wasi:io/streams": {
        **_methods("input-stream", {
            "read blocking-read": _reading(values.byte_list),
            "skip blocking-skip": _reading(lambda data: u64(len(data))),
            "subscribe": _opens("pollable"),
        }),
        **_methods("output-stream", {
            "check-write": _gives(result(True, u64(_BLOCK))),
            "write blocking-write-and-flush": _write,
            "write-zeroes blocking-write-zeroes-and-flush": _write_zeroes,
            "splice blocking-splice": _splice,
            "flush blocking-flush": _gives(result(True)),
            "subscribe": _opens("pollable"),
        }),
    },
    "wasi:clocks/monotonic-clock": {
        "now": lambda _: u64(time.monotonic_ns()),
        "resolution": _gives(u64(1000)),
        "subscribe-instant": lambda _, when: _handles().new("pollable", when),
        "subscribe-duration": lambda _, wait: _handles().new(
            "pollable", time.monotonic_ns() + wait
        ),
    },
    "wasi:clocks/wall-clock": {
        "now": lambda _: _datetime(time.time_ns()),
        "resolution": _gives(_datetime(1000)),
    },
    "wasi:random/random": {"get-random-bytes": _random_bytes, "get-random-u64": _random_u64},
    "wasi:random/insecure": {
        "get-insecure-random-bytes": _random_bytes,
        "get-insecure-random-u64": _random_u64,
    },
    "wasi:random/insecure-seed": {
        "insecure-seed": lambda call: values.tuple_of([_random_u64(call), _random_u64(call)]),
    },
    "wasi:cli/environment": {
        "get-environment": _gives(list_of([])),
        "get-arguments": _gives(list_of([values.string(b"guest")])),
        "initial-cwd": _gives(values.none),
    },
    "wasi:cli/exit": {
        "exit": lambda call, is_ok: call.exit(0 if is_ok else 1),
        "exit-with-code": GuestCall.exit,
    },
    "wasi:cli/stdin": {"get-stdin": _opens("input-stream", STDIN)},
    "wasi:cli/stdout": {"get-stdout": _opens("output-stream", STDOUT)},
    "wasi:cli/stderr": {"get-stderr": _opens("output-stream", STDERR)},
    "wasi:cli/terminal-input": {},
    "wasi:cli/terminal-output": {},
    "wasi:cli/terminal-stdin": {"get-terminal-stdin": _gives(values.none)},
    "wasi:cli/terminal-stdout": {"get-terminal-stdout": _gives(values.none)},
    "wasi:cli/terminal-stderr": {"get-terminal-stderr": _gives(values.none)},
    "wasi:filesystem/preopens": {"get-directories": _gives(list_of([]))},
    "wasi:filesystem/types": {"filesystem-error-code": _gives(values.none)},
    "wasi:sockets/network": {"network-error-code": _gives(values.none)},
    "wasi:sockets/instance-network": {"instance-network": _opens("network")},
    "wasi:sockets/ip-name-lookup": {"resolve-addresses": _DENIED},
    "wasi:sockets/tcp": {},
    "wasi:sockets/tcp-create-socket": {"create-tcp-socket": _DENIED},
    "wasi:sockets/udp": {},
    "wasi:sockets/udp-create-socket": {"create-udp-socket": _DENIED},
}  # fmt: skip

# No function gives out one of these, so a guest has nothing to call their methods on.
_NEVER_GIVEN: Final = set(RESOURCES) - {"pollable", "input-stream", "output-stream"}


def _unreachable(*_: object) -> None:
    raise fault("used a file or a socket")


# What each function takes, by the last part of its name. The others take nothing.
_PARAMETERS: Final = {
    name: parameters
    for parameters, names in {
        "(borrow)": "ready block subscribe check-write flush blocking-flush "
        "filesystem-error-code network-error-code",
        "(borrow, u64)": "read blocking-read skip blocking-skip write-zeroes "
        "blocking-write-zeroes-and-flush",
        "(borrow, list<u8>)": "write blocking-write-and-flush",
        "(borrow, borrow, u64)": "splice blocking-splice",
        "(borrow, string)": "resolve-addresses",
        "(list<borrow>)": "poll",
        "(u64)": "subscribe-instant subscribe-duration get-random-bytes get-insecure-random-bytes",
        "(u8)": "exit-with-code",
        "(result)": "exit",
        "(enum {ipv4, ipv6})": "create-tcp-socket create-udp-socket",
    }.items()
    for name in names.split()
}


def offer(interface: str, name: str) -> tuple[str, Function] | None:
    """Returns the start of a WASI function's signature and its implementation, if it has one.

    The signature leaves out the result, which wasmtime checks.
    """
    if name.startswith("[method]") and name[8:].partition(".")[0] in _NEVER_GIVEN:
        return "(borrow", _unreachable
    function = INTERFACES.get(interface, {}).get(name)
    return None if function is None else (_PARAMETERS.get(name.rpartition(".")[2], "()"), function)
