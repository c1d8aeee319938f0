"""A real FastAPI service receives exactly what was sent."""

import base64
import sys

import pytest

import alkcall
from tests.adapters.openapi.support import imported
from tests.support import fastapi_service
from tests.support.daemons import server_process
from tests.support.nodes import fails, free_address

DATA = bytes(range(256)) + b"\r\n--\r\n"
ANY = "application/octet-stream"


@pytest.fixture(scope="module")
def conn():
    address = free_address()
    with server_process([sys.executable, fastapi_service.__file__, address.split(":")[1]], address):
        url = f"http://{address}"
        ops = imported(f"{url}/openapi.json", url, streams=["api/undeclared", "pla*"])
        with alkcall.testing.sync_connect(ops) as conn:
            yield conn


@pytest.mark.parametrize("content", [DATA, base64.b64encode(DATA).decode()], ids=["bytes", "json"])
def test_optional_named_and_several_files(conn, content):
    named = {"filename": "é talk.wav", "content_type": "audio/x-mine", "content": content}
    body = {
        "one": named,
        "maybe": content,
        "several": [content, {"filename": "a.png", "content": content}],
        "note": "aGk=",
    }
    assert conn.call("api/upload", {"body": body}) == {
        "one": ["é talk.wav", "audio/x-mine", DATA.hex()],
        "maybe": ["maybe", ANY, DATA.hex()],
        "several": [["several", ANY, DATA.hex()], ["a.png", "image/png", DATA.hex()]],
        "note": "aGk=",
    }
    least = conn.call("api/upload", {"body": {"one": content, "maybe": None}})
    assert least == {"one": ["one", ANY, DATA.hex()], "maybe": None, "several": [], "note": ""}


@pytest.mark.parametrize(
    "bad", [{"content_type": "a/b\r\nx: y"}, {"filename": "a\nb"}, {"name": "a"}]
)
def test_a_files_name_and_type_are_checked(conn, bad):
    with fails("INVALID_INPUT", match="body.one"):
        conn.call("api/upload", {"body": {"one": {"content": DATA, **bad}}})


def test_a_form(conn):
    body = {"name": "a&b=c +é\r\n", "tags": ["x", "y,z"], "on": False}
    assert conn.call("api/form", {"body": body}) == body


def test_undeclared_streams(conn):
    with conn.subscribe("api/undeclared", {"body": ["a", "é\n"]}) as items:
        assert list(items) == [{"word": "a"}, {"word": "é\n"}]
    with conn.subscribe("api/plain", {"body": ["1.10", " é"]}) as items:
        assert "".join(items) == "1.10 é"


def test_status_and_headers_for_paging(conn):
    assert conn.call("api/page") == [1]
    page = conn.call("api/page", {"with_headers": True})
    assert (page["status"], page["body"]) == (206, [1])
    assert page["headers"]["link"] == '</page?n=2>; rel="next"'
    assert "set-cookie" not in page["headers"]
