from types import SimpleNamespace

import pytest
import trio

from alkcall.loops.runtime import take, wait_until
from alkcall.loops.trio_runtime import TRIO
from alkcall.wire.errors import CallError
from alkcall.wire.waiters import Waiters
from tests.loops.support import drain, start


class Buffer(SimpleNamespace):
    """The part of an `ItemBuffer` that `take` uses."""

    ready, ended, error, tap, releases = (), False, None, None, 0

    def __init__(self, **fields):
        super().__init__(waiters=Waiters(), **fields)

    def release(self):
        self.releases += 1

    def next_batch(self):
        batch, self.ready = list(self.ready), ()
        return batch


async def test_a_wait_outlasts_a_needless_waking_and_ends_at_its_deadline(autojump_clock, nursery):
    async def wake():
        waiters.wake()

    waiters = Waiters()
    nursery.start_soon(wake)
    assert not await wait_until(TRIO, lambda: False, waiters, 5)
    assert trio.current_time() == 5
    assert await wait_until(TRIO, lambda: True, waiters, 0)


@pytest.mark.parametrize("fields", [{"ready": [1]}, {"ended": True}])
async def test_a_take_that_need_not_wait_can_still_be_cancelled_and_loses_nothing(fields):
    buffer = Buffer(**fields)
    with trio.CancelScope() as scope:
        scope.cancel()
        await take(TRIO, buffer)
    assert scope.cancelled_caught
    assert await take(TRIO, buffer) == fields.get("ready", [])


async def test_a_take_releases_the_last_batch_and_offers_its_tap_only_while_it_waits():
    buffer = Buffer()
    task = start(take(TRIO, buffer, "tap"))
    buffer.waiters.wake()
    drain()
    assert (buffer.releases, buffer.tap) == (1, "tap")
    task.cancel()
    drain()
    assert buffer.tap is None


async def test_a_copy_of_the_streams_error_comes_after_its_items():
    buffer = Buffer(ready=[1], ended=True, error=CallError("BAD", ""))
    assert await take(TRIO, buffer) == [1]
    with pytest.raises(CallError) as raised:
        await take(TRIO, buffer)
    assert raised.value is not buffer.error
