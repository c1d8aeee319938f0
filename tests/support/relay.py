"""A proxy on loopback that can pause, throttle or cut."""

import contextlib
import socket

import trio

from alkcall.loops.tasks import background


class Relay:
    def __init__(self, target, record):
        host, _, port = target.rpartition("://")[2].rpartition(":")
        self._target = (host, int(port))
        self._open = {"up": trio.Event(), "down": trio.Event()}
        self._scopes = []
        self._recorded = 2**24 if record else 0
        self.seen = {"up": bytearray(), "down": bytearray()}
        self.piece, self.delay = 65536, 0
        self.connections = 0
        self.resume()

    def pause(self, *directions):
        """Stop passing bytes, without closing. `down` is toward whoever dialled."""
        for direction in directions or self._open:
            if self._open[direction].is_set():
                self._open[direction] = trio.Event()

    def resume(self):
        for event in self._open.values():
            event.set()

    @property
    def open_connections(self):
        return sum(not scope.cancel_called for scope in self._scopes)

    def cut(self):
        for scope in self._scopes:
            scope.cancel()

    async def _serve(self, near):
        self.connections += 1
        with contextlib.suppress(OSError):
            async with await trio.open_tcp_stream(*self._target) as far, background() as nursery:
                self._scopes.append(nursery.cancel_scope)
                for stream in (near, far):
                    stream.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 128 * 1024)
                nursery.start_soon(self._copy, near, far, "up", nursery)
                await self._copy(far, near, "down", nursery)

    async def _copy(self, source, sink, direction, nursery):
        with contextlib.suppress(trio.BrokenResourceError):
            while data := await source.receive_some(self.piece):
                await self._open[direction].wait()
                if len(self.seen[direction]) < self._recorded:
                    self.seen[direction] += data
                await sink.send_all(data)
                await trio.sleep(self.delay)
        await self._open[direction].wait()
        nursery.cancel_scope.cancel()


@contextlib.asynccontextmanager
async def relay(target, record=True):
    proxy = Relay(target, record)
    async with serving(proxy._serve) as proxy.address:
        yield proxy


@contextlib.asynccontextmanager
async def serving(handler):
    """Yields the address of a TCP server."""
    listeners = await trio.open_tcp_listeners(0, host="127.0.0.1")
    async with background() as nursery:
        await nursery.start(trio.serve_listeners, handler, listeners)
        yield f"127.0.0.1:{listeners[0].socket.getsockname()[1]}"
