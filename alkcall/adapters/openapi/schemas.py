"""Converts OpenAPI's schemas to self-contained JSON Schema 2020-12.

A schema that is referred to is converted once, and becomes an entry of `$defs`. So recursive
schemas work, and the time taken is proportional to the document's size.
"""

from __future__ import annotations

import re
from collections import deque
from typing import Any, Final

import attrs
import msgspec

from alkcall.adapters.openapi.documents import Documents, Location

# In a large API nearly every schema reaches nearly every other. Publishing all of that with each
# operation would grow as their product, so the far ones are left out. Input is checked in full.
PUBLISHED_SIZE: Final = 32 * 1024
_LEFT_OUT: Final = {"description": "Left out for size."}

_ONE: Final = frozenset({
    "items", "additionalProperties", "not", "contains", "if", "then", "else", "propertyNames",
    "unevaluatedItems", "unevaluatedProperties",
})  # fmt: skip
_LISTS: Final = frozenset({"allOf", "anyOf", "oneOf", "prefixItems"})
_MAPS: Final = frozenset({"properties", "patternProperties", "dependentSchemas"})
_KEPT: Final = frozenset({
    "type", "enum", "const", "default", "title", "description", "format", "pattern", "required",
    "minimum", "maximum", "exclusiveMinimum", "exclusiveMaximum", "multipleOf", "minLength",
    "maxLength", "minItems", "maxItems", "uniqueItems", "minContains", "maxContains",
    "minProperties", "maxProperties", "dependentRequired", "readOnly", "writeOnly", "deprecated",
    "contentEncoding", "contentMediaType",
})  # fmt: skip
BYTES: Final = {"type": "string", "contentEncoding": "base64"}
_NAMED_FILE: Final = {
    "type": "object",
    "properties": {
        "filename": {"type": "string"},
        "content_type": {"type": "string"},
        "content": BYTES,
    },
    "required": ["content"],
    "additionalProperties": False,
}


@attrs.define
class _Definition:
    """A schema that a `$ref` points to. `fault` says why it, or one that it uses, is broken."""

    place: Location
    files: bool
    schema: Any = None
    uses: dict[str, None] = attrs.Factory(dict)
    size: int = 0
    fault: str | None = None


@attrs.frozen
class ConvertedSchema:
    """A converted schema, before the definitions that it uses are attached."""

    schema: Any
    uses: dict[str, None]  # The definitions that it refers to directly, in order


