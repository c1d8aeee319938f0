"""A handoff's rules. Its reader is a light task, so that a test decides when that runs."""

import threading
from contextvars import copy_context
from functools import partial

import pytest
import trio

from alkcall.bridges import handoff as module
from alkcall.bridges.handoff import Handoff
from alkcall.loops.scheduler import LightTask, current_scheduler
from alkcall.wire.buffer import Tap
from alkcall.wire.credit import NOTICE_ALLOWANCE
from alkcall.wire.events import Response
from tests.bridges.support import interleavings
from tests.loops.support import freed_at_once


def turn():
    current_scheduler().catch_up()


class Reader:
    """Reads a handoff that has room for one entry. It begins at the next `turn`."""

    def __init__(self, tapped=False):
        self.handoff, self.seen, self.batches = Handoff(1, 0), [], []
        self.tap = Tap(lambda value, _: self.seen.append(value)) if tapped else None
        self.task = LightTask(current_scheduler(), self.read(), copy_context())

    async def read(self):
        while batch := await self.handoff.take(self.tap):
            self.batches.append(batch)
            self.seen.extend(getattr(entry, "output", entry) for entry in batch)
        self.seen.append("end")

    def put(self, value):
        return self.handoff.put(Response(value), 1)


def asleep(handoff, wait):
    """Start a thread that waits, and return it once it is asleep or has ended."""
    sleeping = threading.Event()

    class Condition(threading.Condition):
        def wait(self, timeout=None):
            sleeping.set()
            return super().wait(timeout)

    handoff._changed = Condition(handoff._lock)
    thread = threading.Thread(target=wait, daemon=True)
    thread.start()
    sleeping.wait()
    with handoff._lock:
        return thread


def test_room_counts_each_entrys_overhead_and_notices_may_overdraw_it():
    handoff = Handoff(10, 4)
    assert handoff.put("a", 1) and handoff.has_room()
    assert not handoff.put("b", 1) and not handoff.has_room()
    assert not handoff.is_overdrawn()
    handoff.put("c", NOTICE_ALLOWANCE)
    assert handoff.is_overdrawn()


async def test_a_reader_gets_what_was_put_before_the_end():
    reader = Reader()
    turn()
    reader.put(1)
    reader.handoff.finish()
    turn()
    assert reader.seen == [1, "end"]


async def test_the_end_wakes_a_waiting_reader():
    reader = Reader()
    turn()
    reader.handoff.finish()
    turn()
    assert reader.seen == ["end"]


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("tapped", [False, True])
@pytest.mark.parametrize("state", ["not begun", "waiting", "about to be woken"])
async def test_no_entry_or_room_is_lost_wherever_the_threads_switch(state, tapped, order):
    for run in interleavings(module):
        reader, earlier = Reader(tapped), [0] if state == "about to be woken" else []
        if state != "not begun":
            turn()
        for value in earlier:
            reader.put(value)
        run(*[partial(reader.put, 1), turn][::order])
        turn()
        assert reader.seen == [*earlier, 1] and reader.handoff.has_room()
        reader.put(2)
        turn()
        assert reader.seen == [*earlier, 1, 2]


@pytest.mark.parametrize("tapped", [False, True])
async def test_it_never_looks_drained_before_the_reader_has_dealt_with_an_entry(tapped):
    def look(reader):
        too_early.append(reader.handoff.is_drained() and not reader.seen)

    too_early = []
    for run in interleavings(module):
        reader = Reader(tapped)
        turn()
        reader.put(1)
        run(turn, partial(look, reader))
        assert reader.handoff.is_drained() and not any(too_early)


@pytest.mark.parametrize(
    ("entries", "is_open", "is_tapped"),
    [
        ([Response(1)], True, True),
        ([Response(1)], False, False),
        ([Response(1), Response(2)], True, False),
        (["notice"], True, False),
    ],
)
async def test_only_a_lone_item_goes_through_an_open_tap(entries, is_open, is_tapped):
    reader = Reader(tapped=True)
    reader.tap.is_open = is_open
    turn()
    for entry in entries:
        reader.handoff.put(entry, 1)
    turn()
    assert reader.batches == ([] if is_tapped else [entries])
    assert reader.tap.failure is None


async def test_nothing_goes_through_the_tap_of_a_reader_that_has_stopped_waiting():
    reader = Reader(tapped=True)
    turn()
    reader.task.cancel()
    turn()
    reader.put(1)
    turn()
    assert reader.seen == []


async def test_an_entry_that_races_with_closing_reaches_neither_the_tap_nor_the_reader():
    for run in interleavings(module):
        reader = Reader(tapped=True)
        turn()
        run(partial(reader.put, 1), reader.handoff.close)
        turn()
        assert reader.seen == []


def test_a_closed_handoff_keeps_no_entries():
    handoff = Handoff(100, 0)
    with freed_at_once() as mark:
        handoff.put(mark(threading.Event()), 1)
        handoff.close()
        assert not handoff.put(mark(threading.Event()), 1)


@pytest.mark.parametrize("tapped", [False, True])
@pytest.mark.parametrize("blocks", [False, True])
async def test_a_waiting_producer_is_told_once_when_there_is_room(blocks, tapped):
    reader, calls = Reader(tapped), []
    handoff = reader.handoff
    turn()
    assert not handoff.call_when_there_is_room(pytest.fail)
    reader.put(1)
    if blocks:
        thread = asleep(handoff, partial(handoff.wait_until, handoff.has_room))
        turn()
        thread.join()
    else:
        assert handoff.call_when_there_is_room(lambda: calls.append(handoff._lock._is_owned()))
        turn()
        assert calls == [False]
        handoff.close()
        assert calls == [False]


async def test_a_producer_is_never_left_waiting_when_there_is_room():
    for run in interleavings(module):
        reader, calls = Reader(), []
        reader.put(1)
        waits = run(partial(reader.handoff.call_when_there_is_room, partial(calls.append, 1)), turn)
        assert calls or not waits


def test_closing_ends_every_kind_of_wait():
    for wait in (lambda h: h.wait_until(bool), lambda h: h.rest(60)):
        handoff = Handoff(0, 0)
        thread = asleep(handoff, partial(wait, handoff))
        handoff.rest(0)  # A second waiter shares the first one's condition.
        handoff.close()
        thread.join()
        assert not handoff.call_when_there_is_room(pytest.fail)


def test_the_producers_callback_is_changed_only_under_the_lock():
    class Checked(Handoff):
        def __setattr__(self, name, value):
            assert name != "_on_change" or not hasattr(self, "closed") or self._lock._is_owned()
            super().__setattr__(name, value)

    handoff = Checked(0, 0)
    handoff.call_when_there_is_room(bool)
    handoff.close()


def test_a_finalizer_may_wait_while_its_thread_holds_the_lock():
    handoff = Handoff(1, 0)
    handoff.wait_until(lambda: not handoff.wait_until(handoff.has_room))


async def test_a_finalizer_may_put_while_the_queue_is_being_changed():
    class Logs:
        def __del__(self):
            accepted.append(handoff.put("notice", 1))

    handoff, accepted = Handoff(100, 0), []
    handoff.put(Logs(), 1)
    with trio.fail_after(20):
        await trio.to_thread.run_sync(handoff.close, abandon_on_cancel=True)
    assert accepted == [False]
