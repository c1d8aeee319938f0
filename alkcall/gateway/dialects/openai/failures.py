"""Turns errors into OpenAI's format.

The status matters, because OpenAI's clients retry a request after 408, 409, 429 and any 5xx.
"""

from __future__ import annotations

from typing import Any, Final

from alkcall.gateway.responses import is_http_exception, json_response, status_of
from alkcall.http.messages import BadRequest, Response
from alkcall.operation.access import Identity
from alkcall.operation.spec import OperationSpec
from alkcall.wire import errors
from alkcall.wire.errors import CallError

_TYPES: Final = {401: "authentication_error", 403: "permission_error", 429: "rate_limit_error"}
_CODES: Final = {errors.NOT_FOUND: "model_not_found", errors.FORBIDDEN: "invalid_api_key"}


def _status(error: CallError, identity: Identity | None, spec: OperationSpec | None) -> int:
    if error.reason == errors.OVERLOADED:
        return 429
    if error.code in ("HTTP_401", "HTTP_403") and not is_http_exception(error):
        return 502  # The model's server refused this node's secret, not the caller's.
    if error.code == errors.INVALID_INPUT and not isinstance(error, BadRequest):
        return 400
    return status_of(error, identity, spec)


def error_body(
    error: CallError, identity: Identity | None = None, spec: OperationSpec | None = None
) -> dict[str, Any]:
    status = _status(error, identity, spec)
    code = _CODES.get(error.code) or error.reason or error.code.lower()
    fields: dict[str, Any] = {
        "message": error.message,
        "type": _TYPES.get(status, "server_error" if status >= 500 else "invalid_request_error"),
        "param": None,
        "code": "insufficient_scope" if status == 403 else code,
    }
    body = error.details.get("body") if isinstance(error.details, dict) else None
    if isinstance(body, dict) and status != 502:  # Prefer the model server's own error.
        theirs = body.get("error", body)
        if isinstance(theirs, str):
            fields["message"] = theirs
        elif isinstance(theirs, dict) and isinstance(theirs.get("message"), str):
            fields = theirs
    return {"error": fields}


def refusal(
    error: CallError, identity: Identity | None = None, spec: OperationSpec | None = None
) -> Response:
    status = _status(error, identity, spec)
    response = json_response(error_body(error, identity, spec), status)
    if status == 429:
        response.headers["retry-after"] = "1"
    # A request that was tried on several workers may have crashed them, so it must not be retried.
    if status == 501 or error.attempts > 1:
        response.headers["x-should-retry"] = "false"
    return response
