import json

import pytest

from alkcall import ConfigError
from tests.adapters.openapi.support import answering, document, imported, outcomes, types
from tests.support.nodes import SHARED_DATA, chain, client, configured, fails, needs_shared_data
from tests.support.upstream import response, stream_head, upstream


def posting(schema, name="op"):
    return {
        "post": answering(
            operationId=name, requestBody={"content": {"application/json": {"schema": schema}}}
        )
    }


def test_names_and_types():
    paths = {
        "/pets/{id}/toys": {"get": {}, "delete": {}},
        "/pets/toys": {"get": {}},
        "/a": {"get": {"operationId": "list all"}, "put": answering("application/x-ndjson")},
    }
    assert types(imported(document(paths))) == {
        "get_pets_toys": "query",
        "delete_pets_toys": "mutation",
        "get_pets_toys_2": "query",
        "list_all": "query",
        "op": "subscription",
    }


def test_an_operation_that_cannot_be_imported_is_named_and_the_rest_load(caplog):
    schemas = {
        "A": {"items": {"$ref": "#/components/schemas/B"}},
        "B": {"items": {"$ref": "#/nowhere"}},
    }
    paths = {
        "/1": posting({"$ref": "#/components/schemas/B"}, "near"),
        "/2": posting({"$ref": "#/components/schemas/A"}, "far"),
        "/3": posting({"$ref": "file:///etc/hostname"}, "outside"),
        "/4": {"get": {"operationId": "odd", "parameters": [{"in": "body", "name": "x"}]}},
        "/5": posting({}, "good"),
    }
    assert list(types(imported(document(paths, components={"schemas": schemas})))) == ["good"]
    assert [message.split()[0] for message in caplog.messages] == [
        "api/near",
        "api/far",
        "api/outside",
        "api/odd",
    ]


@pytest.mark.parametrize(
    ("schema", "good", "bad"),
    [
        ({"type": "string", "nullable": True}, None, 1),
        ({"enum": ["a"], "type": "string", "nullable": True}, None, "b"),
        ({"allOf": [{"type": "string"}], "nullable": True}, None, 1),
        ({"minimum": 0, "exclusiveMinimum": True}, 1, 0),
        ({"minimum": 0, "exclusiveMinimum": False}, 0, -1),
        ({"required": ["id", "a"], "properties": {"id": {"readOnly": True}}}, {"a": 1}, {}),
        ({"properties": {"nullable": {"type": "string", "required": True}}}, {}, {"nullable": 1}),
        ({"oneOf": [{"type": "object"}] * 2, "discriminator": {"propertyName": "t"}}, {}, 1),
        ({"type": "string", "example": {"$ref": "#/nowhere"}}, "a", 1),
    ],
)
async def test_the_forms_of_openapi_3_0(schema, good, bad):
    async with upstream() as server:
        ops = imported(document({"/p": posting(schema)}), server.url)
        assert (await ops.invoke("api/op", {"body": good})).error is None
        assert (await ops.invoke("api/op", {"body": bad})).error.code == "INVALID_INPUT"


async def test_recursive_schemas_are_listed_from_another_node_and_check_deep_values():
    tree = {"$ref": "#/components/schemas/Tree"}
    schemas = {"Tree": {"properties": {"child": tree, "leaf": {"type": "integer"}}}}

    def deep(leaf):
        value = {"leaf": leaf}
        for _ in range(50):
            value = {"child": value}
        return {"body": value}

    async with upstream() as server:
        ops = imported(document({"/p": posting(tree)}, components={"schemas": schemas}), server.url)
        async with chain(ops) as nodes, client(nodes[-1]) as conn:
            described = await conn.call("services/schema", {"name": "api/op"})
            assert described["input_schema"]["$defs"]["Tree"]["properties"]["child"] == {
                "$ref": "#/$defs/Tree"
            }
            await conn.call("api/op", deep(1))
            with fails("INVALID_INPUT") as caught:
                await conn.call("api/op", deep("x"))
    assert caught.value.details["path"] == "$.body" + ".child" * 50 + ".leaf"


