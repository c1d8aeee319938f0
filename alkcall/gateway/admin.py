"""The routes that report on the node itself: `/metrics`, the console, and its `/status`."""

from __future__ import annotations

import itertools
from collections.abc import Awaitable, Callable, Iterator, Mapping
from importlib import resources
from types import SimpleNamespace
from typing import Any, Final

import attrs
import trio

from alkcall.dispatch.gate import Gate
from alkcall.dispatch.meter import MOST_OPERATIONS, Histogram, Meter
from alkcall.gateway.app import AnyRoute, Route
from alkcall.gateway.requests import caller_of
from alkcall.gateway.responses import json_response
from alkcall.http.messages import BadRequest, Request, Response
from alkcall.operation.access import AccessControl
from alkcall.wire.errors import NOT_FOUND, CallError, clip

_ADMIN: Final = AccessControl(["admin"])
_CALLS_SHOWN: Final = 200
_MEDIA_TYPES: Final = {
    "html": "text/html; charset=utf-8",
    "css": "text/css; charset=utf-8",
    "js": "text/javascript; charset=utf-8",
    "svg": "image/svg+xml",
}
_PAGE_HEADERS: Final = {
    "content-security-policy": "default-src 'self'; img-src 'self' data:; base-uri 'none'; "
    "form-action 'none'; frame-ancestors 'none'",
    "x-content-type-options": "nosniff",
    "cache-control": "no-cache",
}
_GAUGES: Final = {
    "connections": "Open connections, accepted or dialled",
    "served_calls": "Calls from outside that are running",
    "pending_calls": "Calls made to peers that have not ended",
    "tasks": "Tasks and threads at work on calls",
    "buffered_bytes": "Bytes held for calls on links",
    "origins": "Other nodes that have a route",
}


_LOADS: Final = {
    "slots": "Calls that may run at once, here or on all replicas",
    "running": "Calls that hold a slot here, or that this node has at replicas",
    "queued": "Calls that wait here for a slot",
    "replicas_set_aside": "Replicas that keep failing",
}


@attrs.frozen
class Load:
    """How busy one operation is. Each field is a gauge, which `_LOADS` describes."""

    slots: int | None
    running: int
    queued: int
    replicas_set_aside: int


