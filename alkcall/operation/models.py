"""The hints that only pydantic understands. This is loaded only for a user who has loaded that."""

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


class _Schemas(GenerateJsonSchema):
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
        """Raises `Invalid`."""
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
        """An output as instances of the declared classes. Raises what a validator raises."""
        return self._adapter.validate_python(output, from_attributes=True)

    @functools.cached_property
    def dump(self) -> pydantic_bytes.Dumper:
        return pydantic_bytes.Dumper(dict(self._adapter.core_schema))

    def schema(self, definitions: dict[str, Any], output: bool) -> dict[str, Any]:
        mode: Literal["serialization", "validation"] = "serialization" if output else "validation"
        try:
            schema = self._adapter.json_schema(mode=mode, schema_generator=_Schemas)
        except pydantic.PydanticUserError as exc:
            raise TypeError(_first_line(exc)) from None
        own = schema.get("$defs", {})
        if any(definitions.get(name, own[name]) != own[name] for name in own):
            # Two classes of one name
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
    """By way of JSON, since a dict for each of a million errors would take a gigabyte."""
    text = exc.json(include_url=False, include_context=False, include_input=False)
    first = msgspec.json.decode(text, type=list[Raw])[: MOST_FAULTS + 1]
    errors = [msgspec.json.decode(error, type=_Error) for error in first]
    return list(dict.fromkeys(Fault(_path_in(value, error), error.msg) for error in errors))


def _path_in(value: Any, error: _Error) -> str:
    """The error's place in what the caller sent. pydantic's also names each union's choice."""

    def has(holder: Any, step: str | int) -> bool:
        if isinstance(holder, list):
            return isinstance(step, int) and step < len(holder)
        return isinstance(holder, dict) and step in holder

    path = ""
    for step, following in zip(error.loc, [*error.loc[1:], None], strict=False):
        if following is None:
            is_a_place = error.type == "missing" or has(value, step)
        else:  # A choice's tag may also be the name of a member.
            is_a_place = has(value, step) and isinstance(value[step], dict | list)
            is_a_place |= has(value, step) and not (
                has(value, following) or error.type == "missing"
            )
        if is_a_place:
            path += f"[{step}]" if isinstance(step, int) else f".{step}"
            value = value[step] if has(value, step) else None
    return path


def _first_line(exc: Exception) -> str:
    return str(exc).partition("\n")[0]


def as_parameter(hint: Any, default: Any) -> tuple[Any, list[str], FieldInfo]:
    """A parameter with a `Field`: its hint, its aliases, and the field.

    `default` is `...` for none.
    """
    field = FieldInfo.from_annotated_attribute(hint, default)
    alias = field.validation_alias or field.alias
    aliases = [] if alias is None else getattr(alias, "choices", [alias])
    if not all(isinstance(alias, str) for alias in aliases):
        raise TypeError("a parameter's alias cannot be a path; use a model")
    names = ("title", "description", "examples", "discriminator", "json_schema_extra")
    described = pydantic.Field(**{n: v for n in names if (v := getattr(field, n)) is not None})
    return Annotated[field.annotation, *field.metadata, described], aliases, field
