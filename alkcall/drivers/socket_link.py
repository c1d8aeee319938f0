"""The driver for asyncio and blocking clients, built on a `Loop`'s callbacks."""

from __future__ import annotations

import math
import socket
from contextlib import suppress
from typing import Any, Final

from alkcall.calling.link import FAREWELL_TIME, CallingLink
from alkcall.calling.options import ConnectSettings
from alkcall.drivers.dialling import dial
from alkcall.drivers.loop import Loop, Timer
from alkcall.transport.address import Address
from alkcall.transport.tls_engine import Engine, TlsFailure, decrypt
from alkcall.transport.tuning import LARGE_READ, SMALL_READ, send_stalled, unacknowledged
from alkcall.wire import errors
from alkcall.wire.end import CLOSED_HERE, CLOSED_THERE, End, Introduction
from alkcall.wire.errors import CallError
from alkcall.wire.events import Request
from alkcall.wire.served import ServedCall, ServedCalls
from alkcall.wire.values import pack

_FRESH_TIME: Final = 0.002  # A socket that was read this recently is not read again before a call.
_CATCH_UP_READS: Final = 16


async def open_link(loop: Loop, settings: ConnectSettings, address: Address) -> SocketLink:
    sock, engine = await dial(loop, address, settings.dialling, settings.limits)
    own = Introduction(dialled=True, token=settings.token, plain=address.scheme == "tcp")
    return SocketLink(loop, sock, engine, settings, own)


class _NoOperations:
    """The `Host` of a client without a registry."""

    draining = False

    def __init__(self, calls: ServedCalls) -> None:
        self._calls = calls

    def dispatch(self, id_: str, request: Request[Any], size: int) -> None:
        name = request.operation.removeprefix("/")
        if name != "services/list" or request.expect == "stream":
            raise errors.not_found(name)
        self._calls.check_room(size)
        call = ServedCall(self._calls, id_, request, size)
        if call.must_wait_to_start():
            raise errors.overloaded("buffered_bytes", self._calls.limits.buffered_bytes)
        self._calls.add(call, size, streams=False)
        try:
            call.answer(pack({"operations": []}))
        finally:
            call.release()

    def unreadable(self, id_: str, error: CallError) -> None:
        pass  # A client keeps no log of refusals.

    def token_shown(self, token: str) -> None:
        pass  # It guards nothing.


