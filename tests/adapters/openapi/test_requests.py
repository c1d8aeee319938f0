import email
import json

import pytest

from alkcall import OperationRegistry, from_jsonschema
from tests.adapters.openapi.support import answering, document, imported, outcomes
from tests.support.nodes import fails
from tests.support.upstream import response, stream_head, upstream

VALUES = ["blue", ["blue", "black"], {"R": 100, "G": 200}]


async def sent(operation, input, path="/p", method="post", base="", **options):
    async with upstream() as server:
        source = document({path: {method: answering(**operation)}}, **options.pop("top", {}))
        (await imported(source, server.url + base, **options).invoke("api/op", input)).unwrap()
    return server.seen[0]


@pytest.mark.parametrize(
    ("place", "style", "explode", "expected"),
    [
        ("path", None, None, ["blue", "blue,black", "R,100,G,200"]),
        ("path", "simple", True, ["blue", "blue,black", "R=100,G=200"]),
        ("path", "label", False, [".blue", ".blue,black", ".R,100,G,200"]),
        ("path", "label", True, [".blue", ".blue.black", ".R=100.G=200"]),
        ("path", "matrix", False, [";c=blue", ";c=blue,black", ";c=R,100,G,200"]),
        ("path", "matrix", True, [";c=blue", ";c=blue;c=black", ";R=100;G=200"]),
        ("query", None, None, ["c=blue", "c=blue&c=black", "R=100&G=200"]),
        ("query", "form", False, ["c=blue", "c=blue,black", "c=R,100,G,200"]),
        ("query", "spaceDelimited", False, ["c=blue", "c=blue%20black", "c=R%20100%20G%20200"]),
        ("query", "pipeDelimited", False, ["c=blue", "c=blue%7Cblack", "c=R%7C100%7CG%7C200"]),
        (
            "query",
            "deepObject",
            True,
            ["c=blue", "c%5B0%5D=blue&c%5B1%5D=black", "c%5BR%5D=100&c%5BG%5D=200"],
        ),
        ("header", None, None, ["blue", "blue,black", "R,100,G,200"]),
        ("header", "simple", True, ["blue", "blue,black", "R=100,G=200"]),
        ("cookie", "form", False, ["c=blue", "c=blue,black", "c=R,100,G,200"]),
        ("cookie", "cookie", None, ["c=blue", "c=blue; c=black", "R=100; G=200"]),
    ],
)
async def test_the_style_table(place, style, explode, expected):
    parameter = {"name": "c", "in": place, "style": style, "explode": explode}
    for value, text in zip(VALUES, expected, strict=True):
        seen = await sent(
            {"parameters": [parameter]}, {"c": value}, "/{c}" if place == "path" else "/"
        )
        headers = {"header": seen.headers.get("c"), "cookie": seen.headers.get("cookie")}
        assert {"path": seen.target[1:], "query": seen.target[2:], **headers}[place] == text


def body(kind, schema=None, **media):
    return {"requestBody": {"content": {kind: {"schema": schema or {}, **media}}}}


async def test_a_name_may_be_in_the_path_the_query_and_the_body():
    parameters = [{"name": name, "in": "query"} for name in ("id", "body")]
    operation = body("application/json") | {"parameters": parameters}
    input = {"id": "a/b ?#", "query_id": True, "query_body": "x&y=z", "body": {"id": 3}}
    seen = await sent(operation, input, "/pets/{id}", base="/v1/")
    assert seen.target == "/v1/pets/a%2Fb%20%3F%23?id=true&body=x%26y%3Dz"
    assert json.loads(seen.body) == {"id": 3}


@pytest.mark.parametrize(
    "input",
    [{"id": bad} for bad in ("..", ".", "", "../x", "a/../b", "a\\..\\b", None)]
    + [
        {"id": "a", "h": "x\r\nhost: other"},
        {"id": "a", "Host": "other"},
        {"id": "a", "c": "x; y=z"},
    ],
    ids=str,
)
async def test_no_input_steers_a_request(input):
    parameters = [{"name": "h", "in": "header"}, {"name": "Host", "in": "header"}]
    parameters += [{"name": "c", "in": "cookie", "style": "cookie"}]
    with fails("INVALID_INPUT"):
        await sent({"parameters": parameters}, input, "/pets/{id}")


