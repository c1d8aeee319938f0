"""W3C trace context and baggage, as a request carries them."""

from __future__ import annotations

import functools
import re
import sys
from typing import Any, Final

_TRACEPARENT: Final = re.compile(
    r"(?!ff)([0-9a-f]{2})-((?!0{32})[0-9a-f]{32}-(?!0{16})[0-9a-f]{16})-([0-9a-f]{2})(-[^,]*)?"
)
_STATE_ENTRY: Final = re.compile(r"[a-z0-9][a-z0-9_*/@-]{0,255}=[ -+\--<>-~]{1,256}")
_BAGGAGE_ENTRY: Final = re.compile(r"[\w!#$%&'*+.^`|~-]+[ \t]*=[\t -~]*", re.ASCII)
# Each standard's limits: the number of entries, the total length, and the length above which an
# entry is dropped first.
_STATE_LIMITS: Final = (32, 512, 128)
_BAGGAGE_LIMITS: Final = (180, 8192, 8192)


def checked(traceparent: str | None, tracestate: str | None) -> tuple[str | None, str | None]:
    """Return a trace context without its malformed parts. A bad one never fails a call."""
    match = traceparent and _TRACEPARENT.fullmatch(traceparent.strip(" \t"))
    if not match or (match[1] == "00" and match[4] is not None):
        return None, None
    # Of a later version, only what this one knows is passed on.
    flags = match[3] if match[1] == "00" else f"{int(match[3], 16) & 3:02x}"
    return f"00-{match[2]}-{flags}", _entries(tracestate, _STATE_ENTRY, *_STATE_LIMITS)


def checked_baggage(baggage: str | None) -> str | None:
    return _entries(baggage, _BAGGAGE_ENTRY, *_BAGGAGE_LIMITS)


def _entries(
    text: str | None, entry: re.Pattern[str], most: int, longest: int, long: int
) -> str | None:
    """Keep the valid entries of a list, within its limits.

    Only whole entries are dropped: long ones first, and then those at the end.
    """
    if not text:
        return None
    parts = (part.strip(" \t") for part in text.split(",", 1000)[:1000])
    entries = [part for part in parts if entry.fullmatch(part)][:most]
    while sum(map(len, entries)) + len(entries) - 1 > longest:
        entries.remove(next((e for e in reversed(entries) if len(e) > long), entries[-1]))
    return ",".join(entries) or None


def trace_id(traceparent: str) -> str:
    return traceparent[3:35]


def sdk_is_loaded() -> bool:
    """Whether the program has loaded OpenTelemetry's SDK. If not, alkcall imports none of it."""
    return "opentelemetry.sdk.trace" in sys.modules


@functools.cache
def propagator() -> Any:
    from opentelemetry.baggage.propagation import W3CBaggagePropagator
    from opentelemetry.propagators.composite import CompositePropagator
    from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

    return CompositePropagator([TraceContextTextMapPropagator(), W3CBaggagePropagator()])


def current_context() -> dict[str, str]:
    """Return whichever of `traceparent`, `tracestate` and `baggage` the current context has."""
    members: dict[str, str] = {}
    propagator().inject(members)
    return members
