"""HTTP clients that send exactly what a test says."""

import contextlib
import json

import h2.config
import h2.connection
import h2.events
import trio


def dial(node):
    host, port = node.addresses[0].rpartition("/")[2].split(":")
    return trio.open_tcp_stream(host, int(port))


def post(operation, input=None, headers="", path="/call"):
    body = json.dumps({"operation": operation, "input": input})
    head = f"POST {path} HTTP/1.1\r\nhost: 127.0.0.1\r\n{headers}"
    return f"{head}content-length: {len(body)}\r\n\r\n{body}".encode()


async def read_until(stream, end=None):
    """Without `end`, until the other end closes."""
    data = b""
    with trio.fail_after(20):
        while (end is None or end not in data) and (more := await stream.receive_some()):
            data += more
    return data


async def exchange(node, data):
    async with await dial(node) as stream:
        await stream.send_all(data)
        return await read_until(stream)


class H2:
    def __init__(self, stream):
        self.stream = stream
        config = h2.config.H2Configuration(
            validate_outbound_headers=False, normalize_outbound_headers=False
        )
        self.h2 = h2.connection.H2Connection(config)
        self.h2.initiate_connection()
        self.h2.increment_flow_control_window(2**30)
        self.events = []

    async def flush(self):
        await self.stream.send_all(self.h2.data_to_send())

    async def post(self, path, operation, input=None, headers=()):
        id_ = self.h2.get_next_available_stream_id()
        head = {":method": "POST", ":path": path, ":scheme": "http", ":authority": "127.0.0.1"}
        self.h2.send_headers(id_, [*head.items(), *headers])
        self.h2.send_data(id_, json.dumps({"operation": operation, "input": input}).encode(), True)
        await self.flush()
        return id_

    async def event(self, kind, id_=None):
        with trio.fail_after(20):
            while True:
                for event in self.events:
                    if isinstance(event, kind) and id_ in (None, getattr(event, "stream_id", None)):
                        return event
                data = await self.stream.receive_some()
                assert data, f"closed before any {kind.__name__}"
                self.events += self.h2.receive_data(data)

    async def body(self, id_):
        await self.event(h2.events.StreamEnded, id_)
        data = [e for e in self.events if isinstance(e, h2.events.DataReceived)]
        return b"".join(event.data for event in data if event.stream_id == id_)

    async def echo(self, value):
        id_ = await self.post("/call", "test/echo", {"value": value})
        return json.loads(await self.body(id_))["output"]


@contextlib.asynccontextmanager
async def http2(node):
    async with await dial(node) as stream:
        yield H2(stream)
