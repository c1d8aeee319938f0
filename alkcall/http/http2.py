"""HTTP/2 on one connection: a driver of h2's state machine.

h2 takes a GOAWAY, in either direction, for the end of every stream. It also ends the whole
connection for one stream too many, and for one malformed request. Behind a proxy the other streams
are other people's, so this driver hides all three from h2 and deals with them itself.
"""

from __future__ import annotations

import contextlib
import math
import re
from collections import deque
from collections.abc import Mapping
from typing import Any, Final

import trio
from h2 import events
from h2.config import H2Configuration
from h2.connection import H2Connection
from h2.errors import ErrorCodes
from h2.exceptions import ProtocolError, StreamClosedError
from h2.settings import SettingCodes, Settings
from hpack import Decoder
from hyperframe.exceptions import HyperframeError
from hyperframe.frame import GoAwayFrame

from alkcall.http.connection import DISCARD_TIME, HttpConnection, ServerState
from alkcall.http.messages import (
    LONGEST_HEAD,
    SEND_LEVEL,
    Exchange,
    HttpPeer,
    Request,
    add_header,
    head_too_long,
)
from alkcall.transport.link import ByteStream
from alkcall.transport.sockets import Socket
from alkcall.wire.limits import MIB

PREFACE: Final = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"

_STREAM_WINDOW: Final = MIB
_CONNECTION_WINDOW: Final = 16 * MIB
# Far above `SEND_LEVEL`, so that only replies that the client forces can reach it.
_MOST_UNSENT: Final = 4 * MIB
# GOAWAY tells a client that an idle connection ends. A proxy's pool is given `http_idle`.
_DIRECT_IDLE_TIME: Final = 30.0
_PROXY_HEADERS: Final = frozenset({"forwarded", "x-forwarded-for", "x-forwarded-proto", "via"})
_HTTP1_HEADERS: Final = frozenset({"connection", "keep-alive", "transfer-encoding", "upgrade"})
_NAME: Final = re.compile(rb":?[a-z0-9!#$%&'*+.^_`|~-]+")
_LENGTH: Final = re.compile(r"[0-9]{1,20}")
_NOT_IN_A_VALUE: Final = re.compile(rb"[\0\r\n]")
_FRAME_HEAD: Final = 9
_HIDDEN_LENGTH: Final = b"content length"  # No valid field has this name.
# A head must be decoded even to be refused, since later ones may refer to its fields. One that is
# longer than this ends the connection.
_LONGEST_DECODED_HEAD: Final = MIB


class _LengthHider(Decoder):
    """Decodes a head and renames its content-length, so that h2 does not check it."""

    def decode(self, data: bytes, raw: bool = False) -> Any:
        fields: Any = super().decode(data, raw)
        return [(_HIDDEN_LENGTH if n == b"content-length" else n, value) for n, value in fields]


class Http2Exchange(Exchange):
    """One request and its response, on one HTTP/2 stream."""

    __slots__ = ("_connection", "body_due", "ended", "id", "moved_at", "queued", "queued_size")

    def __init__(self, connection: Http2, request: Request, id_: int) -> None:
        super().__init__(request)
        self._connection = connection
        self.id = id_
        self.body_due: int | None = None  # The bytes that its content-length still promises
        self.queued: deque[memoryview] | None = None  # What waits for a window
        self.queued_size = 0
        self.moved_at = 0.0
        self.ended = False  # Its last frame has been written.

    def invite_body(self) -> None:
        if self.request.headers.get("expect", "").lower() == "100-continue":
            self._connection.send_head(self, [(":status", "100")])

    def start(self, status: int, headers: Mapping[str, str], length: int | None) -> None:
        self.started = True
        head = {":status": str(status), **headers, **self.extra_headers}
        if length is not None and status != 204:
            head["content-length"] = str(length)
        head["date"] = self._connection.server.date()
        fields = [(name, value) for name, value in head.items() if name not in _HTTP1_HEADERS]
        self._connection.send_head(self, fields)

    def write(self, data: bytes, last: bool = False) -> int:
        if not self.finished:
            self.finished = last
            self._connection.send_body(self, b"" if self.request.method == "HEAD" else data)
        return self.queued_size

    def cut(self) -> None:
        self._connection.cut(self)

    @property
    def unsent(self) -> int:
        return self.queued_size