class SocketLink(CallingLink):
    """Drives one link on a non-blocking socket. It makes calls, and serves no operations."""

    def __init__(
        self,
        loop: Loop,
        sock: socket.socket,
        engine: Engine | None,
        settings: ConnectSettings,
        own: Introduction,
    ) -> None:
        super().__init__(End(self, settings.limits, loop.now, own), loop)
        self.received = 0
        self._loop = loop
        self._socket = sock
        self._descriptor = sock.fileno()
        self._engine = engine
        self._read_size = SMALL_READ
        self._read_at = loop.now()
        self._unsent: memoryview | None = None
        self._timer: Timer | None = None
        self._timer_due = math.inf
        self._late_at = -math.inf
        loop.on_interruption.add(self._interrupted)
        self._resume_reading()
        self.end.start(_NoOperations(self.end.served))

    async def finish(self) -> None:
        try:
            await self.flush(self._loop.now() + FAREWELL_TIME)
        finally:
            with suppress(OSError):
                if self._engine is not None and self._unsent is None:
                    self._engine.shutdown()
                    self._socket.send(self._engine.outgoing())
                self._socket.shutdown(socket.SHUT_WR)
            self.end.close(CLOSED_HERE)

    def catch_up(self) -> None:
        """Read what has arrived, so that no mutation is sent on a link that has closed unseen."""
        if self._loop.now() - self._read_at > _FRESH_TIME:
            for _ in range(_CATCH_UP_READS):
                if self.end.closed or not self.end.wants_to_read or not self._read():
                    break

    def _read(self) -> bool:
        """Read once from the socket. Returns False if nothing could be read."""
        end, self._read_at = self.end, self._loop.now()
        try:
            data = self._socket.recv(self._read_size)
        except BlockingIOError:
            return False
        except OSError as exc:
            self._lost(exc.strerror or "the link broke")
            return False
        self._read_size = LARGE_READ if len(data) >= SMALL_READ else SMALL_READ
        self.received += len(data)
        ended, failure = not data, None
        if data and self._engine is not None:
            self._engine.feed(data)
            data, ended, failure = decrypt(self._engine)
        end.receive(data)
        if ended:
            self._lost(CLOSED_THERE if failure is None else str(failure))
        elif not end.wants_to_read:
            self._loop.remove_reader(self._descriptor)
            end.outbox.progress[self._resume_reading] = None
        return True

    def _resume_reading(self) -> None:
        if not self.end.wants_to_read:
            self.end.outbox.progress[self._resume_reading] = None
        elif not self.end.closed:
            self._loop.add_reader(self._descriptor, self._read)

    def _write(self) -> None:
        outbox = self.end.outbox
        if not (outbox.closed or outbox.sending):
            self.send_now()
            self._rest()

    def _write_on(self) -> None:
        assert self._unsent is not None
        if self._send(self._unsent):
            self._loop.remove_writer(self._descriptor)
            self.end.timers.discard(self)
            self.end.outbox.sent()
            self._rest()

    def _rest(self) -> None:
        outbox = self.end.outbox
        if not (outbox.sending or outbox.closed or outbox.rest()):
            self._loop.call_soon(self._write)

    def _send(self, data: bytes | memoryview) -> bool:
        """Send what fits. Returns False if some must wait for room, or the link has broken."""
        try:
            count = self._socket.send(data)
        except BlockingIOError:
            count = 0
        except OSError as exc:
            self._lost(exc.strerror or "the link broke")
            return False
        if count == len(data):
            self._unsent = None
            return True
        if self._unsent is None:
            self._loop.add_writer(self._descriptor, self._write_on)
        if count or self._unsent is None:
            self._wait_for_progress()
        self._unsent = memoryview(data)[count:]
        return False

    def expire(self) -> None:
        """Close the link if the other end has taken no bytes for `send_stall`."""
        if unacknowledged(self._socket) < self._held:
            return self._wait_for_progress()
        self._lost(send_stalled(self.limits.send_stall))

    def _wait_for_progress(self) -> None:
        self._held: int = unacknowledged(self._socket)
        self.end.timers.add(self, self._loop.now() + self.limits.send_stall)

    def _tick(self) -> None:
        self._note_lateness()
        self._timer, self._timer_due = None, math.inf
        self.catch_up()  # An answer that came in time counts, however late it is seen.
        self.end.tick()
        self.timer_moved()

    def _note_lateness(self) -> None:
        now, greeting = self._loop.now(), self.end.greeting
        if greeting is not None and now - self._timer_due > (greeting.heartbeat or math.inf):
            self._late_at = now

    def _lost(self, reason: str) -> None:
        """Close a broken link.

        If this program has just missed its heartbeats, it takes the blame.
        """
        if not self.end.closed:
            self._note_lateness()
            self.lost_here = self._loop.now() - self._late_at < self.limits.heartbeat
            self.end.close(reason)

    def _interrupted(self) -> None:
        self.lost_here = True
        for entry in list(self.end.pending.readers):  # A batch may be lost, so none may resume.
            entry.discard(errors.internal(errors.ABORTED, "the program was interrupted"))
        self.end.close(CLOSED_HERE)

    # The state machine's `Driver`

    def wake_writer(self) -> None:
        self._loop.call_soon(self._write)

    def send_now(self) -> None:
        outbox = self.end.outbox
        data = outbox.take()
        if data and self._engine is not None:
            try:
                self._engine.write(data)
            except TlsFailure as exc:
                return self._lost(str(exc))
            data = self._engine.outgoing()
        if not data or self._send(data):
            outbox.sent()

    def timer_moved(self) -> None:
        due = self.end.next_timer
        if due < self._timer_due and not self.end.closed:
            if self._timer is not None:
                self._timer.cancel()
            self._timer_due = due
            self._timer = self._loop.call_later(due - self._loop.now(), self._tick)

    def link_closed(self) -> None:
        loop = self._loop
        loop.on_interruption.discard(self._interrupted)
        if self._timer is not None:
            self._timer.cancel()
        if self._socket.fileno() != -1:
            loop.remove_reader(self._descriptor)
            loop.remove_writer(self._descriptor)
            self._socket.close()
