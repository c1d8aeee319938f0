"""The trio driver, which puts a reader, a writer and a timer around the state machine."""

from __future__ import annotations

from contextlib import suppress
from functools import partial
from typing import Final

import attrs
import trio

from alkcall.calling.link import FAREWELL_TIME, CallingLink, ConnectionStatistics
from alkcall.dispatch.gate import Gate, Identify
from alkcall.dispatch.spine import Spine
from alkcall.drivers.dispatcher import Dispatcher
from alkcall.drivers.served import LinkServices
from alkcall.loops.children import lightly
from alkcall.loops.scheduler import current_scheduler
from alkcall.loops.task_pool import open_task_pool
from alkcall.loops.trio_runtime import TRIO
from alkcall.transport.link import GOING_AWAY, PROTOCOL_ERROR, STREAM_ERRORS, Link
from alkcall.wire import attempts
from alkcall.wire.end import CLOSED_HERE, CLOSED_THERE, End, Introduction
from alkcall.wire.events import NodeName
from alkcall.wire.limits import STRANGER_FRAME_SIZE
from alkcall.wire.waiters import Waiters

# A stranger's bytes are read a little at a time, so that its token counts before its next frame.
_STRANGER_READ: Final = STRANGER_FRAME_SIZE // 2
_LIGHT_READS: Final = 8


@attrs.frozen
class Endpoint:
    """What this end serves, and what it says of itself."""

    spine: Spine
    gate: Gate
    node: NodeName | None = None
    features: tuple[str, ...] = ()
    trusts_callers: bool = False  # The other end is a process of the same node.


class Session(CallingLink):
    """Drives one link on trio. It makes calls over the link, and serves the other end's."""

    def __init__(
        self,
        link: Link,
        endpoint: Endpoint,
        identify: Identify,
        token: str | None = None,
        *,
        dialled: bool,
    ) -> None:
        own = Introduction(
            dialled=dialled,
            node=endpoint.node,
            features=endpoint.features,
            token=token,
            pinged=link.pinged,
            plain=link.dialled_plain,
        )
        self._scheduler = current_scheduler()
        super().__init__(End(self, endpoint.gate.limits, self._scheduler.now, own), TRIO)
        self.end.outbox.work_in_hand = self._scheduler.ready
        self.link = link
        self._services = LinkServices(
            self.end.served,
            endpoint.spine,
            endpoint.gate,
            identify,
            endpoint.trusts_callers,
            attempts.FEATURE in endpoint.features,
        )
        self._scope = trio.CancelScope()
        self._sleep = trio.CancelScope()
        self._writer = Waiters()
        self._unsent: bytes | None = None  # What `send_now` left for the writer

    async def run(self, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        """Drive the link, until it has closed and every handler that it started has unwound."""
        end = self.end
        with self._scope:
            async with open_task_pool() as (nursery, self._pool):
                try:
                    end.start(Dispatcher(self._services, self._pool, self._is_to_a_node))
                    nursery.start_soon(self._write)
                    self._pool.submit(self._read)
                    task_status.started()
                    while True:
                        with trio.CancelScope(deadline=end.next_timer) as self._sleep:
                            await trio.sleep_forever()
                        self._scheduler.batch(end.tick)
                finally:
                    self._scheduler.batch(end.close, CLOSED_HERE)
                    self._scheduler.run_until(lambda: not end.served.running)

    def _is_to_a_node(self) -> bool:
        return self.end.greeting is not None and self.end.greeting.node is not None

    async def finish(self, *, linger: bool = False) -> None:
        """Send what is queued, and close.

        Closing on unread bytes resets the link, which can destroy those last frames, so `linger`
        lets the other end close first.
        """
        with trio.move_on_after(FAREWELL_TIME), suppress(*STREAM_ERRORS):
            await self.flush()
            if not self.end.closed:
                await self.link.stream.send_eof()
            if linger:
                await self.wait_until_closed()
        self.end.close(CLOSED_HERE)

    async def announce_closing(self) -> None:
        """Say that this end will close, and wait for the requests that are already on their way."""
        end = self.end
        if end.greeting is not None:
            end.announce_closing()
            await self.round_trip()
            # Each piece is acknowledged, and sending that wakes `progress`.
            while end.pieces.lanes:
                await TRIO.wait(end.outbox.progress)

    def statistics(self) -> ConnectionStatistics:
        tasks = self._pool.count - (not self.end.closed)  # The reader's task is not counted.
        return attrs.evolve(super().statistics(), tasks=tasks)

    async def _read(self, scope: trio.CancelScope | None) -> None:
        """Read from the link, and feed the state machine.

        The reader runs in the task pool, so that a lone call is run by the task that read it, while
        a new task takes over the reading. As long as what it reads wakes no trio task, it continues
        as a light task, which has no `scope`.
        """
        wakings, light_reads = self._scheduler.trio_wakings, 0
        end, stream, batch = self.end, self.link.stream, self._scheduler.batch
        try:
            while (data := await stream.receive_some()) and not end.closed:
                before = wakings.count
                while len(data) > _STRANGER_READ and end.reads_a_stranger:
                    batch(end.receive, bytes(data[:_STRANGER_READ]))
                    data = data[_STRANGER_READ:]
                    await TRIO.pause()
                batch(end.receive, data if type(data) is bytes else bytes(data))
                del data
                light_reads = light_reads + 1 if wakings.count == before else 0
                while not end.wants_to_read:
                    await TRIO.wait(end.outbox.progress)
                if scope is None:
                    if not light_reads:
                        return
                elif self._pool.give_way(self._read):
                    return
                elif light_reads >= _LIGHT_READS and stream.is_light:
                    await lightly(partial(self._read, None))
                    light_reads = 0
        except STREAM_ERRORS as exc:
            end.close(str(exc) or "the link broke")
        end.close(CLOSED_THERE)

    async def _write(self) -> None:
        outbox, send_all = self.end.outbox, self.link.stream.send_all
        try:
            while True:
                data, self._unsent = self._unsent, None
                if data is not None or (data := outbox.take()):
                    await send_all(data)
                del data
                outbox.sent()
                if outbox.rest():
                    await TRIO.wait(self._writer)
                else:
                    await trio.lowlevel.checkpoint()
        except STREAM_ERRORS as exc:
            self.end.close(str(exc) or "the link broke")

    # The state machine's `Driver`

    @property
    def received(self) -> int:
        return self.link.carrier.received

    def wake_writer(self) -> None:
        if self._scheduler.in_batch:
            self._scheduler.soon(self._send_batch)
        else:
            self._writer.wake()

    def _send_batch(self) -> None:
        """Send what is queued, and wake the writer's task only for what does not go at once."""
        outbox = self.end.outbox
        if not (outbox.sending or outbox.closed):
            self.send_now()
            if not outbox.sending and not outbox.rest():
                self._writer.wake()

    def send_now(self) -> None:
        outbox = self.end.outbox
        data = outbox.take()
        self._unsent = self.link.stream.try_send(data) if data else None
        if self._unsent is None:
            outbox.sent()
        else:
            outbox.writer_rests = False
            self._writer.wake()

    def timer_moved(self) -> None:
        self._sleep.deadline = self.end.next_timer

    def link_closed(self) -> None:
        fault = self.end.close_reason not in (CLOSED_HERE, CLOSED_THERE)
        self.link.stream.say_goodbye(PROTOCOL_ERROR if fault else GOING_AWAY)
        self.link.carrier.close()
        self._scope.cancel()
