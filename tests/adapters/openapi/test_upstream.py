import pytest
import trio

from tests.adapters.openapi.support import answering, document, imported, outcomes, types
from tests.support.nodes import chain, ends_clean, free_address, until
from tests.support.upstream import response, stream_head, upstream
from tests.support.web import posted

SSE, JSON = "text/event-stream", "application/json"
SECRET = "s3cret-value"


def service(server, *kinds, method="get", **options):
    return imported(
        document({"/p": {method: answering(*kinds)}}), server.url, secret=SECRET, **options
    )


@pytest.mark.parametrize(
    ("answer", "output"),
    [
        (response({"echo": SECRET}, kind="application/hal+json"), {"echo": "<secret>"}),
        (response("é".encode("latin-1"), kind="text/plain; charset=latin-1"), "é"),
        (response(b"\xff", kind="image/png"), b"\xff"),
        (response(status=204), None),
    ],
    ids=range(4),
)
async def test_answers_by_media_type(answer, output, monkeypatch):
    monkeypatch.setenv("HTTP_PROXY", f"http://{free_address()}")
    async with upstream(answer) as server:
        assert (await service(server).invoke("api/op")).unwrap() == output


async def test_events_become_items_until_done():
    body = 'data: {"t": "\u2028"}\n\nevent: ping\nid: 1\ndata: plain\n\ndata: [DONE]\n\ndata: late\n\n'.encode()
    async with upstream(stream_head() + body) as server:
        assert await outcomes(service(server, SSE)) == [{"t": "\u2028"}, "plain"]
        named = await outcomes(service(server, SSE, event_names=True))
        assert named[1] == {"event": "ping", "data": "plain", "id": "1"}


async def test_an_operation_that_answers_either_way_is_both_and_sets_the_flag():
    body = {"content": {JSON: {"schema": {"properties": {"stream": {"type": "boolean"}}}}}}
    source = document({"/p": {"post": answering(JSON, SSE, requestBody=body)}})
    async with upstream(response(1)) as server:
        ops = imported(source, server.url)
        assert types(ops) == {"op": "subscription", "op_once": "mutation"}
        assert await outcomes(ops, input={"body": {}}) == [1]
        assert (await ops.invoke("api/op_once", {"body": {}})).output == 1
    assert [(s.headers["accept"], s.body) for s in server.seen] == [
        (SSE, b'{"stream":true}'),
        (JSON, b'{"stream":false}'),
    ]


async def silent(stream):
    await stream.receive_some()


async def silent_after_one(stream):
    await stream.send_all(stream_head() + b"data: 1\n\n")
    await stream.receive_some()


async def endless_line(stream):
    await stream.send_all(stream_head() + b"data: 1\n\ndata: ")
    for _ in range(1000):
        await stream.send_all(b"x" * 2**16)


@pytest.mark.parametrize(
    ("answer", "items", "code", "words"),
    [
        (silent, [], "TIMEOUT", "did not answer in time"),
        (silent_after_one, [1], "TIMEOUT", "idle_timeout"),
        (endless_line, [1], "INTERNAL", "event_size"),
        (stream_head() + b"data: 1\n\ndata: 2", [1], "INTERNAL", "was cut"),
        (stream_head() + b"data: 1\n\ndata: 2\n", [1], "INTERNAL", "was cut"),
        (
            stream_head(more="transfer-encoding: chunked\r\n") + b"9\r\ndata: 1\n\n\r\n",
            [1],
            "INTERNAL",
            "was cut",
        ),
        (stream_head("application/x-ndjson") + b'1\n{"a":', [1], "INTERNAL", "was cut"),
        (
            stream_head() + b"data: 1\n\nevent: error\ndata: bad s3cret-value\n\n",
            [1],
            "SSE_ERROR",
            "bad <secret>",
        ),
        (stream_head(more="content-encoding: gzip\r\n") + b"x", [], "INTERNAL", "compressed"),
        (b"not http", [], "INTERNAL", "was cut"),
    ],
    ids=range(10),
)
async def test_a_broken_stream_gives_its_items_and_a_clear_error(answer, items, code, words):
    async with upstream(answer) as server:
        patience = 2 if code == "TIMEOUT" else 30
        *received, error = await outcomes(
            service(server, SSE, method="post", idle_timeout=patience)
        )
        await until(lambda: server.closed)
    text = str(error.to_payload())
    assert (received, error.code) == (items, code) and words in text
    assert SECRET not in text and "127.0.0.1" not in text


