"""Writes values in OpenAPI's parameter styles, for a path, query, header or cookie."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Final, TypeAlias
from urllib.parse import quote

import msgspec

Escape: TypeAlias = Callable[[str], str]

_DELIMITERS: Final = {"spaceDelimited": " ", "pipeDelimited": "|"}


def text_of(value: Any) -> str:
    if isinstance(value, str):
        return value
    text = "" if value is None else msgspec.json.encode(value).decode()
    return text.strip('"') if isinstance(value, bytes) else text


def percent(text: str) -> str:
    return quote(text, safe="")


def percent_but_reserved(text: str) -> str:
    """Escapes for `allowReserved`, but still escapes what could start another parameter."""
    return quote(text, safe=":/?@!$'()*,")


def verbatim(text: str) -> str:
    return text


def _flat(value: Any, escape: Escape) -> list[str]:
    if isinstance(value, dict):
        return [escape(text_of(part)) for pair in value.items() for part in pair]
    return [escape(text_of(part)) for part in (value if isinstance(value, list) else [value])]


def _exploded(value: Any, escape: Escape) -> list[str]:
    if isinstance(value, dict):
        return [f"{escape(key)}={escape(text_of(member))}" for key, member in value.items()]
    return _flat(value, escape)


def as_text(name: str, value: Any, style: str, explode: bool, escape: Escape) -> str:
    """Writes a value in a style of paths and headers: simple, label or matrix."""
    if style == "matrix":
        pairs = as_pairs(name, value, "form", explode, escape)
        return "".join(f";{key}={text}" if text else f";{key}" for key, text in pairs)
    parts = _exploded(value, escape) if explode else _flat(value, escape)
    if style == "label":
        return "." + ("." if explode else ",").join(parts)
    return ",".join(parts)


def as_pairs(
    name: str, value: Any, style: str, explode: bool, escape: Escape
) -> list[tuple[str, str]]:
    """Writes a value in a style of queries, cookies and forms: form, delimited or deepObject."""
    if style == "deepObject" and isinstance(value, dict | list):
        # The specification stops at flat objects. This is how Stripe, PHP and qs read the rest.
        members = value.items() if isinstance(value, dict) else enumerate(value)
        return [
            pair
            for key, member in members
            for pair in as_pairs(f"{name}[{key}]", member, style, True, escape)
        ] or [(escape(name), "")]
    if explode and isinstance(value, dict):
        return [(escape(key), escape(text_of(member))) for key, member in value.items()]
    if explode and isinstance(value, list):
        return [(escape(name), text) for text in _flat(value, escape)]
    delimiter = escape(_DELIMITERS[style]) if style in _DELIMITERS else ","
    return [(escape(name), delimiter.join(_flat(value, escape)))]
