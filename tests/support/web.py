"""HTTP clients for tests."""

import contextlib
import json
import shutil

import httpx
import trio


def http(node, **options):
    address = node if isinstance(node, str) else node.addresses[0]
    return httpx.AsyncClient(base_url=f"http://{address}", timeout=30, verify=False, **options)


def sse_events(body):
    """Each event with data, as (name, value, id)."""
    events = []
    for block in body.split(b"\n\n"):
        lines = [
            line.decode().split(": ", 1) for line in block.split(b"\n") if line[:1] not in b":"
        ]
        fields = dict(lines)
        assert len(fields) == len(lines), block
        if "data" in fields:
            events.append(
                (fields.get("event", "message"), json.loads(fields["data"]), fields.get("id"))
            )
    return events


@contextlib.asynccontextmanager
async def posted(address, path, body, version="1.1", headers=""):
    """A socket that has sent a request and read the response's head."""
    host, port = address.split(":")
    data = json.dumps(body).encode()
    head = f"POST {path} HTTP/{version}\r\nhost: {address}\r\n"
    head += f"{headers}content-length: {len(data)}\r\n\r\n"
    async with await trio.open_tcp_stream(host, int(port)) as stream:
        await stream.send_all(head.encode() + data)
        received = b""
        while not received.endswith(b"\r\n\r\n"):
            received += await stream.receive_some(1)
        assert received.startswith(b"HTTP/1.1 200")
        yield stream


NGINX = shutil.which("nginx") or shutil.which("nginx", path="/usr/sbin")


def nginx(folder, address, locations):
    """The command that serves these."""
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    folders = "".join(f"{kind}_temp_path {folder}; " for kind in kinds)
    (folder / "nginx.conf").write_text(
        f"daemon off; master_process off; pid {folder}/pid; events {{}}\n"
        f"http {{ access_log off; {folders} server {{ listen {address}; {locations} }} }}"
    )
    return [NGINX, "-e", "stderr", "-c", folder / "nginx.conf"]
