"""What one large request of each awkward shape costs a daemon, in memory and in stalls.

    python -m bench.request_costs [megabytes] [part of a shape's name]...

Each shape gets a fresh daemon. Memory is the growth of its peak resident size, so this needs
Linux. The stall is the slowest answer to `/healthz`, asked again and again on another connection.
"""

import gzip
import http.client
import json
import socket
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import cbor2

OPERATIONS = """
from alkcall import OperationRegistry
ops = OperationRegistry()

@ops.query("t/text")
async def text(text: str = ""): return len(text)

@ops.query("t/file")
async def file(text: bytes): return len(text)

@ops.query("t/list")
async def items(text: list): return len(text)

@ops.subscription("t/predict")
async def predict(prompt: str = ""): yield "a"
"""
CONFIGURATION = """
[dialects.xumi]
namespace = "t"
[dialects.inquir]
[dialects.openai]
[dialects.generate]
operation = "t/predict"
"""
FORM = {"content-type": "application/x-www-form-urlencoded"}
MULTIPART = {"content-type": "multipart/form-data; boundary=b"}
MCP = {"content-type": "application/json", "accept": "application/json, text/event-stream"}
PART = b'--b\r\ncontent-disposition: form-data; name="text"; filename="f"%b\r\n\r\n%b\r\n'
END = b"--b--\r\n"
TEXT, FILE = "/call/t/text", "/call/t/file"


def post(path, body, headers=None):
    def send(port):
        connection = http.client.HTTPConnection("127.0.0.1", port, timeout=120)
        connection.request("POST", path, body, headers or {})
        response = connection.getresponse()
        response.read()
        return response.status

    return send


def mcp(arguments):
    start = {"protocolVersion": "2025-06-18", "capabilities": {}}
    start["clientInfo"] = {"name": "bench", "version": "1"}
    hello = {"jsonrpc": "2.0", "id": 0, "method": "initialize", "params": start}
    body = b'{"jsonrpc":"2.0","id":1,"method":"tools/call","params":%b}' % arguments
    headers = dict(MCP)

    def prepare(port):
        connection = http.client.HTTPConnection("127.0.0.1", port, timeout=120)
        connection.request("POST", "/mcp", json.dumps(hello), MCP)
        headers["mcp-session-id"] = connection.getresponse().headers["mcp-session-id"]

    send = post("/mcp", body, headers)
    send.prepare = prepare
    return send


def frame(body):
    def send(port):
        with socket.create_connection(("127.0.0.1", port), 120) as link:
            link.sendall(len(body).to_bytes(4) + body)
            answer = b""
            while b"call." not in answer and (more := link.recv(4096)):
                answer += more
        return "ok" if b"call.responded" in answer else "error"

    return send


def message(path, body):
    def send(port):
        with socket.create_connection(("127.0.0.1", port), 120) as link:
            link.sendall(
                b"GET %b HTTP/1.1\r\nhost: localhost\r\nconnection: upgrade\r\n"
                b"upgrade: websocket\r\nsec-websocket-version: 13\r\n"
                b"sec-websocket-key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n" % path
            )
            link.recv(4096)
            link.sendall(b"\x81\xff" + len(body).to_bytes(8) + bytes(4) + body)
            return "error" if b"error" in link.recv(4096) else "ok"

    return send


