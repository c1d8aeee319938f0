"""Implements the contract in `wit/` for one call, the same for modules and components.

Everything but `abort` and `is_due` runs in the guest's thread.
"""

from __future__ import annotations

import math
import re
import time
from collections.abc import Callable
from typing import Any, Final, NoReturn

import msgspec

from alkcall.adapters.wasm.console import LONGEST_LINE, LineBuffer, LogLine
from alkcall.adapters.wasm.limits import GuestLimits
from alkcall.bridges.handoff import Handoff
from alkcall.wire.errors import (
    INVALID_INPUT,
    PROTOCOL_CODES,
    TIMEOUT,
    CallError,
    aborted,
    internal,
    too_large,
)
from alkcall.wire.limits import Limits
from alkcall.wire.nesting import limit_passed
from alkcall.wire.values import NotData, unpack

OK: Final = 0
WRONG_KIND: Final = -1
PAST_CAP: Final = -2
READER_GONE: Final = -3

# The `details.reason` of an INTERNAL that is the guest's doing.
TRAP: Final = "guest_trap"
EXIT: Final = "guest_exit"
FAULT: Final = "guest_fault"

LEVELS: Final = ("debug", "info", "warning", "error")
STDIN, STDOUT, STDERR = 0, 1, 2

_LEVEL_OF: Final = {STDOUT: "info", STDERR: "warning"}
_READ_AHEAD: Final = 1024 * 1024  # Several full chunks
_ERRORS_KEPT: Final = 4096
_ENTRY_OVERHEAD: Final = 256
# How long the guest of a stream may run once its reader has gone: enough to see -3 and return.
_GRACE: Final = 0.05
_HOST_SLICE: Final = 0.001
_HOST_SHARE: Final = 0.25
_LONGEST_REST: Final = 0.15
# Low enough that a value inside its envelope is still within a peer's default `nesting`.
_JSON_LIMITS: Final = Limits(nesting=100)
_ERROR_CODE: Final = re.compile(rb"[A-Z][A-Z0-9_]{0,63}")


class Halt(Exception):
    """Raised in a host function to end the guest: with an error, or as if it had returned."""

    def __init__(self, error: CallError | None) -> None:
        self.error = error


def fault(problem: str) -> Halt:
    return Halt(internal(FAULT, f"the guest {problem}"))


def trap(cause: str) -> Halt:
    return Halt(internal(TRAP, f"the guest trapped: {cause}", trap=cause))


