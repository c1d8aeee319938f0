"""`/call/<name>` and `/subscribe/<name>`, their forms, and their part of `/openapi.json`."""

import json
from dataclasses import dataclass

import pytest
import trio

from alkcall import (
    HandlerKind,
    HandlerRegistration,
    OperationRegistry,
    OperationSpec,
    from_openapi,
    testing,
)
from tests.support.graphs import LISTEN
from tests.support.nodes import collect, configured, has, node
from tests.support.operations import Service
from tests.support.secure import token_table
from tests.support.web import http

DATA = bytes(range(256)) + b"\r\n--\r\n"


@dataclass
class Box:
    size: int
    inner: "Box | None" = None


def operations():
    ops = Service().ops

    @ops.mutation("files/put")
    def put(
        file: bytes,
        more: list[bytes] = (),
        name: str = "",
        n: int = 0,
        box: Box | None = None,
        tags: list[str] = (),
    ):
        """Keep a file."""
        return [file.hex(), [each.hex() for each in more], name, n, box and box.size, tags]

    ops.query("files/{é}")(lambda: DATA)
    ops.query("files/locked", scopes=["admin"])(lambda: 1)
    return ops


async def test_the_body_is_the_input_and_the_answer_is_the_output():
    async with node(operations()) as worker, node(peers=[worker]) as hub, http(hub) as web:
        await has(hub, "test/echo")
        answer = await web.post("/call/test/echo", json={"value": {"input": 1}})
        assert answer.json() == {"input": 1} and answer.headers["x-request-id"]
        as_curl = {"content-type": "application/x-www-form-urlencoded"}
        assert (
            await web.post("/call/test/echo", content=b'{"value": "a=b"}', headers=as_curl)
        ).json() == "a=b"
        assert (await web.post("/call/test/echo", data={"value": "2"})).json() == 2
        assert (
            await web.post("/call/files/{é}", headers={"accept": "application/octet-stream"})
        ).content == DATA
        assert (
            await web.post("/subscribe/test/count", json={"to": 2})
        ).text == "data: 0\n\ndata: 1\n\n"
        assert (
            "data: 0\n"
            in (await web.get("/subscribe/test/count", params={"input": '{"to": 1}'})).text
        )
        for path, body, status in [
            ("/call/test/absent", {}, 404),
            ("/call/files/locked", {}, 404),
            ("/call/test/count", {"to": 1}, 400),
            ("/call/test/echo", {"wrong": 1}, 422),
            ("/call/test/echo?value=1", {}, 400),
            ("/call/test/echo?timeout_ms=soon", {}, 400),
            ("/call/test/echo?peer=nobody", {}, 404),
            ("/call/test/wait?timeout_ms=20", {}, 504),
            ("/subscribe/test/count?to=1", {}, 400),
        ]:
            assert (await web.post(path, json=body)).status_code == status, path


async def test_files_are_uploaded_as_forms():
    async with node(operations()) as worker, node(peers=[worker]) as hub, http(hub) as web:
        await has(hub, "files/put")
        files = [("file", ("a", DATA)), ("more", ("b", b"1")), ("more", ("c", b""))]
        data = {"name": '"12"', "n": "12", "box": '{"size": 3}', "tags": "1"}
        answer = await web.post("/call/files/put", files=files, data=data)
        assert answer.json() == [DATA.hex(), ["31", ""], '"12"', 12, 3, ["1"]]
        answer = await web.post("/call/files/put", files=files[:2], data={"n": "", "box.size": "4"})
        assert answer.json() == [DATA.hex(), ["31"], "", 0, 4, []]
        assert (await web.post("/call/files/put", data={"file": "abcd"})).json()[0] == b"abcd".hex()
        for more, words in [
            ({"n": ["1", "2"]}, "twice"),
            ({"other": "1"}, "other"),
            ({"n": "x"}, "$.n"),
        ]:
            answer = await web.post("/call/files/put", files=files, data=more)
            assert answer.status_code == 422 and words in answer.text
        whole = web.build_request("POST", "/call/files/put", files=files)
        kind = {"content-type": whole.headers["content-type"]}
        for body in (whole.read()[:-20], b"nonsense"):
            answer = await web.post("/call/files/put", content=body, headers=kind)
            assert answer.status_code == 400 and "form cannot be read" in answer.text


@pytest.mark.parametrize("token", [None, "wrong", "admin-secret"])
async def test_the_document_shows_what_its_reader_may_call(token, tmp_path):
    text = LISTEN + token_table("admin", 'scopes = ["admin"]')
    async with configured(tmp_path, text, operations()) as server, http(server) as web:
        headers = {"authorization": f"Bearer {token}"} if token else {}
        paths = (await web.get("/openapi.json", headers=headers)).json()["paths"]
    assert ("/call/files/locked" in paths) is (token == "admin-secret")
    assert ("/subscribe/test/count" in paths) is (token != "wrong")


async def test_a_tool_can_call_by_the_document():
    ops, stranger = (
        operations(),
        {"properties": {"a": {"$ref": "file:///etc/passwd"}, "b": {"$ref": "#"}}},
    )

    async def echo(input, ctx):
        return input

    spec = OperationSpec("odd/one", "query", {}, stranger)
    ops.register(HandlerRegistration(spec, HandlerKind.Once(echo)))
    async with node(ops) as server, http(server) as web:
        document = (await web.get("/openapi.json")).json()
        assert "file:" not in json.dumps(document)
        tool, url = OperationRegistry(), f"http://{server.addresses[0]}"
        for registration in await trio.to_thread.run_sync(
            lambda: from_openapi(document, namespace="t", base_url=url, export=True)
        ):
            tool.register(registration)
        async with testing.connect(tool) as conn:
            for kind in ("application/json", "multipart/form-data"):
                body = {"file": DATA, "n": 1, "box": {"size": 2, "inner": {"size": 3}}}
                answer = await conn.call("t/files_put", {"body": body, "body_type": kind})
                assert answer == [DATA.hex(), [], "", 1, 2, []]
            assert await collect(conn, "t/test_count", {"body": {"to": 2}}) == [0, 1]
            assert await conn.call("t/odd_one", {"body": 5}) == 5
