"""The gateway between other people's programs."""

import json
import subprocess
import sys

import pytest
import trio

from tests.support.daemons import run, server_process, wait_until
from tests.support.nodes import free_address, node
from tests.support.operations import Service
from tests.support.web import NGINX, http, nginx


@pytest.mark.slow
def test_a_fastapi_stream_crosses_two_daemons_to_curl_and_ends_with_it(daemons, tmp_path):
    address = free_address()
    (tmp_path / "node.toml").write_text(
        f'[[openapi]]\nnamespace = "llm"\ndocument = "http://{address}/openapi.json"\nexport = true'
    )
    with server_process(
        [sys.executable, "-m", "tests.support.fastapi_service", address.split(":")[1]], address
    ):
        edge = daemons.start("--peer", daemons.start("--config", "node.toml").address).address
        wait_until(lambda: "llm/tokens" in run("ls", edge).stdout)
        body = json.dumps({"operation": "llm/tokens", "input": {"word": "hi"}})
        with subprocess.Popen(
            ["curl", "-sN", f"{edge}/subscribe", "-d", body], stdout=subprocess.PIPE
        ) as curl:
            assert [curl.stdout.readline() for _ in range(3)] == [
                b'data: "hi0"\n',
                b"\n",
                b'data: "hi1"\n',
            ]
            curl.terminate()
        wait_until(lambda: run("call", edge, "llm/closed").stdout == '["hi"]\n')


@pytest.mark.skipif(NGINX is None, reason="nginx is not installed")
async def test_nginx_with_its_default_buffering_and_gzip_holds_nothing_back(tmp_path):
    service, front = Service(), free_address()
    send, receive = trio.open_memory_channel(0)

    @service.ops.subscription("a/ticks")
    async def ticks():
        async for tick in receive:
            yield tick

    async with node(service.ops) as server:
        gzip = "gzip on; gzip_types *; gzip_proxied any;"
        location = f"{gzip} location / {{ proxy_pass http://{server.addresses[0]}; }}"
        with server_process(nginx(tmp_path, front, location), front), trio.fail_after(20):
            async with http(front, headers={"accept-encoding": "gzip"}) as web:
                # Nothing is produced until the last thing has arrived, so any buffering would hang.
                async with web.stream(
                    "POST", "/subscribe", json={"operation": "a/ticks"}
                ) as response:
                    chunks = response.aiter_bytes()
                    for n in range(3):
                        await send.send(n)
                        assert await anext(chunks) == b"data: %d\n\n" % n
                    send.close()
                    assert [chunk async for chunk in chunks] == []
