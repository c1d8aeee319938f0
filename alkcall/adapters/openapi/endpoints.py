"""Reads what a document says about one method on one path into an `HttpEndpoint`."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any, Final

import attrs

from alkcall.adapters.openapi.documents import Documents, Location
from alkcall.adapters.openapi.schemas import is_binary
from alkcall.adapters.openapi.shapes import Shape

SSE: Final = "text/event-stream"
NDJSON: Final = frozenset(
    {"application/x-ndjson", "application/ndjson", "application/jsonl", "application/jsonlines"}
)
FORM: Final = "application/x-www-form-urlencoded"
MULTIPART: Final = "multipart/form-data"
JSON_PATCH: Final = "application/json-patch+json"
TEMPLATE: Final = re.compile(r"\{([^{}]+)\}")
HEADER_NAME: Final = re.compile(r"[!#$%&'*+.^_`|~0-9A-Za-z-]+")

_METHODS: Final = ("get", "put", "post", "delete", "options", "head", "patch", "trace", "query")
_PLACES: Final = ("path", "query", "querystring", "header", "cookie")
# Headers that no input may set. OpenAPI excludes the first three; the rest frame or route requests.
_NOT_PARAMETERS: Final = frozenset({
    "accept", "content-type", "authorization", "host", "content-length", "transfer-encoding",
    "connection", "upgrade", "accept-encoding",
})  # fmt: skip


def bare_type(media_type: str) -> str:
    return media_type.partition(";")[0].strip().lower()


def is_json(media_type: str) -> bool:
    return bare_type(media_type).endswith(("/json", "+json"))


def is_stream(media_type: str) -> bool:
    return bare_type(media_type) in (SSE, *NDJSON) or is_watch(media_type)


def is_watch(media_type: str) -> bool:
    """Whether this is Kubernetes' media type for a stream of JSON values."""
    return is_json(media_type) and "stream=watch" in media_type


def is_text(media_type: str) -> bool:
    kind = bare_type(media_type)
    suffixes = ("/xml", "+xml", "yaml", "ndjson", "graphql", "/jsonl")
    return kind.startswith("text/") or kind.endswith(suffixes)


@attrs.frozen
class Parameter:
    """A parameter of an endpoint. `place` is OpenAPI's `in`, such as `path` or `query`."""

    key: str  # Its name in the input, which differs from `name` only if that is already taken
    name: str
    place: str
    style: str
    explode: bool
    allow_reserved: bool
    media_type: str | None
    required: bool
    schema: Location
    description: Any


@attrs.frozen
class Body:
    """One media type in which an endpoint accepts a request body."""

    declared: str  # The media type as the document gives it, which may have a `*`
    media_type: str
    required: bool
    schema: Location
    encoding: dict[str, Any]
    shape: Shape


@attrs.frozen
class HttpEndpoint:
    """One method on one path, with all that is needed to call it and to read its answer."""

    method: str
    path: str
    parameters: tuple[Parameter, ...]
    bodies: tuple[Body, ...]  # The likeliest first
    once: dict[str, Location] | None  # The media types of a single answer; None if it gives none
    stream: dict[str, Location]
    failures: dict[int, Location]
    description: str
    security: Any
    watch_switch: str | None  # The parameter that turns a Kubernetes list into a watch


def operations(documents: Documents) -> Iterator[tuple[str, str, Location, Location]]:
    """Yields the method, path, path item and operation of each operation in a document.

    A path item that cannot be read is yielded with an empty method, so that it gets reported.
    """
    for path, item in documents.root.get("paths").members().items():
        if path.startswith("x-"):
            continue
        try:
            item = documents.follow(item)
        except ValueError:
            yield "", path, item, item
        found = {method: item.get(method) for method in _METHODS}
        for method, operation in (found | item.get("additionalOperations").members()).items():
            if isinstance(operation.value, dict):
                yield method.upper(), path, item, operation


def default_name(method: str, path: str, operation: Location) -> str:
    given = operation.get("operationId").value
    fixed = [part for part in re.split("[/#?]", path) if part and "{" not in part]
    name = str(given) if given else "_".join([method.lower(), *fixed])
    return re.sub(r"[^\w.\-:/]+", "_", re.sub("/+", "/", name)).strip("/_")[:180] or method.lower()


