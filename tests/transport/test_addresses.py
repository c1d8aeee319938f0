import socket
import tempfile

import pytest
import trio

from alkcall import ConfigError, ConnectError, connect
from alkcall.transport import tuning
from alkcall.transport.address import Address
from tests.support.nodes import node
from tests.support.relay import serving

PIN = "ed25519:" + "ab" * 32


@pytest.mark.parametrize(
    ("text", "address"),
    [
        (" 127.0.0.1:7470 ", Address("tcp", "127.0.0.1", 7470)),
        ("[::1]:1", Address("tcp", "::1", 1)),
        ("unix:///run/a b.sock", Address("unix", path="/run/a b.sock")),
        (f"TLS://Host.example:2#{PIN.upper()}", Address("tls", "host.example", 2, "", (PIN,))),
        ("nats://u:p@a,b:2/x.y", Address("nats", "a", 4222, "x.y", (), ("b:2",), "u:p")),
        ("wss://host", Address("wss", "host", 443, "/alknet/call")),
        ("ws://host:3/behind/proxy", Address("ws", "host", 3, "/behind/proxy")),
    ],
)
def test_addresses_parse_and_print(text, address):
    assert Address.parse(text) == address
    assert Address.parse(str(address)).authority == address.authority


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("localhost", "needs a host and a port"),
        (":7470", "needs a host and a port"),
        ("host:99999", "up to 65535"),
        ("::1:7470", "IPv6 goes in"),
        ("http://host:1", "write host:port"),
        (f"host:1#{PIN}", "only tls://"),
        ("tls://host:1#ed25519:12", "64 hex digits"),
        ("nats://u:hunter2@host/a b", "^'nats://host/a b' is not an address: it needs a name"),
        ("tls://host:1/path", "no path"),
        ("wss://user:hunter2@host", "^an address takes no user name"),
    ],
)
def test_a_bad_address_says_what_is_wrong(text, message):
    with pytest.raises(ValueError, match=message):
        Address.parse(text)


async def test_plaintext_goes_only_to_this_machine_unless_allowed(monkeypatch):
    # So that no test dials out, this machine is made to look like another.
    monkeypatch.setattr(tuning, "is_loopback", lambda host: False)
    visits = []

    async def visited(stream):
        visits.append(await stream.receive_some())

    async with serving(visited) as address:
        with pytest.raises(ConnectError, match="cannot be verified"):
            async with connect(address, token="secret"):
                pass
        assert not visits
        async with connect(address, allow_plaintext=True):
            while not visits:
                await trio.sleep(0.01)


async def test_a_stale_socket_file_is_replaced_and_a_live_one_is_not():
    with tempfile.TemporaryDirectory() as folder:
        with socket.socket(socket.AF_UNIX) as stale:
            stale.bind(f"{folder}/s")
        async with node(listen=[f"unix://{folder}/s"]):
            with pytest.raises(ConfigError, match="address already in use"):
                async with node(listen=[f"unix://{folder}/s"]):
                    pass
            async with connect(f"unix://{folder}/s") as conn:
                assert await conn.call("services/list")
        assert not await trio.Path(f"{folder}/s").exists()
