"""W3C trace context, as a request carries it."""

from __future__ import annotations

import re
import sys
from typing import Any, Final

_TRACEPARENT: Final = re.compile(
    r"(?!ff)[0-9a-f]{2}-(?!0{32})[0-9a-f]{32}-(?!0{16})[0-9a-f]{16}-[0-9a-f]{2}"
)
_TRACESTATE: Final = re.compile(r"[!-~]([ -~]{0,510}[!-~])?")


def checked(traceparent: str | None, tracestate: str | None) -> tuple[str | None, str | None]:
    """What is malformed is dropped, as the standard says. It never fails a call."""
    if traceparent is None or not _TRACEPARENT.fullmatch(traceparent):
        return None, None
    return traceparent, tracestate if tracestate and _TRACESTATE.fullmatch(tracestate) else None


def trace_id(traceparent: str) -> str:
    return traceparent[3:35]


def sdk_is_loaded() -> bool:
    """Nothing of OpenTelemetry is imported in a program that has not loaded its SDK."""
    return "opentelemetry.sdk.trace" in sys.modules


def propagator() -> Any:
    from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

    return TraceContextTextMapPropagator()


def current_context() -> dict[str, str]:
    """`traceparent` and `tracestate` of the current span, if there is one."""
    members: dict[str, str] = {}
    propagator().inject(members)
    return members