async def test_a_service_that_is_down_was_certainly_not_called():
    ops = imported(document({"/p": {"post": answering()}}), f"http://{free_address()}")
    error = (await ops.invoke("api/op")).error
    assert (error.message, error.retryable) == ("the api service cannot be reached", True)


async def test_a_failure_status_has_a_bounded_body_without_secret_or_address():
    async with upstream() as server:
        server.answers = [
            response({"why": f"{SECRET} at {server.url}/x"}, 404),
            response(b"x" * 10**6, 500),
        ]
        ops = service(server)
        error = (await ops.invoke("api/op")).error
        assert (error.code, error.details["body"]) == (
            "HTTP_404",
            {"why": "<secret> at <upstream>/x"},
        )
        assert len((await ops.invoke("api/op")).error.details["body"]) == 4096


@pytest.mark.parametrize(
    ("method", "status", "retry_after", "attempts"),
    [("get", 503, 0, 3), ("get", 502, 0, 3), ("get", 500, 0, 1), ("get", 429, 3600, 1),
     ("put", 429, 0, 3), ("put", 502, 0, 1), ("post", 503, 0, 1)],
)  # fmt: skip
async def test_only_what_is_safe_is_retried_and_only_within_the_deadline(
    method, status, retry_after, attempts
):
    async with upstream(response(status=status, retry_after=retry_after)) as server:
        error = (await service(server, method=method).invoke("api/op")).error
    assert (error.code, error.retryable, len(server.seen)) == (
        f"HTTP_{status}",
        status in (429, 503),
        attempts,
    )


async def test_a_redirect_is_followed_only_within_the_origin_and_no_cookie_is_kept():
    async with upstream() as elsewhere, upstream() as server:
        server.answers = [
            response(status=307, location="/moved", set_cookie="session=1"),
            response(status=302, location=f"{elsewhere.url}/steal"),
        ]
        error = (await service(server).invoke("api/op")).error
    assert (error.code, elsewhere.seen, server.seen[1].target) == ("HTTP_302", [], "/moved")
    assert "cookie" not in server.seen[1].headers and "steal" not in str(error.to_payload())


@pytest.mark.parametrize("busy", [False, True])
async def test_a_reader_that_leaves_closes_the_services_socket(busy):
    async def flood(stream):
        await stream.send_all(stream_head())
        for _ in range(10**5):
            await stream.send_all(b"data: 1\n\n" * 1000)

    async with upstream(flood if busy else silent_after_one) as server:
        async with chain(service(server, SSE)) as (c, b), ends_clean(b, c):
            async with posted(b.addresses[0], "/subscribe", {"operation": "api/op"}) as stream:
                await stream.receive_some()
            with trio.fail_after(5):
                await until(lambda: server.closed)


async def test_a_mutation_that_ran_is_not_sent_again_because_its_redirect_failed():
    async with upstream(response(status=303, location="/result"), response(status=503)) as server:
        error = (await service(server, method="delete").invoke("api/op")).error
    assert ([seen.method for seen in server.seen], error.retryable) == (["DELETE", "GET"], False)


async def test_a_short_key_alters_no_output_and_an_escaped_one_is_still_hidden():
    source = document({"/p": {"get": answering()}})
    async with upstream(
        response({"at": 1712345, "say": "1234"}), response(b'["a\\/b"]', 401)
    ) as server:
        assert (await imported(source, server.url, secret="1234").invoke("api/op")).output == {
            "at": 1712345,
            "say": "1234",
        }
        assert (await imported(source, server.url, secret="a/b").invoke("api/op")).error.details[
            "body"
        ] == ["<secret>"]
