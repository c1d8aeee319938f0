"""Links in memory, which can be delayed, stalled and cut."""

import math
from collections import deque

import trio

from alkcall.loops.trio_runtime import TRIO
from alkcall.node.starting import AcceptedConnection
from alkcall.transport.address import Address
from alkcall.transport.link import Carrier
from alkcall.wire.waiters import Waiters


class MemoryEnd(Carrier):
    is_light = True

    def __init__(self, pipe):
        self.pipe = pipe
        self.received = 0
        self.closed = False
        self.inbox = deque()  # Each with the time that it arrives. Empty bytes are the end.
        self.changed = Waiters()

    def try_send(self, data):
        if self.closed or self.pipe.broken:
            return data
        self._post(bytes(data))

    def _post(self, data):
        self.other.inbox.append((TRIO.now() + self.pipe.delay, data))
        self.other.changed.wake()

    def _check(self):
        if self.closed:
            raise trio.ClosedResourceError
        if self.pipe.broken:
            raise trio.BrokenResourceError("the link was cut")

    async def send_all(self, data):
        self._check()
        if data:
            self._post(bytes(data))

    async def send_eof(self):
        self._post(b"")

    async def receive_some(self, max_bytes=None):
        while True:
            self._check()
            due = max(self.inbox[0][0], self.pipe.stalled_until) if self.inbox else math.inf
            if TRIO.now() >= due:
                await TRIO.pause()
                data = self.inbox.popleft()[1] if self.inbox[0][1] else b""
                self.received += len(data)
                return data
            await TRIO.wait(self.changed, due)

    def close(self):
        if not self.closed:
            self.closed = True
            self._post(b"")
            self.changed.wake()


class Pipe:
    def __init__(self, port, delay):
        self.port, self.delay = port, delay
        self.broken = False
        self.stalled_until = 0
        self.ends = near, far = MemoryEnd(self), MemoryEnd(self)
        near.other, far.other = far, near

    def cut(self):
        self.broken = True
        for end in self.ends:
            end.changed.wake()


class Network:
    def __init__(self, rng):
        self.rng = rng
        self.pipes = []
        self._ports = {}  # A function that admits a connection, or a list of those that wait

    def open_pipes(self):
        self.pipes = [p for p in self.pipes if not (p.broken or all(end.closed for end in p.ends))]
        return self.pipes

    def bind(self, port):
        """As a node that loads, the port accepts and says nothing."""
        self._ports[port] = []

    def serve(self, port, admit):
        waiting, self._ports[port] = self._ports[port], admit
        for arrival in waiting:
            admit(arrival)

    def unbind(self, port):
        waiting = self._ports.pop(port)
        for arrival in waiting if isinstance(waiting, list) else ():
            arrival.carrier.close()

    async def dial(self, address, options, limits):
        await trio.sleep(0.001)
        if (port := self._ports.get(address.port)) is None:
            raise ConnectionRefusedError(111, "Connection refused")
        self.pipes.append(pipe := Pipe(address.port, self.rng.choice([0.0005, 0.002, 0.02])))
        arrival = AcceptedConnection(
            pipe.ends[1], Address.parse(f"127.0.0.1:{address.port}"), "memory"
        )
        (port.append if isinstance(port, list) else port)(arrival)
        return pipe.ends[0]
