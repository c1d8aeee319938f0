"""One link at work: its reader, its writer, its timers, and the calls both ways."""

from __future__ import annotations

from contextlib import suppress
from typing import Any, Final

import attrs
import trio

from alkcall.connection.calling import Calling
from alkcall.connection.dispatcher import Dispatcher
from alkcall.connection.heartbeat import Heartbeat
from alkcall.connection.pending import SubscribeEntry
from alkcall.connection.workers import Workers
from alkcall.dispatch.gate import Gate, Identify
from alkcall.registry.registry import OperationRegistry
from alkcall.transport.link import STREAM_ERRORS, Link
from alkcall.wire import codec, errors, events
from alkcall.wire.errors import CallError
from alkcall.wire.events import Greeting, NodeName, Requested, Responded, Unreadable
from alkcall.wire.framing import FrameReader
from alkcall.wire.limits import KIB, MAX_FRAME_SIZE, STRANGER_FRAME_SIZE

CLOSED_HERE: Final = "this end closed it"
CLOSED_THERE: Final = "the other end closed it"
_NO_ANSWER: Final = " with no answer; if that port needs TLS, begin its address with tls://"
_FAREWELL_TIME: Final = 0.3
_STRANGER_BITE: Final = STRANGER_FRAME_SIZE // 2


@attrs.frozen
class ConnectionStatistics:
    """All are zero when nothing is going on."""

    pending_calls: int = 0
    pending_subscriptions: int = 0
    served_calls: int = 0
    tasks: int = 0
    buffered_bytes: int = 0


@attrs.frozen
class Endpoint:
    """What this end serves, and what it says of itself."""

    registry: OperationRegistry
    gate: Gate
    node: NodeName | None = None
    features: tuple[str, ...] = ()


