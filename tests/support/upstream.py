"""An HTTP server on loopback that records requests, and answers with whatever bytes it is told."""

import contextlib
import json

import attrs
import h11
import trio

from tests.support.relay import serving


@attrs.define
class Seen:
    method: str
    target: str
    headers: dict
    body: bytes


def response(body=b"", status=200, kind="application/json", **headers):
    body = body if isinstance(body, bytes) else json.dumps(body).encode()
    fields = {"content-type": kind, "content-length": len(body), "connection": "close", **headers}
    lines = "".join(f"{name.replace('_', '-')}: {value}\r\n" for name, value in fields.items())
    return f"HTTP/1.1 {status} X\r\n{lines}\r\n".encode() + body


def stream_head(kind="text/event-stream", more=""):
    return f"HTTP/1.1 200 OK\r\ncontent-type: {kind}\r\n{more}\r\n".encode()


class Upstream:
    def __init__(self):
        self.seen = []
        self.answers = []  # Bytes, or async functions of the stream. The last one is kept.
        self.closed = 0

    async def serve(self, stream):
        parser, request = h11.Connection(h11.SERVER), None
        with contextlib.suppress(trio.BrokenResourceError):
            while not isinstance(event := parser.next_event(), h11.EndOfMessage):
                if event is h11.NEED_DATA:
                    parser.receive_data(await stream.receive_some())
                elif isinstance(event, h11.Request):
                    headers = {name.decode(): value.decode() for name, value in event.headers}
                    request = Seen(event.method.decode(), event.target.decode(), headers, b"")
                elif isinstance(event, h11.Data):
                    request.body += event.data
                else:
                    return
            self.seen.append(request)
            answer = (
                self.answers.pop(0)
                if len(self.answers) > 1
                else (self.answers or [response({})])[0]
            )
            await (stream.send_all(answer) if isinstance(answer, bytes) else answer(stream))
        self.closed += 1


@contextlib.asynccontextmanager
async def upstream(*answers):
    server = Upstream()
    server.answers = list(answers)
    async with serving(server.serve) as server.address:
        server.url = f"http://{server.address}"
        yield server
