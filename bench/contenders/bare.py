"""The limit: blocking sockets and orjson, with a length before each message and nothing else."""

import socket
import sys
from collections.abc import Iterator
from time import perf_counter

from orjson import dumps, loads

from bench.loads import HOST, Load, check, chunk, item


def framed(body: bytes) -> bytes:
    return len(body).to_bytes(4) + body


def batches(sock: socket.socket) -> Iterator[list[bytes]]:
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    rest = b""
    while data := sock.recv(1 << 20 if rest else 1 << 16):
        data, at, bodies = rest + data, 0, []
        while at + 4 <= len(data) >= (end := at + 4 + int.from_bytes(data[at : at + 4])):
            bodies.append(data[at + 4 : end])
            at = end
        rest = data[at:]
        yield bodies


def drive(port: int, load: Load, count: int) -> float:
    expected, calls = load.expected, load.name in ("W1", "W2")
    with socket.create_connection((HOST, port)) as sock:
        began, unsent = perf_counter(), count - load.in_flight
        sock.sendall(
            framed(dumps(expected if calls else [load.name, load.size, count])) * load.in_flight
        )
        for bodies in batches(sock):
            for body in bodies:
                check((body if load.name == "W4" else loads(body)) == expected)
            count -= len(bodies)
            if not count:
                break
            if calls and (more := min(unsent, len(bodies))):
                unsent -= more
                sock.sendall(b"".join(framed(dumps(expected)) for _ in range(more)))
        check(count == 0)
        return perf_counter() - began


def answer(sock: socket.socket) -> None:
    for bodies in batches(sock):
        requests = [loads(body) for body in bodies]
        if not requests or isinstance(requests[0], dict):
            sock.sendall(b"".join(framed(dumps(request)) for request in requests))
            continue
        name, size, count = requests[0]
        step, value = (4, chunk(size)) if name == "W4" else (256, item(size))
        for start in range(0, count, step):
            run = range(min(step, count - start))
            sock.sendall(b"".join(framed(value if name == "W4" else dumps(value)) for _ in run))


if __name__ == "__main__":
    with socket.create_server((HOST, int(sys.argv[1]))) as listener:
        while True:
            with listener.accept()[0] as accepted:
                answer(accepted)
