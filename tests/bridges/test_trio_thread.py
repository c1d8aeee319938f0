import asyncio
import threading
from contextlib import asynccontextmanager, closing
from contextvars import ContextVar

import pytest
import trio

from alkcall.bridges import trio_thread
from alkcall.bridges.runtimes import programs_loop
from alkcall.bridges.trio_thread import TrioThread
from alkcall.loops.asyncio_runtime import AsyncioRuntime
from alkcall.wire.errors import CallError
from tests.loops.support import Boom

variable = ContextVar("variable")


@pytest.mark.parametrize("at_once", [False, True])
def test_a_block_reaches_its_end_unless_it_is_stopped_at_once(at_once):
    ends = []

    @asynccontextmanager
    async def opener():
        yield variable.get(), programs_loop.get()
        ends.append(True)

    variable.set("caller")
    with closing(asyncio.new_event_loop()) as loop:
        thread = TrioThread(opener, AsyncioRuntime(loop))
        portal, value = thread.opened.block()
    task = portal.start(trio.sleep_forever)
    thread.stop(at_once=at_once)
    thread.stopped.block()
    assert value == ("caller", loop)
    assert task.done and bool(ends) != at_once


def test_a_stop_before_trio_has_started_cancels_the_opening(monkeypatch):
    @asynccontextmanager
    async def opener():
        yield await trio.sleep_forever()

    starts = []
    monkeypatch.setattr(trio_thread.OwnThread, "start", lambda self: starts.append(self))
    thread = TrioThread(opener, None)
    thread.stop()
    threading.Thread.start(starts[0])
    with pytest.raises(CallError, match="connection closed"):
        thread.opened.block()


def test_a_failure_to_open_is_raised_once_the_thread_has_stopped():
    go, seen = threading.Event(), []

    def opener():
        go.wait()
        raise Boom

    thread = TrioThread(opener, None)
    thread.stopped.when_done(lambda: seen.append(thread.opened.done))
    go.set()
    for future in (thread.opened, thread.stopped):
        with pytest.raises(Boom):
            future.block()
    assert seen == [False]
