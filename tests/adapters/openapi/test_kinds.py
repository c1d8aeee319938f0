"""The kinds of request and reply that real documents describe."""

import email
import json
from urllib.parse import unquote

import pytest

from alkcall.adapters.openapi.documents import parse_document
from tests.adapters.openapi.support import answering, document, imported, outcomes, types
from tests.support.upstream import response, upstream

FILE = {"type": "string", "format": "binary"}
FORM, MULTIPART = "application/x-www-form-urlencoded", "multipart/form-data"
SSE, JSON = "text/event-stream", "application/json"
WATCH = "application/json;stream=watch"


def members(**properties):
    return {"type": "object", "properties": properties}


def taking(content, *answers):
    content = {k: v if "encoding" in v else {"schema": v} for k, v in content.items()}
    return answering(*answers, requestBody={"content": content})


async def exchange(operation, input, reply=(JSON, b"{}"), name="api/op", **options):
    async with upstream(response(reply[1], kind=reply[0])) as service:
        ops = imported(document({"/": {"post": operation}}), service.url, **options)
        if types(ops)[name[4:]] == "subscription":
            got = await outcomes(ops, name, input)
        else:
            envelope = await ops.invoke(name, input)
            got = envelope.error or envelope.output
        return got, service.seen[0] if service.seen else None


PATCH = {
    f"application/{kind}": {"type": "object"}
    for kind in ("apply-patch+yaml", "json-patch+json", "merge-patch+json", "other-patch+json")
}
EITHER = {JSON: members(url={"type": "string"}), MULTIPART: members(file=FILE), "image/*": FILE}


@pytest.mark.parametrize(
    ("content", "input", "kind"),
    [
        (PATCH, {"body": {"a": 1}}, "application/merge-patch+json"),
        (PATCH, {"body": [{"op": "add"}]}, "application/json-patch+json"),
        (PATCH, {"body": "a: 1"}, "application/apply-patch+yaml"),
        (PATCH, {"body": {}, "body_type": "application/apply-patch+yaml"}, "application/apply-patch+yaml"),
        (PATCH, {"body": {}, "body_type": "application/other-patch+json"}, "application/other-patch+json"),
        (EITHER, {"body": {"url": "x"}}, JSON),
        (EITHER, {"body": {"file": "aGk="}}, MULTIPART),
        (EITHER, {"body": b"hi"}, "application/octet-stream"),
        (EITHER, {"body": b"hi", "body_type": "image/png"}, "image/png"),
    ],
)  # fmt: skip
async def test_the_input_chooses_a_media_type(content, input, kind):
    _, seen = await exchange(taking(content), input)
    assert seen.headers["content-type"].partition(";")[0] == kind


@pytest.mark.parametrize(
    ("input", "path"),
    [
        ({"body": b"", "body_type": "audio/wav"}, "$.body_type"),
        ({"body": b"", "body_type": "image/png\r\nx: y"}, "$.body_type"),
        ({"body": {"url": 1}, "body_type": JSON}, "$.body.url"),
    ],
)
async def test_a_media_type_that_does_not_fit_is_refused(input, path):
    error, seen = await exchange(taking(EITHER), input)
    assert (error.code, error.details["path"], seen) == ("INVALID_INPUT", path, None)


async def test_files_are_found_wherever_the_schema_allows_them():
    schema = {
        "oneOf": [
            members(a={"anyOf": [{"type": "array", "items": FILE}, {"type": "null"}]}),
            members(either={"oneOf": [FILE, {"type": "string"}]}),
        ],
        "allOf": [members(deep={"type": "array", "items": members(f=FILE)})],
    }
    body = {"a": ["aGk="], "either": "aGk=", "deep": [{"f": "aGk=", "n": 1}]}
    _, seen = await exchange(taking({MULTIPART: schema}), {"body": body})
    head = f"content-type: {seen.headers['content-type']}\r\n\r\n".encode()
    assert [
        (p.get_param("name", header="content-disposition"), p.get_payload(decode=True))
        for p in email.message_from_bytes(head + seen.body).get_payload()
    ] == [("a", b"hi"), ("either", b"aGk="), ("deep[0][f]", b"hi"), ("deep[0][n]", b"1")]


