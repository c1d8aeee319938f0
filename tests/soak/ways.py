"""The ways into a hub, behind one blocking interface. Each is opened by the thread that uses it.

`send` returns the text that came back, or None if the caller left first. A failed call raises
`CallError`.
"""

import contextlib
import http.client
import json
import select

import anyio
import anyio.from_thread
import attrs

import alkcall
from alkcall import CallError

HANG_TIME = 60  # No call of the soak takes nearly so many seconds.


@attrs.frozen
class Request:
    operation: str
    input: dict
    timeout: float = HANG_TIME  # For a query
    # Seconds after which the caller leaves. A stream's reader also leaves at its first item.
    patience: float | None = None

    @property
    def is_stream(self):
        return self.operation.endswith("/stream")


class Candidate:
    kinds = ("query", "stream")
    can_leave = ("query", "stream")
    carries_bytes = True


class AsyncClient(Candidate):
    """The trio or the asyncio client, on a loop in a thread of its own."""

    def __init__(self, stack, address):
        self.portal = stack.enter_context(anyio.from_thread.start_blocking_portal(self.loop))
        connect = alkcall.connect if self.loop == "trio" else alkcall.aio.connect
        self._conn = stack.enter_context(self.portal.wrap_async_context_manager(connect(address)))

    def send(self, request):
        return self.portal.call(self.send_on_loop, request)

    async def send_on_loop(self, request):
        with anyio.move_on_after(request.patience):
            if not request.is_stream:
                return await self._conn.call(
                    request.operation, request.input, timeout=request.timeout
                )
            async with self._conn.subscribe(request.operation, request.input) as items:
                if request.patience is None:
                    with anyio.fail_after(request.timeout):
                        return "".join([item async for item in items])
                await anext(items)
        return None


class TrioClient(AsyncClient):
    name, loop = "trio", "trio"


class AsyncioClient(AsyncClient):
    name, loop = "asyncio", "asyncio"


class BlockingClient(Candidate):
    name = "blocking"
    can_leave = ("stream",)  # Only Ctrl-C aborts a blocking query.

    def __init__(self, stack, address):
        self._conn = stack.enter_context(alkcall.sync.connect(address))

    def send(self, request):
        if not request.is_stream:
            return self._conn.call(request.operation, request.input, timeout=request.timeout)
        with self._conn.subscribe(request.operation, request.input) as items:
            if request.patience is None:
                return "".join(items)
            next(items)
        return None


class HttpWay(Candidate):
    """Keeps its connection from one call to the next, and closes it to leave a call."""

    def __init__(self, stack, address):
        self._web = http.client.HTTPConnection(address, timeout=HANG_TIME)
        stack.enter_context(contextlib.closing(self._web))

    def send(self, request):
        path, content_type, body = self.encode(request)
        try:
            self._web.request("POST", path, body, {"content-type": content_type})
            text = self._receive(request)
        except (OSError, http.client.HTTPException):
            self._web.close()
            raise
        if text is None:
            self._web.close()
        return text

    def _receive(self, request):
        leaves = request.patience is not None
        if leaves and not select.select([self._web.sock], [], [], request.patience)[0]:
            return None
        with self._web.getresponse() as response:
            if response.status != 200:
                raise _error(json.load(response))
            if not request.is_stream:
                return self.output_of(json.load(response))
            items, event = [], b"message"
            for line in response:
                field, _, value = line.partition(b": ")
                if field == b"event":
                    event = value.strip()
                elif field == b"data" and event == b"error":
                    response.read()
                    raise _error(json.loads(value))
                elif field == b"data":
                    if leaves:
                        return None
                    items.append(json.loads(value))
            return "".join(items)

    def output_of(self, body):
        return body


def _error(body):
    return CallError(body["code"], body["message"], details=body.get("details"))


class PostCall(HttpWay):
    name, kinds, carries_bytes = "POST /call", ("query",), False

    def encode(self, request):
        body = {"operation": request.operation, "input": request.input}
        body["timeout_ms"] = round(request.timeout * 1000)
        return "/call", "application/json", json.dumps(body).encode()

    def output_of(self, body):
        return body["output"]


class Sse(HttpWay):
    name, kinds, carries_bytes = "SSE", ("stream",), False

    def encode(self, request):
        body = json.dumps(request.input).encode()
        return f"/subscribe/{request.operation}", "application/json", body


class Form(HttpWay):
    name = "form"

    def encode(self, request):
        body = []
        for name, value in request.input.items():
            is_file = isinstance(value, bytes)
            field = f'name="{name}"' + ('; filename="value"' if is_file else "")
            body.append(f"--boundary\r\ncontent-disposition: form-data; {field}\r\n\r\n".encode())
            body += [value if is_file else str(value).encode(), b"\r\n"]
        path = f"/call/{request.operation}?timeout_ms={round(request.timeout * 1000)}"
        if request.is_stream:
            path = f"/subscribe/{request.operation}"
        return (
            path,
            "multipart/form-data; boundary=boundary",
            b"".join([*body, b"--boundary--\r\n"]),
        )


WAYS = (TrioClient, AsyncioClient, BlockingClient, PostCall, Sse, Form)
