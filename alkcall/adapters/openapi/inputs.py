"""Builds an endpoint's input schema, checks inputs, and chooses the media type of each body."""

from __future__ import annotations

from fnmatch import fnmatchcase
from typing import Any, Final

import attrs

from alkcall.adapters.openapi.bodies import MEDIA_TYPE, has_file
from alkcall.adapters.openapi.endpoints import (
    FORM,
    JSON_PATCH,
    MULTIPART,
    Body,
    HttpEndpoint,
    bare_type,
    is_json,
    is_text,
)
from alkcall.adapters.openapi.schemas import BYTES, ConvertedSchema, Schemas
from alkcall.log import Log
from alkcall.operation.schemas import SchemaCheck, invalid_input, pack_input, read_input
from alkcall.wire.errors import CallError

log = Log("openapi")

_WITH_HEADERS: Final = {
    "type": "boolean",
    "description": "Answer with the service's status, headers and body.",
}


@attrs.frozen
class RequestInput:
    """An input that has passed its check, with the kind of body that was chosen for it."""

    members: dict[str, Any]
    body: Body | None
    with_headers: bool


class Inputs:
    """The input of one imported operation: its published schema, and its check.

    The input has a member for each parameter, and `body`. Two more are alkcall's own: `body_type`
    where there is a choice of media types, and `with_headers` unless the operation streams.
    """

    def __init__(self, name: str, endpoint: HttpEndpoint, streams: bool, schemas: Schemas) -> None:
        """Converts the endpoint's schemas. Raises `ValueError` if they cannot be used."""
        self._name, self._endpoint, self._streams, self._schemas = name, endpoint, streams, schemas
        self._properties: dict[str, Any] = {}
        self._uses: dict[str, None] = {}
        self._checks: dict[str | None, SchemaCheck] = {}
        for parameter in endpoint.parameters:
            converted = schemas.convert(parameter.schema)
            self._uses |= converted.uses
            schema = converted.schema
            if isinstance(parameter.description, str) and isinstance(schema, dict):
                schema = schema | {"description": parameter.description}
            self._properties[parameter.key] = schema
        self._bodies: dict[str, ConvertedSchema] = {}
        for body in endpoint.bodies:
            try:
                self._bodies[body.declared] = self._schema_of(body)
            except ValueError as exc:
                if not self._bodies:
                    raise
                log.warning("%s cannot be sent as %s: %s", name, body.declared, exc)
        self._own: dict[str, Any] = {}
        self._type_key = self._headers_key = None
        if len(self._bodies) > 1 or any("*" in declared for declared in self._bodies):
            text = f"The body's media type: {', '.join(self._bodies)}. By default one that fits it."
            self._type_key = self._add_own("body_type", {"type": "string", "description": text})
        if not streams:
            self._headers_key = self._add_own("with_headers", _WITH_HEADERS)

    def _add_own(self, key: str, schema: dict[str, Any]) -> str:
        while key in self._properties:
            key = f"alkcall_{key}"
        self._own[key] = schema
        return key

    def _schema_of(self, body: Body) -> ConvertedSchema:
        kind = bare_type(body.media_type)
        if kind == JSON_PATCH and "array" not in body.shape.types:  # Kubernetes says "object".
            return ConvertedSchema({"type": "array"}, {})
        if is_json(kind) or kind in (FORM, MULTIPART):
            return self._schemas.convert(body.schema, files=kind == MULTIPART)
        if kind.endswith("yaml"):
            return ConvertedSchema({"type": ["string", "object", "array"]}, {})
        return ConvertedSchema({"type": "string"} if is_text(kind) else BYTES, {})

    def _with(self, bodies: list[ConvertedSchema]) -> ConvertedSchema:
        """Returns the schema of the whole input, whose `body` may fit any of `bodies`."""
        properties, uses = dict(self._properties), dict(self._uses)
        required = [parameter.key for parameter in self._endpoint.parameters if parameter.required]
        distinct: list[Any] = []
        for body in bodies:
            uses |= body.uses
            distinct += [] if body.schema in distinct else [body.schema]
        if distinct:
            properties["body"] = distinct[0] if len(distinct) == 1 else {"anyOf": distinct}
            required += ["body"] if self._endpoint.bodies[0].required else []
        shape = {"type": "object", "properties": properties | self._own, "required": required}
        return ConvertedSchema(shape | {"additionalProperties": False}, uses)

    def published(self) -> Any:
        return self._schemas.published(self._with(list(self._bodies.values())))

    def check(self, packed: Any) -> RequestInput:
        input = read_input(packed)
        refusals: list[CallError] = []
        for body in self._candidates(input) or [None]:
            try:
                flagged = self._with_stream_flag(input, body)
                members = self._check_for(body)(packed if flagged is input else pack_input(flagged))
                break
            except CallError as error:
                refusals.append(error)
        else:
            raise refusals[0]
        if (switch := self._endpoint.watch_switch) is not None:
            if members.get(switch) and not self._streams:
                raise invalid_input("a watch is a stream, so subscribe to it", f"$.{switch}")
            members[switch] = True if self._streams else members.get(switch)
        return RequestInput(members, body, members.get(self._headers_key) is True)

    def _candidates(self, input: Any) -> list[Body | None]:
        """Returns the kinds of body to try for an input, the likeliest first."""
        bodies = [body for body in self._endpoint.bodies if body.declared in self._bodies]
        if not isinstance(input, dict) or self._type_key is None:
            return [*bodies[:1]]
        if isinstance(named := input.get(self._type_key), str):
            for body in sorted(bodies, key=lambda body: body.declared.count("*")):
                if named == body.declared and "*" not in named:
                    return [body]
                matches = fnmatchcase(bare_type(named), bare_type(body.declared))
                if matches and MEDIA_TYPE.fullmatch(named):
                    return [attrs.evolve(body, media_type=named)]
            raise invalid_input(f"it takes {', '.join(self._bodies)}", f"$.{self._type_key}")
        return [*sorted(bodies, key=lambda body: _misfit(body, input.get("body")))]

    def _with_stream_flag(self, input: Any, body: Body | None) -> Any:
        """Sets the body's `stream` member, by which many services choose whether to stream."""
        value = input.get("body") if isinstance(input, dict) else None
        if body is None or not isinstance(value, dict) or not body.shape.names("stream"):
            return input
        flag, endpoint = body.shape.member("stream"), self._endpoint
        if "boolean" in flag.types and endpoint.stream and endpoint.once is not None:
            wanted = self._streams
        elif "stream" in value:
            return input
        elif isinstance(flag.only_value, bool):
            wanted = flag.only_value
        elif "boolean" in flag.types and self._streams:
            wanted = True
        else:
            return input
        return input | {"body": value | {"stream": wanted}}

    def _check_for(self, body: Body | None) -> SchemaCheck:
        key = None if body is None else body.declared
        if key not in self._checks:
            input = self._with([] if key is None else [self._bodies[key]])
            self._checks[key] = check = SchemaCheck(self._name, self._schemas.whole(input))
            try:
                check.compile()
            except ValueError as exc:
                # It may have a pattern in another dialect, say. The service still checks the input.
                log.warning("%s; only the names of its members are checked", exc)
                members: dict[str, Any] = {name: {} for name in input.schema["properties"]}
                self._checks[key] = SchemaCheck(self._name, input.schema | {"properties": members})
        return self._checks[key]


def _misfit(body: Body, value: Any) -> tuple[int, bool]:
    """Scores how badly a value suits a kind of body, for sorting.

    The schema cannot decide that, as it is often loose enough to allow any media type's value.
    """
    kind = bare_type(body.media_type)
    if isinstance(value, dict):
        unnamed = sum(not body.shape.names(name) for name in value)
        takes_members = is_json(kind) or kind in (FORM, MULTIPART)
        with_files = kind == MULTIPART and has_file(value, body.shape)
        return unnamed if takes_members else len(value) + 1, not with_files
    takes_bytes = not (is_json(kind) or is_text(kind) or kind in (FORM, MULTIPART))
    return 0, isinstance(value, bytes) and not takes_bytes
