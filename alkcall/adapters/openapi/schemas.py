"""OpenAPI's schemas as JSON Schema 2020-12, each standing alone.

A schema that is referred to is converted once, and becomes an entry of `$defs`, so recursion is
no trouble and the work is in line with the document's size.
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
    place: Location
    files: bool
    schema: Any = None
    uses: dict[str, None] = attrs.Factory(dict)
    size: int = 0
    fault: str | None = None


@attrs.frozen
class ConvertedSchema:
    schema: Any
    uses: dict[str, None]  # The definitions that it refers to directly, in order


class Schemas:
    def __init__(self, documents: Documents) -> None:
        self._documents = documents
        self._names: dict[str, str] = {}  # By absolute reference
        self._definitions: dict[str, _Definition] = {}
        self._waiting: list[str] = []
        self._users: dict[str, list[str]] = {}

    def convert(self, place: Location, files: bool = False) -> ConvertedSchema:
        """Raises `ValueError` if a reference in it, at any remove, leads nowhere.

        With `files`, as for a multipart form, what is binary may have a name and a type.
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
        """With the nearest definitions that fit in `size`."""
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
            return self._spoil(name, str(exc))
        for used in definition.uses:
            self._users.setdefault(used, []).append(name)
            if fault := self._definitions[used].fault:
                self._spoil(name, fault)

    def _spoil(self, name: str, fault: str) -> None:
        spoiled = [name]
        while spoiled:
            definition = self._definitions[name := spoiled.pop()]
            if definition.fault is None:
                definition.fault = fault
                spoiled += self._users.get(name, ())

    def _name(self, reference: str, base: str, files: bool) -> str:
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
                schema[key] = {
                    k: self._convert(m, uses, files) for k, m in member.members().items()
                }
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
        """A read-only property is required only in responses, so no request is held to it."""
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
    """The forms of OpenAPI 3.0, which documents that say 3.1 use too."""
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
    if isinstance(schema.get("type"), str) and not schema.keys() & {
        "$ref",
        "enum",
        "const",
        *_LISTS,
    }:
        return schema | {"type": list(dict.fromkeys([schema["type"], "null"]))}
    notes: dict[str, Any] = {
        key: schema.pop(key) for key in ("description", "default") if key in schema
    }
    return {**notes, "anyOf": [schema, {"type": "null"}]}
