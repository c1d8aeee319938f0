"""A whole client of the base protocol. Give it the HOST:PORT of `alkcall serve examples/ops.py`."""

import json
import socket
import sys


def send(type_, id_, **payload):
    body = json.dumps({"type": type_, "id": id_, "payload": payload}).encode()
    link.sendall(len(body).to_bytes(4) + body)


def receive():
    return json.loads(frames.read(int.from_bytes(frames.read(4))))["payload"]


with socket.create_connection(sys.argv[1].rsplit(":", 1)) as link, link.makefile("rb") as frames:
    send("call.requested", "a", operationId="/math/add", input={"a": 1, "b": 2})
    print(receive()["output"])
    send("call.requested", "b", operationId="/log/tail", input={"count": 10**9})
    for _ in range(3):
        print(receive()["output"])
    send("call.aborted", "b")
