"""Endpoints as registrations: their specs, and the two handlers that forward to them."""

from __future__ import annotations

import logging
from collections.abc import AsyncIterator, Callable
from typing import Any

import attrs
import trio

from alkcall.adapters.openapi.documents import Documents, Place
from alkcall.adapters.openapi.endpoints import FORM, MULTIPART, Endpoint, bare_type, is_json
from alkcall.adapters.openapi.replies import SSE_ERROR, Items, output_of
from alkcall.adapters.openapi.requests import Credential, build_request, is_text
from alkcall.adapters.openapi.schemas import BYTES, Converted, Schemas
from alkcall.adapters.openapi.upstream import Upstream
from alkcall.dispatch.context import OperationContext
from alkcall.operation.access import AccessControl
from alkcall.operation.handlers import HandlerRegistration, Once, Provenance, Stream
from alkcall.operation.schemas import SchemaCheck
from alkcall.operation.spec import ErrorSpec, OperationSpec, OperationType, Visibility

log = logging.getLogger("alkcall.openapi")


@attrs.frozen
class Importer:
    documents: Documents
    schemas: Schemas
    upstream: Upstream
    visibility: Visibility
    access: AccessControl
    capabilities: dict[str, str]
    event_names: bool
    idle_timeout: float
    concurrency: int | None
    queue: int | None

    def registration(
        self, name: str, op_type: OperationType, endpoint: Endpoint, credential: Credential | None
    ) -> HandlerRegistration:
        """Raises `ValueError`."""
        streams = op_type is OperationType.SUBSCRIPTION
        answers = endpoint.stream if streams else endpoint.once or {}
        input = self._input(endpoint)
        errors = [
            ErrorSpec(f"HTTP_{status}", str(response.get("description").value or ""), {}, status)
            for status, response in endpoint.failures.items()
        ]
        if streams:
            errors.append(ErrorSpec(SSE_ERROR, "The service sent an error event.", {}, 502))
        spec = OperationSpec(
            name,
            op_type,
            self.schemas.published(input),
            self._output(answers, streams),
            description=endpoint.description,
            visibility=self.visibility,
            error_schemas=errors,
            access_control=self.access,
            concurrency=self.concurrency,
            queue=self.queue,
        )
        # JSON first: it is the one form that becomes data.
        accept = ", ".join([kind for kind in answers if is_json(kind)] or answers) or "*/*"
        forwarder = _Forwarder(self, endpoint, accept, credential)
        return HandlerRegistration(
            spec,
            Stream(forwarder.stream) if streams else Once(forwarder.once),
            provenance=Provenance.FROM_OPENAPI,
            capabilities=self.capabilities,
            resources=(self.upstream.pool,),
            check_input=self._check(name, input),
        )

    def _input(self, endpoint: Endpoint) -> Converted:
        properties: dict[str, Any] = {}
        uses: dict[str, None] = {}
        for parameter in endpoint.parameters:
            converted = self.schemas.convert(parameter.schema)
            uses |= converted.uses
            properties[parameter.key] = converted.schema
            if isinstance(parameter.description, str) and isinstance(converted.schema, dict):
                properties[parameter.key] = converted.schema | {
                    "description": parameter.description
                }
        required = [parameter.key for parameter in endpoint.parameters if parameter.required]
        if (body := endpoint.body) is not None:
            properties["body"] = {"type": "string"} if is_text(body.media_type) else BYTES
            if is_json(body.media_type) or bare_type(body.media_type) in (FORM, MULTIPART):
                converted = self.schemas.convert(body.schema)
                properties["body"], uses = converted.schema, uses | converted.uses
            required += ["body"] if body.required else []
        shape = {"type": "object", "properties": properties, "required": required}
        return Converted(shape | {"additionalProperties": False}, uses)

    def _output(self, answers: dict[str, Place], streams: bool) -> Any:
        kind = next((kind for kind in answers if streams or is_json(kind)), None)
        if kind is None:
            return (
                {} if not answers else {"type": "string"} if all(map(is_text, answers)) else BYTES
            )
        item = answers[kind].get("itemSchema")
        if streams and (
            self.event_names or (item.value and bare_type(kind) == "text/event-stream")
        ):
            return {}  # That schema is of the event around the data.
        try:
            return self.schemas.published(
                self.schemas.convert(item if item.value else answers[kind].get("schema"))
            )
        except ValueError:
            return {}

    def _check(self, name: str, input: Converted) -> Callable[[Any], Any]:
        check: SchemaCheck | None = None

        def check_input(packed: Any) -> Any:
            nonlocal check
            if check is None:
                check = SchemaCheck(name, self.schemas.whole(input))
                try:
                    check.compile()
                except (
                    ValueError
                ) as exc:  # A pattern in another dialect, say. The service still checks.
                    log.warning("%s; only the names of its members are checked", exc)
                    members: dict[str, Any] = {key: {} for key in input.schema["properties"]}
                    check = SchemaCheck(name, input.schema | {"properties": members})
            return check(packed)

        return check_input


@attrs.frozen
class _Forwarder:
    importer: Importer
    endpoint: Endpoint
    accept: str
    credential: Credential | None

    def _request(self, input: dict[str, Any], ctx: OperationContext, streams: bool) -> Any:
        endpoint, body = self.endpoint, input.get("body")
        # Services that answer either way are told which by a `stream` member, by wide custom.
        if (
            endpoint.stream
            and endpoint.once is not None
            and endpoint.body
            and isinstance(body, dict)
        ):
            flag = endpoint.body.properties.get("stream")
            if isinstance(flag, dict) and "boolean" in str(flag.get("type", flag.get("anyOf"))):
                input = input | {"body": body | {"stream": streams}}
        request = build_request(
            self.importer.upstream.base, endpoint, input, self.accept, self.credential
        )

        request.headers.update(ctx.trace_context())
        return request

    async def once(self, input: dict[str, Any], ctx: OperationContext) -> Any:
        upstream = self.importer.upstream
        assert ctx.deadline is not None
        async with upstream.exchange(self._request(input, ctx, False), ctx.deadline) as reply:
            return await output_of(reply, upstream)

    async def stream(self, input: dict[str, Any], ctx: OperationContext) -> AsyncIterator[Any]:
        importer = self.importer
        upstream, patience = importer.upstream, importer.idle_timeout
        async with upstream.exchange(
            self._request(input, ctx, True), trio.current_time() + patience
        ) as reply:
            async for item in Items(
                reply, upstream, event_names=importer.event_names, idle_timeout=patience
            ):
                yield item
