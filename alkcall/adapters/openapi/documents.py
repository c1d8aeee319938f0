"""Loads an OpenAPI document, and follows its references into other documents."""

from __future__ import annotations

import math
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any, Final, NamedTuple
from urllib.parse import unquote, urldefrag, urljoin, urlsplit
from urllib.request import url2pathname

import httpx
import msgspec

from alkcall.wire.limits import MAX_FRAME_SIZE
from alkcall.wire.text import decode_text

_FETCH_TIME: Final = 30.0
_LONGEST_CHAIN: Final = 32
_NOT_A_STRING: Final = re.compile(r"|~|null|true|false|[-+]?[\d.][\w.+-]*", re.IGNORECASE)
_IN_MEMORY: Final = "urn:alkcall:document"


class Location(NamedTuple):
    """A part of a document, with the URI that its references are relative to."""

    value: Any
    base: str

    def get(self, key: str) -> Location:
        return Location(self.value.get(key) if isinstance(self.value, dict) else None, self.base)

    def members(self) -> dict[str, Location]:
        return {key: self.get(key) for key in self.value} if isinstance(self.value, dict) else {}

    def elements(self) -> list[Location]:
        return [Location(v, self.base) for v in self.value] if isinstance(self.value, list) else []


class Documents:
    """An OpenAPI document, with the others that it refers to, which are loaded when needed.

    A file may refer to other files, and a URL to others on its origin. Nothing else is read. Every
    fault raises `ValueError`.
    """

    def __init__(self, source: str | os.PathLike[str] | dict[str, Any]) -> None:
        self._loaded: dict[str, Any] = {}
        if isinstance(source, dict):
            self.uri = _IN_MEMORY
            self._loaded[self.uri] = _plain(source)
        elif str(source).lower().startswith(("http://", "https://")):
            self.uri = str(source)
        else:
            self.uri = Path(source).absolute().as_uri()
        self.root = Location(self._load(self.uri), self.uri)

    def locate(self, reference: str, base: str) -> tuple[str, Location]:
        """Returns the absolute form of a reference, and what it points to."""
        document, pointer = urldefrag(reference)
        uri = urljoin(base, document) if document else base
        if uri not in self._loaded and (
            self.uri == _IN_MEMORY or urlsplit(uri)[:2] != urlsplit(self.uri)[:2]
        ):
            raise ValueError(f"the $ref {reference} leads away from where the document came from")
        value, pointer = self._load(uri), unquote(pointer)
        try:
            if pointer and not pointer.startswith("/"):
                raise KeyError(pointer)
            for step in pointer.split("/")[1:]:
                key = step.replace("~1", "/").replace("~0", "~")
                value = value[int(key)] if isinstance(value, list) else value[key]
        except (KeyError, IndexError, TypeError, ValueError):
            raise ValueError(f"the $ref {reference} points to nothing") from None
        return f"{uri}#{pointer}", Location(value, uri)

    def follow(self, place: Location) -> Location:
        """Returns what `place` finally refers to, or `place` itself if it is no reference."""
        for _ in range(_LONGEST_CHAIN):
            reference = place.get("$ref").value
            if not isinstance(reference, str):
                return place
            place = self.locate(reference, place.base)[1]
        raise ValueError(f"the $ref {reference} leads only to other references")

    def _load(self, uri: str) -> Any:
        if uri not in self._loaded:
            parts = urlsplit(uri)
            # Errors name only the path of a URL, since the rest may hold a password.
            name = url2pathname(parts.path) if parts.scheme == "file" else parts.path or "/"
            try:
                data = Path(name).read_bytes() if parts.scheme == "file" else _fetch(uri)
                self._loaded[uri] = parse_document(data)
            except OSError as exc:
                raise ValueError(f"cannot read {name}: {exc.strerror or exc}") from None
            except ValueError as exc:
                raise ValueError(f"cannot read {name}: {exc}") from None
        return self._loaded[uri]


def _fetch(url: str) -> bytes:
    data = bytearray()
    try:
        with httpx.stream("GET", url, timeout=_FETCH_TIME, trust_env=False) as response:
            if response.status_code != 200:
                raise OSError(f"its server answered with status {response.status_code}")
            for chunk in response.iter_bytes():
                data += chunk
                if len(data) > MAX_FRAME_SIZE:
                    raise OSError("it is larger than 64 MiB")
    except (httpx.HTTPError, httpx.InvalidURL) as exc:
        raise OSError(f"its server cannot be reached ({type(exc).__name__})") from None
    return bytes(data)


def parse_document(data: bytes) -> Any:
    text = decode_text(data)
    try:
        return msgspec.json.decode(text)
    except (ValueError, RecursionError) as not_json:
        import yaml12

        try:
            return _plain(yaml12.parse_yaml(text))
        except (ValueError, TypeError) as not_yaml:
            with suppress(ValueError, RecursionError):
                return _plain(_lenient_yaml(text))
            raise ValueError(str(not_json if text.lstrip()[:1] == "{" else not_yaml)) from None


def _lenient_yaml(text: str) -> Any:
    """Parses YAML with PyYAML, which allows layouts that the standard does not.

    Scalars are still read by the rules of YAML 1.2.
    """
    import yaml
    import yaml12

    def value_of(node: Any) -> Any:
        if isinstance(node, yaml.MappingNode):
            return {_key(value_of(key)): value_of(member) for key, member in node.value}
        if isinstance(node, yaml.SequenceNode):
            return [value_of(member) for member in node.value]
        is_bare = isinstance(node, yaml.ScalarNode) and not node.style
        if is_bare and _NOT_A_STRING.fullmatch(node.value):
            return yaml12.parse_yaml(node.value)
        return node.value

    try:
        return value_of(yaml.compose(text, yaml.BaseLoader))
    except (yaml.YAMLError, AttributeError):
        raise ValueError from None


def _plain(value: Any) -> Any:
    """Converts a value to JSON's types. Keys such as `200` become strings, and `<<` is merged."""
    if isinstance(value, dict):
        members = {_key(key): _plain(member) for key, member in value.items()}
        merged = members.pop("<<", [])
        for other in merged if isinstance(merged, list) else [merged]:
            members = {**other, **members}
        return members
    if isinstance(value, list | tuple):
        return [_plain(member) for member in value]
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    return _plain(value.value) if hasattr(value, "tag") else value


def _key(key: Any) -> str:
    return str(key).lower() if isinstance(key, bool) else str(key)
