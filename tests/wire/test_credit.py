from hypothesis import given
from hypothesis import strategies as st

from alkcall.wire.credit import FIRST_WINDOW, ReceiveWindow, first_window, largest_window
from alkcall.wire.limits import MIB, Limits


@given(st.lists(st.integers(1, 5000), max_size=80), st.sampled_from([0.0, 1.0]))
def test_a_reader_that_keeps_up_never_stalls_its_sender(sizes, pace):
    window, now = ReceiveWindow(1024, 0), 0.0
    for size in sizes:
        assert 0 < window.balance <= window.size <= 8192
        window.balance -= size
        now += pace
        window.consumed(size, now, 0.0, 8192)


def test_the_window_grows_only_for_a_reader_that_it_holds_back():
    def size_after_laps(lap_time, round_trip):
        window = ReceiveWindow(1000, 0)
        for lap in range(1, 11):
            window.consumed(window.size, lap * lap_time, round_trip, 16_000)
        return window.size

    assert size_after_laps(lap_time=0.06, round_trip=0.05) == 16_000
    assert size_after_laps(lap_time=0.06, round_trip=0.001) == 1000


def test_greedy_streams_leave_room_for_the_next_and_all_fit_the_link():
    limits, sizes, promised = Limits(), [], 0
    for _ in range(limits.calls_in_flight):
        sizes.append(max(first_window(limits, promised), largest_window(limits, promised)))
        promised += sizes[-1]
    assert [size // MIB for size in sizes[:4]] == [64, 21, 7, 2]
    assert sizes[500] == FIRST_WINDOW
    assert sizes[-1] < FIRST_WINDOW and promised <= limits.buffered_bytes