class Http2(HttpConnection):
    """An HTTP/2 connection, which answers many requests at once."""

    def __init__(
        self, server: ServerState, stream: ByteStream, socket: Socket, client: HttpPeer
    ) -> None:
        super().__init__(server, stream, socket, client)
        config = H2Configuration(
            client_side=False,
            validate_inbound_headers=False,  # One stream's bad header would fail them all.
            validate_outbound_headers=False,
            normalize_outbound_headers=False,
        )
        self._h2 = H2Connection(config)
        self._h2.decoder = _LengthHider(_LONGEST_DECODED_HEAD)
        self._streams: dict[int, Http2Exchange] = {}
        self._sending: dict[Http2Exchange, None] = {}  # In the order of their turns
        self._cuts: set[Http2Exchange] = set()  # To be reset, once what they have written has gone
        self._flush_is_due = self._client_is_leaving = self._proxied = False
        self._last_id = 0
        self._partial = b""  # The start of a frame's head
        self._passing, self._skipping = len(PREFACE), 0

    def open(self, upgraded: Request | None = None) -> None:
        """Start the connection. `upgraded` is an HTTP/1.1 request to answer on the first stream."""
        h2 = self._h2
        settings: Any = {
            SettingCodes.MAX_CONCURRENT_STREAMS: self.server.limits.http2_streams,
            SettingCodes.INITIAL_WINDOW_SIZE: _STREAM_WINDOW,
            SettingCodes.MAX_HEADER_LIST_SIZE: LONGEST_HEAD,
        }
        h2.local_settings = Settings(client=False, initial_values=settings)
        if upgraded is None:
            h2.initiate_connection()
        else:
            try:
                h2.initiate_upgrade_connection(upgraded.headers["http2-settings"].encode() + b"==")
            except (ValueError, ProtocolError, HyperframeError):
                return self.close(ErrorCodes.PROTOCOL_ERROR)
            self._admit(1, upgraded).body_ended = True
        settings[SettingCodes.MAX_CONCURRENT_STREAMS] = 2**31 - 1
        h2.local_settings = Settings(client=False, initial_values=settings)
        h2.increment_flow_control_window(_CONNECTION_WINDOW)
        self._flush_soon()

    def exchanges(self) -> list[Exchange]:
        return list(self._streams.values())

    def wants_to_read(self) -> bool:
        return self.unsent < _MOST_UNSENT

    # Input

    def feed(self, data: bytes) -> None:
        if self.closing:
            return
        try:
            happened = self._h2.receive_data(self._without_goaway(data))
        except (ProtocolError, HyperframeError):
            self.send(self._h2.data_to_send())  # With its GOAWAY
            return super().close()
        for event in happened:
            self._on_event(event)
        self._flush_soon()

    def _without_goaway(self, data: bytes) -> bytes:
        """Remove the client's GOAWAY frames from its bytes, and note that it is leaving."""
        data, self._partial = self._partial + data, b""
        kept, position = [], 0
        while position < len(data):
            left = len(data) - position
            if self._passing:
                count = min(self._passing, left)
                kept.append(data[position : position + count])
                self._passing -= count
            elif self._skipping:
                count = min(self._skipping, left)
                self._skipping -= count
            elif left < _FRAME_HEAD:
                self._partial, count = data[position:], left
            else:
                size, count = _FRAME_HEAD + int.from_bytes(data[position : position + 3]), 0
                if data[position + 3] == GoAwayFrame.type:
                    self._skipping, self._client_is_leaving = size, True
                else:
                    self._passing = size
            position += count
        return b"".join(kept)

    def _on_event(self, event: Any) -> None:
        exchange = self._streams.get(getattr(event, "stream_id", 0))
        match event:
            case events.RequestReceived():
                self._on_request(event.stream_id, event.headers)
            case events.DataReceived():
                self._h2.acknowledge_received_data(event.flow_controlled_length, event.stream_id)
                if exchange is not None:
                    self._on_data(exchange, event.data)
            case events.StreamEnded() if exchange is not None and exchange.body_due:
                self._reset(exchange.id, ErrorCodes.PROTOCOL_ERROR)
            case events.StreamEnded() if exchange is not None:
                exchange.body_ended = True
                exchange.progress.wake()
                if exchange.ended:
                    self._forget(exchange)
            case events.StreamReset() if exchange is not None:
                self._forget(exchange)

    def _on_data(self, exchange: Http2Exchange, data: bytes) -> None:
        if exchange.body_due is not None:
            exchange.body_due -= len(data)
            if exchange.body_due < 0:
                return self._reset(exchange.id, ErrorCodes.PROTOCOL_ERROR)
        self.add_to_body(exchange, data)

    def _on_request(self, id_: int, fields: list[tuple[bytes, bytes]]) -> None:
        if len(self._streams) >= self.server.limits.http2_streams:
            return self._reset(id_, ErrorCodes.REFUSED_STREAM)
        if sum(len(name) + len(value) + 4 for name, value in fields) > LONGEST_HEAD:
            self._admit(id_, Request("GET", b"/", {}, self.client)).refusal = head_too_long()
            return None
        headers: dict[str, str] = {}
        for name, value in fields:
            name = b"content-length" if name is _HIDDEN_LENGTH else name
            again = name.startswith(b":") and name.decode("latin-1") in headers
            if again or not _NAME.fullmatch(name) or _NOT_IN_A_VALUE.search(value):
                return self._reset(id_, ErrorCodes.PROTOCOL_ERROR)
            add_header(headers, name, value)
        method, target = headers.pop(":method", ""), headers.pop(":path", "")
        if ":authority" in headers:
            headers["host"] = headers.pop(":authority")
        headers.pop(":scheme", None)
        odd = any(name[0] == ":" or name in _HTTP1_HEADERS for name in headers)
        length = headers.get("content-length")
        odd = odd or (length is not None and not _LENGTH.fullmatch(length))
        if odd or not method or not target.startswith(("/", "*")):
            return self._reset(id_, ErrorCodes.PROTOCOL_ERROR)
        exchange = self._admit(id_, Request(method, target.encode("latin-1"), headers, self.client))
        exchange.body_due = None if length is None else int(length)

    def _admit(self, id_: int, request: Request) -> Http2Exchange:
        exchange = self._streams[id_] = Http2Exchange(self, request, id_)
        self._last_id, self.deadline = id_, math.inf
        self._proxied = self._proxied or not _PROXY_HEADERS.isdisjoint(request.headers)
        self.server.begin(exchange)
        return exchange

    # Output

    def send_head(self, exchange: Http2Exchange, head: list[tuple[str, str]]) -> None:
        if exchange.id in self._streams and not self.closing:
            encoded = [(name.encode(), value.encode("latin-1")) for name, value in head]
            self._h2.send_headers(exchange.id, encoded)
            self._flush_soon()

    def send_body(self, exchange: Http2Exchange, data: bytes) -> None:
        if exchange.id in self._streams and (data or exchange.finished):
            if exchange.queued is None:
                exchange.queued, exchange.moved_at = deque(), trio.current_time()
            if data:
                exchange.queued.append(memoryview(data))
                exchange.queued_size += len(data)
            self._sending[exchange] = None
            self._flush_soon()

    def cut(self, exchange: Http2Exchange) -> None:
        if exchange.id in self._streams:
            exchange.finished = True
            self._cuts.add(exchange)
            self.send_body(exchange, b"")

    def sent(self) -> None:
        self._flush()
        self.changed.wake()

    def _flush_soon(self) -> None:
        if not self._flush_is_due:
            self._flush_is_due = True
            self.server.scheduler.soon(self._flush)

    def _flush(self) -> None:
        """Send a frame of each stream in turn, until the socket or their windows are full."""
        self._flush_is_due = False
        if self.closing:
            return
        turns, room = deque(self._sending), SEND_LEVEL - self.unsent
        while turns and room > 0:
            exchange = turns.popleft()
            count = self._send_frame(exchange)
            room -= count
            if count and exchange in self._sending:
                del self._sending[exchange]
                self._sending[exchange] = None
                turns.append(exchange)
        if data := self._h2.data_to_send():
            self.send(data)
        if turns and not self.unsent:
            self._flush_soon()
        is_ending = self._client_is_leaving or (self.server.draining and self._last_id)
        if is_ending and not self._streams:
            self.close()

    def _send_frame(self, exchange: Http2Exchange) -> int:
        h2, queued, count = self._h2, exchange.queued, 0
        assert queued is not None
        if queued:
            window = h2.local_flow_control_window(exchange.id)
            count = min(len(queued[0]), window, h2.max_outbound_frame_size)
            if count <= 0:
                return 0
            piece = queued.popleft()
            if count < len(piece):
                queued.appendleft(piece[count:])
            exchange.queued_size -= count
            exchange.moved_at = trio.current_time()
            exchange.ended = exchange.finished and not queued and exchange not in self._cuts
            h2.send_data(exchange.id, bytes(piece[:count]), end_stream=exchange.ended)
            exchange.progress.wake()
        if not queued:
            exchange.queued = None
            del self._sending[exchange]
            if exchange in self._cuts:
                self._reset(exchange.id, ErrorCodes.INTERNAL_ERROR)
            elif exchange.finished:
                if not exchange.ended:
                    h2.end_stream(exchange.id)
                exchange.ended, exchange.moved_at = True, trio.current_time()
                exchange.take_body()
                if exchange.body_ended:
                    self._forget(exchange)
        return count

    def _reset(self, id_: int, code: ErrorCodes) -> None:
        with contextlib.suppress(StreamClosedError):
            self._h2.reset_stream(id_, code)
        if id_ in self._streams:
            self._forget(self._streams[id_])
        self._flush_soon()

    def _forget(self, exchange: Http2Exchange) -> None:
        del self._streams[exchange.id]
        self._sending.pop(exchange, None)
        self._cuts.discard(exchange)
        exchange.take_body()
        exchange.queued, exchange.queued_size, exchange.finished = None, 0, True
        exchange.task.cancel()
        if not self._streams:
            idle = self.server.limits.http_idle
            patience = idle if self._proxied else min(idle, _DIRECT_IDLE_TIME)
            self.deadline = trio.current_time() + patience

    # Time, and the end

    def tick(self, now: float) -> None:
        for exchange in [] if self.closing else list(self._streams.values()):
            if exchange.ended and now - exchange.moved_at >= DISCARD_TIME:
                self._reset(exchange.id, ErrorCodes.NO_ERROR)
            elif exchange.queued and now - exchange.moved_at >= self.server.limits.send_stall:
                self._reset(exchange.id, ErrorCodes.CANCEL)
        super().tick(now)

    def drain(self) -> None:
        """Send GOAWAY once the running streams have ended.

        Clients built on h2 would drop their streams if it came sooner.
        """
        self._flush_soon()

    def close(self, code: ErrorCodes = ErrorCodes.NO_ERROR) -> None:
        if not self.closing:
            goaway = GoAwayFrame(0, last_stream_id=self._last_id, error_code=code)
            self.send(self._h2.data_to_send() + goaway.serialize())
        super().close()
