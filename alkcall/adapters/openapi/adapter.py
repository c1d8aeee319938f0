"""`from_openapi` and `from_jsonschema`, which make registrations for an HTTP service."""

from __future__ import annotations

import os
from collections.abc import Iterable
from difflib import get_close_matches
from fnmatch import fnmatchcase
from typing import Any, Literal, TypedDict, Unpack

import attrs
import httpx

from alkcall.adapters.openapi.credentials import Credentials
from alkcall.adapters.openapi.documents import Documents, Location
from alkcall.adapters.openapi.endpoints import (
    SSE,
    TEMPLATE,
    default_name,
    operations,
    read_endpoint,
)
from alkcall.adapters.openapi.importer import ANY_STREAM, Importer
from alkcall.adapters.openapi.schemas import Schemas
from alkcall.adapters.openapi.upstream import Upstream
from alkcall.log import Log
from alkcall.operation.access import AccessControl
from alkcall.operation.handlers import HandlerRegistration
from alkcall.operation.spec import OperationType, Visibility, check_capacity, operation_name

log = Log("openapi")


class ServiceOptions(TypedDict, total=False):
    """The options that `from_openapi` and `from_jsonschema` share."""

    export: bool  # Otherwise the operations are Internal
    scopes: Iterable[str]
    secret: str | None
    secret_header: str | None  # A header for the bare secret, overriding the document
    event_names: bool  # Items are {"event", "data", "id"}, not the data alone
    event_data: Literal["text", "json"] | None  # How to read events, overriding the document
    idle_timeout: float  # The seconds that a stream may go without a line
    concurrency: int | None  # For each operation
    queue: int | None


def from_openapi(
    document: str | os.PathLike[str] | dict[str, Any],
    *,
    namespace: str,
    base_url: str | None = None,
    streams: Iterable[str] = (),
    **options: Unpack[ServiceOptions],
) -> list[HandlerRegistration]:
    """Returns a registration for each operation in a file, URL or loaded document.

    Raises `ValueError` if the document cannot be used. An operation that cannot be imported is
    logged by name, and the others still load. `streams` are names, or patterns, of operations that
    stream although the document does not say so.
    """
    documents = Documents(document)
    version = str(documents.root.get("openapi").value)
    if not version.startswith("3."):
        swagger = documents.root.get("swagger").value
        advice = "; convert this Swagger 2 document first" if swagger else ""
        raise ValueError(f"the document is not OpenAPI 3.0, 3.1 or 3.2{advice}")
    namespace = operation_name(namespace)
    importer, credentials = _importer(documents, namespace, base_url or _server(documents), options)
    found = list(operations(documents))
    names = _Names([default_name(method, path, operation) for method, path, _, operation in found])
    marked = _marked(names.first, namespace, [streams] if isinstance(streams, str) else streams)
    registrations = []
    for (method, path, item, operation), short in zip(found, names.first, strict=True):
        try:
            endpoint = read_endpoint(documents, method, path, item, operation)
            once = OperationType.QUERY if method == "GET" else OperationType.MUTATION
            if short in marked and not endpoint.stream:
                endpoint = attrs.evolve(endpoint, stream={ANY_STREAM: Location({}, "")})
            kinds = {short: OperationType.SUBSCRIPTION if endpoint.stream else once}
            if endpoint.watch_switch is not None:
                kinds = {short: once, names.unique(f"{short}_watch"): OperationType.SUBSCRIPTION}
            elif endpoint.stream and endpoint.once is not None:
                kinds[names.unique(f"{short}_once")] = once
            credential = credentials.for_security(endpoint.security)
            registrations += [
                importer.registration(f"{namespace}/{name}", op_type, endpoint, credential)
                for name, op_type in kinds.items()
            ]
        except (ValueError, RecursionError) as exc:
            log.warning("%s/%s (%s %s) is not imported: %s", namespace, short, method, path, exc)
    return registrations


def _marked(names: list[str], namespace: str, patterns: Iterable[str]) -> set[str]:
    """Returns the names that match the patterns of `streams`. Each pattern must match one."""
    marked: set[str] = set()
    for pattern in patterns:
        bare = pattern.removeprefix(f"{namespace}/")
        if not (matching := [name for name in names if fnmatchcase(name, bare)]):
            hint = "".join(f"; did you mean {n}?" for n in get_close_matches(bare, names, 1))
            raise ValueError(f"streams: the document has no operation {pattern}{hint}")
        marked.update(matching)
    return marked


