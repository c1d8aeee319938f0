"""The events as they are received. `protocol/README.md` is their specification.

These are msgspec structs, not attrs classes, so that one pass in C checks and builds each.
`V` is how a codec leaves an input or output: as JSON text, or as decoded data.
"""

from __future__ import annotations

import hashlib
from typing import Annotated, Any, Final, Generic, Literal, TypeVar

from msgspec import Meta, Struct, field

from alkcall.wire.errors import CallError

REQUESTED: Final = "call.requested"
RESPONDED: Final = "call.responded"
ITEMS: Final = "call.items"
COMPLETED: Final = "call.completed"
ERROR: Final = "call.error"
ABORTED: Final = "call.aborted"
CREDIT: Final = "call.credit"
SIGNAL: Final = "call.signal"
NOTICE: Final = "call.notice"
HELLO: Final = "link.hello"
ALIVE: Final = "link.alive"
CLOSING: Final = "link.closing"
PIECE: Final = "link.piece"
RECEIVED: Final = "link.received"

VERSION: Final = 1
SIGNAL_FEATURE: Final = "signal"
PIECES_FEATURE: Final = "pieces"
ARRAYS_FEATURE: Final = "arrays"
RUNS_FEATURE: Final = "runs"

V = TypeVar("V")
Count = Annotated[int, Meta(ge=1, le=2**53)]
Label = Annotated[str, Meta(min_length=1, max_length=128)]
# An outgoing request's members, by their names on the wire: `operationId`, and any routing.
Payload = dict[str, Any]


def affinity_key(key: str | None) -> str | None:
    """Turn any string into a valid `Label`, by hashing it if necessary."""
    if key is not None and not isinstance(key, str):
        raise TypeError(f"affinity is a string, not {type(key).__name__}")
    if key is None or (0 < len(key) <= 128 and key.isascii()):
        return key
    return hashlib.sha256(key.encode(errors="surrogatepass")).hexdigest()


class Access(Struct, frozen=True, gc=False):
    """An operation's access rules, as a request carries them."""

    required_scopes: tuple[str, ...] = ()
    required_scopes_any: tuple[str, ...] | None = None
    resource_type: str | None = None
    resource_action: str | None = None


class Attempt(Struct, frozen=True, omit_defaults=True, gc=False):
    """A request's `job`: one start of a job's handler, which its worker holds."""

    id: Label
    secret: Label
    epoch: Count
    timeout_ms: Annotated[float, Meta(ge=0, le=2**53)] = 2**53
    after: Annotated[int, Meta(ge=0, le=2**53)] = 0  # How many of its items the hub has stored
    first: bool = False  # No request for it has been sent before.
    release: bool = False


class Request(Struct, Generic[V], gc=False):
    operation: str = field(name="operationId")
    input: V = None  # type: ignore[assignment]
    auth_token: str | None = None
    forwarded_for: Any = None
    expect: Literal["once", "stream"] | None = None
    window: Count | None = None
    timeout_ms: Annotated[float, Meta(ge=0, le=2**53)] | None = None
    via: Annotated[tuple[Label, ...], Meta(max_length=255)] = ()
    peer: Label | None = None
    resume_from: str | None = None
    notices: bool = False
    access: Access | None = None
    repeatable: bool = False
    traceparent: str | None = None
    tracestate: str | None = None
    baggage: str | None = None
    on_behalf_of: Any = None
    caller: Any = None  # Only between a daemon and its own worker processes
    affinity: Label | None = None
    attempts: Count | None = None
    ticket: Annotated[str, Meta(max_length=128)] | None = None
    job: Attempt | None = None


class Response(Struct, Generic[V], gc=False):
    output: V = None  # type: ignore[assignment]
    cursor: str | None = None


class Failure(Struct):
    """The payload of `call.error`."""

    code: str
    message: str = ""
    retryable: bool = False
    details: Any = None
    attempts: Count | None = None

    def to_error(self) -> CallError:
        error = CallError(self.code, self.message, retryable=self.retryable, details=self.details)
        error.attempts = self.attempts or 1
        return error


class Grant(Struct, gc=False):
    """The payload of `call.credit` and `link.received`: a number of bytes."""

    bytes: Count
    signals: bool = False  # True if the handler's end grants it, for the caller's signals


class Signal(Struct, Generic[V], gc=False):
    value: V = None  # type: ignore[assignment]
    end: bool = False


class Piece(Struct, gc=False):
    """The payload of `link.piece`: one part of a large frame."""

    lane: Annotated[int, Meta(ge=0, le=23)]
    data: bytes  # Empty data drops the lane's unfinished frame.


class Notice(Struct, frozen=True, omit_defaults=True):
    """A log line, with `level`, `message` and `data`, or progress, with `done` of `total`."""

    kind: Literal["log", "progress"]
    level: Literal["debug", "info", "warning", "error"] | None = None
    message: str | None = None
    data: dict[str, Any] | None = None
    done: int | float | None = None
    total: int | float | None = None


class NodeName(Struct, frozen=True):
    """Identifies a node. `id` is new each time the node starts; `name` is what people call it."""

    id: Label
    name: Label


class Greeting(Struct):
    """The payload of `link.hello`: who an end is, and what it supports."""

    version: Count
    node: NodeName | None = None
    codecs: tuple[str, ...] = ("json",)
    features: tuple[str, ...] = ()
    heartbeat: Annotated[float, Meta(ge=0.05)] | None = None
    limits: dict[str, Any] = {}
    auth_token: str | None = None


class Requested(Struct, Generic[V], tag=REQUESTED, gc=False):
    id: str
    payload: Request[V]


class Responded(Struct, Generic[V], tag=RESPONDED, gc=False):
    id: str
    payload: Response[V]


class Items(Struct, tag=ITEMS, gc=False):
    """Stands for a `call.items` frame, whose id and items are left to `codec.decode_run`.

    That function checks the frame's size before it reads them.
    """


class Completed(Struct, tag=COMPLETED, gc=False):
    id: str


class Errored(Struct, tag=ERROR):
    id: str
    payload: Failure


class Aborted(Struct, tag=ABORTED, gc=False):
    id: str


class Credited(Struct, tag=CREDIT, gc=False):
    id: str
    payload: Grant


class Signalled(Struct, Generic[V], tag=SIGNAL, gc=False):
    id: str
    payload: Signal[V]


class Noticed(Struct, tag=NOTICE):
    id: str
    payload: Notice


class Hello(Struct, tag=HELLO):
    payload: Greeting


class Closing(Struct, tag=CLOSING):
    pass


class PieceSent(Struct, tag=PIECE, gc=False):
    payload: Piece


class Received(Struct, tag=RECEIVED, gc=False):
    payload: Grant


class Unreadable(Struct):
    """A frame that holds no usable event.

    With an `id`, the fault belongs to that call. Without one nobody can say which call has lost
    an event, so the link must end.
    """

    type: str | None
    id: str | None
    problem: str
    limit: str | None = None


def event_union(value: Any) -> Any:
    """Return the union of the event types to decode.

    `link.alive` is left out: only its arrival matters.
    """
    return (
        Requested[value] | Responded[value] | Signalled[value]
        | Completed | Errored | Aborted | Credited | Noticed | Hello | Closing
        | Items | PieceSent | Received
    )  # fmt: skip