@attrs.frozen
class Admin:
    """Serves the admin routes, and is the Prometheus collector behind `/metrics`."""

    gate: Gate
    meter: Meter
    gauges: Callable[[], dict[str, int]]
    loads: Callable[[], dict[str, Load]]
    has_tokens: Callable[[], bool]
    job_figures: Callable[[], Awaitable[tuple[dict[str, int], dict[str, int]]]] | None

    def routes(self) -> list[AnyRoute]:
        return [
            Route("/", _page),
            Route("/console/{file}", _page),
            Route("/status", self._status),
            Route("/metrics", self._metrics),
        ]

    def _check(self, request: Request) -> None:
        """Requires the `admin` scope, unless the caller is local and the node has no tokens."""
        caller = caller_of(request)
        refusal = _ADMIN.refusal(caller.identity)
        if refusal is not None and (self.has_tokens() or not caller.client.local):
            raise BadRequest(401 if caller.identity is None else 403, refusal)

    async def _status(self, request: Request) -> Response:
        self._check(request)
        now = trio.current_time()
        running = (run for run in self.gate.running() if "services/" not in run[0].operation[:10])
        calls = [
            {
                "operation": clip(call.operation.removeprefix("/")),
                "request_id": clip(call.ctx.request_id),
                "caller": call.ctx.identity and call.ctx.identity.id,
                "seconds": round(now - began, 1),
            }
            for call, began in itertools.islice(running, _CALLS_SHOWN)
        ]
        return json_response({"name": self.meter.node, **self.gauges(), "calls": calls})

    async def _metrics(self, request: Request) -> Response:
        from prometheus_client.exposition import choose_encoder

        self._check(request)
        encode, media_type = choose_encoder(request.headers.get("accept", ""))
        of_jobs = [] if self.job_figures is None else _job_families(*await self.job_figures())
        collector: Any = SimpleNamespace(collect=lambda: [*self._families(), *of_jobs])
        return Response(encode(collector), 200, {"content-type": media_type})

    def _families(self) -> Iterator[Any]:
        from prometheus_client.core import GaugeMetricFamily

        meter = self.meter
        ended = {
            (name, outcome): count
            for name, tally in meter.operations.items()
            for outcome, count in tally.outcomes.items()
        }
        yield _counters("calls", "Calls that have ended", ended, "operation", "outcome")
        yield _histograms("call_duration_seconds", "How long they ran", meter.operations)
        yield _histograms("queue_seconds", "How long calls waited for a slot", meter.queue_times)
        yield _counters("refusals", "Calls refused before their handler", meter.refusals, "code")
        yield _counters(
            "overloads", "Calls refused by a limit", meter.overloads, "operation", "limit"
        )
        yield _counters("model_tokens", "Tokens of answers", meter.tokens, "model")
        for name, meaning, by_model in (
            ("model_first_token_seconds", "From request to first token", meter.first_token_times),
            ("model_tokens_per_second", "Of each streamed answer", meter.token_rates),
        ):
            yield _histograms(name, meaning, by_model, "model")
        for name, value in self.gauges().items():
            yield GaugeMetricFamily(f"alkcall_{name}", _GAUGES[name], value)
        loads = list(itertools.islice(self.loads().items(), MOST_OPERATIONS))
        for key, meaning in _LOADS.items():
            gauge = GaugeMetricFamily(f"alkcall_{key}", meaning, labels=["operation"])
            for name, load in loads:
                if (value := getattr(load, key)) is not None:
                    gauge.add_metric([name], value)
            yield gauge


def _counters(name: str, meaning: str, counts: Mapping[Any, int], *labels: str) -> Any:
    """Builds a family of counters. A key of `counts` is a label's value, or a tuple of several."""
    from prometheus_client.core import CounterMetricFamily

    family = CounterMetricFamily(f"alkcall_{name}", meaning, labels=labels)
    for key, count in counts.items():
        family.add_metric(key if len(labels) > 1 else [key], count)
    return family


def _job_families(counts: dict[str, int], store: dict[str, int]) -> list[Any]:
    from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

    jobs = GaugeMetricFamily("alkcall_jobs", "Jobs in the store", labels=["status"])
    for status, count in counts.items():
        jobs.add_metric([status], count)
    return [
        jobs,
        GaugeMetricFamily("alkcall_job_store_bytes", "Bytes of jobs' values", store["bytes"]),
        CounterMetricFamily("alkcall_job_store_commits", "Transactions", store["commits"]),
        CounterMetricFamily("alkcall_job_store_failures", "Failed uses", store["failures"]),
    ]


def _histograms(
    name: str, meaning: str, by_label: Mapping[str, Histogram], label: str = "operation"
) -> Any:
    from prometheus_client.core import HistogramMetricFamily

    family = HistogramMetricFamily(f"alkcall_{name}", meaning, labels=[label])
    for value, histogram in by_label.items():
        bounds = [*map(str, histogram.bounds), "+Inf"]
        counts = itertools.accumulate(histogram.buckets)
        family.add_metric([value], list(zip(bounds, counts, strict=True)), histogram.total)
    return family


async def _page(request: Request) -> Response:
    name = request.path_params.get("file", "index.html")
    for file in (resources.files("alkcall.gateway") / "console").iterdir():
        if file.name == name and (kind := _MEDIA_TYPES.get(name.rpartition(".")[2])):
            return Response(file.read_bytes(), 200, {"content-type": kind, **_PAGE_HEADERS})
    raise CallError(NOT_FOUND, f"no such file: {clip(name)}")
