"""HTTP/1.1 and 1.0 on one connection: a driver of httptools' parser."""

from __future__ import annotations

import contextlib
import math
import socket
import struct
from collections import deque
from collections.abc import Mapping
from http import HTTPStatus
from typing import Final

import httptools
import trio

from alkcall.http.connection import DISCARD_TIME, HttpConnection, ServerState
from alkcall.http.messages import (
    LONGEST_HEAD,
    BadRequest,
    Exchange,
    HttpPeer,
    Request,
    add_header,
    head_too_long,
    unreadable,
)
from alkcall.loops.runtime import sleep_until
from alkcall.loops.trio_runtime import TRIO
from alkcall.transport.link import ByteStream
from alkcall.transport.sockets import Socket
from alkcall.wire.errors import CallError
from alkcall.wire.limits import KIB, MIB

_STATUS_LINES: Final = {
    status.value: f"HTTP/1.1 {status.value} {status.phrase}\r\n" for status in HTTPStatus
}
# Pipelined requests are parsed ahead of their turn up to these bounds.
_MOST_WAITING: Final = 16
_MOST_WAITING_BYTES: Final = 256 * KIB
# What follows them is still read, because a client's close can only be seen behind all that it
# sent. This is more than the kernels at both ends will hold for a client that has gone.
_MOST_UNPARSED: Final = 16 * MIB
_RESET_DELAY: Final = 0.1


class Http1Exchange(Exchange):
    """One request and its response, in HTTP/1.1 or 1.0."""

    __slots__ = ("_chunked", "_connection", "_head", "is_modern", "keeps_alive")

    def __init__(
        self, connection: Http1, request: Request, is_modern: bool, keeps_alive: bool
    ) -> None:
        super().__init__(request)
        self._connection = connection
        self.is_modern = is_modern  # HTTP/1.1, and not 1.0
        self.keeps_alive = keeps_alive
        self._chunked = False
        self._head = b""

    def invite_body(self) -> None:
        if self.is_modern and self.request.headers.get("expect", "").lower() == "100-continue":
            self._connection.send(b"HTTP/1.1 100 Continue\r\n\r\n")

    def start(self, status: int, headers: Mapping[str, str], length: int | None) -> None:
        server, self.started = self._connection.server, True
        if not self.body_ended or server.draining or (length is None and not self.is_modern):
            self.keeps_alive = False
        if self.extra_headers:
            headers = {**headers, **self.extra_headers}
        head = [_STATUS_LINES.get(status) or f"HTTP/1.1 {status} \r\n"]
        head += [f"{name}: {value}\r\n" for name, value in headers.items()]
        if length is None and self.is_modern:
            self._chunked = True
            head.append("transfer-encoding: chunked\r\n")
        elif length is not None and status != 204:
            head.append(f"content-length: {length}\r\n")
        if not self.keeps_alive:
            head.append("connection: close\r\n")
        elif not self.is_modern:
            head.append("connection: keep-alive\r\n")
        if self.keeps_alive:
            head.append(f"keep-alive: timeout={int(server.limits.http_idle)}\r\n")
        head.append(f"date: {server.date()}\r\n\r\n")
        self._head = "".join(head).encode("latin-1")

    def write(self, data: bytes, last: bool = False) -> int:
        connection = self._connection
        if self.finished:
            return connection.unsent
        if self._chunked:
            data = b"%x\r\n%b\r\n" % (len(data), data) if data else b""
            if last:
                data += b"0\r\n\r\n"
        if self._head:
            self.finished = self.request.method == "HEAD"
            data, self._head = self._head + (b"" if self.finished else data), b""
            last = last or self.finished
        if data:
            connection.send(data)
        if last:
            self.finished = True
            connection.move_on()
        return connection.unsent

    def cut(self) -> None:
        self.finished, self.keeps_alive = True, False
        self._connection.cut(by_reset=not self._chunked)

    @property
    def unsent(self) -> int:
        return self._connection.unsent


