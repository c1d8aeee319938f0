import array
import dataclasses
import datetime
import enum
import json
import math

import cbor2
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec import Raw

from alkcall.wire import cbor, codec, events
from alkcall.wire.framing import FrameReader, length_prefix
from alkcall.wire.limits import Limits
from alkcall.wire.nesting import limit_passed
from alkcall.wire.values import Binary, NotData, as_json, pack, unpack
from tests.support.nodes import SHARED_DATA, needs_shared_data

LIMITS = Limits()
scalars = st.none() | st.booleans() | st.integers() | st.text()
scalars |= st.floats(allow_nan=False, allow_infinity=False)


def trees(leaves):
    return st.recursive(
        leaves, lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner), max_leaves=12
    )


def holds(value, test):
    members = (
        value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    )
    return test(value) or any(holds(member, test) for member in members)


def response(value, use_cbor):
    return codec.encode_with(events.RESPONDED, "1", {}, "output", pack(value), use_cbor)


@given(trees(scalars | st.binary()))
def test_values_survive_both_codecs_at_every_split_point(value):
    body = response(value, use_cbor=True)
    assert body.startswith(b"{") != holds(value, lambda v: isinstance(v, bytes))
    data = length_prefix(len(body)) + body
    for cut in range(len(data)):
        reader = FrameReader()
        (frame,) = reader.feed(data[:cut]) + reader.feed(data[cut:])
        assert unpack(codec.decode(frame, LIMITS).payload.output) == value


@given(trees(scalars | st.sampled_from([math.nan, -math.nan, math.inf, -math.inf])))
def test_numbers_that_json_lacks_are_refused_and_never_sent_as_null(value):
    if holds(value, lambda v: isinstance(v, float) and not math.isfinite(v)):
        with pytest.raises(NotData, match="not a number that JSON can hold"):
            pack(value)
    else:
        assert unpack(pack(value)) == value


@given(trees(scalars | st.binary()), st.data())
def test_a_damaged_frame_never_raises(value, data):
    body = bytearray(response(value, use_cbor=True))
    body[data.draw(st.integers(0, len(body) - 1))] = data.draw(st.integers(0, 255))
    event = codec.decode(bytes(body[: data.draw(st.integers(1, len(body)))]), LIMITS)
    assert event is None or isinstance(event, events.Responded | events.Unreadable)


def test_bytes_are_base64_for_a_peer_without_cbor():
    assert json.loads(response({"b": b"\xff\x00"}, False))["payload"] == {"output": {"b": "/wA="}}


def test_rich_values_become_plain_data_with_or_without_bytes():
    @dataclasses.dataclass
    class Point:
        x: int

    colour = enum.Enum("Colour", {"RED": "red"})
    value = [
        Point(1),
        colour.RED,
        (1,),
        {2: 3},
        datetime.date(2030, 1, 2),
        array.array("i", [4]),
        10**30,
    ]
    plain = [{"x": 1}, "red", [1], {"2": 3}, "2030-01-02", [4], 10**30]
    assert unpack(pack(value)) == plain
    body = response([*value, bytearray(b"a")], use_cbor=True)
    assert unpack(codec.decode(body, LIMITS).payload.output) == [*plain, b"a"]


def test_packing_is_a_snapshot():
    value = {"data": bytearray(b"old")}
    packed = pack(value)
    value["data"][:] = b"new"
    assert unpack(packed) == {"data": b"old"}


def nested(depth, leaf):
    for _ in range(depth):
        leaf = [leaf]
    return leaf


def cyclic():
    value = [b""]
    value.append(value)
    return value


@pytest.mark.parametrize(
    "make", [object, lambda: "\ud800", lambda: {(1, 2): 3}, cyclic, lambda: nested(100_000, b"")]
)
def test_what_is_not_data_is_refused_without_a_crash(make):
    with pytest.raises(NotData):
        pack(make())


def depth(value):
    if not isinstance(value, list | dict):
        return 0
    return 1 + max(map(depth, value.values() if isinstance(value, dict) else value), default=0)


@given(trees(st.text('[]{}"\\a')), st.integers(0, 5), st.sampled_from([1, 3000]))
def test_nesting_is_measured_exactly(value, limit, copies):
    value = [value] * copies
    text = json.dumps(nested(16, value)).encode()
    assert (limit_passed(text, Limits(nesting=16 + limit)) == "nesting") == (depth(value) > limit)


