"""Builds the HTTP request for an input. No input can change where the request goes."""

from __future__ import annotations

import re
from typing import Any, Final
from urllib.parse import quote, unquote

import attrs
import httpx
import msgspec

from alkcall.adapters.openapi import styles
from alkcall.adapters.openapi.bodies import content_of
from alkcall.adapters.openapi.endpoints import TEMPLATE, Body, HttpEndpoint, Parameter, is_json
from alkcall.operation.schemas import invalid_input

_IN_TEMPLATE: Final = "/{}%:@!$&'()*+,;="
_UNFIT_FOR_HEADER: Final = re.compile(r"[\x00-\x1f\x7f]|^ | $")


@attrs.frozen
class Credential:
    """A secret as it is sent: in which part of the request, and under what name."""

    place: str  # header, query or cookie
    name: str
    value: str = attrs.field(repr=False)


@attrs.define
class _Parts:
    """The encoded parameters of a request that is being built, by where they go."""

    path: dict[str, str] = attrs.Factory(dict)
    query: list[tuple[str, str]] = attrs.Factory(list)
    cookie: list[tuple[str, str]] = attrs.Factory(list)
    header: httpx.Headers = attrs.Factory(lambda: httpx.Headers(encoding="utf-8"))


def build_request(
    base: httpx.URL,
    endpoint: HttpEndpoint,
    input: dict[str, Any],
    body: Body | None,
    accept: str,
    credential: Credential | None,
) -> httpx.Request:
    parts = _Parts()
    for parameter in endpoint.parameters:
        if input.get(parameter.key) is not None:
            before = len(parts.query)
            _add(parts, parameter, input[parameter.key])
            _check_keys(endpoint, parameter, parts.query[before:])
        elif parameter.place == "path":
            raise invalid_input("a path needs a value here", f"$.{parameter.key}")
    if credential is not None:
        _add_credential(parts, credential)
    template, _, fixed_query = endpoint.path.partition("?")
    template = quote(template, safe=_IN_TEMPLATE)
    path = TEMPLATE.sub(lambda match: parts.path[unquote(match[1])], template)
    if {".", ".."} & set(re.split(r"[/\\]", unquote(path))):
        raise invalid_input('a path cannot have a "." or ".." segment')
    query = [quote(fixed_query, safe="&=%"), *(f"{key}={text}" for key, text in parts.query)]
    target = base.raw_path.decode().rstrip("/") + path
    target += "?" + "&".join(filter(None, query)) if any(query) else ""
    headers = parts.header
    headers.update({"accept": accept, "accept-encoding": "identity", "user-agent": "alkcall"})
    if parts.cookie:
        headers["cookie"] = "; ".join(f"{key}={text}" for key, text in parts.cookie)
    content: dict[str, Any] = {}
    if body is not None and "body" in input:
        content = content_of(body, input["body"], headers)
    try:
        url = base.copy_with(raw_path=target.encode())
    except httpx.InvalidURL:
        raise invalid_input("the parameters make a URL that is too long") from None
    return httpx.Request(endpoint.method, url, headers=headers, **content)


def _add(parts: _Parts, parameter: Parameter, value: Any) -> None:
    name, style, explode = parameter.name, parameter.style, parameter.explode
    where = f"$.{parameter.key}"
    if parameter.place == "querystring":
        for key, member in value.items() if isinstance(value, dict) else [(name, value)]:
            parts.query += styles.as_pairs(key, member, "form", True, styles.percent)
        return
    if parameter.media_type is not None and is_json(parameter.media_type):
        value = msgspec.json.encode(value).decode()
    if parameter.place == "path":
        parts.path[name] = styles.as_text(name, value, style, explode, styles.percent)
        if not parts.path[name]:
            raise invalid_input("an empty value would change the path", where)
    elif parameter.place == "header":
        text = styles.as_text(name, value, style, explode, styles.verbatim)
        if _UNFIT_FOR_HEADER.search(text):
            raise invalid_input("a header holds no control character, or space at its ends", where)
        parts.header[name] = text
    elif parameter.place == "cookie":
        escape = _cookie_text if style == "cookie" else styles.percent
        parts.cookie += styles.as_pairs(name, value, style, explode, escape)
    else:
        escape = styles.percent_but_reserved if parameter.allow_reserved else styles.percent
        parts.query += styles.as_pairs(name, value, style, explode, escape)


def _check_keys(endpoint: HttpEndpoint, parameter: Parameter, pairs: list[tuple[str, str]]) -> None:
    """Refuses an object whose members, as keys of the query, would pose as its other keys."""
    taken = {p.name for p in endpoint.parameters if p.place == "query" and p is not parameter}
    fixed_query = endpoint.path.partition("?")[2]
    taken.update(unquote(pair.partition("=")[0]) for pair in fixed_query.split("&"))
    for key in {unquote(key) for key, _ in pairs} & (taken - {""}):
        raise invalid_input(f"{key} is another part of the query", f"$.{parameter.key}")


def _cookie_text(text: str) -> str:
    if ";" in text or _UNFIT_FOR_HEADER.search(text):
        raise invalid_input("a cookie holds no semicolon or control character")
    return text


def _add_credential(parts: _Parts, credential: Credential) -> None:
    """Adds the credential, replacing whatever the input put under the same name."""
    if credential.place == "header":
        parts.header[credential.name] = credential.value
        return
    pairs = parts.query if credential.place == "query" else parts.cookie
    name = styles.percent(credential.name)
    value = styles.percent(credential.value) if credential.place == "query" else credential.value
    pairs[:] = [*(pair for pair in pairs if pair[0] != name), (name, value)]
