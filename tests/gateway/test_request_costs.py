"""A request's limits are checked before its values are built, and large forms are read exactly."""

import random
import tracemalloc
from urllib.parse import parse_qsl

import pytest

from alkcall import Limits
from alkcall.gateway import forms
from alkcall.wire.nesting import limit_passed
from tests.http.raw import exchange
from tests.support.nodes import node
from tests.support.operations import Service
from tests.support.web import http

FORM = "application/x-www-form-urlencoded"
SIZE = 600_000
MEMBERS = b",".join(b'"%07d":1' % n for n in range(SIZE // 12))


@pytest.mark.parametrize(
    ("path", "body", "status"),
    [
        ("/call/test/echo", b"value=" + b"%D1%8F" * (SIZE // 6), 200),
        ("/call/test/echo", b"value=[%b1]" % (b"[]," * (SIZE // 3)), 413),
        ("/call", b'{"operation":"test/echo",%b}' % MEMBERS, 400),
        ("/call", b'"[' * (SIZE // 2), 413),
        ("/batch", b"[%b1]" % (b"1," * (SIZE // 2)), 413),
        ("/mcp", b"[%b1]" % (b"[]," * (SIZE // 3)), 413),
    ],
    ids=["escapes", "JSON in a form", "members", "quotes", "batch", "mcp"],
)
async def test_an_awkward_request_allocates_a_small_multiple_of_its_size(path, body, status):
    head = f"POST {path} HTTP/1.1\r\nhost: localhost\r\nconnection: close\r\n"
    head += f"content-type: {FORM}\r\ncontent-length: {len(body)}\r\n\r\n"
    async with node(Service().ops, frame_values=10_000) as server:
        tracemalloc.start()
        try:
            answer = await exchange(server, head.encode() + body)
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    assert answer.startswith(b"HTTP/1.1 %d" % status)
    assert peak < 10 * SIZE


async def test_a_form_is_unquoted_as_urllib_would_wherever_its_blocks_end(monkeypatch):
    monkeypatch.setattr(forms, "_BLOCK", 5)
    rng, pieces = random.Random(0), ["%D1%8F", "%", "%4", "%41", "+", "%2B", "z", "я", "=", "%%"]
    async with node(Service().ops) as server, http(server) as web:
        for _ in range(100):
            body = "value=x" + "".join(rng.choices(pieces, k=20))
            answer = await web.post("/call/test/echo", content=body, headers={"content-type": FORM})
            assert answer.json() == parse_qsl(body)[0][1]


@pytest.mark.parametrize("shift", range(4))
def test_brackets_in_a_string_that_spans_blocks_are_not_counted(shift):
    text = b'[%b"%b",%b%b]' % (b" " * shift, b'[\\"{' * 50_000, b"[" * 127, b"]" * 127)
    assert limit_passed(text, Limits()) is None
    assert limit_passed(b"[%b]" % text, Limits()) == "nesting"
