import hashlib
import ssl

import httpx
import pytest
import trio

from alkcall import CallError, Limits, connect
from alkcall.transport.address import Address
from alkcall.transport.keys import Key, create_key
from alkcall.transport.sockets import open_socket
from alkcall.transport.tls import TlsStream
from alkcall.transport.tls_client import client_engine
from tests.support.base import Wire
from tests.support.nodes import connect_fails, node
from tests.support.operations import Service
from tests.support.relay import relay
from tests.support.secure import CERTIFICATE, listening_on, make_certificates, make_key, token_table


def test_a_key_is_private_whole_and_never_replaced(tmp_path):
    path = tmp_path / "a.key"
    assert create_key(path)
    first = Key(path).fingerprint
    assert not create_key(path)
    assert (Key(path).fingerprint, path.stat().st_mode & 0o777) == (first, 0o600)
    assert list(tmp_path.iterdir()) == [path]
    assert first == "ed25519:" + Key(path).private.public_key().public_bytes_raw().hex()


async def test_a_known_peer_that_asked_for_http_may_be_slow_to_begin(tmp_path):
    friend = make_key(tmp_path, "friend")
    known = f'[[peers]]\nname = "friend"\nfingerprints = ["{friend.fingerprint}"]'
    async with listening_on("wss", tmp_path, tables=known) as server:
        address = Address.parse(server.address)
        async with await open_socket(address, Limits(), loopback_only=True) as carrier:
            stream = TlsStream(carrier, client_engine(address, friend, None))
            await stream.handshake()
            await trio.sleep(0.8)  # Longer than a silent peer on frames is waited for
            await stream.send_all(b"GET /healthz HTTP/1.1\r\nhost: 127.0.0.1\r\n\r\n")
            assert (await stream.receive_some()).startswith(b"HTTP/1.1 200")


@pytest.mark.parametrize("scheme", ["tls", "wss"])
async def test_one_port_serves_a_ca_a_pinned_key_and_a_pinned_certificate(scheme, tmp_path):
    make_certificates(tmp_path)
    der = ssl.PEM_cert_to_DER_cert((tmp_path / "cert.pem").read_text())
    async with listening_on(scheme, tmp_path, Service().ops, tables=CERTIFICATE) as server:
        bare = server.node.addresses[0]
        for address, options in [
            (bare, {"ca": tmp_path / "ca.pem"}),
            (server.address, {}),
            (f"{bare}#SHA256:{hashlib.sha256(der).hexdigest()}", {}),
        ]:
            async with connect(address, **options) as conn:
                assert await conn.call("test/echo", {"value": 1}) == 1
        await connect_fails(bare, "not verified")
        trust = ssl.create_default_context(cafile=tmp_path / "ca.pem")
        async with httpx.AsyncClient(verify=trust, http2=True) as web:
            response = await web.get(f"https://{bare.partition('://')[2]}/healthz")
        assert (response.text, response.http_version) == ("ok", "HTTP/2")


async def test_a_dialler_that_forgets_tls_is_told_so(tmp_path):
    async with listening_on("tls", tmp_path, Service().ops) as server:
        async with connect(server.node.addresses[0].removeprefix("tls://")) as conn:
            with pytest.raises(CallError, match="begin its address with tls://"):
                await conn.call("test/echo")


async def test_a_certificate_for_another_host_is_refused(tmp_path):
    make_certificates(tmp_path, host="127.0.0.2")
    async with listening_on("tls", tmp_path, tables=CERTIFICATE) as server:
        await connect_fails(server.node.addresses[0], "mismatch", ca=tmp_path / "ca.pem")


async def test_nothing_crosses_in_the_clear(tmp_path):
    async with listening_on("tls", tmp_path, Service().ops, tables=token_table("t")) as server:
        async with relay(server.node.addresses[0]) as between:
            address = f"tls://{between.address}#{server.key.fingerprint}"
            async with connect(address, token="t-secret") as conn:
                await conn.call("test/echo")
    assert between.seen["up"] and b"t-secret" not in between.seen["up"]


async def test_a_base_client_gets_the_alpn_name_and_only_tls_1_3(tmp_path):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    context.set_alpn_protocols(["alknet/call"])
    async with listening_on("tls", tmp_path, Service().ops) as server:
        port = int(server.node.addresses[0].rpartition(":")[2])
        async with await trio.open_ssl_over_tcp_stream(
            "127.0.0.1", port, ssl_context=context
        ) as tls:
            await Wire(tls).request("1", "test/echo", {"value": 4})
            assert (await Wire(tls).receive())["payload"] == {"output": 4}
            assert tls.selected_alpn_protocol() == "alknet/call"
        context.maximum_version = ssl.TLSVersion.TLSv1_2
        async with await trio.open_ssl_over_tcp_stream(
            "127.0.0.1", port, ssl_context=context
        ) as tls:
            with pytest.raises(trio.BrokenResourceError):
                await tls.do_handshake()


async def test_a_server_that_is_plain_or_silent_is_reported():
    async with node() as plain, relay(plain.addresses[0]) as silent:
        await connect_fails(f"tls://{plain.addresses[0]}", "TLS handshake")
        await connect_fails(f"ws://{plain.addresses[0]}/elsewhere", "refused with HTTP status 404")
        silent.pause()
        await connect_fails(
            f"tls://{silent.address}", "handshake_time", limits=Limits(handshake_time=0.1)
        )
