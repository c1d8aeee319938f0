"""A connection to the implementation under test, which holds all that it says to the protocol."""

import collections
import json
import socket
import time
from dataclasses import dataclass
from typing import Any

BASE_TYPES = {"call.requested", "call.responded", "call.completed", "call.error", "call.aborted"}
ENDINGS = {"call.completed", "call.error", "call.aborted"}
MEMBERS: dict[str, dict[str, type]] = {
    "call.responded": {"output": object},
    "call.error": {"code": str, "message": str, "retryable": bool},
    "call.credit": {"bytes": int},
    "call.notice": {"kind": str},
    "link.hello": {"version": int},
}
MAX_BODY = 64 << 20
QUIET = 0.1
"""Seconds to listen for what must not come, after a round trip has shown the other end awake."""


class Failure(Exception):
    """The implementation broke a rule, and the message says which."""


class Closed(Failure):
    pass


class Late(Failure):
    pass


def brief(value: object) -> str:
    text = repr(value)
    return text if len(text) <= 160 else text[:157] + "..."


def require(condition: object, reason: str) -> None:
    if not condition:
        raise Failure(reason)


def equal(got: object, wanted: object, what: str) -> None:
    # Compared as JSON, because Python takes true for 1.
    if json.dumps(got, sort_keys=True) != json.dumps(wanted, sort_keys=True):
        raise Failure(f"{what}: expected {brief(wanted)}, got {brief(got)}")


def framed(body: bytes) -> bytes:
    return len(body).to_bytes(4, "big") + body


def frame(type_: str, id_: str, payload: Any) -> bytes:
    envelope = {"type": type_, "id": id_, "payload": payload}
    return framed(json.dumps(envelope, ensure_ascii=False).encode())


def request_frame(id_: str, name: str, input: Any = None, **members: Any) -> bytes:
    """A name without a slash is one of `conformance/*`."""
    operation = name if "/" in name else f"/conformance/{name}"
    return frame("call.requested", id_, {"operationId": operation, "input": input, **members})


@dataclass(frozen=True)
class Event:
    type: str
    id: str
    payload: Any
    size: int

    def __str__(self) -> str:
        return f"{self.type} {brief(self.payload)}"

    def of_type(self, type_: str) -> Any:
        require(self.type == type_, f"expected {type_}, got {self}")
        return self.payload

    def output(self) -> Any:
        return self.of_type("call.responded")["output"]

    def error(self, code: str) -> Any:
        require(self.type == "call.error", f"expected the error {code}, got {self}")
        equal(self.payload["code"], code, "the error's code")
        return self.payload


def parse(body: bytes) -> Event:
    try:
        envelope = json.loads(body.decode())
        event = Event(envelope["type"], envelope["id"], envelope["payload"], len(body))
    except (ValueError, KeyError, TypeError, RecursionError):
        raise Failure(f"a body is not a JSON envelope: {brief(body)}") from None
    require(isinstance(event.type, str) and isinstance(event.id, str), f"bad type or id: {event}")
    for key, kind in MEMBERS.get(event.type, {}).items():
        present = isinstance(event.payload, dict) and key in event.payload
        require(present and isinstance(event.payload[key], kind), f"no proper {key} in {event}")
    return event


