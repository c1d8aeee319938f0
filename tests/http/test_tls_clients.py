"""curl, Node, Chromium, nginx and Python's `ssl` at a listener with an ordinary certificate."""

import json
import shutil
import socket
import ssl
import subprocess

import pytest

import alkcall
from tests.support.daemons import OPERATIONS, server_process
from tests.support.nodes import free_address
from tests.support.secure import CERTIFICATE, make_certificates, make_key
from tests.support.web import NGINX, nginx

COUNT = json.dumps({"operation": "test/count", "input": {"to": 3, "delay": 0.01}})
EVENTS = "data: 0\n\ndata: 1\n\ndata: 2\n\n"


@pytest.fixture
def site(daemons, tmp_path):
    make_certificates(tmp_path)
    make_key(tmp_path, "node")
    friend = (
        f'[[peers]]\nname = "friend"\nfingerprints = ["{make_key(tmp_path, "friend").fingerprint}"]'
    )
    (tmp_path / "node.toml").write_text(f'key = "node.key"\n{CERTIFICATE}\n{friend}')
    daemon = daemons.start(OPERATIONS, "--config", "node.toml", "--listen", "tls://127.0.0.1:0")
    daemon.logged("listening on 127")
    secure, plain = (e["message"].split()[-1] for e in daemon.logged("listening on"))
    return {"https": secure.removeprefix("tls://"), "http": plain}


def output(*command):
    return subprocess.run(
        list(map(str, command)), capture_output=True, text=True, timeout=60, check=True
    ).stdout


def test_curl_streams_over_every_version(site, tmp_path):
    for scheme, flags, version in [
        ("http", "--http1.0", "1.1"),
        ("http", "--http1.1", "1.1"),
        ("http", "--http2-prior-knowledge", "2"),
        ("https", "--http1.1", "1.1"),
        ("https", "--http2", "2"),
        ("https", "--http2 --tls-max 1.2", "2"),
    ]:
        options = ["--cacert", tmp_path / "ca.pem", "-w", "%{http_version}", *flags.split()]
        assert (
            output("curl", "-sS", *options, f"{scheme}://{site[scheme]}/subscribe", "-d", COUNT)
            == EVENTS + version
        )
    assert (
        output("curl", "-sS", "--http2", "-w", " %{http_version}", f"{site['http']}/healthz")
        == "ok 2"
    )


@pytest.mark.skipif(not shutil.which("node"), reason="Node is not installed")
def test_node_streams_over_both_versions(site, tmp_path, monkeypatch):
    script = """
    const [url, body] = process.argv.slice(1);
    process.stdout.write(await (await fetch(url + "/subscribe", {method: "POST", body})).text());
    const session = (await import("node:http2")).connect(url);
    for await (const data of session.request({":method": "POST", ":path": "/subscribe"}).end(body))
      process.stdout.write(data);
    session.close();
    """
    monkeypatch.setenv("NODE_EXTRA_CA_CERTS", str(tmp_path / "ca.pem"))
    for scheme, address in site.items():
        assert (
            output("node", "--input-type=module", "-e", script, f"{scheme}://{address}", COUNT)
            == EVENTS * 2
        )


@pytest.mark.skipif(NGINX is None, reason="nginx is not installed")
def test_nginx_reaches_it_over_both_versions(site, tmp_path):
    front = free_address()
    locations = (
        f"location /one/ {{ proxy_pass https://{site['https']}/; proxy_http_version 1.1; }}"
        f"location /subscribe {{ grpc_pass grpc://{site['http']}; grpc_set_header host 127.0.0.1; }}"
    )
    with server_process(nginx(tmp_path, front, locations), front):
        for path in ("one/subscribe", "subscribe"):
            assert output("curl", "-sS", f"{front}/{path}", "-d", COUNT) == EVENTS


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
@pytest.mark.slow
def test_chromium_holds_many_streams_on_http2_and_is_asked_for_no_certificate(site, tmp_path):
    from playwright.sync_api import sync_playwright

    script = """async () => {
      const url = '/subscribe?operation=test/count&input={"to":1,"hang":true}';
      const first = () => new Promise((done) => { new EventSource(url).onmessage = (e) => done(e.data); });
      const items = await Promise.all(Array.from({length: 150}, first));
      return [items.length, performance.getEntriesByType("navigation")[0].nextHopProtocol];
    }"""
    with sync_playwright() as playwright:
        flags = ["--disable-background-networking", f"--log-net-log={tmp_path}/net.json"]
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=flags)
        page = browser.new_page(ignore_https_errors=True)
        page.goto(f"https://{site['https']}/healthz")
        assert page.evaluate(script) == [150, "h2"]
        browser.close()
    log = json.loads((tmp_path / "net.json").read_text())
    asked = log["constants"]["logEventTypes"]["SSL_CLIENT_CERT_REQUESTED"]
    assert log["events"] and asked not in {event["type"] for event in log["events"]}


def test_tls_ends_with_close_notify_and_a_key_still_gets_in(site, tmp_path):
    host, port = site["https"].split(":")
    context = ssl.create_default_context(cafile=tmp_path / "ca.pem")
    context.options &= ~getattr(ssl, "OP_IGNORE_UNEXPECTED_EOF", 0)
    with context.wrap_socket(
        socket.create_connection((host, port), 20), server_hostname=host, suppress_ragged_eofs=False
    ) as tls:
        tls.sendall(b"GET /healthz HTTP/1.0\r\n\r\n")
        assert b"".join(iter(tls.recv, b"")).endswith(b"\r\n\r\nok")
    for scheme in ("tls", "wss"):
        options = {"key": tmp_path / "friend.key", "ca": tmp_path / "ca.pem"}
        with alkcall.sync.connect(f"{scheme}://{site['https']}", **options) as conn:
            assert conn.call("test/who")["caller"] == "friend"