@pytest.mark.parametrize("use_cbor", [False, True])
def test_a_frame_of_too_many_values_is_refused_before_they_are_built(use_cbor):
    limits = Limits(frame_values=2000)
    assert codec.decode(response([b"", [[[]] * 900] * 3], use_cbor), limits).limit == "frame_values"
    assert isinstance(
        codec.decode(response([b"[" * 9000, "[" * 9000], use_cbor), limits), events.Responded
    )


@pytest.mark.parametrize(
    "body",
    [
        b'{"type":"call.requested","id":"7","payload":' + b"[" * 100_000 + b"]" * 100_000 + b"}",
        cbor2.dumps({"type": "call.requested", "id": "7", "payload": 0})[:-1]
        + b"\x81" * 100_000
        + b"\0",
    ],
    ids=["json", "cbor"],
)
def test_a_very_deep_frame_is_blamed_on_its_call(body):
    event = codec.decode(body, LIMITS)
    assert (event.type, event.id, event.limit) == ("call.requested", "7", "nesting")


@pytest.mark.parametrize(
    "output",
    [
        cbor2.CBORTag(35, "(a+)+"),
        cbor2.CBORTag(28, [cbor2.CBORTag(29, 0)]),
        cbor2.CBORTag(1, 0),
        cbor2.CBORTag(258, [1]),
        cbor2.CBORTag(256, ["abc"]),
        cbor2.CBORTag(55799, 1),
        cbor2.CBORTag(99999, 1),
        cbor2.CBORTag(2, b"\xff" * 5000),
        cbor2.undefined,
        cbor2.CBORSimpleValue(99),
        {1: 2},
        {b"k": 2},
        math.nan,
    ],
    ids=lambda output: repr(output)[:20],
)
def test_cbor_decodes_only_plain_data(output):
    body = cbor2.dumps({"type": "call.responded", "id": "1", "payload": {"output": output}})
    event = codec.decode(body, LIMITS)
    assert isinstance(event, events.Unreadable) and event.id == "1"


@pytest.mark.parametrize(
    "data", [b"\x01\x02", b"\x81", b"\x81\xff", b"\x62\xff\xfe", b"\x5b" + b"\x7f" * 8]
)
def test_broken_cbor_is_refused(data):
    with pytest.raises(NotData):
        cbor.decode(data, LIMITS)


@needs_shared_data
def test_the_public_bad_cbor_vectors_are_refused():
    vectors = cbor2.loads((SHARED_DATA / "cbor" / "bad.cbor").read_bytes())["tests"]
    assert len(vectors) > 40
    for vector in vectors:
        with pytest.raises(NotData):
            cbor.decode(vector["encoded"], LIMITS)


def test_text_that_is_not_utf8_is_not_passed_on():
    event = codec.decode(b'{"type":"call.responded","id":"1","payload":{"output":"\xff"}}', LIMITS)
    assert isinstance(event, events.Unreadable) and event.id == "1"


def test_unknown_types_and_keys_are_ignored():
    assert codec.decode(b'{"type":"call.future","id":"1","payload":7}', LIMITS) is None
    event = codec.decode(
        b'{"x":1,"payload":{"output":2,"y":3},"id":"1","type":"call.responded"}', LIMITS
    )
    assert unpack(event.payload.output) == 2


def test_a_number_too_large_to_read_is_not_data():
    with pytest.raises(NotData):
        unpack(Raw(b"1e999"))


def test_json_text_of_bytes():
    assert as_json(Binary([b"hi"], 2)) == b'["aGk="]'


@pytest.mark.parametrize("number", [10**4200, 10**4300 - 1, -(10**4299 - 1)], ids=range(3))
def test_an_integer_that_crosses_alone_crosses_beside_bytes(number):
    assert unpack(pack([number])) == [number]
    assert cbor.decode(cbor.encode(pack([number, b"x"]).plain), LIMITS) == [number, b"x"]


def test_an_integer_that_json_cannot_carry_on_is_refused_in_cbor():
    with pytest.raises(NotData, match="too long"):
        cbor.decode(cbor2.dumps(10**4300), LIMITS)
