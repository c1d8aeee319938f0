"""Reads a request whose path names its operation. The body is the input, as JSON or as a form."""

from __future__ import annotations

from contextlib import suppress
from functools import partial
from typing import Any, Final

import msgspec
import trio

from alkcall.gateway.dispatch import GatewayDispatch
from alkcall.gateway.forms import form_input, is_form
from alkcall.gateway.requests import NO_INPUT, CallRequest, HttpCaller, parse_json, read_body
from alkcall.http.messages import Request, unreadable
from alkcall.loops.children import Child
from alkcall.wire.errors import CallError, clip, copy_of
from alkcall.wire.limits import KIB, Limits

# A larger form is read in a thread, since its parsers are Python and would hold up the loop.
_SMALL_FORM: Final = 8 * KIB


async def read_named(
    request: Request, caller: HttpCaller, dispatch: GatewayDispatch, limits: Limits, *options: str
) -> CallRequest:
    """Reads the call that a request makes. Raises `CallError`.

    `options` are the query parameters that are allowed besides `peer` and `affinity`.
    """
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
    if not is_form(body, kind):
        call.input = _json_input(body, limits)
        return call
    schema = {}
    with suppress(CallError):  # The call itself is refused.
        schema = (await dispatch.resolve(caller.identity, name)).input_schema

    def read() -> Any:
        try:
            return form_input(body, kind, schema, limits)
        except CallError as refusal:
            return copy_of(refusal)  # Raised in a thread, it would keep the form in a cycle.

    if len(body) <= _SMALL_FORM:
        call.input = read()
    else:
        in_a_thread = partial(trio.to_thread.run_sync, read, abandon_on_cancel=True)
        call.input = await Child(in_a_thread).run(dispatch.adopt, needs_task=True)
    if isinstance(call.input, CallError):
        raise copy_of(call.input)
    return call


def _json_input(body: bytes, limits: Limits) -> msgspec.Raw:
    """Reads an input from JSON text, which may be empty. Raises `BadRequest`."""
    return parse_json(body, msgspec.Raw, limits, "the input") if body.strip() else NO_INPUT
