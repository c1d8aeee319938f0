"""A peer that knows only the base protocol, and shares no code with alkcall."""

import contextlib
import json

import trio

from tests.support.relay import serving


def frame(type_, id_, payload):
    body = json.dumps({"type": type_, "id": id_, "payload": payload}).encode()
    return len(body).to_bytes(4) + body


class Wire:
    def __init__(self, stream):
        self.stream = stream
        self._buffer = bytearray()
        self._lock = trio.Lock()

    async def send(self, type_, id_, payload):
        async with self._lock:
            await self.stream.send_all(frame(type_, id_, payload))

    async def request(self, id_, operation, input=None, **more):
        await self.send("call.requested", id_, {"operationId": operation, "input": input, **more})

    async def receive(self):
        """The next event, or None once the link has closed."""
        while len(self._buffer) < 4 or len(self._buffer) < 4 + int.from_bytes(self._buffer[:4]):
            try:
                data = await self.stream.receive_some()
            except trio.BrokenResourceError:
                return None
            if not data:
                return None
            self._buffer += data
        end = 4 + int.from_bytes(self._buffer[:4])
        event = json.loads(self._buffer[4:end])
        del self._buffer[:end]
        return event


@contextlib.asynccontextmanager
async def raw(address):
    host, port = address.rpartition("://")[2].split(":")
    async with await trio.open_tcp_stream(host, int(port)) as stream:
        yield Wire(stream)


class BaseServer:
    """Serves `old/add`, `old/count` and `old/never`, and keeps every event that it receives."""

    def __init__(self):
        self.received = []
        self.sent_items = 0
        self.wire = None
        self.types = {"old/add": "query", "old/count": "subscription", "old/never": "mutation"}
        self.schemas = {"old/add": {"type": "object", "required": ["a", "b"]}}

    def events(self, type_):
        return [event for event in self.received if event["type"] == type_]

    async def serve(self, stream):
        self.wire = wire = Wire(stream)
        scopes = {}
        async with trio.open_nursery() as nursery:
            while event := await wire.receive():
                self.received.append(event)
                if event["type"] == "call.requested":
                    scopes[event["id"]] = scope = trio.CancelScope()
                    nursery.start_soon(self._answer, wire, event["id"], event["payload"], scope)
                elif event["type"] == "call.aborted":
                    scopes[event["id"]].cancel()
            nursery.cancel_scope.cancel()

    async def _answer(self, wire, id_, request, scope):
        name, input = request["operationId"].lstrip("/"), request.get("input")
        with contextlib.suppress(trio.BrokenResourceError):
            if name == "old/count":
                for n in range(input["to"]):
                    if scope.cancel_called:
                        return
                    await wire.send("call.responded", id_, {"output": input.get("item", n)})
                    self.sent_items += 1
                await wire.send("call.completed", id_, {})
            elif name != "old/never":
                await wire.send(*self._once(id_, name, input))

    def _once(self, id_, name, input):
        if name == "services/list":
            output = {"operations": [self._summary(name) for name in self.types]}
        elif name == "services/schema" and input["name"] in self.types:
            output = self._summary(input["name"]) | {
                "visibility": "external",
                "input_schema": self.schemas.get(input["name"], {}),
                "output_schema": {},
                "error_schemas": [],
                "access_control": {"required_scopes": [], "required_scopes_any": None},
            }
        elif name == "old/add":
            output = input["a"] + input["b"]
        else:
            return "call.error", id_, {"code": "NOT_FOUND", "message": name, "retryable": False}
        return "call.responded", id_, {"output": output}

    def _summary(self, name):
        return {"name": name, "namespace": name.split("/")[0], "op_type": self.types[name]}


@contextlib.asynccontextmanager
async def base_server():
    server = BaseServer()
    async with serving(server.serve) as server.address:
        yield server
