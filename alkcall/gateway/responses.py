"""Turns the outcome of a call into an HTTP response."""

from __future__ import annotations

import re
from typing import Any, Final

import msgspec

from alkcall.http.messages import BadRequest, Response
from alkcall.operation.access import Identity
from alkcall.operation.handlers import ResponseEnvelope
from alkcall.operation.spec import OperationSpec
from alkcall.wire import errors
from alkcall.wire.errors import CallError
from alkcall.wire.values import as_json

_BY_CODE: Final = {
    errors.NOT_FOUND: 404,
    errors.INVALID_INPUT: 422,
    errors.TIMEOUT: 504,
    errors.INVALID_OPERATION_TYPE: 400,
}
_BY_REASON: Final[dict[str | None, int]] = {
    errors.TOO_LARGE: 413,
    errors.CONNECTION_CLOSED: 502,
    errors.OVERLOADED: 503,
    errors.SHUTTING_DOWN: 503,
}
# The only headers that an error may set. It can come from any peer, so none may affect this site.
_HEADERS_OF_AN_ERROR: Final = ("retry-after", "www-authenticate")
_UPSTREAM: Final = re.compile(r"HTTP_([45][0-9][0-9])")


def status_of(error: CallError, identity: Identity | None, spec: OperationSpec | None) -> int:
    if isinstance(error, BadRequest):
        return error.status
    if error.code == errors.FORBIDDEN:
        return 401 if identity is None else 403
    for declared in spec.error_schemas if spec else ():
        if declared.code == error.code and declared.http_status:
            return declared.http_status
    if upstream := _UPSTREAM.fullmatch(error.code):
        return int(upstream[1])
    return _BY_CODE.get(error.code) or _BY_REASON.get(error.reason, 500)


def json_response(body: Any, status: int = 200) -> Response:
    headers = {
        "content-type": "application/json",
        "x-content-type-options": "nosniff",
        "cache-control": "no-store",
    }
    if status == 401:
        headers["www-authenticate"] = "Bearer"
    elif status == 503:
        headers["retry-after"] = "1"
    return Response(msgspec.json.encode(body), status, headers)


def error_response(
    error: CallError, identity: Identity | None = None, spec: OperationSpec | None = None
) -> Response:
    payload, status = error.to_payload(), status_of(error, identity, spec)
    if not is_http_exception(error):
        return json_response(payload, status)
    # Clients of a FastAPI application look for `detail` at the top of the body.
    response = json_response(payload | {"detail": error.details["detail"]}, status)
    if isinstance(headers := error.details.get("headers"), dict):
        for name in _HEADERS_OF_AN_ERROR:
            value = headers.get(name)
            if isinstance(value, str) and value.isascii() and value.isprintable():
                response.headers[name] = value
    return response


def is_http_exception(error: CallError) -> bool:
    """Whether the error is a handler's Starlette `HTTPException`, rather than an upstream's."""
    has_detail = isinstance(error.details, dict) and "detail" in error.details
    return has_detail and _UPSTREAM.fullmatch(error.code) is not None


def result_of(request_id: str, outcome: ResponseEnvelope) -> dict[str, Any]:
    if outcome.error is not None:
        return {"request_id": request_id, "result": "error", "error": outcome.error.to_payload()}
    output = msgspec.Raw(as_json(outcome.carried()))
    return {"request_id": request_id, "result": "ok", "output": output}
