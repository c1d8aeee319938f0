"""Turns the named texts and files of a form or a command line into an operation's input."""

from __future__ import annotations

import mimetypes
from collections.abc import Iterable
from typing import Any

import attrs
import msgspec

from alkcall.operation.outline import Outline
from alkcall.operation.schemas import invalid_input


@attrs.frozen
class FormFile:
    """A file that was given as the value of a field."""

    content: bytes
    filename: str
    content_type: str | None = None


class Verbatim(str):
    """Text that stays text, whatever it looks like."""


def guess_type(filename: str) -> str | None:
    kind, compression = mimetypes.guess_type(filename)
    return None if compression else kind


def place_of(whole: Outline, name: str) -> tuple[list[str], Outline]:
    """Find the path and the outline of the member that a field's name refers to.

    `body.file` means the member `file` of the member `body`, unless a member has that very name.
    """
    objects = [each for each in whole.alternatives if each.kind == "object"]
    for each in objects:
        if name in each.members:
            return [name], each.members[name].outline
    outer, dot, inner = name.partition(".")
    for each in objects:
        if dot and outer in each.members and each.members[outer].outline.first("object"):
            path, outline = place_of(each.members[outer].outline, inner)
            return [outer, *path], outline
    return [name], next((each.others for each in objects if each.others), Outline.of({}))


def takes_files(outline: Outline) -> bool:
    array = outline.first("array")
    return "bytes" in outline.kinds or (array is not None and "bytes" in array.item.kinds)


def wants_only_text(outline: Outline) -> bool:
    return outline.kinds <= {"string", "bytes"}


def input_of(whole: Outline, fields: Iterable[tuple[str, str | FormFile]]) -> dict[str, Any]:
    """Build an input from the fields. Raises `INVALID_INPUT`."""
    by_name: dict[str, list[str | FormFile]] = {}
    for name, value in fields:
        by_name.setdefault(name, []).append(value)
    input: dict[str, Any] = {}
    for name, given in by_name.items():
        (*outer, last), outline = place_of(whole, name)
        target = input
        for key in outer:
            target = target.setdefault(key, {}) if isinstance(target, dict) else None
        if not isinstance(target, dict) or last in target:
            raise invalid_input("it is given twice", f"$.{name}")
        target[last] = _member(outline, given, f"$.{name}")
    return input


def _member(outline: Outline, given: list[str | FormFile], path: str) -> Any:
    array = outline.first("array")
    if len(given) == 1:
        value = _value(outline, given[0], path)
        if array is None or outline.kinds != {"array"} or isinstance(value, list | None):
            return value
    elif array is None and outline.kinds != {"any"}:
        raise invalid_input("it is given twice, and is no list", path)
    return [_value(array.item if array else outline, each, path) for each in given]


def _value(outline: Outline, given: str | FormFile, path: str) -> Any:
    """Convert one text or file. Text is parsed as JSON if it can be, unless a string is wanted."""
    if isinstance(given, Verbatim):
        return str(given)
    if isinstance(given, FormFile):
        if (named := outline.first("object")) and {"filename", "content"} <= named.members.keys():
            parts = {key: value for key, value in attrs.asdict(given).items() if value is not None}
            return {key: value for key, value in parts.items() if key in named.members}
        if outline.kinds not in ({"string"}, {"object"}):
            return given.content
        try:
            given = given.content.decode("utf-8-sig")
        except UnicodeDecodeError:
            raise invalid_input("text is wanted, and the file is not UTF-8", path) from None
        if outline.kinds == {"string"}:
            return given
    values = [value for each in outline.alternatives for value in each.values]
    if given in values or wants_only_text(outline):
        takes_null = outline.first("null") is not None or None in values
        return None if takes_null and given.strip(" \t\r\n") == "null" else given
    try:
        return msgspec.json.decode(given)
    except (ValueError, RecursionError):
        return given
