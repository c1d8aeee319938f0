"""Starlette on uvicorn, with uvloop and httptools; and the reader that both SSE servers get."""

import socket
import sys
from collections.abc import AsyncIterator
from time import perf_counter

import orjson

from bench.loads import HOST, Load, check, item


def read_events(port: int, request: str, load: Load, count: int) -> float:
    """It only counts, so that the server is what is measured. Each event has one closing brace."""
    first = b""
    with socket.create_connection((HOST, port), timeout=60) as sock:
        began = perf_counter()
        sock.sendall(request.encode())
        while count > 0 and (data := sock.recv(256 * 1024)):
            first += data if len(first) < 4096 else b""
            count -= data.count(b"}")
        seconds = perf_counter() - began
    check(count == 0 and b"data: %b\n\n" % orjson.dumps(load.expected) in first)
    return seconds


def drive(port: int, load: Load, count: int) -> float:
    return read_events(
        port, f"GET /{count}/{load.size} HTTP/1.1\r\nhost: {HOST}\r\n\r\n", load, count
    )


def serve(port: int) -> None:
    import uvicorn
    from starlette.applications import Starlette
    from starlette.requests import Request
    from starlette.responses import StreamingResponse
    from starlette.routing import Route

    async def events(count: int, size: int) -> AsyncIterator[bytes]:
        value = item(size)
        for _ in range(count):
            yield b"data: %b\n\n" % orjson.dumps(value)

    async def endpoint(request: Request) -> StreamingResponse:
        return StreamingResponse(events(**request.path_params), media_type="text/event-stream")

    app = Starlette(routes=[Route("/{count:int}/{size:int}", endpoint)])
    uvicorn.run(app, host=HOST, port=port, loop="uvloop", http="httptools", log_level="error")


if __name__ == "__main__":
    serve(int(sys.argv[1]))
