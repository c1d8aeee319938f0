"""The HTTP drivers, on a stream in memory. No input may raise, or leave a request behind."""

import contextvars

import h2.connection
import trio

from alkcall.gateway.requests import read_body
from alkcall.http.connection import ServerState
from alkcall.http.http1 import Http1
from alkcall.http.http2 import PREFACE, Http2
from alkcall.http.messages import HttpPeer, Response
from alkcall.loops.scheduler import LightTask, current_scheduler
from alkcall.transport.client_hello import read_client_hello
from alkcall.wire.errors import CallError
from alkcall.wire.limits import Limits

LIMITS = Limits(frame_size=1024, http2_streams=4)


class Sent(bytearray):
    def try_send(self, data):
        self.extend(data)


def requests_in(driver, *chunks):
    seen, running, failures = [], set(), []

    async def answer(exchange):
        request = exchange.request
        try:
            if exchange.refusal is not None:
                raise exchange.refusal
            seen.append((request.method, request.path, await read_body(request, LIMITS)))
            await Response(b"ok").send(exchange)
        except CallError:
            await Response(b"", 400).send(exchange)
        except Exception as exc:
            failures.append(exc)
        finally:
            running.discard(exchange)

    def begin(exchange):
        running.add(exchange)
        exchange.task = LightTask(current_scheduler(), answer(exchange), contextvars.Context())

    async def main():
        scheduler = current_scheduler()
        scheduler.soon = scheduler.ready.append
        scheduler.host = trio.lowlevel.current_task()

        def settle():
            while scheduler.ready:  # Here, since the scheduler would only log a failure.
                scheduler.ready.popleft()()

        site = ServerState(LIMITS, scheduler, begin, lambda: "today")
        connection = driver(site, Sent(), None, HttpPeer(lambda _: None, True, True))
        if driver is Http2:
            connection.open()
        for chunk in filter(None, chunks):
            connection.feed(chunk)
            settle()
        for exchange in connection.exchanges():
            exchange.task.cancel()
        settle()

    trio.run(main)
    assert not running and not failures, failures
    return seen


def http1(data):
    """Where the bytes are cut must not change which requests they are."""
    cut = sum(data) % (len(data) + 1)
    whole, split = requests_in(Http1, data), requests_in(Http1, data[:cut], data[cut:])
    assert whole[: len(split)] == split[: len(whole)]


def http2(data):
    cut = sum(data) % (len(data) + 1)
    requests_in(Http2, PREFACE + data[:cut], data[cut:])


def client_hello(data):
    if read_client_hello(data[:-1]) is not None:
        assert read_client_hello(data) is not None


def _http2_seed():
    client = h2.connection.H2Connection()
    client.initiate_connection()
    for id_ in range(1, 13, 2):
        client.send_headers(
            id_, [(":method", "POST"), (":path", "/a"), (":scheme", "http"), (":authority", "h")]
        )
        client.send_data(id_, b"{}", end_stream=id_ != 5)
        if id_ == 3:
            client.reset_stream(id_)
    client.ping(bytes(8))
    client.increment_flow_control_window(1, 5)
    client.update_settings({4: 0})
    client.close_connection()
    return client.data_to_send().removeprefix(PREFACE)


_HEAD = b"POST /a?b=c HTTP/1.1\r\nhost: h\r\n"
_EXTENSIONS = bytes.fromhex("0017 0000 0006 0004 00 0001 61  0010 0002 0000  002b 0003 02 0304")
_HELLO = b"\x03\x03" + bytes(33) + bytes.fromhex("0002 0a0a 01 00") + _EXTENSIONS
SEEDS = {
    http1: [
        (_HEAD + b"content-length: 2\r\nexpect: 100-continue\r\n\r\n{}") * 2,
        _HEAD
        + b"transfer-encoding: chunked\r\n\r\n1;a\r\n{\r\n0\r\nt: 1\r\n\r\nGET / HTTP/1.0\r\n\r\n",
        _HEAD
        + b"connection: upgrade\r\nupgrade: h2c\r\ncontent-length: 1\r\n\r\n1"
        + _HEAD
        + b"\r\n",
        b"GET http://h/ HTTP/1.1\r\nhost: h\r\nconnection: upgrade\r\nupgrade: websocket\r\n\r\n",
    ],
    http2: [_http2_seed()],
    client_hello: [
        b"\x16\x03\x01%b\x01%b%b" % ((len(_HELLO) + 4).to_bytes(2), len(_HELLO).to_bytes(3), _HELLO)
    ],
}