class Probe:
    """Every wait ends at `deadline`, which is on the monotonic clock."""

    def __init__(self, address: tuple[str, int], deadline: float) -> None:
        self.deadline = deadline
        self.hello: dict[str, Any] = {}
        self.first: Event | None = None
        self._said_hello = False
        self._buffer = bytearray()
        self._queues: dict[str, collections.deque[Event]] = {"": collections.deque()}
        self._ended: set[str] = set()
        self._wants_notices: set[str] = set()
        try:
            self._socket = socket.create_connection(address, self._left(deadline, "a connection"))
        except OSError as error:
            raise Failure(f"cannot connect: {error}") from None
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def close(self) -> None:
        self._socket.close()

    def write(self, data: bytes) -> None:
        self._socket.settimeout(self._left(self.deadline, "the other end to read"))
        try:
            self._socket.sendall(data)
        except TimeoutError:
            raise Late("timed out waiting for the other end to read") from None
        except OSError:
            raise Closed("the connection closed during a write") from None

    def send(self, type_: str, id_: str, payload: Any) -> int:
        """Returns the size of the body."""
        self.write(data := frame(type_, id_, payload))
        return len(data) - 4

    def say_hello(self, **members: Any) -> None:
        self._said_hello = True
        self.send("link.hello", "", {"version": 1, **members})

    def new_id(self) -> str:
        id_ = f"probe-{len(self._queues)}"
        self._queues[id_] = collections.deque()
        return id_

    def start(self, name: str, input: Any = None, **members: Any) -> str:
        id_ = self.new_id()
        if members.get("notices"):
            self._wants_notices.add(id_)
        self.write(request_frame(id_, name, input, **members))
        return id_

    def ask(self, name: str, input: Any = None, **members: Any) -> Event:
        return self.next(self.start(name, input, **members), f"an answer from {name}")

    def next(self, id_: str, what: str) -> Event:
        """The next event with this id."""
        while not self._queues[id_]:
            self._read(self.deadline, what)
        return self._queues[id_].popleft()

    def rest(self, id_: str) -> tuple[list[Event], Event]:
        """The events of a stream up to its end, and the end."""
        events = []
        while (event := self.next(id_, "the end of the stream")).type not in ENDINGS:
            events.append(event)
        return events, event

    def round_trip(self, what: str = "an answer to a later call") -> None:
        equal(self.next(self.start("echo", {"value": "awake"}), what).output(), "awake", what)

    def settle(self, id_: str) -> list[Event]:
        """What has come for this id by a little after a round trip."""
        self.round_trip()
        until = time.monotonic() + QUIET
        try:
            while True:
                self._read(until, "silence")
        except Late:
            events = list(self._queues[id_])
            self._queues[id_].clear()
            return events

    def silent(self, id_: str, when: str) -> None:
        for event in self.settle(id_):
            raise Failure(f"{event} came {when}")

    def closes(self, why: str) -> None:
        try:
            while True:
                self._read(self.deadline, f"the connection to close {why}")
        except Closed:
            return

    def _left(self, until: float, what: str) -> float:
        if (left := until - time.monotonic()) <= 0:
            raise Late(f"timed out waiting for {what}")
        return left

    def _fill(self, size: int, until: float, what: str) -> None:
        while len(self._buffer) < size:
            self._socket.settimeout(self._left(until, what))
            try:
                data = self._socket.recv(1 << 16)
            except TimeoutError:
                continue
            except OSError:
                data = b""
            if not data:
                raise Closed(f"the connection closed while waiting for {what}")
            self._buffer += data

    def _read(self, until: float, what: str) -> None:
        self._fill(4, until, what)
        length = int.from_bytes(self._buffer[:4], "big")
        require(0 < length <= MAX_BODY, f"a frame has the invalid length {length}")
        self._fill(4 + length, until, what)
        event = parse(bytes(self._buffer[4 : 4 + length]))
        del self._buffer[: 4 + length]
        self.first = self.first or event
        self._file(event)

    def _file(self, event: Event) -> None:
        if event.type == "call.notice":
            require(event.id in self._wants_notices, f"{event} came unasked")
        elif event.type not in BASE_TYPES:
            require(self._said_hello, f"{event.type} was sent to a base end")
        if event.type == "call.requested":
            # Either end may call, and a node may well ask a newcomer what it offers.
            refusal = {"code": "NOT_FOUND", "message": "nothing is served", "retryable": False}
            self.send("call.error", event.id, refusal)
        elif event.id in self._queues:
            require(event.id not in self._ended, f"{event} came after the end of its call")
            if event.type in ENDINGS:
                self._ended.add(event.id)
            self._queues[event.id].append(event)
        else:
            require(event.type == "call.aborted", f"{event} has the unknown id {brief(event.id)}")