async def test_form_text_and_binary_bodies():
    form = body("application/x-www-form-urlencoded", encoding={"d": {"style": "deepObject"}})
    seen = await sent(form, {"body": {"a": "x y", "l": [1, 2], "o": {"k": 1}, "d": {"k": 1}}})
    assert seen.body == b"a=x%20y&l=1&l=2&o=%7B%22k%22%3A1%7D&d%5Bk%5D=1"
    assert (await sent(body("text/plain"), {"body": "é"})).body == "é".encode()
    for value in (b"\xff\0", "/wA="):
        seen = await sent(
            body("image/png", {"type": "string", "format": "binary"}), {"body": value}
        )
        assert (seen.body, seen.headers["content-type"]) == (b"\xff\0", "image/png")


async def test_a_multipart_body():
    schema = {"properties": {"files": {"items": {"type": "string", "format": "binary"}}}}
    input = {"files": [b"\xff", "AA=="], "meta": {"k": 1}, 'n"\r\n': 5}
    seen = await sent(body("multipart/form-data", schema), {"body": input})
    parts = email.message_from_bytes(
        f"content-type: {seen.headers['content-type']}\n\n".encode() + seen.body
    )
    assert [
        (p.get_filename(), p.get_content_type(), p.get_payload(decode=True))
        for p in parts.get_payload()
    ] == [
        ("files", "application/octet-stream", b"\xff"),
        ("files", "application/octet-stream", b"\0"),
        (None, "application/json", b'{"k":1}'),
        (None, "text/plain", b"5"),
    ]


async def test_the_forms_of_openapi_3_2():
    parameters = [
        {"name": "q", "in": "querystring", "content": {"application/x-www-form-urlencoded": {}}}
    ]
    seen = await sent({"parameters": parameters}, {"q": {"a": [1, 2]}}, method="query")
    assert (seen.method, seen.target) == ("QUERY", "/p?a=1&a=2")


@pytest.mark.parametrize(
    ("scheme", "where", "expected"),
    [
        ({"type": "http", "scheme": "bearer"}, "authorization", "Bearer u:p"),
        ({"type": "http", "scheme": "basic"}, "authorization", "Basic dTpw"),
        ({"type": "apiKey", "in": "header", "name": "X-Key"}, "x-key", "u:p"),
        ({"type": "apiKey", "in": "cookie", "name": "key"}, "cookie", "key=u:p"),
        ({"type": "apiKey", "in": "query", "name": "key"}, "target", "/p?key=u%3Ap"),
    ],
)
async def test_the_secret_goes_where_the_document_says_and_no_input_replaces_it(
    scheme, where, expected
):
    top = {"security": [{"s": []}], "components": {"securitySchemes": {"s": scheme}}}
    parameters = [{"name": scheme.get("name", "other"), "in": scheme.get("in", "header")}]
    seen = await sent(
        {"parameters": parameters}, {parameters[0]["name"]: "mine"}, top=top, secret="u:p"
    )
    assert {**seen.headers, "target": seen.target}[where] == expected


async def test_an_endpoint_described_by_hand():
    ops = OperationRegistry()
    schema = {
        "properties": {"model": {}, "n": {"$ref": "#/$defs/n"}, "body": {}},
        "$defs": {"n": {"minimum": 1}},
    }
    async with upstream(stream_head("application/x-ndjson") + b'{"a":1}\n', response(7)) as server:
        for name, op_type in (("api/op", "subscription"), ("api/once", "query")):
            options = {
                "base_url": server.url,
                "path": "/{model}/run",
                "method": "post",
                "export": True,
            }
            ops.register(from_jsonschema(name, op_type=op_type, input_schema=schema, **options))
        assert await outcomes(ops, input={"model": "m", "n": 2, "body": [1]}) == [{"a": 1}]
        assert (await ops.invoke("api/once", {"model": "m"})).output == 7
        assert (await ops.invoke("api/once", {"model": "m", "n": 0})).error.details == {
            "path": "$.n"
        }
    assert (server.seen[0].target, server.seen[0].body) == ("/m/run?n=2", b"[1]")


@pytest.mark.parametrize("key", ["tenant", "limit"])
async def test_an_objects_member_cannot_stand_in_for_another_key_of_the_query(key):
    parameters = [{"name": name, "in": "query"} for name in ("filter", "limit")]
    with fails("INVALID_INPUT", match="another part of the query"):
        await sent({"parameters": parameters}, {"filter": {key: "other"}}, "/p?tenant=mine")
