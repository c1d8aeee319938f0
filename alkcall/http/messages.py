"""A request and a response, whichever version of HTTP carries them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, Final
from urllib.parse import parse_qsl, unquote

import attrs

from alkcall.wire.errors import INVALID_INPUT, CallError
from alkcall.wire.limits import KIB
from alkcall.wire.waiters import Waiters

LONGEST_HEAD: Final = 64 * KIB
# A producer waits once this much of its response is unsent.
SEND_LEVEL: Final = 256 * KIB


class BadRequest(CallError):
    """A fault of the HTTP request itself, found before there was any call."""

    def __init__(self, status: int, error: CallError) -> None:
        super().__init__(
            error.code, error.message, retryable=error.retryable, details=error.details
        )
        self.status = status


def unreadable(message: str, status: int = 400) -> BadRequest:
    return BadRequest(status, CallError(INVALID_INPUT, message))


def head_too_long() -> BadRequest:
    return unreadable(f"the request's head is longer than {LONGEST_HEAD} bytes", 431)


@attrs.define
class HttpPeer:
    """One connection, as its requests see it."""

    identify: Callable[[str | None], Any]  # The application's function from a token to its caller
    local: bool  # Only this machine can reach its listener
    on_loopback: bool  # The listener is local and on TCP, so a browser can reach it too
    encrypted: bool = False
    body_bytes: int = 0  # The size of the request bodies that are held for it


class Request:
    """The head of a request. Header names are in lower case, and repeated ones are joined."""

    __slots__ = (
        "_query",
        "client",
        "exchange",
        "headers",
        "method",
        "path",
        "path_params",
        "query_string",
    )

    exchange: Exchange

    def __init__(
        self, method: str, target: bytes, headers: dict[str, str], client: HttpPeer
    ) -> None:
        path, _, self.query_string = target.decode(errors="replace").partition("?")
        if not path.startswith("/") and "://" in path:  # An absolute URL, as sent to a proxy
            headers["host"], _, rest = path.partition("://")[2].partition("/")
            path = "/" + rest
        self.method = method
        self.path = unquote(path) if "%" in path else path
        self.headers = headers
        self.client = client
        self.path_params: Mapping[str, str] = _NOTHING
        self._query: Mapping[str, str] | None = None

    @property
    def query_params(self) -> Mapping[str, str]:
        if not self.query_string:
            return _NOTHING
        if self._query is None:
            self._query = dict(parse_qsl(self.query_string, keep_blank_values=True))
        return self._query

    @property
    def wants_websocket(self) -> bool:
        return self.method == "GET" and self.headers.get("upgrade", "").lower() == "websocket"


_NOTHING: Final[Mapping[str, str]] = {}


def add_header(headers: dict[str, str], name: bytes, value: bytes) -> None:
    key, text = name.decode("latin-1").lower(), value.decode("latin-1").strip(" \t")
    if key in headers:
        text = f"{headers[key]}{'; ' if key == 'cookie' else ', '}{text}"
    headers[key] = text


class Exchange(ABC):
    """One request's body coming in, and its response going out. A driver subclasses it.

    Nothing here waits. If a route leaves its response unfinished, the server cuts it off, so that
    no client takes it for whole.
    """

    __slots__ = (
        "body", "body_ended", "body_failure", "extra_headers", "finished", "progress", "refusal",
        "request", "started", "task", "ticker",
    )  # fmt: skip

    def __init__(self, request: Request) -> None:
        self.request = request
        request.exchange = self
        self.body: bytearray | None = bytearray()  # None once nobody will read more of it
        self.body_ended = self.started = self.finished = False
        self.body_failure: BadRequest | None = None
        # Set by the driver to refuse the request before any route sees it.
        self.refusal: CallError | None = None
        self.extra_headers: Mapping[str, str] = _NOTHING  # Added to whichever response is sent
        self.progress = Waiters()  # Woken when the request's or the response's body moves
        self.task: Any = None  # The light task that answers it
        self.ticker: Any = None  # Called with the time, a few times in each heartbeat

    def take_body(self) -> bytearray:
        """Return as much of the body as has arrived. Whatever arrives later is discarded."""
        body, self.body = self.body or bytearray(), None
        self.request.client.body_bytes -= len(body)
        return body

    @abstractmethod
    def invite_body(self) -> None:
        """Send `100 Continue`, if the client is waiting for it."""

    @abstractmethod
    def start(self, status: int, headers: Mapping[str, str], length: int | None) -> None:
        """Begin the response.

        Without a length, the body is a stream. The head may be held back until the first `write`.
        """

    @abstractmethod
    def write(self, data: bytes, last: bool = False) -> int:
        """Send part of the body without waiting, and return `unsent`."""

    @abstractmethod
    def cut(self) -> None:
        """End the response so that the client can tell that it is incomplete."""

    @property
    @abstractmethod
    def unsent(self) -> int: ...


class Response:
    """A response whose whole body is known. A subclass may stream one by overriding `send`."""

    __slots__ = ("body", "headers", "status")

    def __init__(
        self, body: bytes = b"", status: int = 200, headers: dict[str, str] | None = None
    ) -> None:
        self.body = body
        self.status = status
        self.headers = {} if headers is None else headers

    async def send(self, exchange: Exchange) -> None:
        exchange.start(self.status, self.headers, len(self.body))
        exchange.write(self.body, last=True)
