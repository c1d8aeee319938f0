"""The state machine's promises, for any splitting, delay and limits."""

import random

import pytest

from alkcall.wire import codec
from alkcall.wire.framing import length_prefix
from alkcall.wire.lanes import PieceWindow
from alkcall.wire.limits import KIB, MIB, Limits
from tests.wire.pairs import Pair

SIZES = [20, 20, 20, 900, 5000, 70 * KIB, 128 * KIB - 60, 140 * KIB, 300 * KIB, 1200 * KIB]
ROOMY = Limits(heartbeat=1e6)


def any_limits(rng):
    return Limits(
        frame_size=rng.choice([2 * KIB, 200 * KIB, 64 * MIB, 64 * MIB, 64 * MIB]),
        window=rng.choice([KIB, 100 * KIB, 64 * MIB]),
        buffered_bytes=rng.choice([64 * KIB, MIB, 256 * MIB]),
        calls_in_flight=rng.choice([1, 5, 20_000, 20_000]),
        heartbeat=1e6,
    )


def assert_nothing_is_left(pair):
    for side in pair.sides:
        end = side.end
        assert not (end.pending.entries or end.pending.readers or end.pending.promised)
        assert not (end.served.open or end.served.running or end.served.unanswered)
        assert not (end.outbox.lanes.backlogs or end.pieces.lanes or end.outbox.forced)
        assert end.closed or end.buffered_bytes == end.outbox.lanes.window.in_flight == 0


def start_any_call(pair, rng):
    streams = rng.random() < 0.5
    return pair.call(
        rng.choice(pair.sides),
        rng.choices(SIZES, k=rng.randrange(8) if streams else 1),
        streams=streams,
        input=rng.choice(SIZES),
        signal=rng.choice([0, 0, *SIZES]),
        cursors=rng.random() < 0.3,
        fails=streams and rng.random() < 0.2,
        timeout=rng.choice([0.05, 1e6, 1e6]),
        notices=rng.random() < 0.2,
        reads=rng.random() < 0.8,
    )


@pytest.mark.parametrize("seeds", [range(n, n + 50) for n in range(0, 150, 50)], ids=str)
def test_every_call_ends_whole_or_with_a_cause_and_leaves_nothing(seeds):
    outcomes = set()
    for seed in seeds:
        rng = random.Random(seed)
        capacities = rng.choices([3000, 64 * KIB, 8 * MIB], k=2)
        pair = Pair(seed, [any_limits(rng), any_limits(rng)], capacities)
        cut = rng.random() < 0.1
        for _ in range(rng.randrange(20, 300)):
            chance = rng.random()
            if chance < 0.08:
                start_any_call(pair, rng)
            elif chance < 0.1 and pair.calls:
                rng.choice(pair.calls).abort()
            elif chance < 0.15:
                pair.wait(rng.expovariate(50))
            else:
                pair.step()
            for side in pair.sides:
                limits = side.end.limits
                held = sum(entry.buffer.held for entry in side.end.pending.readers)
                assert held <= 2 * limits.buffered_bytes + max(SIZES) + KIB, seed
        if cut:
            for side in pair.sides:
                side.end.close("cut")
        pair.run()
        assert all(call.ended for call in pair.calls if call.reads), seed
        for call in pair.calls:
            call.reads = True
        pair.run()
        for call in pair.calls:
            assert call.ended, seed
            outcome = call.error and (call.error.reason or call.error.code)
            outcomes.add(outcome)
            if outcome in (None, "OWN"):
                assert call.items == len(call.plan["sizes"]), seed
                assert call.plan["fails"] == (outcome == "OWN"), seed
            else:
                causes = ["LEFT", "TIMEOUT", "too_large", "overloaded", "slow_consumer"]
                assert outcome in causes + ["connection_closed"] * cut, (seed, call.error)
                assert outcome != "slow_consumer" or "buffered_bytes" in call.error.message, seed
        dispatched = pair.dialler.dispatched + pair.listener.dispatched
        assert len(set(dispatched)) == len(dispatched), seed
        assert [side.end.closed for side in pair.sides] == [cut, cut], seed
        assert_nothing_is_left(pair)
    assert outcomes >= {None, "OWN", "LEFT", "too_large", "overloaded", "connection_closed"}


def test_ends_that_both_send_more_than_their_limit_keep_reading():
    pair = Pair(0, [Limits(buffered_bytes=MIB)] * 2)
    calls = [pair.call(side, [3 * MIB], input=3 * MIB, streams=False) for side in pair.sides]
    pair.run()
    assert [(call.items, call.error) for call in calls] == [(1, None)] * 2


def test_ends_that_both_refuse_a_flood_do_not_wait_for_each_other():
    pair = Pair(0, [Limits(buffered_bytes=64 * KIB, calls_in_flight=1)] * 2, [3000, 3000])
    for side in pair.sides:
        pair.call(side, [20] * 10**4, streams=True, reads=False)
    calls = [pair.call(side, [20], streams=False).entry for side in pair.sides for _ in range(1500)]
    del pair.calls[2:]
    pair.run()
    assert {entry.error.reason for entry in calls} == {"overloaded"}


