"""A handoff between two real threads, which are made to switch at random lines."""

import random
import sys
import threading
import time

import pytest
import trio

from alkcall.bridges.handoff import Handoff
from alkcall.wire.buffer import Tap
from alkcall.wire.events import Response


def dawdle_in_the_handoff(seed):
    """This thread lets the other one run between any two lines, now and then."""
    chance = random.Random(seed)

    def on_line(frame, event, argument):
        if chance.random() < 0.15:
            time.sleep(0.0003)
        return on_line

    source = Handoff.put.__code__.co_filename
    sys.settrace(lambda frame, *_: on_line if frame.f_code.co_filename == source else None)


def wait_by_callback(handoff):
    called = threading.Semaphore(0)
    while handoff.call_when_there_is_room(called.release):
        called.acquire()


WAITS = {
    "blocking": lambda handoff: handoff.wait_until(handoff.has_room),
    "callback": wait_by_callback,
    "drained": lambda handoff: handoff.wait_until(handoff.is_drained),
}


@pytest.mark.parametrize(("read_ahead", "tapped"), [(1, True), (3, True), (3, False)])
@pytest.mark.parametrize("wait", WAITS)
async def test_no_entry_or_waking_is_lost_however_the_threads_interleave(wait, read_ahead, tapped):
    handoff, received, count = Handoff(read_ahead, 0), [], 100
    tap, tracer = Tap(lambda value, _: received.append(value)), sys.gettrace()

    def produce():
        dawdle_in_the_handoff(1)
        try:
            for n in range(count):
                if not handoff.put(Response(n), 1):
                    WAITS[wait](handoff)
                    assert wait != "drained" or len(received) == n + 1
                while n % 4 == 0 and len(received) <= n and not handoff.closed:
                    time.sleep(0.0001)  # No later entry comes to make up for a lost waking.
        finally:
            sys.settrace(tracer)

    async def run_producer():
        await trio.to_thread.run_sync(produce, abandon_on_cancel=True)
        handoff.finish()

    dawdle_in_the_handoff(2)
    try:
        with trio.fail_after(30):
            async with trio.open_nursery() as nursery:
                nursery.start_soon(run_producer)
                while batch := await handoff.take(tap if tapped else None):
                    received.extend(item.output for item in batch)
    finally:
        sys.settrace(tracer)
        handoff.close()
    assert received == list(range(count))
