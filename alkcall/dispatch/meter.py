"""Counts the calls that the spine has run. It uses plain numbers, since every call updates them."""

from __future__ import annotations

import logging
from bisect import bisect_left
from collections import Counter
from time import perf_counter
from typing import Final

import attrs
import trio

from alkcall.dispatch.context import OperationContext
from alkcall.dispatch.failures import call_fields
from alkcall.dispatch.tracing import Span
from alkcall.log import Log
from alkcall.wire.errors import (
    INTERNAL,
    OVERLOADED,
    PROTOCOL_CODES,
    TIMEOUT,
    CallError,
    never_started,
)
from alkcall.wire.limits import Limits
from alkcall.wire.trace import sdk_is_loaded

log = Log("call")

BUCKETS: Final = (0.001, 0.005, 0.025, 0.1, 0.5, 2.5, 10.0, 60.0, 600.0)
_TOKEN_TIMES: Final = (0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0)
_TOKEN_RATES: Final = (1.0, 5.0, 10.0, 20.0, 35.0, 50.0, 75.0, 100.0, 200.0, 500.0)
# Peers choose names too, so past this many the rest are counted together.
MOST_OPERATIONS: Final = 1000
OTHER: Final = "(other)"
# The outcome of a call that has been counted as a refusal, and so is not counted as ended.
REFUSED: Final = "(refused)"
# An error from a peer may name any limit, so only these become labels.
_LIMIT_NAMES: Final = (*attrs.fields_dict(Limits), "queue", "instances", "generator_threads")


def is_overload(error: CallError) -> bool:
    """Whether a limit turned the call away before it started, on this node or further on."""
    return error.reason == OVERLOADED and never_started(error)


class Histogram:
    __slots__ = ("bounds", "buckets", "total")

    def __init__(self, bounds: tuple[float, ...] = BUCKETS) -> None:
        self.bounds = bounds
        self.buckets = [0] * (len(bounds) + 1)
        self.total = 0.0

    def add(self, value: float) -> None:
        self.buckets[bisect_left(self.bounds, value)] += 1
        self.total += value


class Histograms(dict[str, Histogram]):
    """Histograms by name. Peers may choose the names, so past a limit new ones share `OTHER`."""

    def __init__(self, bounds: tuple[float, ...] = BUCKETS) -> None:
        self._bounds = bounds

    def __missing__(self, name: str) -> Histogram:
        key = name if len(self) < MOST_OPERATIONS else OTHER
        return self.setdefault(key, Histogram(self._bounds))


class Tally(Histogram):
    """The durations and the outcomes of one operation's calls."""

    __slots__ = ("outcomes",)

    def __init__(self) -> None:
        super().__init__()
        self.outcomes: dict[str, int] = {}


class Meter:
    """A node's metrics: calls, refusals, time spent in queues, and models' tokens."""

    def __init__(self, node: str, *, logs: bool = True) -> None:
        self.operations: dict[str, Tally] = {}
        self.refusals: Counter[str] = Counter()
        self.overloads: Counter[tuple[str, str]] = Counter()  # By operation and limit
        self.queue_times = Histograms()
        self.first_token_times = Histograms(_TOKEN_TIMES)  # By model
        self.token_rates = Histograms(_TOKEN_RATES)
        self.tokens: Counter[str] = Counter()
        self.traces = sdk_is_loaded()
        self.node = node
        self._logs = logs and log.logger.isEnabledFor(logging.DEBUG)

    def refused(self, name: str, ctx: OperationContext, error: CallError) -> None:
        self.refusals[error.code if error.code in PROTOCOL_CODES else "error"] += 1
        if is_overload(error):
            limit = error.details.get("limit")
            # The node's own limits apply before the name is looked up, when it may be anything.
            has_resolved = limit == "queue" or hasattr(ctx.state, "registration")
            operation = name.removeprefix("/") if has_resolved else ""
            limit = limit if limit in _LIMIT_NAMES else OTHER
            if (operation, limit) not in self.overloads and len(self.overloads) >= MOST_OPERATIONS:
                operation = OTHER
            self.overloads[operation, limit] += 1

    def queued(self, name: str, seconds: float) -> None:
        self.queue_times[name].add(seconds)

    def answered(self, model: str, tokens: int, seconds: float) -> None:
        """Count the tokens of a model's answer.

        `seconds` is the time from a streamed answer's first token to its last, and otherwise 0.
        """
        key = model if model in self.tokens or len(self.tokens) < MOST_OPERATIONS else OTHER
        self.tokens[key] += tokens
        if tokens > 1 and seconds:
            self.token_rates[model].add((tokens - 1) / seconds)

    def ended(
        self, name: str, ctx: OperationContext, began: float, outcome: str, span: Span | None
    ) -> None:
        """Count a call that has ended.

        `outcome` is `ok`, `aborted`, `REFUSED` or an error's code.
        """
        seconds = perf_counter() - began
        if outcome != "ok":
            if outcome is REFUSED:
                return None if span is None else span.end(INTERNAL)
            deadline = ctx.deadline
            if outcome != "aborted":
                outcome = outcome if outcome in PROTOCOL_CODES else "error"
            elif deadline is not None and trio.current_time() >= deadline - ctx.state.clock_offset:
                outcome = TIMEOUT
        tally = self.operations.get(name)
        if tally is None:
            key = name if len(self.operations) < MOST_OPERATIONS else OTHER
            tally = self.operations.setdefault(key, Tally())
        tally.outcomes[outcome] = tally.outcomes.get(outcome, 0) + 1
        tally.add(seconds)
        if span is not None:
            span.end(outcome)
        if self._logs:
            ms = round(seconds * 1000, 2)
            log.debug("call ended", **call_fields(name, ctx), outcome=outcome, ms=ms)
