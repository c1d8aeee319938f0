"""Makes a registration for an endpoint: its spec, and the handler that forwards calls to it."""

from __future__ import annotations

import functools
from collections.abc import AsyncIterator
from contextlib import suppress
from typing import Any, Final

import attrs
import httpx
import trio

from alkcall.adapters.openapi.documents import Documents, Location
from alkcall.adapters.openapi.endpoints import (
    SSE,
    HttpEndpoint,
    bare_type,
    is_json,
    is_stream,
    is_text,
    is_watch,
)
from alkcall.adapters.openapi.inputs import Inputs, RequestInput
from alkcall.adapters.openapi.replies import SSE_ERROR, EventData, Items, output_of
from alkcall.adapters.openapi.requests import Credential, build_request
from alkcall.adapters.openapi.schemas import BYTES, Schemas
from alkcall.adapters.openapi.shapes import Shape
from alkcall.adapters.openapi.upstream import Upstream
from alkcall.dispatch.context import OperationContext
from alkcall.log import Log
from alkcall.operation.access import AccessControl
from alkcall.operation.handlers import HandlerRegistration, Once, Provenance, Stream
from alkcall.operation.spec import ErrorSpec, OperationSpec, OperationType, Visibility

log = Log("openapi")

ANY_STREAM: Final = "*/*"  # In place of the media type that a document does not declare


@attrs.frozen
class Importer:
    """Makes the registrations of one service, from the settings that they all share."""

    documents: Documents
    schemas: Schemas
    upstream: Upstream
    visibility: Visibility
    access: AccessControl
    capabilities: dict[str, str]
    event_names: bool
    event_data: EventData | None
    idle_timeout: float
    concurrency: int | None
    queue: int | None

    def registration(
        self,
        name: str,
        op_type: OperationType,
        endpoint: HttpEndpoint,
        credential: Credential | None,
    ) -> HandlerRegistration:
        """Returns the registration of one endpoint. Raises `ValueError`."""
        streams = op_type is OperationType.SUBSCRIPTION
        answers = endpoint.stream if streams else endpoint.once or {}
        inputs = Inputs(name, endpoint, streams, self.schemas)
        errors = [
            ErrorSpec(f"HTTP_{status}", str(response.get("description").value or ""), {}, status)
            for status, response in endpoint.failures.items()
        ]
        if streams:
            errors.append(ErrorSpec(SSE_ERROR, "The service sent an error event.", {}, 502))
        spec = OperationSpec(
            name,
            op_type,
            inputs.published(),
            self._output(answers, streams),
            description=endpoint.description,
            visibility=self.visibility,
            error_schemas=errors,
            access_control=self.access,
            concurrency=self.concurrency,
            queue=self.queue,
        )
        # Ask for JSON if it is on offer, since no other type is decoded into structured data.
        accept = ", ".join([kind for kind in answers if is_json(kind)] or answers) or "*/*"
        event_data = self.event_data or ("either" if self._says_text(answers) else "json")
        forwarder = _Forwarder(self, endpoint, accept, credential, event_data)
        return HandlerRegistration(
            spec,
            Stream(forwarder.stream) if streams else Once(forwarder.once),
            provenance=Provenance.FROM_OPENAPI,
            capabilities=self.capabilities,
            resources=(self.upstream.pool,),
            check_input=inputs.check,
        )

    def _output(self, answers: dict[str, Location], streams: bool) -> Any:
        """Returns the schema of the output, or of one item of a stream."""
        if not answers:
            return {}
        kind = next((kind for kind in answers if streams or is_json(kind)), None)
        if kind is None:
            return {"type": "string"} if all(map(is_text, answers)) else BYTES
        item = answers[kind].get("itemSchema")
        describes_event = item.value and bare_type(kind) == SSE
        if streams and (self.event_names or is_watch(kind) or describes_event):
            return {}  # That schema is of the event around the data, or of a whole list.
        try:
            schema = item if item.value else answers[kind].get("schema")
            return self.schemas.published(self.schemas.convert(schema))
        except ValueError:
            return {}

    def _says_text(self, answers: dict[str, Location]) -> bool:
        """Whether an event's data is declared to be a string."""
        for media in [media for kind, media in answers.items() if bare_type(kind) == SSE]:
            with suppress(ValueError):
                # Within `itemSchema` the data is always a string, so only its media type tells.
                data = media.get("itemSchema").get("properties").get("data")
                if data.value:
                    return str(data.get("contentMediaType").value) == "text/plain"
                return Shape(self.documents, media.get("schema")).types == {"string"}
        return False


@attrs.frozen
class _Forwarder:
    """The handlers that send an operation's calls to its endpoint."""

    importer: Importer
    endpoint: HttpEndpoint
    accept: str
    credential: Credential | None
    event_data: EventData

    def _request(self, given: RequestInput, ctx: OperationContext) -> httpx.Request:
        base = self.importer.upstream.base
        request = build_request(
            base, self.endpoint, given.members, given.body, self.accept, self.credential
        )
        request.headers.update(ctx.trace_context())
        return request

    async def once(self, given: RequestInput, ctx: OperationContext) -> Any:
        upstream = self.importer.upstream
        assert ctx.deadline is not None
        async with upstream.exchange(self._request(given, ctx), ctx.deadline) as reply:
            if is_stream(reply.headers.get("content-type", "")):
                _advise_streams(ctx.operation)
            output = await output_of(reply, upstream)
        if given.with_headers:
            return {"status": reply.status, "headers": upstream.shown(reply), "body": output}
        return output

    async def stream(self, given: RequestInput, ctx: OperationContext) -> AsyncIterator[Any]:
        importer = self.importer
        upstream, timeout = importer.upstream, importer.idle_timeout
        request = self._request(given, ctx)
        async with upstream.exchange(request, trio.current_time() + timeout) as reply:
            async for item in Items(
                reply,
                upstream,
                event_names=importer.event_names,
                idle_timeout=timeout,
                event_data=self.event_data,
                always_streams=any(is_watch(k) or k == ANY_STREAM for k in self.endpoint.stream),
            ):
                yield item


@functools.cache
def _advise_streams(name: str) -> None:
    log.warning("%s answers with a stream; to subscribe to it, list it in `streams`", name)
