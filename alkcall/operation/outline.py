"""Reads a JSON Schema as a type, for stubs, forms and listings.

The schema may come from an untrusted peer. So it is read lazily and within bounds, and any part
that cannot be understood is taken to allow every value.
"""

from __future__ import annotations

import hashlib
import re
from collections.abc import Iterable
from functools import cached_property
from typing import Any, Final, Literal, TypeAlias
from urllib.parse import unquote

import attrs
import msgspec

Kind: TypeAlias = Literal[
    "any", "null", "boolean", "integer", "number", "string", "bytes", "literal", "array", "object"
]

# Within a string a quote is escaped, so this matches only a real key.
REFERENCE: Final = re.compile(rb'(?<=[{,])"\$ref":("(?:[^"\\]|\\.)*")')
_TYPES: Final = ("null", "boolean", "integer", "number", "string", "array", "object")
_MOST_ALTERNATIVES: Final = 128
_MOST_STEPS: Final = 2000


class Definitions:
    """Resolves the references of one schema."""

    def __init__(self, root: Any) -> None:
        self._root = root
        self._texts: dict[bytes, tuple[bytes, list[bytes]]] = {}  # With the references in each

    def find(self, reference: str) -> Any:
        """Return what a reference points to, or None if that is not within the schema."""
        value, (document, _, pointer) = self._root, reference.partition("#")
        if document or pointer[:1] not in ("", "/"):
            return None
        for step in unquote(pointer).split("/")[1:]:
            key = step.replace("~1", "/").replace("~0", "~")
            if isinstance(value, list) and key.isdecimal() and len(key) < 9:
                value = next(iter(value[int(key) :]), None)
            else:
                value = value.get(key) if isinstance(value, dict) else None
        return value

    def digest(self, schemas: Iterable[Any]) -> bytes:
        """Hash the schemas together with all that they refer to."""
        return hashlib.sha256(self.whole_text(schemas)).digest()

    def whole_text(self, schemas: Iterable[Any]) -> bytes:
        texts, seen = [text_of(schema) for schema in schemas], set()
        references = [reference for text in texts for reference in REFERENCE.findall(text)]
        for reference in references:
            if reference not in seen:
                seen.add(reference)
                if reference not in self._texts:
                    text = text_of(self.find(msgspec.json.decode(reference)))
                    self._texts[reference] = text, REFERENCE.findall(text)
                texts.append(self._texts[reference][0])
                references += self._texts[reference][1]
        return b"\n".join(texts)


def text_of(schema: Any) -> bytes:
    """Encode a schema as JSON, without its definitions."""
    if isinstance(schema, dict):
        schema = {k: v for k, v in schema.items() if k not in ("$defs", "definitions", "$id")}
    return msgspec.json.encode(schema)


@attrs.frozen
class Member:
    outline: Outline
    required: bool


class Outline:
    """The type of the values that fit all of the given schemas, as a union of `alternatives`."""

    def __init__(self, definitions: Definitions, *schemas: Any) -> None:
        self._definitions = definitions
        self._schemas = [schema for schema in schemas if isinstance(schema, dict)]

    @classmethod
    def of(cls, schema: Any) -> Outline:
        return cls(Definitions(schema), schema)

    @cached_property
    def alternatives(self) -> list[Alternative]:
        found: list[Alternative] = []
        # Each entry holds the schemas still to be expanded, those already expanded, and a name.
        waiting: list[tuple[list[Any], list[Any], str]] = [(self._schemas, [], "")]
        for _ in range(_MOST_STEPS):
            if not waiting or len(found) > _MOST_ALTERNATIVES:
                break
            rest, parts, name = waiting.pop()
            if not rest:
                found += [Alternative(self._definitions, k, parts, name) for k in _kinds(parts)]
                continue
            schema, *rest = rest
            if not isinstance(schema, dict) or any(schema is part for part in parts):
                waiting.append((rest, parts, name))
                continue
            if isinstance(reference := schema.get("$ref"), str):
                rest.insert(0, self._definitions.find(reference))
                name = name or reference.rpartition("/")[2]
            rest += _list_at(schema, "allOf")
            options = _list_at(schema, "anyOf") or _list_at(schema, "oneOf") or [None]
            for option in reversed(options):
                has_own_name = isinstance(option, dict) and "$ref" in option
                waiting.append(([option, *rest], [*parts, schema], "" if has_own_name else name))
        if waiting or not found or any(each.kind == "any" for each in found):
            return [Alternative(self._definitions, "any", [], "")]
        return found

    @property
    def kinds(self) -> set[Kind]:
        """The kinds of its alternatives, other than null."""
        return {each.kind for each in self.alternatives} - {"null"}

    def first(self, kind: Kind) -> Alternative | None:
        return next((each for each in self.alternatives if each.kind == kind), None)

    @property
    def description(self) -> str:
        return _first(self._schemas, "description", str) or ""

    @property
    def default(self) -> Any:
        """The default value, or `attrs.NOTHING` if there is none."""
        return next((s["default"] for s in self._schemas if "default" in s), attrs.NOTHING)