def from_jsonschema(
    name: str,
    *,
    base_url: str,
    path: str,
    method: str = "GET",
    op_type: OperationType | str | None = None,
    input_schema: dict[str, Any] | None = None,
    output_schema: dict[str, Any] | None = None,
    description: str = "",
    **options: Unpack[ServiceOptions],
) -> HandlerRegistration:
    """Returns the registration of one endpoint that is described by hand. Raises `ValueError`.

    Of the properties of `input_schema`, those named in `path` go there, `body` is the JSON body,
    and the rest are the query.
    """
    inputs, outputs, method = input_schema or {}, output_schema or {}, method.upper()
    default = OperationType.QUERY if method == "GET" else OperationType.MUTATION
    op_type = default if op_type is None else OperationType(op_type)
    members, required = dict(inputs.get("properties", {})), inputs.get("required", ())
    answers = [SSE, "application/x-ndjson"] if op_type == "subscription" else ["application/json"]
    operation: dict[str, Any] = {
        "description": description,
        "responses": {"200": {"content": {kind: {"schema": outputs} for kind in answers}}},
    }
    if "body" in members:
        content = {"application/json": {"schema": members.pop("body")}}
        operation["requestBody"] = {"required": "body" in required, "content": content}
    in_path = TEMPLATE.findall(path)
    operation["parameters"] = [
        {
            "name": key,
            "in": "path" if key in in_path else "query",
            "required": key in required,
            "schema": schema,
        }
        for key, schema in members.items()
    ]
    shared = {key: outputs.get(key, {}) | inputs.get(key, {}) for key in ("$defs", "definitions")}
    documents = Documents({"operation": operation, **shared})
    importer, credentials = _importer(documents, name.partition("/")[0], base_url, options)
    root = documents.root
    endpoint = read_endpoint(documents, method, path, root, root.get("operation"))
    return importer.registration(name, op_type, endpoint, credentials.for_security(None))


def _importer(
    documents: Documents, namespace: str, base_url: str, options: ServiceOptions
) -> tuple[Importer, Credentials]:
    for unknown in options.keys() - ServiceOptions.__annotations__.keys():
        raise TypeError(f"unknown option {unknown!r}")
    secret, idle_timeout = options.get("secret"), options.get("idle_timeout", 300.0)
    if not idle_timeout > 0:
        raise ValueError("idle_timeout must be more than 0 seconds")
    if options.get("event_data") not in (None, "text", "json"):
        raise ValueError('event_data is "text" or "json"')
    check_capacity(options.get("concurrency"), options.get("queue"))
    credentials = Credentials(documents, secret, options.get("secret_header"))
    importer = Importer(
        documents,
        Schemas(documents),
        Upstream(f"the {namespace} service", parse_base_url(base_url), credentials.forms()),
        Visibility.EXTERNAL if options.get("export") else Visibility.INTERNAL,
        AccessControl(options.get("scopes", ())),
        {} if secret is None else {"secret": secret},
        options.get("event_names", False),
        options.get("event_data"),
        idle_timeout,
        options.get("concurrency"),
        options.get("queue"),
    )
    return importer, credentials


def parse_base_url(text: str) -> httpx.URL:
    try:
        url = httpx.URL(text)
    except httpx.InvalidURL:
        url = httpx.URL()
    if url.scheme not in ("http", "https") or not url.host or url.query or url.userinfo:
        raise ValueError(
            "base_url must be like http://127.0.0.1:8080 or https://host/api, "
            "with no query or password"
        )
    return url


def _server(documents: Documents) -> str:
    """Returns the URL of the document's first server.

    A relative URL can be resolved only if the document itself came from a URL.
    """
    server = next(iter(documents.root.get("servers").elements()), documents.root.get("servers"))
    variables = server.get("variables")
    url = TEMPLATE.sub(
        lambda match: str(variables.get(match[1]).get("default").value),
        str(server.get("url").value or "/"),
    )
    if "://" in url:
        return url
    if not documents.uri.startswith("http"):
        raise ValueError("the document names no server; give base_url")
    return str(httpx.URL(documents.uri).join(url).copy_with(userinfo=b""))


class _Names:
    """Gives operations unique names. The first to want a name gets it, and others get a number."""

    def __init__(self, wanted: list[str]) -> None:
        self.first: list[str] = []  # The name given to each operation, in order
        self._taken, seen = set(wanted), set()
        for name in wanted:
            self.first.append(self.unique(name) if name in seen else name)
            seen.add(name)

    def unique(self, name: str) -> str:
        chosen, number = name, 1
        while chosen in self._taken:
            number += 1
            chosen = f"{name}_{number}"
        self._taken.add(chosen)
        return chosen
