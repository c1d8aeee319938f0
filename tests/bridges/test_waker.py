from contextlib import closing

from alkcall.bridges.waker import Waker


def test_a_waker_never_blocks_or_raises_when_it_is_empty_full_or_closed():
    with closing(Waker()) as waker:
        waker.clear()
        for _ in range(10_000):
            waker.wake()
    waker.wake()
    waker.clear()
    assert [end.fileno() for end in waker.ends] == [-1, -1]
