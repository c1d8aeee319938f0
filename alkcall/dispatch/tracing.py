"""OpenTelemetry spans, in a program that has loaded its SDK. In any other this imports nothing."""

from __future__ import annotations

from alkcall.dispatch.context import OperationContext
from alkcall.wire.trace import current_context, propagator


class Span:
    """The span of one call. It is current until `end`, and is the parent of the call's children."""

    def __init__(self, node: str, operation: str, ctx: OperationContext) -> None:
        from opentelemetry import context, trace

        remote = propagator().extract(ctx.trace_context())
        self._span = trace.get_tracer("alkcall").start_span(
            operation,
            remote,
            trace.SpanKind.INTERNAL if ctx.internal else trace.SpanKind.SERVER,
            {
                "rpc.system.name": "alkcall",
                "rpc.system": "alkcall",  # Its older name, which dashboards may still read
                "rpc.method": operation,
                "alkcall.node": node,
            },
        )
        self._token = context.attach(trace.set_span_in_context(self._span, remote))
        ctx.traceparent = current_context().get("traceparent", ctx.traceparent)

    def end(self, outcome: str) -> None:
        from opentelemetry import context, trace

        context.detach(self._token)
        self._span.set_attribute("alkcall.outcome", outcome)
        if outcome not in ("ok", "aborted"):
            self._span.set_attributes({"error.type": outcome, "rpc.response.status_code": outcome})
            self._span.set_status(trace.StatusCode.ERROR, outcome)
        self._span.end()
