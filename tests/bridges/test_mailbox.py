import operator
from functools import partial

import pytest
import trio

from alkcall.bridges import mailbox as module
from alkcall.bridges.mailbox import Mailbox, current_mailbox
from tests.bridges.support import interleavings


class Loop:
    """A loop that turns only when a test says so."""

    def __init__(self):
        self.wakings, self.seen = [], []
        self.mailbox = Mailbox(partial(self.wakings.append, True), operator.call)

    def post(self, value):
        self.mailbox.post(partial(self.seen.append, value))

    def turn(self):
        if self.wakings:
            self.wakings.clear()
            self.mailbox.deliver()


def test_a_burst_wakes_the_loop_once_and_keeps_its_order():
    loop = Loop()
    for n in range(3):
        loop.post(n)
    assert len(loop.wakings) == 1
    loop.turn()
    assert loop.seen == [0, 1, 2]


def test_a_callback_that_is_posted_during_a_delivery_waits_for_the_next_turn():
    loop = Loop()
    loop.mailbox.post(partial(loop.post, 1))
    loop.turn()
    assert loop.seen == []
    loop.turn()
    assert loop.seen == [1]


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("earlier", [[], [0]])
def test_the_loop_never_sleeps_on_a_callback(order, earlier):
    for run in interleavings(module):
        loop = Loop()
        for value in earlier:
            loop.post(value)
        run(*[partial(loop.post, 1), loop.turn][::order])
        loop.turn()
        assert loop.seen == [*earlier, 1]
        loop.post(2)
        loop.turn()
        assert loop.seen[-1] == 2


async def test_trio_never_sleeps_on_a_callback_and_sleeps_when_there_is_none():
    mailbox = current_mailbox()
    assert current_mailbox() is mailbox
    for run in interleavings(module):
        seen = []
        mailbox.post(partial(seen.append, 0))
        run(mailbox.scheduler.catch_up, partial(mailbox.post, partial(seen.append, 1)))
        mailbox.scheduler.catch_up()
        assert seen == [0, 1]
        assert not mailbox.scheduler.poller.dispatch()


def test_the_end_of_the_run_closes_the_mailbox_and_then_says_so():
    seen = []

    async def main():
        def on_close():
            mailbox.on_close.discard(on_close)
            seen.append(mailbox.is_closed)

        mailbox = current_mailbox()
        mailbox.on_close.add(on_close)
        return mailbox

    mailbox = trio.run(main)
    mailbox.post(partial(seen.append, "too late"))
    assert seen == [True]
    assert mailbox._waker.reader.fileno() == -1