async def test_a_vast_schema_is_published_in_part_and_checked_in_full():
    def link(n):
        return {"$ref": f"#/components/schemas/S{n}"}

    schemas = {f"S{n}": {"description": "x" * 9000, "items": link(n + 1)} for n in range(20)}
    ops = imported(
        document(
            {"/p": posting(link(0))}, components={"schemas": schemas | {"S20": {"type": "null"}}}
        )
    )
    assert len(json.dumps(ops.specs()[-1].input_schema)) < 50_000
    assert (
        await ops.invoke("api/op", {"body": json.loads("[" * 20 + "1" + "]" * 20)})
    ).error.code == "INVALID_INPUT"


async def test_yaml_1_2_with_references_across_files_from_a_configuration(tmp_path):
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts" / "a.yaml").write_text(
        "p: {name: country, in: query, schema: {$ref: 'b.yaml'}}"
    )
    (tmp_path / "parts" / "b.yaml").write_text("enum: [NO, 2020-01-01]")
    (tmp_path / "api.yaml").write_text(
        "openapi: 3.0.3\nx-ok: &ok {responses: {200: {content: {text/event-stream: {}}}}}\n"
        "paths:\n  /p:\n    parameters: [{$ref: 'parts/a.yaml#/p'}]\n    get: {<<: *ok, operationId: op}\n"
    )
    text = 'listen = []\n[[openapi]]\nnamespace = "api"\ndocument = "api.yaml"\nexport = true\n'
    async with upstream(stream_head() + b"data: 1\n\n") as server:
        async with configured(tmp_path, text + f'base_url = "{server.url}"') as node:
            assert await outcomes(node.registry, input={"country": "NO"}) == [1]
            assert (await outcomes(node.registry, input={"country": False}))[
                0
            ].code == "INVALID_INPUT"
    for more, message in [
        ("", "give base_url"),
        ('secret_env = "NOT_SET_"', "secret_env: the environment"),
    ]:
        with pytest.raises(ConfigError, match=message):
            async with configured(tmp_path, text + more):
                pass


@needs_shared_data
@pytest.mark.parametrize(
    ("file", "count", "name", "input", "method", "target", "body"),
    [
        ("tgi.json", 16, "generate_stream", {"body": {"inputs": "a", "parameters": {"seed": None}}},
         "POST", "/generate_stream", b'{"inputs":"a","parameters":{"seed":null}}'),
        ("tgi.json", 16, "compat_generate", {"body": {"inputs": "a"}}, "POST", "/", b'{"inputs":"a","stream":true}'),
        ("tgi.json", 16, "health", None, "GET", "/health", b""),
        ("ollama.yaml", 17, "generate_once", {"body": {"model": "m"}},
         "POST", "/api/generate", b'{"model":"m","stream":false}'),
        ("ollama.yaml", 17, "pull", {"body": {"model": "m"}}, "POST", "/api/pull", b'{"model":"m","stream":true}'),
        ("ollama.yaml", 17, "delete", {"body": {"model": "m"}}, "DELETE", "/api/delete", b'{"model":"m"}'),
        ("petstore.yaml", 19, "findPetsByTags", {"tags": ["a", "b"]}, "GET", "/pet/findByTags?tags=a&tags=b", b""),
        ("petstore.yaml", 19, "uploadFile", {"petId": 1, "body": b"\xff"}, "POST", "/pet/1/uploadImage", b"\xff"),
        ("petstore.yaml", 19, "updatePetWithForm", {"petId": 1, "name": "a"}, "POST", "/pet/1?name=a", b""),
        ("circular.json", 1, "get_anything", None, "GET", "/anything", b""),
        ("parameters-style.json", 25, "paths_matrix_exploded",
         {"primitive": "a", "array": ["b", "c"], "object": {"name": "d"}},
         "POST", "/anything/path/matrix/;primitive=a/;array=b;array=c/;name=d", b""),
        ("parameters-style.json", 25, "cookies_form_exploded", {"primitive": "a"}, "GET", "/cookies", b""),
    ],
)  # fmt: skip
async def test_public_documents_import_whole(
    file, count, name, input, method, target, body, caplog
):
    async with upstream(response(1)) as server:
        ops = imported(SHARED_DATA / "openapi" / file, server.url)
        assert len(types(ops)) == count
        if types(ops)[name] == "subscription":
            assert await outcomes(ops, f"api/{name}", input) == [1]
        else:
            assert (await ops.invoke(f"api/{name}", input)).unwrap() == 1
    assert (server.seen[0].method, server.seen[0].target, server.seen[0].body) == (
        method,
        target,
        body,
    )
    assert not caplog.records
