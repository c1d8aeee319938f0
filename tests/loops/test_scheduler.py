"""Light tasks, their scopes and their sockets."""

import socket
from functools import partial

import pytest
import trio

from alkcall import Limits
from alkcall.loops import poller
from alkcall.loops.children import lightly
from alkcall.loops.scheduler import LightScope
from alkcall.loops.trio_runtime import TRIO
from alkcall.transport.sockets import Socket
from alkcall.wire.waiters import Waiters


async def test_a_scope_catches_only_its_own_cancellation():
    steps = []

    async def work():
        with LightScope(TRIO.now() + 0.01):
            with LightScope() as inner:
                inner.cancel()
                await TRIO.wait(Waiters())
            steps.append("after the inner one")
            with LightScope():
                while True:
                    await TRIO.wait(Waiters())
            steps.append("past a scope that was not cancelled")
        await TRIO.pause()
        steps.append("after the outer one")

    await lightly(work)
    assert steps == ["after the inner one", "after the outer one"]


@pytest.mark.parametrize("epoll", [poller._new_epoll, poller._AsEpoll])
def test_light_tasks_send_and_receive_more_than_a_socket_holds(epoll, monkeypatch):
    monkeypatch.setattr(poller, "_new_epoll", epoll)
    data, received = bytes(range(256)) * 20_000, bytearray()

    async def main():
        one, other = (Socket(sock, Limits()) for sock in socket.socketpair())

        async def read():
            while more := await other.receive_some():
                received.extend(more)

        async with trio.open_nursery() as nursery:
            nursery.start_soon(lightly, read)
            await lightly(partial(one.send_all, data))
            one.close()
        other.close()

    trio.run(main)
    assert received == data
