"""One end of a connection, as a state machine with no I/O.

Bytes go in by `receive` and the time by `tick`. Bytes come out of the `outbox`, and outcomes are
left on the calls in `pending` and `served`, whose waiters are then woken. A driver must:

- read while `wants_to_read`, and look again at each `outbox.progress` while that is false;
- write as `Writer` says;
- call `tick` at `next_timer`, and `close` when its link breaks.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Final, Protocol

import attrs

from alkcall.wire import codec, errors, events, runs
from alkcall.wire.deadlines import Deadlines
from alkcall.wire.errors import CallError
from alkcall.wire.events import Greeting, NodeName, Request, Requested, Responded, Unreadable
from alkcall.wire.framing import FrameReader
from alkcall.wire.heartbeat import Heartbeat
from alkcall.wire.lanes import LARGE_FRAME
from alkcall.wire.limits import KIB, MAX_FRAME_SIZE, MIB, STRANGER_FRAME_SIZE, Limits
from alkcall.wire.outbox import Outbox, Writer
from alkcall.wire.pending import PendingRequestMap, SubscribeEntry
from alkcall.wire.pieces import Reassembly
from alkcall.wire.served import ServedCalls
from alkcall.wire.waiters import Waiters

CLOSED_HERE: Final = "this end closed it"
CLOSED_THERE: Final = "the other end closed it"
_NO_ANSWER: Final = " with no answer; if that port needs TLS, begin its address with tls://"
_LEAST_REFUSALS_UNREAD: Final = 16 * MIB
_CALLER_EVENTS: Final = (
    events.RESPONDED, events.ITEMS, events.COMPLETED, events.ERROR, events.NOTICE,
)  # fmt: skip
_FEATURES: Final = (events.SIGNAL_FEATURE, events.ARRAYS_FEATURE, events.RUNS_FEATURE)


class Driver(Writer, Protocol):
    """What an `End` needs of the code that does its I/O."""

    @property
    def received(self) -> int:
        """The bytes received so far, counted below any TLS. Even part of a record shows life."""

    def timer_moved(self) -> None:
        """Reset the timer, because `next_timer` is earlier than it was."""

    def link_closed(self) -> None: ...


class Host(Protocol):
    """The part of the program that serves the calls that the other end makes."""

    @property
    def draining(self) -> bool: ...

    def dispatch(self, id_: str, request: Request[Any], size: int) -> None:
        """Add the call to `served`, or answer it at once. Raises `CallError` to refuse it."""

    def unreadable(self, id_: str, error: CallError) -> None:
        """Note that a request was refused before it could be dispatched."""

    def token_shown(self, token: str) -> None:
        """Note the token that the other end showed in its hello."""


@attrs.frozen(kw_only=True)
class Introduction:
    """What this end says of itself, and what it knows of its link."""

    dialled: bool
    node: NodeName | None = None
    features: tuple[str, ...] = ()
    token: str | None = attrs.field(default=None, repr=False)
    pinged: bool = False  # The transport draws bytes from a living peer, with or without a hello
    plain: bool = False  # Dialled as bare TCP, which a listener for TLS closes without a word


class End:
    """The protocol state of one end of a connection: its calls, its output and its heartbeat."""

    host: Host

    def __init__(
        self, driver: Driver, limits: Limits, clock: Callable[[], float], own: Introduction
    ) -> None:
        self.limits = limits
        # Stays None for a peer that speaks only the base protocol, which has no hello.
        self.greeting: Greeting | None = None
        self.heard = False  # Whether any frame has arrived
        # No new call may start: the link has closed, or the other end says that it will.
        self.ending = False
        self.closed = False
        self.close_reason = ""
        self.changed = Waiters()  # Woken when `heard`, `ending` or `closed` changes
        self.outbox = Outbox(driver, clock)
        self.timers = Deadlines(driver.timer_moved)  # For the heartbeat and for stalls
        self._deadlines = Deadlines(driver.timer_moved)  # For the calls that this end has made
        self.pending = PendingRequestMap(
            self.outbox, self._deadlines, self.timers, limits, clock, own.token
        )
        self.served = ServedCalls(self.outbox, limits)
        self.pieces = Reassembly()
        self._driver = driver
        self._clock = clock
        self._own = own
        self._frames = FrameReader(limits.frame_size)
        self._greeted_at: float | None = None
        self._heartbeat = Heartbeat(limits.heartbeat, None)

    def start(self, host: Host) -> None:
        self.host = host
        if self._own.dialled:
            self._greet()
        if self._own.pinged:
            self.expire()

    def set_known(self, known: bool) -> None:
        """Say whether the other end has been identified.

        Until it has, only small frames are accepted: enough to show a token, and to do little else.
        """
        most = self.limits.frame_size
        self._frames.limit = most if known else min(most, STRANGER_FRAME_SIZE)

    @property
    def reads_a_stranger(self) -> bool:
        return self._frames.limit < self.limits.frame_size

    @property
    def wants_to_read(self) -> bool:
        """Whether the driver should read from the link now.

        Data that this end chose to send never stops it reading, or two ends could wait for each
        other.

        A listener does pause for a dialler that asks and reads no answers, since even refusals
        would pile up. A dialler never does, so that pause always ends.
        """
        return not self.pending.overfull and (
            self._own.dialled or self.outbox.forced <= self.limits.buffered_bytes
        )

    @property
    def buffered_bytes(self) -> int:
        unsent = self.outbox.size + self.outbox.lanes.size
        unread = self.pending.buffered + self.served.held_bytes
        return unsent + unread + self._frames.buffered + self.pieces.buffered

    # Time

    @property
    def next_timer(self) -> float:
        return min(self._deadlines.next_sweep, self.timers.next_sweep)

    def tick(self) -> None:
        now = self._clock()
        self._deadlines.sweep(now)
        self.timers.sweep(now)

    def expire(self) -> None:
        """Run one tick of the heartbeat, and schedule the next."""
        greeting, beat = self.greeting, self._heartbeat
        # A hello without a heartbeat makes no promise to send any.
        watched = self._own.pinged or (greeting is not None and greeting.heartbeat is not None)
        if beat.is_dead(self._driver.received, watched and self.wants_to_read):
            seconds = self.limits.heartbeat
            return self.close(f"nothing was heard for three heartbeats of {seconds:g} s")
        if beat.should_send(self.outbox.sends) and greeting is not None:
            self.outbox.post(events.ALIVE, "", {})
        self.timers.add(self, self._clock() + beat.tick)

    # Closing

    def announce_closing(self) -> None:
        if self.greeting is not None:
            self.outbox.post(events.CLOSING, "", {})

    def close(self, reason: str) -> None:
        """Close at once. Our calls fail, and theirs are aborted."""
        self.close_reason = self.close_reason or reason
        self.ending = self.closed = True
        backlogs = self.outbox.lanes.backlogs.values()
        unsent = {backlog.id for backlog in backlogs if backlog.kind == events.REQUESTED}
        self.outbox.close()
        self.pieces.lanes.clear()
        self.timers.due.clear()
        for call in list(self.served.open.values()):
            call.end(None)
        unanswered = self._own.plain and not self.heard and reason != CLOSED_HERE
        for id_ in list(self.pending.entries):
            if id_ in unsent:
                error = errors.turned_away(errors.CONNECTION_CLOSED, "connection closed")
            else:
                error = errors.connection_closed(_NO_ANSWER if unanswered else "")
            self.pending.end(id_, error)
        self._driver.link_closed()
        self.changed.wake()

    # Input

    def receive(self, data: bytes) -> None:
        if self.closed:
            return
        frames = self._frames.feed(data)
        self._handle(frames, in_pieces=False)
        if self.pieces.unacknowledged:
            self.outbox.acknowledge_pieces(self.pieces.unacknowledged)
            self.pieces.unacknowledged = 0
        if frames and not self.heard:
            self.heard = True
            self.changed.wake()
        forced, most = self.outbox.forced, self.limits.buffered_bytes
        if forced > _LEAST_REFUSALS_UNREAD and forced > most and self._own.dialled:
            self.close("the other end asks, and reads no answers (the limit buffered_bytes)")

    def _handle(self, frames: list[Any], *, in_pieces: bool) -> None:
        entries = self.pending.entries
        # The items that follow one of the same stream, while it has room, are handed over together.
        entry: Any = None
        following: list[Any] = []
        following_size = room = 0
        # `strict` would cost a lone call a hundredth of its time.
        for event, frame in zip(codec.decode_all(frames, self.limits), frames):  # noqa: B905
            kind = type(event)
            if (
                room
                and kind is Responded
                and event.id == entry.id
                and (size := following_size + len(frame)) <= room
            ):
                following.append(event.payload)
                following_size = size
                continue
            if following:
                entry.extend(following, following_size)
                following = []
            following_size = room = 0
            if self.closed:
                return
            if kind is Responded:
                if (entry := entries.get(event.id)) is not None:
                    room = entry.respond(event.payload, len(frame))
            elif kind is Requested:
                self._on_request(event.id, event.payload, len(frame))
            elif kind is events.Items:
                self._on_run(frame)
            elif kind is events.PieceSent:
                self._on_piece(event.payload, in_pieces)
            elif kind is Unreadable:
                self._on_unreadable(event)
            elif event is not None:
                self._on_other(event, len(frame))
        if following:
            entry.extend(following, following_size)

    def _on_request(self, id_: str, request: Request[Any], size: int) -> None:
        if (running := self.served.open.get(id_)) is not None:
            # Any answer would be taken for the first call's, so that call has to end too.
            return running.end(CallError(errors.INTERNAL, "the id of a running call was reused"))
        try:
            self.host.dispatch(id_, request, size)
        except CallError as error:
            self.outbox.post_error(id_, error)

    def _on_run(self, frame: bytes) -> None:
        run = codec.decode_run(frame, self.limits)
        if isinstance(run, Unreadable):
            return self._on_unreadable(run)
        id_, responses = run
        if type(entry := self.pending.entries.get(id_)) is SubscribeEntry:
            entry.respond_with_run(responses, len(frame) + runs.ITEM_CHARGE * len(responses))
        else:
            self.pending.abort(id_, CallError(errors.INTERNAL, "one answer was sent as a run"))

    def _on_piece(self, piece: events.Piece, nested: bool) -> None:
        frames = None if nested else self.pieces.add(piece, self._frames.limit)
        if frames is None:
            return self.close("the other end broke the rules for pieces")
        self._handle(frames, in_pieces=True)

    def _on_other(self, event: Any, size: int) -> None:
        id_ = getattr(event, "id", "")
        entry, call = self.pending.entries.get(id_), self.served.open.get(id_)
        match event:
            case events.Credited() if not event.payload.signals:
                if call is not None:
                    call.credit(event.payload.bytes)
            case events.Credited() if isinstance(entry, SubscribeEntry):
                entry.credit_signals(event.payload.bytes)
            case events.Signalled() if call is not None:
                call.signal(event.payload, size)
            case events.Noticed() if isinstance(entry, SubscribeEntry):
                entry.notice(event.payload, size)
            case events.Completed() if entry is not None:
                entry.complete()
            case events.Errored():
                self.pending.end(id_, event.payload.to_error())
            case events.Aborted():
                self.served.abort(id_)
                self.pending.end(id_, errors.aborted())
            case events.Received():
                self.outbox.lanes.window.acknowledged(event.payload.bytes)
                if self.outbox.lanes.ready:
                    self.outbox.wake_writer()
            case events.Hello() if self.greeting is None:
                self._on_hello(event.payload)
            case events.Closing():
                self.ending = True
                self.changed.wake()

    def _on_unreadable(self, frame: Unreadable) -> None:
        if frame.limit == "frame_size" and self.reads_a_stranger:
            error = errors.authentication_required()
        elif frame.limit is not None:
            error = errors.too_large("a frame", frame.limit, getattr(self.limits, frame.limit))
        else:
            code = errors.INVALID_INPUT if frame.type == events.REQUESTED else errors.INTERNAL
            error = CallError(code, frame.problem)
        if frame.id is None or frame.type is None or frame.type.startswith("link."):
            self.close(error.message)
        elif frame.type in _CALLER_EVENTS:
            self.pending.abort(frame.id, error)
        elif frame.type in (events.REQUESTED, events.CREDIT, events.ABORTED, events.SIGNAL):
            if (call := self.served.open.get(frame.id)) is not None:
                call.end(error)
            elif frame.type == events.REQUESTED:
                self.host.unreadable(frame.id, error)
                self.outbox.post_error(frame.id, error)

    # Hello

    def _greet(self) -> None:
        own, self._greeted_at = self._own, self._clock()
        # A piece would be too large for a stranger, and cost it the link in place of one call.
        pieces = () if self.reads_a_stranger else (events.PIECES_FEATURE,)
        hello: dict[str, Any] = {
            "version": events.VERSION,
            "codecs": ["json", "cbor"],
            "features": (*_FEATURES, *pieces, *own.features),
            "heartbeat": self.limits.heartbeat,
            "limits": {"frame_size": self.limits.frame_size, "nesting": self.limits.nesting},
        }
        if own.node is not None:
            hello["node"] = own.node
        if own.token is not None:
            hello["auth_token"] = own.token
        self.outbox.post(events.HELLO, "", hello)

    def _on_hello(self, greeting: Greeting) -> None:
        outbox = self.outbox
        self.greeting = greeting
        self.pending.peer_takes_credit = True
        if greeting.auth_token is not None:
            self.host.token_shown(greeting.auth_token)
        outbox.use_cbor = "cbor" in greeting.codecs
        outbox.use_arrays = events.ARRAYS_FEATURE in greeting.features
        frame_size = greeting.limits.get("frame_size")
        if isinstance(frame_size, int):
            outbox.frame_size = max(KIB, min(frame_size, MAX_FRAME_SIZE))
            outbox.largest_small = min(outbox.frame_size, LARGE_FRAME)
        if events.RUNS_FEATURE in greeting.features and outbox.frame_size >= runs.LARGEST_RUN:
            outbox.largest_in_run = runs.largest_item(greeting.limits.get("nesting"))
        if outbox.use_cbor and events.PIECES_FEATURE in greeting.features:
            outbox.lanes.largest_piece = min(outbox.frame_size - codec.PIECE_OVERHEAD, MIB)
        if self._greeted_at is None:
            self._greet()
        else:
            self.pending.round_trip = self._clock() - self._greeted_at
        if self.host.draining:
            self.announce_closing()
        self._heartbeat = Heartbeat(self.limits.heartbeat, greeting.heartbeat)
        self.expire()
