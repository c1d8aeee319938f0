"""The hints that only pydantic understands. This is loaded only for a user who has loaded that."""

from __future__ import annotations

import json
from collections.abc import Callable
from functools import partial
from typing import Annotated, Any, Literal

import pydantic
from msgspec import Raw
from pydantic.fields import FieldInfo
from pydantic.json_schema import GenerateJsonSchema

from alkcall.operation.inspection import is_ndarray, is_record, parts_of
from alkcall.wire import foreign
from alkcall.wire.values import pack

if int(pydantic.VERSION.split(".")[0]) < 2:
    raise TypeError(f"alkcall needs pydantic 2, and this is {pydantic.VERSION}")


class _Schemas(GenerateJsonSchema):
    def is_instance_schema(self, schema: Any) -> dict[str, Any]:
        return (
            {"type": "array"} if is_ndarray(schema["cls"]) else super().is_instance_schema(schema)
        )

    def bytes_schema(self, schema: Any) -> dict[str, Any]:
        return {"type": "string", "contentEncoding": "base64"}


class Model:
    """Raises `TypeError` if pydantic cannot use the hint."""

    def __init__(self, hint: Any) -> None:
        parts = list(parts_of(hint))
        self._has_arrays = any(map(is_ndarray, parts))
        lenient = pydantic.ConfigDict(arbitrary_types_allowed=True)
        config = lenient if self._has_arrays and not is_record(hint) else None
        try:
            self._adapter: Any = pydantic.TypeAdapter(hint, config=config)
        except (pydantic.PydanticUserError, NameError) as exc:
            raise TypeError(_first_line(exc)) from None

    def validate(self, value: Any) -> Any:
        """As JSON where it is JSON, so that a strict model still takes a date as a string."""
        try:
            if not self._has_arrays and type(packed := pack(value)) is Raw:
                return self._adapter.validate_json(bytes(packed))
            return self._adapter.validate_python(value)
        except pydantic.ValidationError as exc:
            first = exc.errors(include_input=False, include_url=False)[0]
            path = "".join(f"[{s}]" if isinstance(s, int) else f".{s}" for s in first["loc"])
            raise ValueError(f"{first['msg']} - at `${path}`") from None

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

    def dumper(self) -> Callable[[Any], Any]:
        """It writes the declared class's fields, and so none that a subclass has added."""
        return partial(foreign.dumped, self._adapter.serializer)


def _first_line(exc: Exception) -> str:
    return str(exc).partition("\n")[0]


def as_parameter(hint: Any, default: Any) -> tuple[Any, str | None, FieldInfo]:
    """A parameter with a `Field`: its hint, the member's name if it has an alias, and the field.

    `default` is `...` for none.
    """
    field = FieldInfo.from_annotated_attribute(hint, default)
    alias = field.validation_alias or field.alias
    if not isinstance(alias, str | None):
        raise TypeError("a parameter can have one alias; for choices or paths, use a model")
    if field.validate_default or getattr(field, "default_factory_takes_validated_data", False):
        raise TypeError("a parameter's default is used as it is; to validate it, use a model")
    names = ("title", "description", "examples", "discriminator", "json_schema_extra")
    described = pydantic.Field(**{n: v for n in names if (v := getattr(field, n)) is not None})
    return Annotated[field.annotation, *field.metadata, described], alias, field