@pytest.mark.parametrize("size", [20, 200 * KIB])
@pytest.mark.parametrize("large", ["answer", "item", "input"])
def test_a_smaller_call_passes_a_large_value_however_much_the_path_can_hold(large, size):
    pair = Pair(0, [ROOMY] * 2, [64 * MIB] * 2)
    sender, reader = pair.sides if large == "input" else pair.sides[::-1]
    sizes = {"sizes": [20], "input": 8 * MIB} if large == "input" else {"sizes": [8 * MIB]}
    slow = pair.call(pair.dialler, **sizes, streams=large == "item")
    while (
        pair.dialler.write()
        or pair.listener.serve()
        or pair.listener.write()
        or (large != "input" and pair.listener.read(pair.dialler, MIB))
    ):
        pass
    assert 0 < len(sender.path) < MIB
    quick = pair.call(pair.dialler, [size], streams=False)
    pair.run(until=lambda: quick.ended)
    assert (quick.items, slow.items) == (1, 0) and reader.received < 4 * MIB
    pair.run()
    assert slow.items == 1


@pytest.mark.parametrize("large", ["answer", "input"])
def test_an_abort_stops_a_large_value(large):
    pair = Pair(0, [ROOMY] * 2)
    sizes = {"sizes": [20], "input": 8 * MIB} if large == "input" else {"sizes": [8 * MIB]}
    call = pair.call(pair.dialler, **sizes, streams=False)
    pair.run(until=lambda: pair.dialler.received + pair.listener.received > MIB)
    call.abort()
    pair.run()
    assert pair.dialler.received + pair.listener.received < 4 * MIB
    assert_nothing_is_left(pair)


def test_a_request_that_never_left_whole_is_known_not_to_have_started():
    pair = Pair(0, [ROOMY] * 2)
    calls = [pair.call(pair.dialler, [20], input=size, streams=False) for size in (20, 8 * MIB)]
    pair.dialler.write()
    pair.dialler.end.close("cut")
    assert [call.entry.error.details.get("started") for call in calls] == [None, False]


def test_when_memory_is_short_the_longest_unread_streams_pay_and_no_other():
    pair = Pair(0, [Limits(buffered_bytes=MIB), ROOMY])
    modest = pair.call(pair.dialler, [900] * 500, streams=True, reads=False)
    holders = []
    for _ in range(6):
        holders.append(pair.call(pair.dialler, [400 * KIB] * 2, streams=True, reads=False))
        pair.run()
    healthy = pair.call(pair.dialler, [600 * KIB] * 5, streams=True)
    pair.run()
    assert pair.dialler.end.buffered_bytes <= MIB
    modest.reads = holders[0].reads = holders[-1].reads = True
    pair.run()
    assert [(call.items, call.error) for call in (modest, healthy, holders[-1])] == [
        (500, None),
        (5, None),
        (2, None),
    ]
    assert (holders[0].items, holders[0].error.reason) == (0, "slow_consumer")


def test_a_small_call_is_served_while_a_large_input_is_held():
    pair = Pair(0, [ROOMY, Limits(buffered_bytes=MIB)])
    pair.call(pair.dialler, [900] * 500, input=2 * MIB, streams=True, reads=False)
    pair.run()
    small, large = (pair.call(pair.dialler, [20], input=n, streams=False) for n in (20, MIB))
    pair.run()
    assert (small.error, large.error.reason) == (None, "overloaded")


def test_heartbeats_keep_an_idle_link_and_three_silent_ones_end_it():
    pair = Pair(0, [Limits(heartbeat=1)] * 2)
    for _ in range(100):
        pair.wait(0.25)
        pair.run()
    assert not pair.dialler.end.closed
    call, silent_from = pair.call(pair.dialler, [20], streams=False), pair.now
    while not pair.dialler.end.closed:
        pair.wait(0.25)
    assert 2 <= pair.now - silent_from <= 3.25
    assert call.entry.error.reason == "connection_closed"


def piece(lane, data):
    body = codec.piece_head(lane, len(data)) + data
    return length_prefix(len(body)) + body


@pytest.mark.parametrize(
    "data",
    [
        piece(1, piece(1, b"x")),
        piece(1, bytes(4)),
        b"".join(piece(lane, length_prefix(2000) + bytes(1900)) for lane in range(5)),
    ],
    ids=["a piece in a piece", "an invalid length", "too much at once"],
)
def test_pieces_that_break_the_rules_end_the_link(data):
    pair = Pair(0, [Limits(frame_size=2 * KIB)] * 2)
    pair.listener.end.receive(data)
    assert pair.listener.end.closed


@pytest.mark.parametrize(("rate", "delay"), [(5e6, 0.001), (1e8, 0.05), (2e5, 0.1)])
def test_the_window_of_pieces_fills_a_path_and_queues_little_on_it(rate, delay):
    now, free_at, acknowledgements, sent, queued = 0.0, 0.0, [], 0, []
    window = PieceWindow(lambda: now)
    while now < 10:
        while window.in_flight < window.size:
            count = min(window.size // 4, MIB)
            window.sent(count)
            queued.append(free_at - now)
            free_at = max(free_at, now) + count / rate
            acknowledgements.append((free_at + delay, count))
        now, count = acknowledgements.pop(0)
        window.acknowledged(count)
        sent += count
    assert sent > 0.9 * rate * now
    assert max(queued) < max(0.25, 320 * KIB / rate)  # The first window, and a piece