def read_endpoint(
    documents: Documents, method: str, path: str, item: Location, operation: Location
) -> HttpEndpoint:
    """Reads one operation of a document. Raises `ValueError` if it cannot be used."""
    documents.follow(item)
    operation = documents.follow(operation)
    path = path.partition("#")[0]  # Some documents add a fragment to list a path twice.
    if not path.startswith("/") or not path.isprintable() or not HEADER_NAME.fullmatch(method):
        raise ValueError("its path must begin with a slash, and its method be one word")
    bodies = _bodies(documents, documents.follow(operation.get("requestBody")))
    once, stream, failures = _responses(documents, operation.get("responses"))
    texts = (operation.get(key).value for key in ("summary", "description"))
    security = operation.get("security").value
    parameters = _parameters(documents, path, [item, operation], {"body"} if bodies else set())
    switches = [p.key for p in parameters if (p.place, p.name) == ("query", "watch")]
    always_watches = str(operation.get("x-kubernetes-action").value).startswith("watch")
    return HttpEndpoint(
        method,
        path,
        parameters,
        bodies,
        once,
        stream,
        failures,
        "\n\n".join(dict.fromkeys(str(text).strip() for text in texts if text)),
        documents.root.get("security").value if security is None else security,
        switches[0] if switches and any(map(is_watch, stream)) and not always_watches else None,
    )


def _parameters(
    documents: Documents, path: str, owners: list[Location], taken: set[str]
) -> tuple[Parameter, ...]:
    variables = TEMPLATE.findall(path)
    declared = {("path", name): Location({"schema": {}}, "") for name in variables}
    for owner in owners:
        for described in map(documents.follow, owner.get("parameters").elements()):
            place, name = described.get("in").value, described.get("name").value
            if place not in _PLACES or not isinstance(name, str):
                places = ", ".join(_PLACES)
                raise ValueError(f"a parameter needs a name, and to be in one of {places}")
            if place == "header" and not HEADER_NAME.fullmatch(name):
                raise ValueError(f"{name!r} cannot be the name of a header")
            ignored = place == "header" and name.lower() in _NOT_PARAMETERS
            if not ignored and (place != "path" or name in variables):
                declared[place, name] = described
    parameters = []
    for (place, name), described in sorted(declared.items(), key=lambda d: _PLACES.index(d[0][0])):
        key = name
        while key in taken:
            key = f"{place}_{key}"
        taken.add(key)
        parameters.append(_parameter(key, name, place, described))
    return tuple(parameters)


def _parameter(key: str, name: str, place: str, described: Location) -> Parameter:
    style = described.get("style").value or ("simple" if place in ("path", "header") else "form")
    explode = described.get("explode").value
    media_type, media = next(iter(described.get("content").members().items()), (None, described))
    return Parameter(
        key,
        name,
        place,
        str(style),
        style in ("form", "cookie") if explode is None else bool(explode),
        described.get("allowReserved").value is True,
        media_type,
        place == "path" or described.get("required").value is True,
        media.get("schema"),
        described.get("description").value,
    )


def _bodies(documents: Documents, described: Location) -> tuple[Body, ...]:
    def rank(media_type: str) -> tuple[bool, ...]:
        bare = bare_type(media_type)
        return bare != "application/json", not is_json(bare), bare != FORM, bare != MULTIPART

    content, bodies = described.get("content").members(), []
    for declared in sorted(content, key=rank):
        try:
            bodies.append(_body(documents, declared, content[declared], described))
        except ValueError:
            if not bodies:  # The others are only alternatives.
                raise
    return tuple(bodies)


def _body(documents: Documents, declared: str, media: Location, described: Location) -> Body:
    if not declared.isascii() or not declared.isprintable():
        raise ValueError("its body's media type cannot go in a header")
    media, media_type = documents.follow(media), declared
    if "*" in declared:
        schema = documents.follow(media.get("schema")).value
        structured = schema and not is_binary(schema) and declared.startswith(("*", "app"))
        media_type = "application/json" if structured else "application/octet-stream"
    encodings = media.get("encoding").members()
    return Body(
        declared,
        media_type,
        described.get("required").value is True,
        media.get("schema"),
        {name: each.value for name, each in encodings.items() if isinstance(each.value, dict)},
        Shape(documents, media.get("schema")),
    )


def _responses(
    documents: Documents, responses: Location
) -> tuple[dict[str, Location] | None, dict[str, Location], dict[int, Location]]:
    """Returns an endpoint's `once`, `stream` and `failures`."""
    once: dict[str, Location] = {}
    stream: dict[str, Location] = {}
    failures: dict[int, Location] = {}
    members = responses.members()
    successes = [status for status in members if status.startswith("2")] or ["default"]
    for status, response in members.items():
        try:
            response = documents.follow(response)
            content = {k: documents.follow(m) for k, m in response.get("content").members().items()}
        except ValueError:
            continue  # The request can be made without knowing this.
        if status in successes:
            for media_type, media in content.items():
                if media_type.isascii() and media_type.isprintable():
                    (stream if is_stream(media_type) else once).setdefault(media_type, media)
        elif re.fullmatch("[45][0-9][0-9]", status):
            failures[int(status)] = response
    return once if once or not stream else None, stream, failures
