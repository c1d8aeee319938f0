"""A stream's small items travel together, and nothing else about the stream changes."""

import json
import random

import cbor2
import pytest

from alkcall.wire import codec, events, runs
from alkcall.wire.events import Notice
from alkcall.wire.framing import FrameReader, length_prefix
from alkcall.wire.limits import KIB, Limits
from alkcall.wire.values import pack, unpack
from tests.wire.pairs import Pair


class Stream:
    """One whose handler the test plays."""

    def __init__(self, pair):
        self.pair = pair
        self.entry = pair.dialler.end.pending.subscribe(
            {"operationId": "/a/b", "notices": True}, pack({"key": 0})
        )
        pair.dialler.write()
        pair.listener.read(pair.dialler, KIB)
        self.handler = pair.listener.handlers.pop()

    def put(self, value, cursor=None):
        return self.handler.put(pack(value), cursor)

    def read(self):
        found = []
        while batch := self.entry.buffer.next_batch():
            found += [i if type(i) is Notice else unpack(i.output) for i in batch]
        return found


def pair_with(**limits):
    return Pair(0, [Limits(**limits), Limits()], [2**24] * 2)


def deliver(pair):
    """Returns the types of the small frames that went."""
    pair.listener.write()
    frames = FrameReader().feed(bytes(pair.listener.path))
    pair.run()
    return [json.loads(frame)["type"] for frame in frames if frame.startswith(b"{")]


def test_the_items_that_follow_one_in_a_send_share_a_frame():
    stream = Stream(pair := pair_with())
    for n in range(1 + runs.MOST_ITEMS + 2):
        stream.put(n)
    assert deliver(pair) == [events.RESPONDED, events.ITEMS, events.ITEMS]
    stream.put("alone")
    assert deliver(pair) == [events.RESPONDED]
    assert stream.read() == [*range(1 + runs.MOST_ITEMS + 2), "alone"]


@pytest.mark.parametrize("seed", range(30))
def test_order_and_credit_hold_whatever_comes_between(seed):
    rng, pair = random.Random(seed), pair_with()
    made = {Stream(pair): [] for _ in range(2)}
    got = {stream: [] for stream in made}
    for n in range(60):
        stream = rng.choice(list(made))
        for _ in range(rng.choice([1, 2, 5, 300])):
            if stream.handler.obstacle() is not None:
                break
            odd = [Notice("progress", done=n), b"x" * 300, "é" * 126, "x" * 140 * KIB, "cursor"]
            value = rng.choice(odd) if rng.random() < 0.05 else [n, len(made[stream])]
            made[stream].append(value)
            if type(value) is Notice:
                stream.handler.put_notice(value)
            else:
                stream.put(value, "here" if value == "cursor" else None)
        if n == 59 or rng.random() < 0.3:
            pair.run()
            for each in made:
                got[each] += each.read()
            pair.run()
            assert all(each.handler._balance == each.entry.window.balance for each in made)
    assert got == made and pair.listener.end.outbox.size == 0


def test_tiny_items_run_no_further_ahead_of_their_reader_for_being_in_runs():
    stream, count = Stream(pair_with()), 0
    while not stream.put(1):
        count += 1
    assert count < stream.entry.window.size / runs.ITEM_CHARGE


def test_an_item_that_is_too_deep_for_its_reader_loses_none_before_it():
    stream = Stream(pair := pair_with(nesting=16))
    nested = [json.loads("[" * depth + "]" * depth) for depth in range(1, 17)]
    for value in nested:
        stream.put(value)
    assert events.ITEMS in deliver(pair)
    assert stream.read() == nested[:14]
    assert stream.entry.buffer.error.details["limit"] == "nesting"


def test_a_reader_of_small_frames_is_sent_no_runs():
    stream = Stream(pair := pair_with(frame_size=KIB))
    for _ in range(50):
        stream.put("x" * 100)
    assert set(deliver(pair)) == {events.RESPONDED} and len(stream.read()) == 50


def arrive(pair, body):
    pair.dialler.end.receive(length_prefix(len(body)) + body)


def test_a_run_is_read_however_it_is_written():
    stream = Stream(pair := pair_with())
    outputs = [1, "é" * 400]
    event = {"payload": {"outputs": outputs}, "id": stream.entry.id, "type": events.ITEMS}
    arrive(pair, json.dumps(event, indent=1).encode())
    assert stream.read() == outputs


@pytest.mark.parametrize(
    ("outputs", "cause"),
    [
        (b"", "malformed call.items"),
        (b"1,,2", "not JSON"),
        (b'"\xff"' + b",1" * 200, "malformed call.items"),
        (b"[" * 200 + b"]" * 200, "nesting"),
        (b"1," * runs.LARGEST_RUN + b"1", "a run is longer"),
        (None, "malformed call.items"),
    ],
    ids=["empty", "not JSON", "not UTF-8", "too deep", "too long", "CBOR"],
)
def test_a_faulty_run_ends_only_its_call(outputs, cause):
    stream = Stream(pair := pair_with())
    id_ = stream.entry.id
    if outputs is None:
        arrive(pair, cbor2.dumps({"type": events.ITEMS, "id": id_, "payload": {"outputs": [1]}}))
    else:
        arrive(pair, codec.run_prefix(id_) + outputs + b"]}}")
    assert stream.read() == [] and cause in stream.entry.buffer.error.message
    assert not pair.dialler.end.closed


def test_a_run_is_no_answer_to_a_query():
    call = (pair := pair_with()).call(pair.dialler, [20], streams=False)
    arrive(pair, codec.run_prefix(call.entry.id) + b"1,2]}}")
    assert "sent as a run" in call.entry.error.message
