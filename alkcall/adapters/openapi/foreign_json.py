"""Reads the imperfect JSON that real services write, replacing values that cannot be sent on."""

from __future__ import annotations

import json
import math
from typing import Any

import msgspec


def read_json(text: bytes | str) -> Any:
    """Decodes JSON leniently. Raises `ValueError`.

    Half a character, as bytes or as a lone surrogate, becomes U+FFFD: a tokenizer may cut one.
    NaN and the infinities become strings.
    """
    try:
        try:
            return msgspec.json.decode(text)
        except ValueError:
            text = text if isinstance(text, str) else text.decode(errors="replace")
            return _mended(json.loads(text, strict=False, parse_constant=str, parse_float=_number))
    except RecursionError:
        raise ValueError("it is nested too deeply") from None


def _number(text: str) -> float | str:
    return number if math.isfinite(number := float(text)) else text


def _mended(value: Any) -> Any:
    """Replaces each lone surrogate in a value's strings with U+FFFD."""
    if isinstance(value, str):
        return value.encode("utf-16-le", "surrogatepass").decode("utf-16-le", "replace")
    if isinstance(value, list):
        return [_mended(member) for member in value]
    if isinstance(value, dict):
        return {_mended(key): _mended(member) for key, member in value.items()}
    return value
