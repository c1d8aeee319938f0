"""Imitates TensorWasm's `/invoke-stream` and `/invoke`."""

from __future__ import annotations

import base64
import re
from functools import partial
from typing import Final

import attrs
import msgspec

from alkcall.gateway import feeds
from alkcall.gateway.app import AnyRoute, Route
from alkcall.gateway.framings import Framing, RawChunks, Sse, raw_bytes, sse_event
from alkcall.gateway.requests import CallRequest, HttpCaller, caller_of, parse_json, read_body
from alkcall.gateway.routes import Gateway, preferred
from alkcall.gateway.streaming import StreamedResponse
from alkcall.http.messages import Request, Response
from alkcall.wire.errors import TIMEOUT, CallError
from alkcall.wire.values import Packed

BASE64_MARK: Final = b"base64:"
_CONTROL: Final = re.compile(rb"[\x00-\x08\x0b-\x1f\x7f]")


@attrs.frozen
class TensorWasm:
    """The dialect that serves TensorWasm's API. `last_event` names the event that ends a stream."""

    last_event: str = "done"

    def routes(self, gateway: Gateway) -> list[AnyRoute]:
        async def read(request: Request) -> tuple[HttpCaller, CallRequest]:
            caller = caller_of(request)
            body = (await read_body(request, gateway.limits)).strip() or b"null"
            input = parse_json(body, msgspec.Raw, gateway.limits)
            return caller, CallRequest(request.path_params["id"], input)

        async def invoke(request: Request) -> Response:
            return await gateway.answer(*await read(request))

        async def invoke_stream(request: Request) -> Response:
            caller, call = await read(request)
            framing: Framing = _Chunks()
            if preferred(request, (Sse.media_type,)):
                framing = _Events(self.last_event)
                spec = gateway.dispatch.spec(caller.identity, call.operation)
                framing.status_tells_refusal = spec is None
            feed = feeds.running(gateway.dispatch, caller, call.operation, call.input)
            refuse = partial(gateway.failure, caller, call)
            return StreamedResponse(feed, framing, gateway.limits.heartbeat, refuse)

        return [
            Route("/functions/{id}/invoke-stream", invoke_stream, ("POST",)),
            Route("/functions/{id}/invoke", invoke, ("POST",)),
        ]


class _Chunks(RawChunks):
    keeps_chunks_apart = True


class _Events(Sse):
    """Frames each item as a `chunk` event."""

    def __init__(self, last_event: str) -> None:
        self._last_event = last_event

    def item(self, output: Packed, cursor: str | None) -> bytes:
        lines = _as_data(raw_bytes(output)).replace(b"\n", b"\ndata: ")
        return b"event: chunk\ndata: %b\n\n" % lines

    def ending(self, error: CallError | None) -> bytes:
        if error is None:
            return b"event: %b\ndata:\n\n" % self._last_event.encode()
        status = "deadline_elapsed" if error.code == TIMEOUT else "wasm_error"
        return sse_event("error", {"status": status, **error.to_payload()})


def _as_data(chunk: bytes) -> bytes:
    """Returns a chunk as it is if SSE can carry it, and otherwise in base64 after a mark.

    Text that happens to begin with the mark is encoded too.
    """
    try:
        chunk.decode()
        if not chunk.startswith(BASE64_MARK) and not _CONTROL.search(chunk):
            return chunk
    except UnicodeDecodeError:
        pass
    return BASE64_MARK + base64.b64encode(chunk)