class Schemas:
    """Converts the schemas of one document, and keeps the definitions that they share."""

    def __init__(self, documents: Documents) -> None:
        self._documents = documents
        self._names: dict[str, str] = {}  # By absolute reference
        self._definitions: dict[str, _Definition] = {}
        self._waiting: list[str] = []
        self._users: dict[str, list[str]] = {}

    def convert(self, place: Location, files: bool = False) -> ConvertedSchema:
        """Converts a schema. Raises `ValueError` if any reference that it reaches is broken.

        With `files`, as for a multipart form, a binary value may have a file name and a type.
        """
        uses: dict[str, None] = {}
        try:
            schema = self._convert(place, uses, files)
        finally:
            while self._waiting:
                self._define(self._waiting.pop())
        for name in uses:
            if fault := self._definitions[name].fault:
                raise ValueError(fault)
        return ConvertedSchema(schema, uses)

    def published(self, converted: ConvertedSchema, size: int = PUBLISHED_SIZE) -> Any:
        """Returns a schema with `$defs`, which holds the nearest definitions up to `size` bytes."""
        definitions, queue = dict.fromkeys(converted.uses, _LEFT_OUT), deque(converted.uses)
        while queue and size > 0:
            definition = self._definitions[name := queue.popleft()]
            definitions[name] = definition.schema
            size -= definition.size
            for used in definition.uses:
                if used not in definitions:
                    definitions[used] = _LEFT_OUT
                    queue.append(used)
        return {**converted.schema, "$defs": definitions} if definitions else converted.schema

    def whole(self, converted: ConvertedSchema) -> Any:
        return self.published(converted, 2**62)

    def _define(self, name: str) -> None:
        definition = self._definitions[name]
        try:
            definition.schema = self._convert(definition.place, definition.uses, definition.files)
            definition.size = len(msgspec.json.encode(definition.schema))
        except (ValueError, RecursionError) as exc:
            return self._mark_broken(name, str(exc))
        for used in definition.uses:
            self._users.setdefault(used, []).append(name)
            if fault := self._definitions[used].fault:
                self._mark_broken(name, fault)

    def _mark_broken(self, name: str, fault: str) -> None:
        """Records a fault in a definition, and in every definition that uses it."""
        broken = [name]
        while broken:
            definition = self._definitions[name := broken.pop()]
            if definition.fault is None:
                definition.fault = fault
                broken += self._users.get(name, ())

    def _name(self, reference: str, base: str, files: bool) -> str:
        """Returns the name in `$defs` for a reference, and queues a new one for conversion."""
        if (quick := f"{files} {base} {reference}") in self._names:
            return self._names[quick]
        absolute, place = self._documents.locate(reference, base)
        if (key := f"{files} {absolute}") not in self._names:
            name = re.sub(r"[^\w.\-]", "_", absolute.rstrip("#").rpartition("/")[2], flags=re.ASCII)
            if name in self._definitions or not name:
                name = f"{name}_{len(self._definitions)}"
            self._names[key], self._definitions[name] = name, _Definition(place, files)
            self._waiting.append(name)
        return self._names.setdefault(quick, self._names[key])

    def _convert(self, place: Location, uses: dict[str, None], files: bool) -> Any:
        source = place.value
        if not isinstance(source, dict):
            return source if isinstance(source, bool) else {}
        schema: dict[str, Any] = {}
        for key, value in source.items():
            member = Location(value, place.base)
            if key in _KEPT:
                if value is not None or key in ("const", "default"):
                    schema[key] = value
            elif key in _MAPS:
                members = member.members().items()
                schema[key] = {k: self._convert(m, uses, files) for k, m in members}
            elif key in _LISTS or (key == "items" and isinstance(value, list)):
                if value and isinstance(value, list):
                    key = "prefixItems" if key == "items" else key
                    schema[key] = [self._convert(m, uses, files) for m in member.elements()]
            elif key in _ONE:
                schema[key] = self._convert(member, uses, files)
            elif key == "$ref" and isinstance(value, str):
                uses[name := self._name(value, place.base, files)] = None
                schema[key] = f"#/$defs/{name}"
        self._drop_needless_required(schema, place)
        schema = _modernised(schema, source)
        if files and is_binary(source):
            notes = {key: schema.pop(key) for key in ("title", "description") if key in schema}
            return notes | {"anyOf": [{"contentEncoding": "base64"} | schema, _NAMED_FILE]}
        return schema

    def _drop_needless_required(self, schema: dict[str, Any], place: Location) -> None:
        """Removes read-only properties from `required`, since only responses must have them."""
        required = schema.pop("required", None)
        if isinstance(required, list):
            properties = place.get("properties")
            schema["required"] = [
                name
                for name in dict.fromkeys(map(str, required))
                if not self._documents.follow(properties.get(name)).get("readOnly").value
                and not properties.get(name).get("readOnly").value
            ]


def is_binary(schema: Any) -> bool:
    return isinstance(schema, dict) and (
        schema.get("format") == "binary"
        or schema.get("type") == "file"
        or (
            schema.get("contentMediaType", "application/json") != "application/json"
            and "contentEncoding" not in schema
        )
    )


def _modernised(schema: dict[str, Any], source: dict[str, Any]) -> dict[str, Any]:
    """Rewrites the keywords of OpenAPI 3.0, which documents that claim 3.1 use too."""
    if schema.get("format") == "binary" or schema.get("type") == "file":
        schema |= BYTES
    for bound, exclusive in (("minimum", "exclusiveMinimum"), ("maximum", "exclusiveMaximum")):
        if isinstance(schema.get(exclusive), bool) and schema.pop(exclusive) and bound in schema:
            schema[exclusive] = schema.pop(bound)
    if "oneOf" in schema and "anyOf" not in schema:
        # In real documents the branches overlap, so that "exactly one" would refuse good input.
        schema["anyOf"] = schema.pop("oneOf")
    if source.get("nullable") is not True:
        return schema
    restricts_more = schema.keys() & {"$ref", "enum", "const", *_LISTS}
    if isinstance(schema.get("type"), str) and not restricts_more:
        return schema | {"type": list(dict.fromkeys([schema["type"], "null"]))}
    notes: dict[str, Any] = {k: schema.pop(k) for k in ("description", "default") if k in schema}
    return {**notes, "anyOf": [schema, {"type": "null"}]}
