"""Validation and schemas for the hints that only pydantic understands.

This module is imported only if the user has imported pydantic.
"""

from __future__ import annotations

import functools
import json
from contextlib import suppress
from typing import Annotated, Any, Literal

import msgspec
import pydantic
from msgspec import Raw
from pydantic.fields import FieldInfo
from pydantic.json_schema import GenerateJsonSchema

from alkcall.operation.inspection import is_ndarray, is_record, parts_of
from alkcall.operation.schemas import MOST_FAULTS, Fault, Invalid
from alkcall.wire import pydantic_bytes
from alkcall.wire.values import NotData, pack

if int(pydantic.VERSION.split(".")[0]) < 2:
    raise TypeError(f"alkcall needs pydantic 2, and this is {pydantic.VERSION}")


class _SchemaGenerator(GenerateJsonSchema):
    """pydantic's generator, with numpy's arrays as JSON arrays and bytes as base64."""

    def is_instance_schema(self, schema: Any) -> dict[str, Any]:
        return (
            {"type": "array"} if is_ndarray(schema["cls"]) else super().is_instance_schema(schema)
        )

    def bytes_schema(self, schema: Any) -> dict[str, Any]:
        return {"type": "string", "contentEncoding": "base64"}


class PydanticHint:
    """A hint that pydantic validates and describes. Raises `TypeError` if pydantic cannot."""

    def __init__(self, hint: Any) -> None:
        lenient = pydantic.ConfigDict(arbitrary_types_allowed=True)
        config = lenient if any(map(is_ndarray, parts_of(hint))) and not is_record(hint) else None
        try:
            self._adapter: Any = pydantic.TypeAdapter(hint, config=config)
            schema = dict(self._adapter.core_schema)
        except (pydantic.PydanticUserError, NameError) as exc:
            raise TypeError(_first_line(exc)) from None
        self._validator = pydantic_bytes.decoding_validator(schema) or self._adapter.validator
        self._is_strict = any(
            part.get("strict") or part.get("config", {}).get("strict")
            for part in pydantic_bytes.parts_of(schema)
        )

    def validate(self, value: Any) -> Any:
        """Return the validated value. Raises `Invalid`."""
        try:
            try:
                return self._validator.validate_python(value, from_attributes=True)  # As FastAPI
            except pydantic.ValidationError:
                # A strict model takes a date as a string, or a tuple as a list, only from JSON.
                if not self._is_strict or (text := _as_json(value)) is None:
                    raise
                return self._validator.validate_json(text)
        except pydantic.ValidationError as exc:
            raise Invalid(_faults(exc, value)) from None

    def fitted(self, output: Any) -> Any:
        """Convert an output to the declared classes. Raises whatever a validator raises."""
        return self._adapter.validate_python(output, from_attributes=True)

    @functools.cached_property
    def dump(self) -> pydantic_bytes.Dumper:
        return pydantic_bytes.Dumper(dict(self._adapter.core_schema))

    def schema(self, definitions: dict[str, Any], output: bool) -> dict[str, Any]:
        mode: Literal["serialization", "validation"] = "serialization" if output else "validation"
        try:
            schema = self._adapter.json_schema(mode=mode, schema_generator=_SchemaGenerator)
        except pydantic.PydanticUserError as exc:
            raise TypeError(_first_line(exc)) from None
        own = schema.get("$defs", {})
        if any(definitions.get(name, own[name]) != own[name] for name in own):
            # Two different classes have the same name, so this hint's definitions get a prefix.
            prefix = f"n{len(definitions)}."
            schema = json.loads(json.dumps(schema).replace('"#/$defs/', f'"#/$defs/{prefix}'))
            own = {prefix + name: member for name, member in schema["$defs"].items()}
        schema.pop("$defs", None)
        definitions.update(own)
        return schema  # type: ignore[no-any-return]


def _as_json(value: Any) -> bytes | None:
    with suppress(NotData):
        if type(packed := pack(value)) is Raw:
            return bytes(packed)
    return None


class _Error(msgspec.Struct):
    type: str
    loc: list[str | int]
    msg: str


def _faults(exc: pydantic.ValidationError, value: Any) -> list[Fault]:
    """List the first faults in pydantic's error.

    They are read from its JSON, since a dict for each of a million errors would take a gigabyte.
    """
    text = exc.json(include_url=False, include_context=False, include_input=False)
    first = msgspec.json.decode(text, type=list[Raw])[: MOST_FAULTS + 1]
    errors = [msgspec.json.decode(error, type=_Error) for error in first]
    return list(dict.fromkeys(Fault(_path_in(value, error), error.msg) for error in errors))


def _path_in(value: Any, error: _Error) -> str:
    """Return the error's path in what the caller sent.

    pydantic's own path also names the choice of each union, and those steps are left out.
    """

    def has(holder: Any, step: str | int) -> bool:
        if isinstance(holder, list):
            return isinstance(step, int) and step < len(holder)
        return isinstance(holder, dict) and step in holder

    path = ""
    for step, following in zip(error.loc, [*error.loc[1:], None], strict=False):
        if following is None:
            is_in_path = error.type == "missing" or has(value, step)
        else:  # A choice's tag may also be the name of a member.
            may_be_a_tag = has(value, following) or error.type == "missing"
            is_container = has(value, step) and isinstance(value[step], dict | list)
            is_in_path = is_container or (has(value, step) and not may_be_a_tag)
        if is_in_path:
            path += f"[{step}]" if isinstance(step, int) else f".{step}"
            value = value[step] if has(value, step) else None
    return path


def _first_line(exc: Exception) -> str:
    return str(exc).partition("\n")[0]


def as_parameter(hint: Any, default: Any) -> tuple[Any, list[str], FieldInfo]:
    """Return the hint, the aliases and the field of a parameter that uses pydantic's `Field`.

    `default` is `...` if the parameter has none.
    """
    field = FieldInfo.from_annotated_attribute(hint, default)
    alias = field.validation_alias or field.alias
    aliases = [] if alias is None else getattr(alias, "choices", [alias])
    if not all(isinstance(alias, str) for alias in aliases):
        raise TypeError("a parameter's alias cannot be a path; use a model")
    names = ("title", "description", "examples", "discriminator", "json_schema_extra")
    described = pydantic.Field(**{n: v for n in names if (v := getattr(field, n)) is not None})
    return Annotated[field.annotation, *field.metadata, described], aliases, field