def shapes(size):
    def many(piece):
        return piece * (size // len(piece))

    def members():
        return b"".join(b'"%07x":1,' % n for n in range(size // 12)) + b'"z":1'

    def text(piece):
        return b'{"text":"%b"}' % many(piece)

    def unread(piece):
        return b'{"operation":"t/text","input":{},"other":[%b1]}' % many(piece)

    def requested(input):
        payload = b'{"operationId":"t/text","input":%b}' % input
        return b'{"type":"call.requested","id":"1","payload":%b}' % payload

    def in_cbor(value, **more):
        payload = {"operationId": "t/file", "input": {"text": value}, **more}
        return cbor2.dumps({"type": "call.requested", "id": "1", "payload": payload})

    def call(input):
        return b'{"name":"call","arguments":{"operation":"t/text","input":%b}}' % input

    options = PART % (b";a" * 2000, b"")
    return {
        "json text": lambda: post(TEXT, text(b"a")),
        "json text with an emoji": lambda: post(TEXT, text(b"a" * 999 + "😀".encode())),
        "json UTF-16": lambda: post(TEXT, json.dumps({"text": "a" * (size // 2)}).encode("utf-16")),
        "json escapes": lambda: post(TEXT, text(b'\\"[\\\\')),
        "json gzip": lambda: post(TEXT, gzip.compress(text(b"a")), {"content-encoding": "gzip"}),
        "json quotes and brackets": lambda: post(TEXT, many(b'"[')),
        "json valleys": lambda: post(TEXT, many(b"[" * 120 + b"]" * 120)[:1_999_000] + many(b" ")),
        "json strings of brackets, unread": lambda: post("/call", unread(b'"[",')),
        "json numbers, unread": lambda: post("/call", unread(b"1,")),
        "json members, not wrapped": lambda: post("/call", b'{"operation":"t/text",%b}' % members()),
        "json numbers, for a list": lambda: post("/call/t/list", b'{"text":[%b1]}' % many(b"1.5,")),
        "json strings, for a list": lambda: post("/call/t/list", b'{"text":[%b1]}' % many(b'"ab",')),
        "json arrays, for a list": lambda: post("/call/t/list", b'{"text":[%b1]}' % (b"[1,2,3,4]," * min(size // 10, 999_000))),
        "json strings, for a text": lambda: post(TEXT, b'{"text":[%b1]}' % many(b'"ab",')),
        "form of escapes": lambda: post(TEXT, b"text=" + many(b"%D1%8F"), FORM),
        "form of percent signs": lambda: post(TEXT, b"text=" + many(b"%"), FORM),
        "form of mixed escapes": lambda: post(TEXT, b"text=" + many(b"%41%"), FORM),
        "form with a long name": lambda: post(TEXT, many(b"a.") + b"=1", FORM),
        "form with JSON for a text": lambda: post(TEXT, b"text=[%b1]" % many(b"[],"), FORM),
        "form with JSON for a list": lambda: post("/call/t/list", b"text=[%b1]" % many(b"[],"), FORM),
        "multipart file": lambda: post(FILE, PART % (b"", many(b"a")) + END, MULTIPART),
        "multipart near boundaries": lambda: post(FILE, PART % (b"", many(b"\r\n--b-a")) + END, MULTIPART),
        "multipart parts": lambda: post(FILE, many(PART % (b"", b"")) + END, MULTIPART),
        "multipart options": lambda: post(FILE, many(options) + END, MULTIPART),
        "multipart header padding": lambda: post(FILE, many(PART % ((b"\r\na:" + b" " * 4000 + b"b") * 7, b"")) + END, MULTIPART),
        "batch of numbers": lambda: post("/batch", b"[%b1]" % many(b"1,")),
        "xumi members": lambda: post("/predict", b'{"input":{},%b}' % members()),
        "xumi message": lambda: message(b"/ws", b'{"type":"task","input":{},%b}' % members()),
        "inquir members": lambda: post("/functions/t/text/invoke/stream", b'{"event":{},%b}' % members()),
        "generate strings": lambda: post("/v1/generate", b'{"prompt":"a","x":[%b1]}' % many(b'"ab",')),
        "openai strings": lambda: post("/v1/embeddings", b'{"model":"m","input":[%b1]}' % many(b'"ab",')),
        "mcp text": lambda: mcp(call(text(b"a"))),
        "mcp arrays": lambda: mcp(call(b"[%b1]" % many(b"[],"))),
        "mcp numbers": lambda: mcp(call(b"[%b1]" % many(b"1,"))),
        "frame of text": lambda: frame(requested(text(b"a"))),
        "frame of strings of brackets": lambda: frame(requested(b'{},"other":[%b1]' % many(b'"[",'))),
        "cbor bytes": lambda: frame(in_cbor(many(b"a"))),
        "cbor arrays": lambda: frame(in_cbor(many(b"a"), other=[[]] * 999_000)),
        "cbor maps": lambda: frame(in_cbor(many(b"a"), other=[{}] * 999_000)),
    }  # fmt: skip


def peak(process):
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024


def measure(send, folder):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    command = [sys.executable, "-m", "alkcall", "serve", "ops.py", "--config", "node.toml"]
    command += ["--listen", f"127.0.0.1:{port}"]
    with subprocess.Popen(command, cwd=folder, stderr=subprocess.PIPE, text=True) as daemon:
        try:
            said = ""
            while "listening on" not in said:
                if not (line := daemon.stderr.readline()):
                    sys.exit(f"the daemon did not start: {said}")
                said += line
            getattr(send, "prepare", post(TEXT, b"text=a", FORM))(port)
            before, done, waits = peak(daemon), threading.Event(), [0.0]
            prober = threading.Thread(target=probe, args=(port, done, waits))
            prober.start()
            try:
                outcome = send(port)
            finally:
                done.set()
                prober.join()
            return outcome, peak(daemon) - before, max(waits)
        finally:
            daemon.kill()


def probe(port, done, waits):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=120)
    while not done.wait(0.002):
        start = time.perf_counter()
        connection.request("GET", "/healthz")
        connection.getresponse().read()
        waits.append(time.perf_counter() - start)


def main(megabytes="10", *wanted):
    size = int(float(megabytes) * 1e6)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "ops.py").write_text(OPERATIONS)
        Path(folder, "node.toml").write_text(CONFIGURATION)
        for name, build in shapes(size).items():
            if not wanted or any(part in name for part in wanted):
                outcome, grown, stall = measure(build(), folder)
                figures = f"{grown / 1e6:6.0f} MB {grown / size:5.1f}x {stall * 1000:6.0f} ms"
                print(f"{name:34} {outcome!s:6}{figures}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