class Session(Calling):
    def __init__(
        self, link: Link, endpoint: Endpoint, identify: Identify, token: str | None = None
    ) -> None:
        super().__init__(endpoint.gate.limits, token)
        self.link = link
        self.close_reason = ""
        self._endpoint = endpoint
        self._identify = identify
        self._frames = FrameReader(self.limits.frame_size)
        self._scope = trio.CancelScope()
        self._greeted_at: float | None = None
        self._listening = True
        self._outbox.try_send = link.stream.try_send

    async def run(
        self, *, dialled: bool, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED
    ) -> None:
        """Returns when the link has closed and every handler that it started has unwound."""
        with self._scope:
            async with trio.open_nursery() as self._nursery:
                endpoint = self._endpoint
                self._workers = Workers(self._nursery)
                self._dispatcher = Dispatcher(
                    endpoint.registry, endpoint.gate, self._identify,
                    self._outbox, self._deadlines, self._workers,
                )  # fmt: skip
                self._watchdog = trio.CancelScope()
                try:
                    if dialled:
                        self._greet()
                    if self.link.pinged:
                        self._nursery.start_soon(self._keep_alive, self._watchdog)
                    self._nursery.start_soon(self._write)
                    self._workers.submit(self._read)
                    task_status.started()
                    await self._deadlines.run()
                finally:
                    self.close(CLOSED_HERE)

    async def _write(self) -> None:
        try:
            await self._outbox.run(self.link.stream)
        except STREAM_ERRORS as exc:
            self.close(str(exc) or "the link broke")

    def close(self, reason: str) -> None:
        """Close at once. Our calls fail, and theirs are aborted."""
        if self.closed.is_set():
            return
        self.close_reason = reason
        self.ending.set()
        self.closed.set()
        self._outbox.close()
        self._dispatcher.close()
        in_vain = self.link.dialled_plain and not self._heard and reason != CLOSED_HERE
        for id_ in list(self._pending.entries):
            self._pending.end(id_, errors.connection_closed(_NO_ANSWER if in_vain else ""))
        self.link.carrier.close()
        self._scope.cancel()

    async def finish(self, *, linger: bool) -> None:
        """Send what is queued, and close. Closing on unread bytes resets the link, which can
        destroy those last frames, so `linger` lets the other end close first."""
        with trio.move_on_after(_FAREWELL_TIME), suppress(*STREAM_ERRORS):
            await self.flush()
            if not self.closed.is_set():
                await self.link.stream.send_eof()
            if linger:
                await self.closed.wait()
        self.close(CLOSED_HERE)

    def set_known(self, known: bool) -> None:
        """A stranger gets only small frames: enough to show a token in, and to do little else."""
        most = self.limits.frame_size
        self._frames.limit = most if known else min(most, STRANGER_FRAME_SIZE)

    async def flush(self) -> None:
        await self._outbox.flush()

    def statistics(self) -> ConnectionStatistics:
        entries = self._pending.entries.values()
        subscriptions = sum(type(entry) is SubscribeEntry for entry in entries)
        held = self._pending.buffered + self._dispatcher.held_bytes
        return ConnectionStatistics(
            pending_calls=len(entries) - subscriptions,
            pending_subscriptions=subscriptions,
            served_calls=self._dispatcher.running,
            tasks=self._workers.count - (not self.closed.is_set()),  # Without the reader's
            buffered_bytes=held + self._outbox.size + self._frames.buffered,
        )

    async def announce_closing(self) -> None:
        """Return when every request sent before the other end heard this has arrived."""
        if self.greeting is not None:
            self._outbox.post(events.CLOSING, "", {})
            await self.round_trip()

    async def _read(self, _: trio.CancelScope) -> None:
        """A job among the calls, so that a lone call is answered by the task that read it."""
        receive, feed = self.link.stream.receive_some, self._frames.feed
        try:
            while (data := await receive()) and not self.closed.is_set():
                start = 0
                while (
                    self._frames.limit < self.limits.frame_size
                    and len(data) - start > _STRANGER_BITE
                ):
                    self._handle(feed(bytes(data[start : start + _STRANGER_BITE])))
                    start += _STRANGER_BITE
                    await trio.lowlevel.checkpoint()
                self._handle(feed(bytes(data[start:])))
                del data
                if self._pending.overfull or self._outbox.size > self.limits.buffered_bytes:
                    self._listening = False
                    await self._pending.wait_for_readers()
                    # It asks and does not read the answers: even refusals would pile up.
                    await self._outbox.wait_below(self.limits.buffered_bytes + 1)
                    self._listening = True
                if self._workers.give_way(self._read):
                    return
        except STREAM_ERRORS as exc:
            self.close(str(exc) or "the link broke")
        self.close(CLOSED_THERE)

    def _handle(self, frames: list[Any]) -> None:
        entries = self._pending.entries
        # The items that follow one of the same stream, while it has room, are handed over together.
        entry: Any = None
        run: list[Any] = []
        run_size = room = 0
        for event, frame in zip(codec.decode_all(frames, self.limits), frames, strict=True):
            kind = type(event)
            if run_size < room and kind is Responded and event.id == entry.id:
                run.append(event.payload)
                run_size += len(frame)
                continue
            if run:
                entry.extend(run, run_size)
                run = []
            run_size = room = 0
            if kind is Responded:
                if (entry := entries.get(event.id)) is not None:
                    room = entry.respond(event.payload, len(frame))
            elif kind is Requested:
                self._dispatcher.dispatch(event.id, event.payload, len(frame))
            elif kind is Unreadable:
                self._on_unreadable(event)
                if self.closed.is_set():
                    return
            elif event is not None:
                self._handle_other(event, len(frame))
        if run:
            entry.extend(run, run_size)
        if frames:
            self._heard = True

    def _handle_other(self, event: Any, size: int) -> None:
        entry = self._pending.entries.get(getattr(event, "id", ""))
        match event:
            case events.Credited() if not event.payload.signals:
                self._dispatcher.credit(event.id, event.payload.bytes)
            case events.Credited() if isinstance(entry, SubscribeEntry):
                entry.credit_signals(event.payload.bytes)
            case events.Signalled():
                self._dispatcher.signal(event.id, event.payload, size)
            case events.Noticed() if isinstance(entry, SubscribeEntry):
                entry.notice(event.payload, size)
            case events.Completed() if entry is not None:
                entry.complete()
            case events.Errored():
                self._pending.end(event.id, event.payload.to_error())
            case events.Aborted():
                self._dispatcher.abort(event.id)
                self._pending.end(event.id, errors.aborted())
            case events.Hello() if self.greeting is None:
                self._on_hello(event.payload)
            case events.Closing():
                self.ending.set()

    def _on_unreadable(self, frame: Unreadable) -> None:
        if frame.limit == "frame_size" and self._frames.limit < self.limits.frame_size:
            error = errors.authentication_required()
        elif frame.limit is not None:
            error = errors.too_large("a frame", frame.limit, getattr(self.limits, frame.limit))
        else:
            code = errors.INVALID_INPUT if frame.type == events.REQUESTED else errors.INTERNAL
            error = CallError(code, frame.problem)
        if frame.id is None or frame.type is None or frame.type.startswith("link."):
            self.close(error.message)
        elif frame.type in (events.RESPONDED, events.COMPLETED, events.ERROR, events.NOTICE):
            self._pending.abort(frame.id, error)
        elif frame.type in (events.REQUESTED, events.CREDIT, events.ABORTED, events.SIGNAL):
            self._dispatcher.reject(frame.id, error, new=frame.type == events.REQUESTED)

    def _greet(self) -> None:
        self._greeted_at = trio.current_time()
        hello: dict[str, Any] = {
            "version": events.VERSION,
            "codecs": ["json", "cbor"],
            "features": (events.SIGNAL_FEATURE, *self._endpoint.features),
            "heartbeat": self.limits.heartbeat,
            "limits": {"frame_size": self.limits.frame_size},
        }
        if self._endpoint.node is not None:
            hello["node"] = self._endpoint.node
        if self._token is not None:
            hello["auth_token"] = self._token
        self._outbox.post(events.HELLO, "", hello)

    def _on_hello(self, greeting: Greeting) -> None:
        self.greeting = greeting
        self._pending.peer_takes_credit = True
        if greeting.auth_token is not None:
            with suppress(CallError):  # Each request is still judged by its own token.
                self._identify(greeting.auth_token)
        self._outbox.use_cbor = "cbor" in greeting.codecs
        frame_size = greeting.limits.get("frame_size")
        if isinstance(frame_size, int):
            self._outbox.frame_size = max(KIB, min(frame_size, MAX_FRAME_SIZE))
        if self._greeted_at is None:
            self._greet()
        else:
            self._pending.round_trip = trio.current_time() - self._greeted_at
        if self._endpoint.gate.draining:
            self._outbox.post(events.CLOSING, "", {})
        self._watchdog.cancel()
        self._watchdog = trio.CancelScope()
        self._nursery.start_soon(self._keep_alive, self._watchdog)

    async def _keep_alive(self, scope: trio.CancelScope) -> None:
        greeting, heartbeat = self.greeting, self.limits.heartbeat
        beat = Heartbeat(heartbeat, greeting.heartbeat if greeting else None)
        # A hello without a heartbeat makes no promise to send any.
        watched = self.link.pinged or (greeting is not None and greeting.heartbeat is not None)
        with scope:
            while not beat.is_dead(self.link.carrier.received, self._listening and watched):
                if beat.should_send(self._outbox.sends) and greeting is not None:
                    self._outbox.post(events.ALIVE, "", {})
                await trio.sleep(beat.tick)
            self.close(f"nothing was heard for three heartbeats of {heartbeat:g} s")
