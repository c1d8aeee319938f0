"""The one writer of a link, which joins all that is queued into one send."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Final

import trio

from alkcall.wire import codec, events
from alkcall.wire.errors import CallError, too_large
from alkcall.wire.framing import length_prefix
from alkcall.wire.limits import MAX_FRAME_SIZE
from alkcall.wire.values import Packed, pack

# Streams wait at a lower level than requests and answers do, so that those pass them.
STREAM_LEVEL: Final = 512 * 1024
CALL_LEVEL: Final = 4 * 1024 * 1024
_TURNS_PER_SEND: Final = 32
_BURST: Final = 3 * 16  # Parts, of which a frame has three


class Outbox:
    """Queueing never waits and never fails, so a frame is either whole in here or not at all.

    Whoever may produce without end waits for room; aborts, errors and credit just go.
    """

    def __init__(self) -> None:
        self.parts: list[Any] = []
        self.size = 0  # Queued, or in the send that is under way
        self.sends = 0
        self.closed = False
        self.use_cbor = False
        self.frame_size = MAX_FRAME_SIZE  # The most that the other end accepts
        self.writer_waits = False
        self.try_send: Callable[[bytes], bytes | None] = lambda data: data
        self._sending = False
        self._writer = trio.lowlevel.ParkingLot()
        self._streams = trio.lowlevel.ParkingLot()
        self._others = trio.lowlevel.ParkingLot()

    def post(self, type_: str, id_: str, payload: dict[str, Any]) -> None:
        self.queue(codec.encode(type_, id_, payload))

    def post_with(
        self, type_: str, id_: str, payload: dict[str, Any], key: str, value: Packed
    ) -> int:
        """Queue an event that carries a value, and return its size. Raises `too_large`."""
        return self._queue_within_limit(
            codec.encode_with(type_, id_, payload, key, value, self.use_cbor)
        )

    def post_call(
        self, type_: str, id_: str, payload: dict[str, Any], key: str, value: Packed, alone: bool
    ) -> None:
        """A request or an answer, which does not always wait for the writer's turn.

        One that is `alone` has nothing to wait for. And a long burst goes out in parts, so that
        the other end can work on the first while this one makes the next.
        """
        asleep, self.writer_waits = self.writer_waits, False
        try:
            self._queue_within_limit(
                codec.encode_with(type_, id_, payload, key, value, self.use_cbor)
            )
            if (
                (alone or len(self.parts) >= _BURST)
                and not self._sending
                and self.size <= STREAM_LEVEL
            ):
                self._send_now()
        finally:
            self.writer_waits = asleep
        if asleep and (self.parts or self._streams or self._others):
            self.wake_writer()

    def _send_now(self) -> None:
        if self.parts:
            rest = self.try_send(b"".join(self.parts))
            self.parts, self.size = ([], 0) if rest is None else ([rest], len(rest))
            self.sends += 1
            self._sending = rest is not None  # The writer goes on from here.

    def post_error(self, id_: str, error: CallError) -> None:
        payload = error.to_payload()
        try:
            if error.details is None:
                self._queue_within_limit(codec.encode(events.ERROR, id_, payload))
            else:
                self.post_with(events.ERROR, id_, payload, "details", pack(error.details))
        except CallError as instead:
            self.post(events.ERROR, id_, instead.to_payload())

    def _queue_within_limit(self, body: bytes) -> int:
        if len(body) > self.frame_size:
            raise too_large(f"a frame of {len(body)} bytes", "frame_size", self.frame_size)
        return self.queue(body)

    def queue(self, body: bytes, rest: bytes = b"") -> int:
        size = len(body) + len(rest)
        if not self.closed:
            self.parts += (length_prefix(size), body, rest)
            self.size += size + 4
            if self.writer_waits:
                self.wake_writer()
        return size

    def wake_writer(self) -> None:
        self.writer_waits = False
        self._writer.unpark()

    async def wait_for_turn(self) -> None:
        """For streams. Those that wait are served in order, a few after each send."""
        if self.size >= STREAM_LEVEL:
            await self._streams.park()

    async def wait_below(self, level: int) -> None:
        while self.size >= level:
            await self._others.park()

    async def flush(self) -> None:
        while (self.parts or self._sending) and not self.closed:
            await self._others.park()

    async def run(self, stream: trio.abc.SendStream) -> None:
        while True:
            if self.parts:
                data = b"".join(self.parts)
                self.parts = []
                self.sends += 1
                self._sending = True
                await stream.send_all(data)
                self._sending = False
                self.size = 0 if self.closed else self.size - len(data)
                del data
            if self._others:
                self._others.unpark_all()
            if self._streams and self.size < STREAM_LEVEL:
                self._streams.unpark(count=_TURNS_PER_SEND)
            if self.parts or self._streams:
                await trio.lowlevel.checkpoint()
            else:
                self.writer_waits = True
                await self._writer.park()

    def close(self) -> None:
        self.closed = True
        self.parts = []
        self.size = 0
        self._streams.unpark_all()
        self._others.unpark_all()