@attrs.frozen(slots=False, eq=False)
class Alternative:
    """One choice in an `Outline`: a single kind of value, and the schemas that it must fit."""

    _definitions: Definitions
    kind: Kind
    _parts: list[dict[str, Any]]
    _reference: str

    @property
    def name(self) -> str:
        return self._reference or _first(self._parts, "title", str) or ""

    @property
    def description(self) -> str:
        return _first(self._object_parts, "description", str) or ""

    @property
    def values(self) -> list[Any]:
        return _values(self._parts) or []

    @property
    def item(self) -> Outline:
        return Outline(self._definitions, *(part.get("items") for part in self._parts))

    @property
    def positions(self) -> list[Outline]:
        """The outline of each position if this array is a tuple, and otherwise an empty list."""
        for part in self._parts:
            listed = _list_at(part, "prefixItems")
            if listed and (part.get("items") is False or part.get("maxItems") == len(listed)):
                return [Outline(self._definitions, schema) for schema in listed]
        return []

    @cached_property
    def members(self) -> dict[str, Member]:
        schemas: dict[str, list[Any]] = {}
        for part in self._parts:
            for name, schema in (_first([part], "properties", dict) or {}).items():
                schemas.setdefault(name, []).append(schema)
        required = {str(name) for part in self._parts for name in _list_at(part, "required")}
        return {
            name: Member(Outline(self._definitions, *each), name in required)
            for name, each in schemas.items()
        }

    @property
    def others(self) -> Outline | None:
        """The outline of the members that are not named, or None if there may be none.

        A schema that names some members and says nothing of others is taken to allow no others.
        """
        said = [p["additionalProperties"] for p in self._parts if "additionalProperties" in p]
        if any(each is False for each in said) or (self.members and not said):
            return None
        return Outline(self._definitions, *said)

    @property
    def _object_parts(self) -> list[dict[str, Any]]:
        keys = {"properties", "required", "additionalProperties"}
        return [part for part in self._parts if keys & part.keys()]

    @cached_property
    def identity(self) -> bytes:
        """A digest that is equal for objects of the same type, wherever they appear."""
        return self._definitions.digest(self._object_parts)

    def keyword(self, name: str) -> Any:
        return _first(self._parts, name, object)

    def mentions(self, *keywords: str) -> bool:
        """Whether this object's schemas use any of these keywords, at any depth."""
        text = self._definitions.whole_text(self._object_parts)
        return any(f'"{keyword}":'.encode() in text for keyword in keywords)


def _list_at(schema: dict[str, Any], key: str) -> list[Any]:
    return value if isinstance(value := schema.get(key), list) else []


def _first(parts: list[dict[str, Any]], key: str, kind: type) -> Any:
    return next((part[key] for part in parts if key in part and isinstance(part[key], kind)), None)


def _values(parts: list[dict[str, Any]]) -> list[Any] | None:
    lists = [[p["const"]] if "const" in p else _list_at(p, "enum") for p in parts]
    lists = [values for values in lists if values]
    return [v for v in lists[0] if all(v in others for others in lists[1:])] if lists else None


def _kinds(parts: list[dict[str, Any]]) -> list[Kind]:
    if (values := _values(parts)) is not None:
        is_plain = all(value is None or isinstance(value, str | int) for value in values)
        return ["literal" if is_plain else "any"] if values else []
    kinds: list[Any] = list(_TYPES)
    typed = [part for part in parts if isinstance(part.get("type"), str | list)]
    for part in typed:
        named = _list_at(part, "type") or [part["type"]]
        kinds = [k for k in kinds if k in named or (k == "integer" and "number" in named)]
    if not typed:
        keys = {key for part in parts for key in part}
        kinds = ["object" if "properties" in keys else "array" if "items" in keys else "any"]
    is_bytes = _first(parts, "contentEncoding", str) == "base64"
    kinds = [kind for kind in kinds if kind != "integer" or "number" not in kinds]
    return ["bytes" if kind == "string" and is_bytes else kind for kind in kinds]