async def test_nested_forms_go_as_stripe_reads_them():
    encoding = {name: {"style": "deepObject", "explode": True} for name in ("items", "none")}
    body = {"items": [{"price": "p", "tax": ["a", "b"]}, {"on": True}], "none": []}
    _, seen = await exchange(taking({FORM: {"encoding": encoding}}), {"body": body})
    assert unquote(seen.body.decode()) == (
        "items[0][price]=p&items[0][tax][0]=a&items[0][tax][1]=b&items[1][on]=true&none="
    )


@pytest.mark.parametrize(
    ("flag", "answer", "sent"),
    [
        ({"enum": [True]}, SSE, True),
        ({"const": False}, JSON, False),
        ({"type": "boolean"}, SSE, True),
    ],
)
async def test_a_stream_flag_is_sent(flag, answer, sent):
    schema = members(stream=flag) | {"required": ["stream"]}
    _, seen = await exchange(taking({JSON: schema}, answer), {"body": {}})
    assert json.loads(seen.body) == {"stream": sent}


@pytest.mark.parametrize(
    ("events", "items"),
    [
        (["1.10", " true", '"q"', '{"a": 1}', "null"], None),
        (['{"a": 1}', "2"], [{"a": 1}, 2]),  # FastAPI says "string" of these too.
        (['""', '"a"'], ["", "a"]),
        (["[1]", "[2]"], [[1], [2]]),
    ],
)
async def test_text_stays_text_where_the_schema_says_so(events, items):
    operation = answering(responses={"200": {"content": {SSE: {"schema": {"type": "string"}}}}})
    reply = "".join(f"data: {event}\n\n" for event in events).encode()
    assert (await exchange(operation, {}, (SSE, reply)))[0] == (items or events)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        (rb'{"t": "a\ud83d", "u": "\ud83d\ude00"}', {"t": "a\ufffd", "u": "😀"}),
        (b'{"t": "a\xf0\x9f"}', {"t": "a\ufffd"}),
        (b'{"p": [-Infinity, NaN, 1e999, 0.5]}', {"p": ["-Infinity", "NaN", "1e999", 0.5]}),
        (b'{"t": "a\tb"}', {"t": "a\tb"}),
    ],
)
async def test_json_keeps_its_shape(text, value):
    assert (await exchange(answering(JSON), {}, (JSON, text)))[0] == value
    for kind, body in [(SSE, b"data: %s\n\n" % text), ("application/x-ndjson", text + b"\n")]:
        assert (await exchange(answering(kind), {}, (kind, body)))[0] == [value]


async def test_a_list_keeps_its_name_and_its_watch_is_a_subscription():
    operation = answering(JSON, WATCH, parameters=[{"name": "watch", "in": "query"}])
    reply = JSON, b'{"type":"ADDED"}\n{\n  "type": {\n  }\n}\n{"type":"DELETED"}'
    items, seen = await exchange(operation, {}, reply, "api/op_watch")
    assert (items, seen.target) == (
        [{"type": "ADDED"}, {"type": {}}, {"type": "DELETED"}],
        "/?watch=true",
    )
    assert (await exchange(operation, {}))[0] == {}
    assert "subscribe" in (await exchange(operation, {"watch": True}))[0].message
    items, _ = await exchange(answering(JSON, WATCH), {}, (JSON, b'{"a":1}\n{"b"'))
    assert items[0] == {"a": 1} and items[1].reason == "connection_closed"


def test_a_marked_stream_must_exist():
    with pytest.raises(ValueError, match="no operation opp; did you mean op"):
        imported(document({"/": {"get": answering(JSON)}}), streams=["opp"])


def test_yaml_that_common_readers_accept():
    text = b'a:\n  b: {\n    "x": [1, "2", no, 1.5, null]\n  }\n  200: &c {d: 2020-01-01}\n  e: {<<: *c}\n'
    assert parse_document(text) == {
        "a": {
            "b": {"x": [1, "2", "no", 1.5, None]},
            "200": {"d": "2020-01-01"},
            "e": {"d": "2020-01-01"},
        }
    }


async def test_a_marked_stream_can_be_text_and_must_have_events():
    marked = {"streams": ["op"], "event_data": "text"}
    assert (await exchange(answering(JSON), {}, (SSE, b"data: 1.50\n\n"), **marked))[0] == ["1.50"]
    (error,), _ = await exchange(answering(JSON), {}, (SSE, b'{"a": 1}\n\n'), **marked)
    assert "sent no event" in error.message
