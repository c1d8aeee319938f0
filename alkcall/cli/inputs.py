"""INPUT on the command line: JSON, @file, - or key=value pairs."""

from __future__ import annotations

import json
import re
import sys
from pathlib import Path
from typing import Any, Final

import attrs
import msgspec

from alkcall.calling.connection import CallConnection
from alkcall.wire.errors import CallError
from alkcall.wire.text import decode_text

_PAIR: Final = re.compile(r"""([^\s={\["']+)=(.*)""", re.DOTALL)


@attrs.frozen
class Input:
    value: Any = None
    as_typed: dict[str, str] = attrs.Factory(dict)  # Pairs that read as JSON, but not as strings

    async def for_operation(self, connection: CallConnection, operation: str) -> Any:
        """`zip=90210` is a number, unless the operation wants a string there."""
        if not self.as_typed:
            return self.value
        try:
            spec = await connection.call("services/schema", {"name": operation})
            properties = spec["input_schema"]["properties"]
            texts = {
                k: text for k, text in self.as_typed.items() if _wants_text(properties.get(k), text)
            }
        except (CallError, KeyError, TypeError, AttributeError):
            return self.value  # The call itself will say what is wrong.
        return {**self.value, **texts}


def _wants_text(schema: Any, text: str) -> bool:
    kinds = {option.get("type") for option in (schema or {}).get("anyOf", [schema or {}])}
    return kinds == {"string"} or (kinds == {"string", "null"} and text != "null")


def read_input(words: tuple[str, ...]) -> Input:
    """Raises `ValueError`, which says what is wrong and where."""
    if not words:
        return Input()
    if words == ("-",):
        return Input(read_document(sys.stdin.buffer.read(), "standard input"))
    if len(words) == 1 and words[0].startswith("@"):
        try:
            return Input(read_document(Path(words[0][1:]).expanduser().read_bytes(), words[0][1:]))
        except OSError as exc:
            raise ValueError(f"cannot read {words[0][1:]}: {exc.strerror}") from None
    if len(words) == 1 and not _PAIR.fullmatch(words[0]):
        return Input(read_document(words[0].encode(errors="surrogateescape"), "INPUT"))
    return _pairs(words)


def _pairs(words: tuple[str, ...]) -> Input:
    input = Input({})
    for position, word in enumerate(words, 1):
        pair = _PAIR.fullmatch(word)
        if pair is None:
            raise ValueError(f"word {position} of INPUT is not key=value; JSON goes in 'quotes'")
        key, text = pair.groups()
        if key in input.value:
            raise ValueError(f"INPUT gives {key} twice; for a list, write {key}='[1, 2]'")
        try:
            input.value[key] = msgspec.json.decode(text)
        except (ValueError, RecursionError):
            input.value[key] = text
        if not isinstance(input.value[key], str):
            input.as_typed[key] = text
    return input


def read_document(data: bytes, source: str) -> Any:
    try:
        text = decode_text(data)
        if not text.strip():
            raise ValueError("it is empty")
        return json.loads(text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as exc:
        place = f"line {exc.lineno}, column {exc.colno}"
        raise ValueError(f"{source} is not JSON: {exc.msg} at {place}{_advice(exc)}") from None
    except (ValueError, RecursionError) as exc:
        raise ValueError(f"{source} cannot be read: {exc}") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members: dict[str, Any] = {}
    for key, value in pairs:
        if key in members:
            raise ValueError(f"the key {key!r} is given twice")
        members[key] = value
    return members


def _advice(exc: json.JSONDecodeError) -> str:
    here = exc.doc[exc.pos : exc.pos + 1]
    if here in ("'", "\u201c", "\u201d", "\u2018", "\u2019"):
        return '; JSON needs straight double quotes (")'
    if here == "`":
        return "; remove the ``` lines, which belong to Markdown"
    if here in ("/", "#"):
        return "; JSON has no comments"
    if (
        "," in (here, exc.doc[: exc.pos].rstrip()[-1:])
        and exc.doc[exc.pos :].lstrip(", \n")[:1] in "]}"
    ):
        return "; JSON allows no comma after the last member"
    if here and not here.isprintable():
        return f"; there is an invisible character there, U+{ord(here):04X}"
    return "; one value is expected, so put several in [ ]" if exc.msg == "Extra data" else ""
