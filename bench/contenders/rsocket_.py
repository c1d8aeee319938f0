"""RSocket on uvloop, with large reads (its default is 1 KiB) and ample credit."""

import asyncio
import logging
import sys
from collections.abc import Iterator
from time import perf_counter
from typing import Any

import uvloop
from orjson import dumps, loads
from reactivestreams.subscriber import DefaultSubscriber
from rsocket.helpers import create_future, single_transport_provider
from rsocket.payload import Payload
from rsocket.request_handler import BaseRequestHandler
from rsocket.rsocket_client import RSocketClient
from rsocket.rsocket_server import RSocketServer
from rsocket.streams.stream_from_generator import StreamFromGenerator
from rsocket.transports.tcp import TransportTCP

from bench.contenders import lanes
from bench.loads import HOST, Load, check, chunk, item

READ_SIZE = 256 * 1024
CREDIT = 256


class Reader(DefaultSubscriber):
    def __init__(self, load: Load) -> None:
        super().__init__()
        self.raw, self.expected = load.name == "W4", load.expected
        self.right = 0
        self.finished = asyncio.Event()

    def on_next(self, value: Payload, is_complete: bool = False) -> None:
        self.right += (value.data if self.raw else loads(value.data)) == self.expected
        if is_complete:
            self.finished.set()
        elif not self.right % CREDIT:
            self.subscription.request(CREDIT)


def drive(port: int, load: Load, count: int) -> float:
    async def main() -> float:
        transport = TransportTCP(*await asyncio.open_connection(HOST, port), READ_SIZE)
        async with RSocketClient(single_transport_provider(transport)) as client:

            async def echo(value: Any) -> Any:
                return loads((await client.request_response(Payload(dumps(value)))).data)

            if load.name in ("W1", "W2"):
                return await lanes.on_asyncio(echo, load, count)
            reader, began = Reader(load), perf_counter()
            stream = client.request_stream(Payload(dumps([reader.raw, load.size, count])))
            stream.initial_request_n(2 * CREDIT).subscribe(reader)
            await reader.finished.wait()
            check(reader.right == count)
            return perf_counter() - began

    return uvloop.run(main())


class Handler(BaseRequestHandler):
    async def request_response(self, payload: Payload) -> Any:
        return create_future(Payload(dumps(loads(payload.data))))

    async def request_stream(self, payload: Payload) -> Any:
        raw, size, count = loads(payload.data)

        def payloads() -> Iterator[tuple[Payload, bool]]:
            value = chunk(size) if raw else item(size)
            for left in reversed(range(count)):
                yield Payload(value if raw else dumps(value)), not left

        return StreamFromGenerator(payloads)


async def serve(port: int) -> None:
    def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        RSocketServer(TransportTCP(reader, writer, READ_SIZE), handler_factory=Handler)

    await (await asyncio.start_server(accept, HOST, port)).serve_forever()


if __name__ == "__main__":
    logging.disable(logging.WARNING)  # It warns of credit that comes after a stream has ended.
    uvloop.run(serve(int(sys.argv[1])))
