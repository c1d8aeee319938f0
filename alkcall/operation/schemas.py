"""Checking an input against an explicit JSON Schema."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from typing import Any, Final, NamedTuple

import msgspec

from alkcall.wire.errors import INTERNAL, INVALID_INPUT, CallError, clip
from alkcall.wire.values import Binary, NotData, Packed, pack, unpack

MOST_FAULTS: Final = 20
_UNFOLDED_SIZE: Final = 5000
# These move a reference's target, or make a validator walk a schema more than once.
_ROAMING_KEYWORDS: Final = frozenset(
    {"$id", "$dynamicRef", "$recursiveRef", "unevaluatedProperties", "unevaluatedItems"}
)


class Fault(NamedTuple):
    """One thing that is wrong with an input."""

    path: str
    problem: str


class Invalid(ValueError):
    """A value does not fit its hint. Each fault's path begins at that value, with no `$`."""

    def __init__(self, faults: list[Fault]) -> None:
        super().__init__(f"{faults[0].problem} - at `${faults[0].path}`")  # As msgspec words it
        self.faults = faults

    def under(self, path: str) -> list[Fault]:
        return [Fault(path + fault.path, fault.problem) for fault in self.faults]


def invalid_input(problem: str, path: str = "$") -> CallError:
    path = clip(path, 2000)
    where = "" if path == "$" else f" at {clip(path)}"
    message = f"invalid input{where}: {clip(problem, 400)}"
    return CallError(INVALID_INPUT, message, details={"path": path})


def refusal_of(faults: Iterable[Fault]) -> CallError:
    """Make an `INVALID_INPUT` error that lists up to `MOST_FAULTS` faults. There must be one."""
    found = list(itertools.islice(faults, MOST_FAULTS + 1))
    error = invalid_input(found[0].problem, found[0].path)
    if len(found) > 1:
        named = [(clip(path), clip(problem, 400)) for path, problem in found[:MOST_FAULTS]]
        error.details["errors"] = [{"path": path, "message": problem} for path, problem in named]
        more = [f"at {path}: {problem}" for path, problem in named[1:]]
        message = "; ".join([error.message, *more, *["and more"] * (len(found) > MOST_FAULTS)])
        return CallError(INVALID_INPUT, message, details=error.details)
    return error


def pack_input(value: Any) -> Packed:
    try:
        return pack(value)
    except NotData as exc:
        raise invalid_input(str(exc).removesuffix(f", at {exc.path}"), exc.path) from None


def read_input(value: Any) -> Any:
    try:
        return unpack(value)
    except NotData as exc:
        raise invalid_input(str(exc)) from None


def read_output(value: Any, arrays: bool = False) -> Any:
    try:
        return unpack(value, arrays)
    except NotData as exc:
        raise unreadable_output(exc) from None


def unreadable_output(cause: Exception) -> CallError:
    return CallError(INTERNAL, f"the output cannot be read: {cause}")


class SchemaCheck:
    """A callable that unpacks an input and checks it against a JSON Schema.

    The schema is compiled on first use, so that importing thousands of operations stays cheap.
    """

    __slots__ = ("_name", "_schema", "_trusted", "_validator")

    def __init__(self, name: str, schema: Any, *, trusted: bool = True) -> None:
        self._trusted = trusted
        self._name = name
        self._schema = schema
        self._validator: Any = None

    def compile(self) -> None:
        """Compile the schema now. Raises `ValueError` if a trusted schema is not valid.

        Another node's schema is used only if checking by it is certain to be quick. Otherwise the
        input is passed on unchecked, for that node to check.
        """
        if self._schema in ({}, True) or not (self._trusted or _is_small_unfolded(self._schema)):
            self._validator = False
            return
        import jsonschema_rs

        try:
            # Offline, or a `$ref` in somebody else's schema would read our files and URLs.
            linear_time = None if self._trusted else jsonschema_rs.RegexOptions()
            self._validator = jsonschema_rs.validator_for(
                self._schema, offline=True, pattern_options=linear_time
            )
        except (ValueError, jsonschema_rs.ReferencingError) as exc:
            if not self._trusted:
                self._validator = False
                return
            problem = clip(str(getattr(exc, "message", exc)))
            raise ValueError(f"the input schema of {self._name} is not usable: {problem}") from None

    def __call__(self, packed: Any) -> Any:
        if self._validator is None:
            try:
                self.compile()
            except ValueError as exc:
                raise CallError(INTERNAL, str(exc)) from None
        value = read_input(packed)
        if self._validator is False:
            return value
        if value is None and expects_object(self._schema):
            value = {}
        # To a schema, bytes are the base64 strings that they would be in JSON.
        instance = msgspec.to_builtins(value) if type(packed) is Binary else value
        if not self._validator.is_valid(instance):
            errors = self._validator.iter_errors(instance)
            raise refusal_of(Fault(_path(error.instance_path), error.message) for error in errors)
        return value


def _is_small_unfolded(schema: Any) -> bool:
    """Whether a schema is still small once its references are expanded.

    A few references can stand for an exponential tree, and a cycle for an endless one.
    """
    waiting = [schema]
    for _ in range(_UNFOLDED_SIZE):
        if not waiting:
            return True
        part = waiting.pop()
        if isinstance(part, list):
            waiting += part
        elif isinstance(part, dict):
            if part.keys() & _ROAMING_KEYWORDS:
                return False
            if "$ref" in part:
                match str(part["$ref"]).split("/"):
                    case ["#", "$defs" | "definitions" as table, name] if (
                        isinstance(schema.get(table), dict)
                        and name in schema[table]
                        and not {"~", "%"} & set(name)
                    ):
                        waiting.append(schema[table][name])
                    case _:
                        return False
            waiting += part.values()
    return False


def expects_object(schema: Any) -> bool:
    if not isinstance(schema, dict):
        return False
    reference = schema.get("$ref")
    if isinstance(reference, str) and reference.startswith("#/$defs/"):
        schema = schema.get("$defs", {}).get(reference.removeprefix("#/$defs/"), schema)
    return isinstance(schema, dict) and (
        schema.get("type") in ("object", ["object"])
        or ("type" not in schema and ("properties" in schema or "required" in schema))
    )


def _path(steps: Iterable[str | int]) -> str:
    return "$" + "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in steps)
