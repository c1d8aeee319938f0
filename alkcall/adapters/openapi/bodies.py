"""Encodes a value as the body of a request: JSON, a form, files, text or bytes."""

from __future__ import annotations

import base64
import re
from collections.abc import Iterator
from typing import Any, Final, TypeAlias

import httpx
import msgspec

from alkcall.adapters.openapi import styles
from alkcall.adapters.openapi.endpoints import FORM, MULTIPART, Body, bare_type, is_json, is_text
from alkcall.adapters.openapi.shapes import Shape
from alkcall.operation.forms import guess_type
from alkcall.operation.schemas import invalid_input

MEDIA_TYPE: Final = re.compile(r"[\w.+-]+/[\w.+-]+( ?;[ -~]*[!-~])?", re.ASCII)
_FILE_MEMBERS: Final = {"filename", "content_type", "content"}
_ANY_BYTES: Final = "application/octet-stream"

_Part: TypeAlias = tuple[str, tuple[str | None, bytes, str | None]]


def content_of(body: Body, value: Any, headers: httpx.Headers) -> dict[str, Any]:
    """Returns the body as keyword arguments for `httpx.Request`, and may set its content type."""
    kind = bare_type(body.media_type)
    if kind in (FORM, MULTIPART) and not isinstance(value, dict):
        raise invalid_input("a form is an object", "$.body")
    if kind == MULTIPART:
        parts: list[_Part] = []
        for name, member in value.items():
            parts += _parts(name, member, body.shape.member(name), body.encoding.get(name, {}))
        return {"files": parts}
    headers["content-type"] = body.media_type
    if is_json(kind) or (kind.endswith("yaml") and not isinstance(value, str)):  # JSON is YAML.
        return {"content": msgspec.json.encode(value)}
    if kind == FORM:
        pairs = []
        for name, member in value.items():
            if member is not None:
                pairs += _styled(name, member, body.encoding.get(name, {}), styles.percent)
        return {"content": "&".join(f"{key}={text}" for key, text in pairs).encode()}
    if isinstance(value, str) and is_text(kind):
        charset = httpx.Response(200, headers=headers).charset_encoding or "utf-8"
        try:
            return {"content": value.encode(charset)}
        except (LookupError, UnicodeError):
            raise invalid_input(f"the text cannot be written in {charset}", "$.body") from None
    return {"content": _bytes(value, "$.body")}


def has_file(value: Any, shape: Shape) -> bool:
    if _is_file(value, shape):
        return True
    if isinstance(value, list):
        item = shape.item()
        return any(has_file(member, item) for member in value)
    return isinstance(value, dict) and any(has_file(v, shape.member(k)) for k, v in value.items())


def _is_file(value: Any, shape: Shape) -> bool:
    """Whether a value is sent as a file. A string is text wherever the schema allows text."""
    if isinstance(value, str):
        return "file" in shape.types and "string" not in shape.types
    if isinstance(value, dict) and "content" in value and value.keys() <= _FILE_MEMBERS:
        return "file" in shape.types or (not shape.types and isinstance(value["content"], bytes))
    return isinstance(value, bytes)


def _has_style(encoding: dict[str, Any]) -> bool:
    return bool(encoding.keys() & {"style", "explode", "allowReserved"})


def _styled(
    name: str, value: Any, encoding: dict[str, Any], escape: styles.Escape
) -> list[tuple[str, str]]:
    if isinstance(value, dict) and not _has_style(encoding):
        value = styles.text_of(value)  # With no style, an object's default media type is JSON.
    style = encoding.get("style", "form")
    return styles.as_pairs(name, value, style, encoding.get("explode", style == "form"), escape)


def _parts(name: str, value: Any, shape: Shape, encoding: dict[str, Any]) -> Iterator[_Part]:
    declared = [kind.strip() for kind in str(encoding.get("contentType", "")).split(",")]
    declared = [kind for kind in declared if MEDIA_TYPE.fullmatch(kind)]
    if value is None:
        return
    if _is_file(value, shape):
        yield _file(name, value, declared)
    elif has_file(value, shape) and not any(map(is_json, declared[:1] * isinstance(value, dict))):
        # JSON cannot hold a file, so the path to each member goes in its part's name, as in a[b].
        if isinstance(value, dict):
            for key, member in value.items():
                yield from _parts(f"{name}[{key}]", member, shape.member(key), {})
        else:
            item = shape.item()
            for index, member in enumerate(value):
                is_flat = _is_file(member, item) or not isinstance(member, dict | list)
                yield from _parts(name if is_flat else f"{name}[{index}]", member, item, encoding)
    elif _has_style(encoding):
        for key, text in _styled(name, value, encoding, styles.verbatim):
            yield key, (None, text.encode(), None)
    else:
        for member in value if isinstance(value, list) else [value]:
            default = "application/json" if isinstance(member, dict | list) else None
            yield name, (None, styles.text_of(member).encode(), next(iter(declared), default))


def _file(name: str, value: Any, declared: list[str]) -> _Part:
    file, where = value if isinstance(value, dict) else {"content": value}, f"$.body.{name}"
    filename, kind = file.get("filename") or name, file.get("content_type")
    if not isinstance(filename, str) or not filename.isprintable():
        raise invalid_input("a file's name is one line of text", f"{where}.filename")
    if kind is None:
        guess = guess_type(filename) if file.get("filename") else None
        is_allowed = guess in declared or not declared
        kind = guess if guess and is_allowed else next(iter(declared), _ANY_BYTES)
    if not isinstance(kind, str) or not MEDIA_TYPE.fullmatch(kind):
        raise invalid_input("expected a media type, such as audio/wav", f"{where}.content_type")
    return name, (filename, _bytes(file["content"], where), kind)


def _bytes(value: Any, where: str) -> bytes:
    if isinstance(value, bytes):
        return value
    try:
        return base64.b64decode(value, validate=True)
    except (TypeError, ValueError):
        raise invalid_input("expected bytes, which in JSON are a base64 string", where) from None