class GuestCall:
    """The state of one call of a guest: its input, its output, its limits and its outcome.

    Host functions act on it. Items and log lines reach the event loop through `handoff`.
    """

    _paid_until = 0.0

    def __init__(self, input: bytes, limits: GuestLimits, *, streams: bool, logs: bool) -> None:
        self.input = input
        self.limits = limits
        self.handoff = Handoff(_READ_AHEAD, _ENTRY_OVERHEAD)
        self.result: msgspec.Raw | None = None
        self.failure: BaseException | None = None
        self.halted = False
        self.backtrace = ""
        self.last_errors = b""  # The end of its standard error
        self.cpu_began = 0  # The thread's CPU time at the start, since threads are reused
        self._streams = streams
        self._logs = logs
        self._deadline = time.monotonic() + limits.time_limit
        self._grace_end: float | None = None
        self._input_read = 0
        self._unpaid = 0.0
        self.room = limits.total_bytes
        self._cap_met: str | None = None  # The limit that refused the guest's latest output
        self._consoles = {STDOUT: LineBuffer(), STDERR: LineBuffer()}

    # Stopping

    def abort(self) -> None:
        self.handoff.close()

    def is_due(self) -> bool:
        """Whether the guest should be interrupted, to `check` on it."""
        return self.handoff.closed or time.monotonic() >= self._deadline

    def check(self) -> None:
        """Raise `Halt` if the guest may run no further."""
        now = time.monotonic()
        if self.handoff.closed:
            # Counted from here, not from the abort: on a busy machine that may be long past.
            self._grace_end = self._grace_end or now + _GRACE
            if now >= self._grace_end or not self._streams:
                raise Halt(aborted())
        elif now >= self._deadline:
            message = f"the guest ran past the limit time_limit of {self.limits.time_limit:g} s"
            raise Halt(CallError(TIMEOUT, message, details={"limit": "time_limit"}))

    def sleep(self, seconds: float) -> None:
        end = time.monotonic() + seconds
        while (left := min(end, self._deadline) - time.monotonic()) > 0:
            self.handoff.rest(min(left, 3600))
            if self.handoff.closed:
                raise Halt(aborted())
        self.check()

    def pay_for(self, seconds: float) -> None:
        """Charges time spent in a host function, and pauses the guest once enough is owed.

        A host function holds the GIL, which the event loop needs. So all guests together get only
        `_HOST_SHARE` of the time.
        """
        self._unpaid += seconds
        if self._unpaid > _HOST_SLICE:
            now, self._unpaid, owed = time.monotonic(), 0.0, self._unpaid / _HOST_SHARE
            GuestCall._paid_until = max(GuestCall._paid_until, now) + owed
            self.handoff.rest(min(GuestCall._paid_until - now, _LONGEST_REST))

    def exit(self, status: int) -> NoReturn:
        error = internal(EXIT, f"the guest exited with status {status}", status=status)
        raise Halt(error if status else None)

    def halt(self, cause: BaseException) -> None:
        """Records why the guest is being ended. An error that it set itself outranks a `Halt`."""
        if not self.halted:
            self.halted = True
            failure = cause.error if isinstance(cause, Halt) else cause
            if self.failure is None or not isinstance(cause, Halt):
                self.failure = failure

    def conclude(self) -> None:
        """Logs unfinished lines once the guest has ended, and fails a call that lost output."""
        for stream, console in self._consoles.items():
            if console.rest:
                self.log(_LEVEL_OF[stream], console.rest)
        if self.failure is None and self._cap_met is not None:  # Or it would look complete.
            value = getattr(self.limits, self._cap_met)
            self.failure = too_large("the guest's output", self._cap_met, value)

    # Output

    def admit(self, size: int) -> int:
        """Returns `OK` if an item of this size may be sent, before its bytes are read."""
        if not self._streams:
            return WRONG_KIND
        if self.handoff.closed:
            return READER_GONE
        if self._cap_met == "total_bytes":  # A smaller item would fit, and leave a gap.
            return PAST_CAP
        if size > self.limits.chunk_bytes:
            self._cap_met = "chunk_bytes"
        else:
            self._cap_met = "total_bytes" if size > self.room else None
        return OK if self._cap_met is None else PAST_CAP

    def send_chunk(self, chunk: bytes) -> int:
        """Sends bytes to the reader. `admit` must be called first, as for `send_item`."""
        self.room -= len(chunk)
        return self._put(chunk, len(chunk))

    def send_item(self, text: bytes) -> int:
        self.room -= len(text)
        return self._put(_json(text, "an item"), len(text))

    def flush(self) -> int:
        if not self._streams:
            return WRONG_KIND
        self._wait_for_reader(self.handoff.is_drained)
        return READER_GONE if self.handoff.closed else OK

    def _put(self, entry: Any, size: int) -> int:
        if not self.handoff.has_room():
            self._wait_for_reader(self.handoff.has_room)
        self.handoff.put(entry, size)
        return READER_GONE if self.handoff.closed else OK

    def _wait_for_reader(self, condition: Callable[[], bool]) -> None:
        """Waits with the time limit paused, so that a slow reader cannot time the guest out."""
        left, self._deadline = self._deadline - time.monotonic(), math.inf
        self.handoff.wait_until(condition)
        self._deadline = time.monotonic() + left

    def set_result(self, text: memoryview) -> int:
        if self._streams:
            return WRONG_KIND
        if len(text) > self.limits.total_bytes:
            self._cap_met = "total_bytes"
            return PAST_CAP
        self.result, self._cap_met = _json(bytes(text), "a result"), None
        return READER_GONE if self.handoff.closed else OK

    def set_error(self, code: memoryview, message: memoryview, details: memoryview) -> int:
        if not _ERROR_CODE.fullmatch(code):
            raise fault("set an error code that is not 1 to 64 of A-Z, 0-9 and _")
        name = bytes(code).decode()
        if name in PROTOCOL_CODES and name != INVALID_INPUT:
            raise fault(f"set the error code {name}, which only a node may give")
        text = bytes(message[:LONGEST_LINE]).decode(errors="replace")
        fits = len(details) <= self.limits.chunk_bytes
        try:
            data = unpack(_json(bytes(details), "error details")) if details and fits else None
        except NotData:
            raise fault("gave error details that cannot be read") from None
        self.failure = CallError(name, text, details=data)
        return OK if fits else PAST_CAP

    # Logs and standard streams

    def log(self, level: str, message: bytes | memoryview) -> None:
        if self._logs:
            line = bytes(message[:LONGEST_LINE])
            self._put(LogLine(level, line.decode(errors="replace")), len(line))

    def write(self, stream: int, data: bytes) -> None:
        if stream == STDERR:
            self.last_errors = (self.last_errors + data)[-_ERRORS_KEPT:]
        if self._logs:
            for line in self._consoles[stream].feed(data):
                self.check()
                self.log(_LEVEL_OF[stream], line)

    def read(self, size: int) -> bytes:
        """Returns the next bytes of standard input, which are empty at its end."""
        data = self.input[self._input_read : self._input_read + size]
        self._input_read += len(data)
        return data

    @property
    def unread(self) -> int:
        return len(self.input) - self._input_read


def _json(text: bytes, what: str) -> msgspec.Raw:
    """Checks a guest's JSON and puts it on one line, without building any objects.

    The result goes into frames as it is.
    """
    if limit_passed(text, _JSON_LIMITS):
        raise fault(f"gave {what} nested more than {_JSON_LIMITS.nesting} deep")
    try:
        text.decode()
        return msgspec.Raw(msgspec.json.format(text, indent=-1))
    except (ValueError, RecursionError):
        raise fault(f"gave {what} that is not JSON in UTF-8") from None
