"""Reads INPUT from the command line: JSON, @file, - or key=value pairs."""

from __future__ import annotations

import json
import os
import re
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any, Final

import attrs
import msgspec

from alkcall.calling.connection import CallConnection
from alkcall.operation.forms import FormFile, Verbatim, guess_type, input_of, place_of, takes_files
from alkcall.operation.outline import Outline
from alkcall.wire.errors import CallError
from alkcall.wire.text import decode_text

_PAIR: Final = re.compile(r"""([^\s={\["']+)=(.*)""", re.DOTALL)


@attrs.frozen
class Input:
    """A command's input: either a JSON value, or pairs whose types depend on the operation."""

    value: Any = None
    pairs: list[tuple[str, str]] = attrs.Factory(list)  # As typed

    async def for_operation(self, connection: CallConnection, operation: str) -> Any:
        """Returns the input to send, reading any pairs by the operation's schema.

        So `zip=90210` is a number, unless the operation wants a string there. Raises `ValueError`
        for a file that cannot be read.
        """
        if not self.pairs:
            return self.value
        try:
            spec = await connection.call("services/schema", {"name": operation})
            whole = Outline.of(spec["input_schema"])
        except (CallError, KeyError, TypeError):
            whole = Outline.of({})  # The call itself will say what is wrong.
        fields = [(key, _field(key, text, place_of(whole, key)[1])) for key, text in self.pairs]
        return input_of(whole, fields)


def _field(key: str, text: str, outline: Outline) -> str | FormFile:
    """Reads the value of one pair.

    `@` names a file only where the operation takes a file or an object. Otherwise a script's own
    data could name a file by accident.
    """
    if text.startswith("@") and (takes_files(outline) or outline.kinds == {"object"}):
        path = Path(text[1:]).expanduser()
        try:
            content = sys.stdin.buffer.read() if text == "@-" else path.read_bytes()
        except OSError as exc:
            raise ValueError(f"cannot read {text[1:]}: {exc.strerror}") from None
        return FormFile(content, path.name, guess_type(path.name))
    if text.startswith("@") and os.path.isfile(text[1:]):
        advice = f'for its text, write {key}="$(cat FILE)"'
        print(f"note: {key} takes no file, so it is sent as typed; {advice}", file=sys.stderr)
    with suppress(ValueError):
        return Verbatim(msgspec.json.decode(text, type=str))
    return text


def read_input(words: tuple[str, ...]) -> Input:
    """Parses the words of INPUT. Raises `ValueError`, which says what is wrong and where."""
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
    pairs: list[tuple[str, str]] = []
    for position, word in enumerate(words, 1):
        pair = _PAIR.fullmatch(word)
        if pair is None:
            raise ValueError(f"word {position} of INPUT is not key=value; JSON goes in 'quotes'")
        key, text = pair.groups()
        if any(key == other and not earlier[:1] == text[:1] == "@" for other, earlier in pairs):
            raise ValueError(f"INPUT gives {key} twice; for a list, write {key}='[1, 2]'")
        pairs.append((key, text))
    return Input(pairs=pairs)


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
    """Returns a hint about a common mistake in JSON, to append to the error's message."""
    here = exc.doc[exc.pos : exc.pos + 1]
    if here in ("'", "\u201c", "\u201d", "\u2018", "\u2019"):
        return '; JSON needs straight double quotes (")'
    if here == "`":
        return "; remove the ``` lines, which belong to Markdown"
    if here in ("/", "#"):
        return "; JSON has no comments"
    before, after = exc.doc[: exc.pos].rstrip(), exc.doc[exc.pos :].lstrip(", \n")
    if "," in (here, before[-1:]) and after[:1] in "]}":
        return "; JSON allows no comma after the last member"
    if here and not here.isprintable():
        return f"; there is an invisible character there, U+{ord(here):04X}"
    return "; one value is expected, so put several in [ ]" if exc.msg == "Extra data" else ""
