"""Joins a page that dials a WebSocket to a daemon that dials TCP.

A daemon imports from a dialler only by its key, which a page does not have. Through the bridge
each end is the dialler, so the daemon takes the page for a peer that it chose.
"""

import contextlib
import queue
import threading

import trio
import trio_websocket


async def _bridge(started):
    (tcp,) = await trio.open_tcp_listeners(0, host="127.0.0.1")

    async def upward(socket, stream):
        with contextlib.suppress(trio_websocket.ConnectionClosed, trio.BrokenResourceError):
            while True:
                body = await socket.get_message()
                await stream.send_all(len(body).to_bytes(4) + body)

    async def join(request):
        socket, buffer = await request.accept(), b""
        async with await tcp.accept() as stream, trio.open_nursery() as nursery:
            nursery.start_soon(upward, socket, stream)
            with contextlib.suppress(trio_websocket.ConnectionClosed, trio.BrokenResourceError):
                async for data in stream:
                    buffer += data
                    while len(buffer) >= (end := 4 + int.from_bytes(buffer[:4])):
                        await socket.send_message(buffer[4:end])
                        buffer = buffer[end:]

    (web,) = await trio.open_tcp_listeners(0, host="127.0.0.1")
    async with tcp, web, trio.open_nursery() as nursery:
        await nursery.start(trio_websocket.WebSocketServer(join, [web]).run)
        ports = [listener.socket.getsockname()[1] for listener in (web, tcp)]
        started.put((ports, nursery.cancel_scope, trio.lowlevel.current_trio_token()))


@contextlib.contextmanager
def bridge():
    """Yields the address for the page, and the address for the daemon."""
    started = queue.Queue()
    thread = threading.Thread(target=trio.run, args=(_bridge, started))
    thread.start()
    (web, tcp), scope, token = started.get(timeout=30)
    try:
        yield f"ws://127.0.0.1:{web}", f"127.0.0.1:{tcp}"
    finally:
        token.run_sync_soon(scope.cancel)
        thread.join()
