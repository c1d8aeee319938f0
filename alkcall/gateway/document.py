"""Describes the gateway's own routes for `/openapi.json`. `operation_paths` adds the operations."""

from __future__ import annotations

from importlib.metadata import version
from typing import Any

from alkcall.gateway.requests import LONGEST_TIMEOUT_MS

_STRING = {"type": "string"}
_PEER = {"type": "string", "minLength": 1, "maxLength": 128}
_SECONDS = {"type": "number", "minimum": 0}
_JOB_STATUS = {**_STRING, "enum": ["queued", "running", "completed", "failed", "cancelled"]}


def reference_to(name: str) -> dict[str, str]:
    return {"$ref": f"#/components/schemas/{name}"}


def _object(required: list[str], **properties: Any) -> dict[str, Any]:
    return {"type": "object", "required": required, "properties": properties}


def _json(description: str, schema: Any) -> dict[str, Any]:
    return {"description": description, "content": {"application/json": {"schema": schema}}}


def error_answer(description: str) -> dict[str, Any]:
    return _json(description, reference_to("Error"))


def _body(schema: Any) -> dict[str, Any]:
    return {"required": True, "content": {"application/json": {"schema": schema}}}


def _parameter(name: str, description: str, **more: Any) -> dict[str, Any]:
    return {"name": name, "in": "query", "description": description, "schema": _STRING, **more}


def failures(*statuses: int) -> dict[str, Any]:
    meanings = {
        400: "The request cannot be read, or the operation is of the other kind",
        401: "The caller must authenticate",
        403: "The caller, or the page's origin, is not allowed",
        404: "No such operation, for this caller",
        408: "The request's body stopped arriving",
        413: "Past a limit on size or nesting",
        422: "The input does not fit the operation's schema",
        500: "The handler failed",
        502: "The node that serves the operation was lost",
        503: "Overloaded or shutting down; see Retry-After",
        504: "The deadline passed",
    }
    return {str(status): error_answer(meanings[status]) for status in statuses}


def _schemas() -> dict[str, Any]:
    return {
        "Request": _object(
            ["operation"],
            operation={**_STRING, "examples": ["services/list"]},
            input={},
            timeout_ms={
                "type": ["number", "null"],
                "exclusiveMinimum": 0,
                "maximum": LONGEST_TIMEOUT_MS,
            },
            peer={**_PEER, "type": ["string", "null"]},
            resume_from={"type": ["string", "null"]},
            affinity={"type": ["string", "null"]},
        ),
        "Success": _object(
            ["request_id", "result", "output"],
            request_id=_STRING,
            result={"const": "ok"},
            output={},
        ),
        "Failure": _object(
            ["request_id", "result", "error"],
            request_id=_STRING,
            result={"const": "error"},
            error=reference_to("Error"),
        ),
        "Error": _object(
            ["code", "message", "retryable"],
            code=_STRING,
            message=_STRING,
            retryable={"type": "boolean"},
            details={},
        ),
    }


def _subscribe() -> dict[str, Any]:
    responses = {
        "200": {
            "description": "The stream. In SSE and NDJSON a refusal or failure is its last event.",
            "content": {
                "text/event-stream": {},
                "application/x-ndjson": {},
                "application/octet-stream": {},
            },
        },
        "204": {"description": "The Last-Event-ID is that of a stream which has ended"},
        **failures(400, 403, 408, 413, 503),
        "default": error_answer("For raw chunks only: an error that came before any item"),
    }
    resume = _parameter("Last-Event-ID", "Resume after this event") | {"in": "header"}
    return {
        "post": {
            "operationId": "subscribe",
            "summary": "Run a subscription",
            "parameters": [
                _parameter("events", "`all` adds log, progress and done events"),
                resume,
            ],
            "requestBody": _body(reference_to("Request")),
            "responses": responses,
        },
        "get": {
            "operationId": "subscribeByGet",
            "summary": "Run a subscription, for EventSource",
            "parameters": [
                _parameter("operation", "Its name", required=True),
                {"name": "input", "in": "query", "content": {"application/json": {"schema": {}}}},
                _parameter("peer", "The one node that may serve it"),
                _parameter("resume_from", "A cursor to go on from"),
                _parameter("affinity", "Calls with one key prefer one replica"),
                _parameter("access_token", "The token, where no header can be set"),
                resume,
            ],
            "responses": responses,
        },
    }


def _probe(name: str, summary: str) -> dict[str, Any]:
    text = {"text/plain": {"schema": _STRING}}
    responses = {
        "200": {"description": "It is", "content": text},
        "503": {"description": "It is not", "content": text},
    }
    operation = {"operationId": name, "summary": summary, "security": [], "responses": responses}
    return {"get": operation}


