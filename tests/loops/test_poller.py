import select
import socket
from contextlib import closing
from functools import partial

import pytest
import trio

from alkcall import Limits
from alkcall.loops import poller as module
from alkcall.loops.children import lightly
from alkcall.transport.sockets import Socket


@pytest.fixture(params=[module._new_epoll, module._AsEpoll], autouse=True)
def _either_epoll(request, monkeypatch):
    monkeypatch.setattr(module, "_new_epoll", request.param)


@pytest.fixture
def poller(_either_epoll):
    with closing(module.Poller()) as poller:
        yield poller


@pytest.fixture
def pair():
    one, other = socket.socketpair()
    with one, other:
        yield one, other


def woken(waiters):
    calls = []
    waiters[partial(calls.append, True)] = None
    return calls


def test_a_readable_socket_wakes_its_reader_and_is_dropped_once_nobody_waits(poller, pair):
    reader = woken(poller.watch(pair[0]).readable())
    assert not poller.dispatch()
    pair[1].send(b"!")
    assert poller.dispatch() and reader
    assert poller.dispatch()
    assert not poller.dispatch()


def test_a_writable_socket_wakes_all_its_writers_once_and_not_its_reader(poller, pair):
    watch = poller.watch(pair[0])
    reader, first, second = (woken(w()) for w in (watch.readable, watch.writable, watch.writable))
    assert poller.dispatch()
    assert first and second and not reader
    assert not poller.dispatch()
    pair[1].send(b"!")
    assert poller.dispatch() and reader


@pytest.mark.parametrize(
    ("events", "writes"), [(select.POLLIN, False), (select.POLLERR, True), (select.POLLHUP, True)]
)
def test_an_error_wakes_a_writer_too_but_data_does_not(poller, pair, events, writes):
    watch = poller.watch(pair[0])
    writer, reader = woken(watch.writable()), woken(watch.readable())
    watch._found(events)
    assert reader and bool(writer) == writes
    assert poller.dispatch() != writes


def test_a_hang_up_wakes_a_reader_that_never_wrote(poller, pair):
    reader = woken(poller.watch(pair[0]).readable())
    pair[1].close()
    assert poller.dispatch() and reader


def test_closing_a_watch_wakes_its_waiters_and_drops_its_socket(poller, pair):
    poller.watch(pair[1]).close()
    watch = poller.watch(pair[0])
    reader, writer = woken(watch.readable()), woken(watch.writable())
    watch.close()
    assert reader and writer
    assert not poller.dispatch()


def test_a_closed_poller_says_so_and_then_ignores_its_users(poller, pair):
    watch, told = poller.watch(pair[0]), woken(poller.on_close)
    watch.readable()
    poller.close()
    assert told
    watch.close()
    assert not poller.dispatch()
    with pytest.raises(ValueError, match="closed"):
        poller.fileno()


def test_light_tasks_send_and_receive_more_than_a_socket_holds():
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
