"""Each target takes any bytes, and may refuse them only in the way that its parser documents."""

import contextlib
import json
import logging
import tempfile
from pathlib import Path

import msgspec

from alkcall.adapters.openapi import adapter, documents
from alkcall.http.sse import EventParser, Lines, TooLong
from alkcall.node.config import ConfigError
from alkcall.node.config_file import load_config
from alkcall.transport.address import Address
from alkcall.wire import codec, events
from alkcall.wire.framing import FrameReader
from alkcall.wire.limits import Limits
from alkcall.wire.values import NotData, pack, unpack
from tests.fuzz import http_targets

ROOT = Path(__file__).parents[2]
GOLDEN = json.loads((ROOT / "protocol" / "golden.json").read_text())
FRAMES = [
    bytes.fromhex(case["hex"]) for kind in ("frames", "ignored", "refused") for case in GOLDEN[kind]
]
LIMITS = Limits(nesting=16, frame_values=1024)


def framing(data):
    def read(*chunks):
        reader = FrameReader(600)
        return [frame for chunk in chunks for frame in reader.feed(chunk)]

    cut = sum(data) % (len(data) + 1)
    assert read(data) == read(data[:cut], data[cut:])


def event(data):
    if data:
        found = codec.decode(data, LIMITS)
        assert repr(type(found)) == repr(type(codec.decode_all([data], LIMITS)[0]))
        if isinstance(found, events.Items):
            run = codec.decode_run(data, LIMITS)
            assert isinstance(run, events.Unreadable) or 0 < len(run[1]) < len(data)
        if isinstance(found, events.Responded):
            with contextlib.suppress(NotData):
                value = unpack(found.payload.output)
                again = codec.encode_with(
                    events.RESPONDED, found.id, {}, "output", pack(value), True
                )
                assert unpack(codec.decode(again, Limits()).payload.output) == value


def sse(data):
    def read(*chunks):
        lines, parser = Lines(10_000), EventParser(10_000)
        return [
            found for chunk in chunks for line in lines.feed(chunk) if (found := parser.line(line))
        ]

    cut = sum(data) % (len(data) + 1)
    with contextlib.suppress(TooLong):
        assert read(data) == read(data[:cut], data[cut:])


def address(data):
    try:
        parsed = Address.parse(data.decode(errors="replace"))
    except ValueError:
        return
    again = Address.parse(str(parsed))
    assert (again.scheme, again.host, again.port) == (parsed.scheme, parsed.host, parsed.port)


def configuration(data):
    with tempfile.TemporaryDirectory() as folder, contextlib.suppress(ConfigError):
        (Path(folder) / "node.toml").write_bytes(data)
        load_config(Path(folder) / "node.toml")


def openapi(data):
    """From memory, so that no reference can lead to a file or a URL."""
    logging.disable(logging.WARNING)
    try:
        with contextlib.suppress(ValueError):
            document = documents.parse_document(data)
            if isinstance(document, dict):
                options = {"namespace": "api", "base_url": "http://127.0.0.1:9", "secret": "s"}
                for registration in adapter.from_openapi(document, **options):
                    msgspec.json.encode(registration.spec.to_wire())
    finally:
        logging.disable(logging.NOTSET)


_CONFIGURATION = (
    (ROOT / "tests/node/formats/1/node.toml").read_bytes().replace(b'key = "test-only.pem"', b"")
)
_DOCUMENT = b"""
openapi: 3.1.0
security: [{k: []}]
paths:
  /a/{id}:
    parameters: [{name: id, in: path, style: label, schema: {$ref: '#/components/schemas/T'}}]
    post:
      operationId: a
      requestBody: {content: {multipart/form-data: {schema: {$ref: '#/components/schemas/T'}, encoding: {t: {}}}}}
      responses: {200: {content: {text/event-stream: {}, application/json: {schema: {}}}}, 404: {description: no}}
components:
  securitySchemes: {k: {type: apiKey, in: query, name: k}}
  schemas: {T: {nullable: true, required: [t], properties: {t: {$ref: '#/components/schemas/T'}}, allOf: [{}]}}
"""

SEEDS = {
    **http_targets.SEEDS,
    framing: [b"".join(FRAMES[:3]), *FRAMES[-6:]],
    event: [frame[4:] for frame in FRAMES]
    + [codec.chunk_prefix("c1") + b"\x59\x01\x00" + bytes(256)],
    sse: [b"\xef\xbb\xbfevent: a\r\nid: 1\rdata: x\ndata\n\n: c\n\n"],
    address: [
        b"127.0.0.1:1",
        b"wss://[::1]:2/p#ed25519:" + b"a" * 64,
        b"nats://u:p@a,b:1/c",
        b"unix:///s",
    ],
    configuration: [
        _CONFIGURATION.replace(b', "tls://0.0.0.0:7471"', b""),
        b'[dialects.inquir]\npaths = {"/a" = "a/b"}\n[dialects.xumi]\nnamespace = "a"\nworkflows = {w = ["b"]}\n'
        b'[[mcp]]\nnamespace = "m"\ncommand = ["x"]\n[[wasm]]\nname = "a/b"\nmodule = "node.toml"\n'
        b'[[openapi]]\nnamespace = "o"\ndocument = "node.toml"\nbase_url = "http://127.0.0.1:9"\n',
    ],
    openapi: [_DOCUMENT, json.dumps(documents.parse_document(_DOCUMENT)).encode()],
}
