"""Turns a form, URL-encoded or multipart, into the input that an operation's schema wants."""

from __future__ import annotations

import io
from typing import Any, Final
from urllib.parse import unquote_to_bytes

from alkcall.gateway.requests import check_limits
from alkcall.http.messages import unreadable
from alkcall.operation.forms import FormFile, input_of, place_of, takes_files, wants_only_text
from alkcall.operation.outline import Outline
from alkcall.operation.schemas import pack_input
from alkcall.wire.errors import clip
from alkcall.wire.limits import KIB, Limits
from alkcall.wire.values import Packed

MULTIPART: Final = "multipart/form-data"
_NO_FILE: Final = FormFile(b"", "", "application/octet-stream")
_MOST_FIELDS: Final = 1000
# The ways in which browsers, `requests` and people write a boolean. FastAPI takes the same words.
_BOOLEANS: Final = {
    **dict.fromkeys(("true", "t", "on", "yes", "y", "1"), "true"),
    **dict.fromkeys(("false", "f", "off", "no", "n", "0"), "false"),
}
_BLOCK: Final = 16 * KIB


def is_form(body: bytes, content_type: str) -> bool:
    """Whether a body is a form. The content type is not enough: `curl -d` labels JSON as a form."""
    kind = content_type.partition(";")[0].strip().lower()
    if kind == "application/x-www-form-urlencoded":
        return b"=" in body and body.lstrip()[:1] not in b'{["\xef\xff\xfe'
    return kind == MULTIPART


def form_input(body: bytes, content_type: str, schema: Any, limits: Limits) -> Packed:
    """Returns the packed input that a form holds. Raises `CallError`. Any thread may call this."""
    try:
        is_multipart = content_type.lower().startswith(MULTIPART)
        fields = _parts(body, content_type) if is_multipart else _pairs(body)
    except ValueError as exc:
        cause = "its text is not UTF-8" if isinstance(exc, UnicodeError) else clip(str(exc))
        raise unreadable(f"the form cannot be read: {cause}") from None
    whole = Outline.of(schema)
    filled: list[tuple[str, str | FormFile]] = []
    for name, value in fields:
        outline = place_of(whole, name)[1]
        takes_text = bool(outline.kinds & {"string", "any"})
        if value == _NO_FILE or (value == "" and not takes_text):
            continue  # A browser sends the fields that were left blank, too.
        if isinstance(value, str) and takes_files(outline) and not takes_text:
            value = FormFile(value.encode(), name)
        if isinstance(value, str) and not wants_only_text(outline):
            _check_any_json(value.encode(), name, limits)
        elif isinstance(value, FormFile) and outline.kinds == {"object"}:
            _check_any_json(value.content, name, limits)
        if isinstance(value, str) and outline.kinds == {"boolean"}:
            value = _BOOLEANS.get(value.lower(), value)
        filled.append((name, value))
    return pack_input(input_of(whole, filled))


def _check_any_json(text: bytes, name: str, limits: Limits) -> None:
    """Applies the limits on JSON to a field that looks like an array or an object."""
    if text.lstrip(b"\xef\xbb\xbf \t\r\n")[:1] in (b"[", b"{"):
        check_limits(text, limits, f"the field {clip(name)}")


def _pairs(body: bytes) -> list[tuple[str, str | FormFile]]:
    if body.count(b"&") >= _MOST_FIELDS:
        raise ValueError(f"it may have {_MOST_FIELDS} fields")
    pairs = (field.partition(b"=") for field in body.split(b"&") if field)
    return [(_unquoted(name), _unquoted(value)) for name, _, value in pairs]


def _unquoted(quoted: bytes) -> str:
    """Decodes percent escapes a block at a time, as `urllib` uses up to 200 bytes for each."""
    text, start = bytearray(), 0
    while start < len(quoted):
        end = start + _BLOCK
        if (split_escape := quoted.find(b"%", end - 2, end)) != -1:
            end = split_escape
        text += unquote_to_bytes(quoted[start:end].replace(b"+", b" "))
        start = end
    return text.decode()


def _parts(body: bytes, content_type: str) -> list[tuple[str, str | FormFile]]:
    from python_multipart.multipart import MultipartParser, parse_options_header

    fields: list[tuple[str, str | FormFile]] = []
    headers: dict[bytes, bytes] = {}
    name, value, content, ended = io.BytesIO(), io.BytesIO(), io.BytesIO(), list[bool]()

    def take(buffer: io.BytesIO) -> bytes:
        data = buffer.getvalue()
        buffer.truncate(buffer.seek(0))
        return data

    def on_header_end() -> None:
        headers[take(name).lower()] = take(value)

    def on_part_end() -> None:
        options = parse_options_header(headers.get(b"content-disposition"))[1]
        if b"name" not in options or len(fields) == _MOST_FIELDS:
            raise ValueError(f"each part needs a name, and there may be {_MOST_FIELDS}")
        data, kind = take(content), headers.get(b"content-type", b"").decode() or None
        filename = options.get(b"filename")
        given = data.decode() if filename is None else FormFile(data, filename.decode(), kind)
        fields.append((options[b"name"].decode(), given))
        headers.clear()

    callbacks: Any = {
        "on_header_field": lambda data, start, end: name.write(data[start:end]),
        "on_header_value": lambda data, start, end: value.write(data[start:end]),
        "on_part_data": lambda data, start, end: content.write(data[start:end]),
        "on_header_end": on_header_end,
        "on_part_end": on_part_end,
        "on_end": lambda: ended.append(True),
    }
    if not (boundary := parse_options_header(content_type)[1].get(b"boundary")):
        raise ValueError("its content type names no boundary")
    MultipartParser(boundary, callbacks).write(body)
    if not ended:
        raise ValueError("it is cut short")
    return fields