def gateway_document(batch_size: int) -> dict[str, Any]:
    success = {"200": _json("The output", reference_to("Success"))}
    result = {"oneOf": [reference_to("Success"), reference_to("Failure")]}
    results = _object(["results"], results={"type": "array", "items": result})
    batch = {"type": "array", "items": reference_to("Request"), "maxItems": batch_size}
    name = _parameter("name", "Its name", required=True, example="services/list")
    paths = {
        "/call": {
            "post": {
                "operationId": "call",
                "summary": "Run a query or mutation",
                "requestBody": _body(reference_to("Request")),
                "responses": success
                | failures(400, 401, 403, 404, 408, 413, 422, 500, 502, 503, 504)
                | {"default": error_answer("An error that the operation declares")},
            }
        },
        "/subscribe": _subscribe(),
        "/batch": {
            "post": {
                "operationId": "batch",
                "summary": "Run queries and mutations in order",
                "requestBody": _body(batch),
                "responses": {"200": _json("A result for each", results)}
                | failures(400, 401, 403, 408, 413, 503),
            }
        },
        "/search": {
            "get": {
                "operationId": "search",
                "summary": "List the operations that the caller may call",
                "responses": success | failures(401, 403, 503),
            }
        },
        "/schema": {
            "get": {
                "operationId": "schema",
                "summary": "Describe one operation",
                "parameters": [name],
                "responses": success | failures(400, 401, 403, 404, 503),
            }
        },
        "/openapi.json": {
            "get": {
                "operationId": "document",
                "summary": "This document, with the operations that its reader may call",
                "responses": {"200": _json("OpenAPI 3.1", {"type": "object"})} | failures(403),
            }
        },
        "/healthz": _probe("health", "Whether the node lives, and is not shutting down"),
        "/readyz": _probe("ready", "Whether it has loaded, and has the routes that it expects"),
    }
    return {
        "openapi": "3.1.0",
        "info": {"title": "alkcall gateway", "version": version("alkcall")},
        "servers": [{"url": "."}],  # Beside this document, under whatever prefix a proxy gives it
        "security": [{}, {"bearer": []}],
        "paths": paths,
        "components": {
            "schemas": _schemas(),
            "securitySchemes": {"bearer": {"type": "http", "scheme": "bearer"}},
        },
    }


def job_schema() -> dict[str, Any]:
    count, number = {"type": "integer", "minimum": 0}, {"type": "number"}
    time = {**_STRING, "format": "date-time"}
    return _object(
        ["id", "operation", "status", "items", "attempts", "created_at", "read_token"],
        id=_STRING,
        operation=_STRING,
        status=_JOB_STATUS,
        items={**count, "description": "How many items are stored"},
        position={**count, "description": "An estimate of its place in the queue"},
        progress=_object([], done=number, total=number, message=_STRING),
        output={"description": "That of a completed query or mutation. A list leaves it out."},
        error=reference_to("Error"),
        attempts=count,
        created_at=time,
        started_at=time,
        ended_at=time,
        caller=_STRING,
        key=_STRING,
        linger=number,
        read_token={**_STRING, "description": "A token that can only read this job"},
    )


def job_start(job: dict[str, str]) -> dict[str, Any]:
    """Returns the members that every `/start/<name>` has. `job` refers to the job's schema."""
    positive = {"type": "number", "exclusiveMinimum": 0}
    key = {**_STRING, "minLength": 1, "maxLength": 256}
    parameters = [
        _parameter("Idempotency-Key", "The same key and input give the same job", schema=key)
        | {"in": "header"},
        _parameter("linger", "Cancel it after this many seconds without a reader", schema=_SECONDS),
        _parameter(
            "timeout_ms",
            "The time for its whole run",
            schema=positive | {"maximum": LONGEST_TIMEOUT_MS},
        ),
        _parameter("peer", "The one node that may serve it", schema=_PEER),
        _parameter("affinity", "Calls with one key prefer one replica"),
    ]
    responses = {
        "202": _json("The job, which is stored", job),
        "409": error_answer("The key was used with another input"),
        "default": error_answer("Any other failure"),
    }
    return {"parameters": parameters, "responses": responses}


def job_paths(job: dict[str, str]) -> dict[str, dict[str, Any]]:
    """Returns the routes under `/jobs`. `job` refers to the job's schema."""
    count = {"type": "integer", "minimum": 0}
    id_ = _parameter("id", "The job's id", required=True) | {"in": "path"}
    token = _parameter("access_token", "A token or the job's read_token, in place of a header")
    wait = _parameter("wait", "Wait up to this many seconds for its end", schema=_SECONDS)
    filters = [
        _parameter("status", "Only the jobs with this status", schema=_JOB_STATUS),
        _parameter("operation", "Only the jobs of this operation"),
        _parameter("page", "The next_page of the last answer"),
        _parameter("limit", "The size of a page", schema=count | {"minimum": 1, "maximum": 1000}),
        _parameter("all", "Every caller's jobs, for an admin", schema={"type": "boolean"}),
    ]
    positions = [
        _parameter("after", "Skip this many items", schema=count),
        _parameter("Last-Event-ID", "Resume after this event") | {"in": "header"},
    ]
    page = _object(["jobs"], jobs={"type": "array", "items": job}, next_page=_STRING)
    deleted = _object(["id", "deleted"], id=_STRING, deleted={"const": True})
    stream = _subscribe()["get"]["responses"]

    def route(name: str, summary: str, parameters: list[Any], success: Any) -> dict[str, Any]:
        responses = {"200": success}
        if id_ in parameters:
            responses["404"] = error_answer("No such job, for this caller")
        return {
            "operationId": name,
            "tags": ["jobs"],
            "summary": summary,
            "parameters": parameters,
            "responses": responses | {"default": error_answer("Any other failure")},
        }

    described = _json("The job", job)
    items = route("jobItems", "Read a job's items", [id_, *positions, token], stream["200"])
    items["responses"]["204"] = stream["204"]
    return {
        "/jobs": {
            "get": route("listJobs", "List your jobs, newest first", filters, _json("A page", page))
        },
        "/jobs/{id}": {
            "get": route("getJob", "Describe a job", [id_, wait, token], described),
            "delete": route(
                "deleteJob", "Stop a job, and forget it", [id_], _json("It is gone", deleted)
            ),
        },
        "/jobs/{id}/items": {"get": items},
        "/jobs/{id}/cancel": {
            "post": route("cancelJob", "Stop a job, and keep its items", [id_], described)
        },
    }
