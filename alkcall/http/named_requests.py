"""A request whose path names its operation. The body is the input, as JSON or as a form."""

from __future__ import annotations

import io
from contextlib import suppress
from typing import Any, Final
from urllib.parse import parse_qsl

import msgspec

from alkcall.http.dispatch import GatewayDispatch
from alkcall.http.messages import Request, unreadable
from alkcall.http.requests import NO_INPUT, Caller, CallRequest, parse_json, read_body
from alkcall.operation.forms import File, input_of, place_of, takes_files
from alkcall.operation.outline import Outline
from alkcall.operation.schemas import pack_input
from alkcall.wire.errors import CallError, clip
from alkcall.wire.limits import Limits

MULTIPART: Final = "multipart/form-data"
_NO_FILE: Final = File(b"", "", "application/octet-stream")
_MOST_FIELDS: Final = 1000


async def read_named(
    request: Request, caller: Caller, dispatch: GatewayDispatch, limits: Limits, *options: str
) -> CallRequest:
    """Raises `CallError`. `options` are what else its query may have."""
    name, query = request.path_params["name"], request.query_params
    if unknown := sorted(query.keys() - {"peer", "affinity", *options}):
        place = "in the body" if request.method == "POST" else "as input=<JSON>"
        takes = f"it takes peer, affinity and {options[0]}, and the input goes {place}"
        raise unreadable(f"the query has {clip(', '.join(unknown))}; {takes}")
    try:
        given = {key: value for key, value in query.items() if key != "input"}
        call = msgspec.convert({**given, "operation": name}, CallRequest, strict=False)
    except msgspec.ValidationError as exc:
        raise unreadable(f"the query cannot be read: {exc}") from None
    if request.method != "POST":
        call.input = _json_input(query.get("input", "").encode(), limits)
        return call
    body, kind = await read_body(request, limits), request.headers.get("content-type", "")
    if not _is_form(body, kind):
        call.input = _json_input(body, limits)
        return call
    schema = {}
    with suppress(CallError):  # The call itself is refused.
        schema = (await dispatch.resolve(caller.identity, name)).input_schema
    call.input = pack_input(_form_input(body, kind, schema))  # type: ignore[assignment]
    return call


def _is_form(body: bytes, content_type: str) -> bool:
    """`curl -d` calls JSON a form, too."""
    kind = content_type.partition(";")[0].strip().lower()
    if kind == "application/x-www-form-urlencoded":
        return b"=" in body and body.lstrip()[:1] not in b'{["\xef\xff\xfe'
    return kind == MULTIPART


def _json_input(body: bytes, limits: Limits) -> msgspec.Raw:
    """Raises `BadRequest`."""
    return parse_json(body, msgspec.Raw, limits, "the input") if body.strip() else NO_INPUT


def _form_input(body: bytes, content_type: str, schema: Any) -> dict[str, Any]:
    """Raises `CallError`."""
    try:
        if content_type.lower().startswith(MULTIPART):
            fields = _parts(body, content_type)
        else:
            pairs = parse_qsl(body.decode(), True, errors="strict", max_num_fields=_MOST_FIELDS)
            fields = [*pairs]
    except ValueError as exc:
        cause = "its text is not UTF-8" if isinstance(exc, UnicodeError) else clip(str(exc))
        raise unreadable(f"the form cannot be read: {cause}") from None
    whole = Outline.of(schema)
    filled: list[tuple[str, str | File]] = []
    for name, value in fields:
        outline = place_of(whole, name)[1]
        takes_text = bool(outline.kinds & {"string", "any"})
        if value == _NO_FILE or (value == "" and not takes_text):
            continue  # A browser sends the fields that were left blank, too.
        if isinstance(value, str) and takes_files(outline) and not takes_text:
            value = File(value.encode(), name)
        filled.append((name, "true" if value == "on" and outline.kinds == {"boolean"} else value))
    return input_of(whole, filled)


def _parts(body: bytes, content_type: str) -> list[tuple[str, str | File]]:
    from python_multipart.multipart import MultipartParser, parse_options_header

    fields: list[tuple[str, str | File]] = []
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
        given = data.decode() if filename is None else File(data, filename.decode(), kind)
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
