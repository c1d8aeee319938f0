"""A proxy that makes a sound server look broken in one chosen way."""

import contextlib
import json
import socket
import threading


def encode(event):
    # As compact as the server's own, so that credit comes out the same on both sides.
    body = json.dumps(event, separators=(",", ":"), ensure_ascii=False).encode()
    return len(body).to_bytes(4) + body


def event(type_, id_, **payload):
    return {"type": type_, "id": id_, "payload": payload}


class Faithful:
    """One connection. A fault overrides `up` or `down`, which return the events to pass on."""

    def __init__(self, client, server):
        self.client, self.server = client, server
        self.requests = {}
        self.lock = threading.Lock()

    def up(self, event):
        return [event]

    def down(self, event):
        return [event]

    def read(self, size):
        """From the client."""
        return exactly(self.client, size)

    def unreadable(self, data):
        self.server.sendall(data)

    def client_left(self):
        self.server.shutdown(socket.SHUT_RDWR)

    def answer(self, event):
        self.client.sendall(encode(event))

    def operation(self, event):
        return self.requests.get(event["id"], {}).get("operationId", "").rpartition("/")[2]

    def pump_up(self):
        with contextlib.suppress(OSError, EOFError):
            while True:
                head = self.read(4)
                body = self.read(size) if (size := int.from_bytes(head)) <= 64 << 20 else b""
                with self.lock:
                    if not body.startswith(b"{"):
                        self.unreadable(head + body)
                        continue
                    event = json.loads(body)
                    if event["type"] == "call.requested":
                        self.requests[event["id"]] = dict(event["payload"])
                    passed = self.up(event)
                self.server.sendall(b"".join(map(encode, passed)))
        with contextlib.suppress(OSError):
            self.client_left()

    def pump_down(self):
        with contextlib.suppress(OSError, EOFError):
            while True:
                event = json.loads(exactly(self.server, int.from_bytes(exactly(self.server, 4))))
                with self.lock:
                    self.client.sendall(b"".join(map(encode, self.down(event))))
        with contextlib.suppress(OSError):
            self.client.shutdown(socket.SHUT_RDWR)


def exactly(sock, size):
    data = bytearray()
    while len(data) < size:
        if not (more := sock.recv(size - len(data))):
            raise EOFError
        data += more
    return bytes(data)


@contextlib.contextmanager
def proxy(upstream, fault):
    """Yields the address of a proxy that gives each connection to a `fault`."""
    sockets, pumps = [], []

    def accept():
        with contextlib.suppress(OSError):
            while True:
                sockets.append(listener.accept()[0])
                sockets.append(socket.create_connection(upstream))
                for sock in sockets[-2:]:
                    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                connection = fault(*sockets[-2:])
                for pump in (connection.pump_up, connection.pump_down):
                    pumps.append(threading.Thread(target=pump))
                    pumps[-1].start()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        acceptor = threading.Thread(target=accept)
        acceptor.start()
        try:
            yield listener.getsockname()
        finally:
            listener.shutdown(socket.SHUT_RDWR)
            acceptor.join()
            for sock in sockets:
                with contextlib.suppress(OSError):
                    sock.shutdown(socket.SHUT_RDWR)
            for pump in pumps:
                pump.join()
            for sock in sockets:
                sock.close()