class Http1(HttpConnection):
    """An HTTP/1 connection, which answers its requests one at a time, in order.

    A request may upgrade the connection to a WebSocket or to HTTP/2.
    """

    def __init__(
        self, server: ServerState, stream: ByteStream, socket: Socket, client: HttpPeer
    ) -> None:
        super().__init__(server, stream, socket, client)
        # A request to change protocols, and its head as it came. `unparsed` has what followed it.
        self.upgrade: tuple[Request, bytes] | None = None
        self.unparsed: deque[bytes] = deque()
        self._unparsed_size = 0
        self.upgraded = False
        self._parser: httptools.HttpRequestParser | None = httptools.HttpRequestParser(self)
        self._current: Http1Exchange | None = None  # The one being answered
        self._waiting: list[Http1Exchange] = []
        # The one whose head has arrived, but not yet its end
        self._arriving: Http1Exchange | None = None
        self._target = b""
        self._headers: dict[str, str] | None = None  # None unless a head is arriving
        self._overhead = 0  # Bytes received since the last head or part of a body
        self._head_size = 0
        self._resets = False

    async def run(self, data: bytes) -> None:
        try:
            await super().run(data)
        finally:
            # Each of these refers back to the connection, and an exchange may hold a body.
            self._parser = self._current = self._arriving = None
            self._waiting.clear()
            if not self.upgraded:
                self.unparsed.clear()

    def exchanges(self) -> list[Exchange]:
        return [] if self._current is None else [self._current]

    def wants_to_read(self) -> bool:
        if self._parser is None and self.upgrade is None:
            return True  # Nothing more will be answered, so what comes is discarded.
        # While an answer is being sent, the send itself fails if the client leaves.
        return self._may_parse() or not (
            self.upgraded or self.unsent or self._unparsed_size >= _MOST_UNPARSED
        )

    def _may_parse(self) -> bool:
        return self._parser is not None and (
            not self._waiting
            or (len(self._waiting) < _MOST_WAITING and self.client.body_bytes < _MOST_WAITING_BYTES)
        )

    def feed(self, data: bytes) -> None:
        if not self.unparsed and self._may_parse():
            self._parse(data)
        elif self._parser is not None or self.upgrade is not None:
            self._unparsed_size += len(data)
            if self.unparsed and len(self.unparsed[-1]) < KIB:
                data = self.unparsed.pop() + data  # Or a trickle would cost many times its size.
            self.unparsed.append(data)
        if self._current is None:
            self.move_on()

    def _parse(self, data: bytes) -> None:
        try:
            while self._parser is not None:
                self._overhead += len(data)
                try:
                    self._parser.feed_data(data)
                except httptools.HttpParserUpgrade as upgrade:
                    data = self._on_upgrade(data[upgrade.args[0] :])
                    continue
                if self._overhead > LONGEST_HEAD + len(data):
                    raise head_too_long()
                break
        except httptools.HttpParserCallbackError as exc:
            if not isinstance(exc.__context__, BadRequest):
                raise
            self._refuse(exc.__context__)
        except httptools.HttpParserError as exc:
            self._refuse(unreadable(f"the request is not valid HTTP: {exc}"))
        except BadRequest as refusal:
            self._refuse(refusal)

    # The parser's callbacks

    def on_message_begin(self) -> None:
        self._target, self._headers, self._head_size = b"", {}, 0
        if self._current is None:
            self.deadline = trio.current_time() + self.server.limits.handshake_time

    def on_url(self, part: bytes) -> None:
        self._target += part

    def on_header(self, name: bytes, value: bytes) -> None:
        self._head_size += len(name) + len(value) + 4
        if self._head_size > LONGEST_HEAD:
            raise head_too_long()
        if self._headers is not None:  # Trailers come this way too, and must not pass for headers.
            add_header(self._headers, name, value)

    def on_headers_complete(self) -> None:
        parser, headers = self._parser, self._headers
        assert parser is not None and headers is not None
        self._headers, self._overhead = None, 0
        version = parser.get_http_version()
        if self._head_size + len(self._target) > LONGEST_HEAD:
            raise head_too_long()
        if version not in ("1.1", "1.0"):
            raise unreadable("the version of HTTP must be 1.0, 1.1 or 2", 505)
        coding = headers.get("transfer-encoding")
        if coding is not None and (coding.lower() != "chunked" or version == "1.0"):
            raise unreadable("the only transfer-encoding is chunked, in HTTP/1.1")
        if "," in headers.get("host", "," if version == "1.1" else ""):
            raise unreadable("a request must have one host header")
        request = Request(parser.get_method().decode(), self._target, headers, self.client)
        self._arriving = Http1Exchange(self, request, version == "1.1", parser.should_keep_alive())
        if not parser.should_upgrade():
            self._waiting.append(self._arriving)

    def on_body(self, data: bytes) -> None:
        assert self._arriving is not None
        self._overhead = 0
        self.add_to_body(self._arriving, data)

    def on_message_complete(self) -> None:
        exchange, self._overhead = self._arriving, 0
        assert exchange is not None and self._parser is not None
        if not self._parser.should_upgrade():
            exchange.body_ended, self._arriving = True, None
            exchange.progress.wake()

    def _on_upgrade(self, rest: bytes) -> bytes:
        """Accept or decline a request to upgrade, after whose head the parser has stopped.

        Returns the bytes that a new parser should read, if any.
        """
        exchange, self._arriving = self._arriving, None
        assert exchange is not None
        request, headers = exchange.request, exchange.request.headers
        if request.method == "CONNECT":
            raise unreadable("this is not a proxy", 405)
        has_body = "transfer-encoding" in headers or headers.get("content-length", "0") != "0"
        to_h2 = headers.get("upgrade") == "h2c" and "http2-settings" in headers
        accepted = request.wants_websocket or (to_h2 and not self.client.encrypted)
        if has_body or not (accepted and exchange.is_modern):
            del headers["upgrade"]  # It is only an offer, so the request is read again without it.
        version = "1.1" if exchange.is_modern else "1.0"
        lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
        head = f"{request.method} %b HTTP/{version}\r\n".encode() % self._target
        head += lines.encode("latin-1") + b"\r\n"
        if "upgrade" not in headers:
            self._parser = httptools.HttpRequestParser(self)
            return head + rest
        self._parser, self.upgrade = None, (request, head)
        self.unparsed.appendleft(rest)
        return b""

    def _refuse(self, refusal: BadRequest) -> None:
        """Refuse a request that cannot be parsed. It is the last that this connection answers."""
        self._parser, exchange = None, self._arriving
        if exchange is not None and exchange is self._current and not exchange.started:
            exchange.take_body()
            exchange.body_failure = refusal
            exchange.progress.wake()
        elif exchange is None or not exchange.started:
            if exchange in self._waiting:
                self._waiting.remove(exchange)
            self.answer_last(Request("GET", b"/", {}, self.client), refusal)

    def answer_last(self, request: Request, refusal: CallError) -> None:
        self._parser, exchange = None, Http1Exchange(self, request, True, False)
        exchange.refusal = refusal
        self._waiting.append(exchange)

    # Taking turns

    def move_on(self) -> None:
        """Start the next request, if the current one has been answered and its answer sent."""
        current = self._current
        if self.closing or (current is not None and (self.unsent or not current.finished)):
            return
        self._current = None
        if current is not None:
            current.take_body()
            if not current.keeps_alive or self.server.draining:
                self.linger_time = self.linger_time if current.body_ended else DISCARD_TIME
                return self.close()
            limits = self.server.limits
            patience = limits.http_idle if self._headers is None else limits.handshake_time
            self.deadline = trio.current_time() + patience
        if self._waiting:
            self._current, self.deadline = self._waiting.pop(0), math.inf
            self.server.begin(self._current)
            while self.unparsed and self._may_parse():
                self._unparsed_size -= len(data := self.unparsed.popleft())
                self._parse(data)
            self.changed.wake()
        elif self.upgrade is not None:
            self.upgraded = True
            self.stop_reading()

    def sent(self) -> None:
        if self._current is not None:
            self._current.progress.wake()
        self.changed.wake()
        self.move_on()

    def cut(self, *, by_reset: bool) -> None:
        self._resets = by_reset
        self.close()

    async def end_output(self) -> None:
        if self._resets:
            # Without chunks, a plain close would be the normal end. A reset is not.
            await sleep_until(TRIO, TRIO.now() + _RESET_DELAY)
            with contextlib.suppress(OSError):
                no_linger = struct.pack("ii", 1, 0)
                self.socket.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, no_linger)
            self.socket.close()
        else:
            await super().end_output()
