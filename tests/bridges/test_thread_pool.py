import threading
from queue import SimpleQueue
from unittest import mock

import pytest
import trio

from alkcall.bridges import thread_pool
from alkcall.bridges.future import Future
from alkcall.bridges.mailbox import current_mailbox

LOCKED = {"_queue", "_idle", "_on_its_way", "running"}


class Pool(thread_pool.ThreadPool):
    """Notes each use of shared state without the lock, and each thread that ends."""

    def __init__(self):
        self.unlocked, self.ended = [], SimpleQueue()
        super().__init__()
        self._lock = threading.RLock()  # It knows its owner.

    def __getattribute__(self, name):
        if name in LOCKED and not self._lock._is_owned():
            self.unlocked.append(name)
        return super().__getattribute__(name)

    def _run_queue(self, thread):
        super()._run_queue(thread)
        self.ended.put(thread)


class Work(Future):
    def __init__(self, pool, function=bool):
        super().__init__()
        self.function = function
        pool.submit(self)

    def run(self):
        try:
            self.settle(self.function())
        except trio.Cancelled:
            self.settle("cancelled")

    def refuse(self):
        self.settle("refused")


class Gate:
    """A thread's gate, which says when the thread goes idle and lets a test make it time out."""

    def __init__(self, idle):
        self.idle, self.opens, self.waits = idle, 0, SimpleQueue()

    def release(self):
        self.opens += 1
        self.waits.put(True)

    def acquire(self, timeout=None):
        if timeout is not None:
            self.idle.put(self)
        opened = self.waits.get()
        self.opens -= opened
        return opened


@pytest.fixture
def idle(monkeypatch):
    """A queue of the gates at which threads have gone idle."""
    idle = SimpleQueue()

    class Thread(thread_pool._Thread):
        def __init__(self):
            super().__init__()
            self.gate = Gate(idle)

    monkeypatch.setattr(thread_pool, "_Thread", Thread)
    return idle


@pytest.fixture
def new_pool():
    pools = []
    yield lambda: pools.append(Pool()) or pools[-1]
    assert not [name for pool in pools for name in pool.unlocked]


async def result(future):
    await future.wait(current_mailbox())
    return future.result()


async def blocked(pool):
    """Returns running work, and the event that lets it check for its cancellation and end."""
    began, go = Future(), threading.Event()

    def function():
        began.settle()
        go.wait()
        trio.from_thread.check_cancelled()

    work = Work(pool, function)
    await result(began)
    return work, go


async def test_work_that_blocks_delays_no_other_work_and_ignores_trios_limit(new_pool):
    trio.to_thread.current_default_thread_limiter().total_tokens = 1
    pool, barrier = new_pool(), threading.Barrier(3)
    for work in [Work(pool, barrier.wait) for _ in range(3)]:
        await result(work)


async def test_a_burst_of_work_asks_for_one_thread(new_pool):
    pool = new_pool()
    pool._mailbox = mock.Mock()
    Work(pool), Work(pool)
    assert pool._mailbox.post.call_count == 1


async def test_an_idle_thread_takes_the_next_work_and_has_forgotten_the_last(new_pool, idle):
    pool = new_pool()
    first = await result(work := Work(pool, threading.get_ident))
    idle.get()
    pool.interrupt(work)
    assert Work(pool, threading.get_ident).block() == first


def test_a_new_threads_gate_is_shut():
    assert thread_pool._Thread().gate.locked()


async def test_a_thread_that_stays_idle_ends_and_later_work_gets_another(new_pool, idle):
    pool = new_pool()
    await result(Work(pool))
    idle.get().waits.put(False)
    pool.ended.get()
    await result(Work(pool))


async def test_a_thread_that_is_summoned_as_it_times_out_stays(new_pool, idle):
    pool = new_pool()
    await result(Work(pool))
    gate = idle.get()
    with pool._lock:
        gate.waits.put(False)
        work = Work(pool, lambda: gate.opens)
    assert work.block() == 0


async def test_interrupted_work_sees_its_cancellation_and_its_thread_takes_no_more(new_pool):
    pool = new_pool()
    work, go = await blocked(pool)
    later = Work(pool, trio.from_thread.check_cancelled)
    pool.interrupt(work)
    go.set()
    pool.ended.get()  # trio has had no turn since the interruption.
    assert work.result() == "cancelled"
    assert await result(later) is None


async def test_each_piece_of_work_is_refused_while_no_thread_can_be_started(new_pool):
    pool = new_pool()
    with mock.patch.object(trio.to_thread, "run_sync", side_effect=RuntimeError):
        assert [await result(work) for work in [Work(pool), Work(pool)]] == ["refused"] * 2
        await pool._own_a_thread()  # Another thread took the work, so there is none to refuse.
    assert await result(Work(pool)) is False


async def test_no_thread_is_started_and_nothing_is_logged_as_the_run_ends(new_pool, caplog):
    pool = new_pool()
    with mock.patch.object(trio.lowlevel, "spawn_system_task", side_effect=RuntimeError):
        Work(pool)
        current_mailbox().scheduler.catch_up()
    assert not caplog.records


def test_the_run_does_not_wait_for_its_threads_and_both_busy_and_idle_ones_end(new_pool, idle):
    async def main():
        pool = new_pool()
        _, go = await blocked(pool)
        await result(Work(pool))
        idle.get()
        return pool, go

    pool, go = trio.run(main)
    pool.ended.get()
    go.set()
    pool.ended.get()
    with pool._lock:
        assert not pool._idle
