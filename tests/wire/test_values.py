"""Other libraries' objects, and arrays."""

import datetime
import math
import pathlib
from typing import Any

import cbor2
import msgspec
import numpy as np
import pandas as pd
import pydantic
import pytest
from hypothesis import given
from hypothesis.extra import numpy as arrays

from alkcall.wire import codec, events
from alkcall.wire.limits import Limits
from alkcall.wire.values import NotData, pack, unpack


class Stamp(datetime.datetime):
    pass


class Day(datetime.date):
    pass


class Name(str):
    pass


class Loose(pydantic.BaseModel):
    value: Any = pydantic.Field(serialization_alias="v")


@pytest.mark.parametrize(
    ("value", "plain"),
    [
        (Stamp(2030, 1, 2, 3, 4, tzinfo=datetime.UTC), "2030-01-02T03:04:00Z"),
        (Day(2030, 1, 2), "2030-01-02"),
        (pd.Timestamp("2030-01-02 03:04"), "2030-01-02T03:04:00"),
        (pd.Timestamp("2030-01-02 03:04:05.000000006Z"), "2030-01-02T03:04:05.000000006Z"),
        (pd.Timedelta(seconds=90), "PT90S"),
        (pd.Series(pd.to_datetime(["2030-01-02"])), ["2030-01-02T00:00:00"]),
        (np.datetime64("2030-01-02"), "2030-01-02"),
        (np.datetime64("2030-01-02T03:04", "ns"), "2030-01-02T03:04:00"),
        (
            np.array([["2030-01-02T00:00:00.000000001"]], "M8[ns]"),
            [["2030-01-02T00:00:00.000000001"]],
        ),
        (np.timedelta64(2 * 10**9, "ns"), "PT2S"),
        (np.timedelta64(-1, "ns"), "-PT0.000000001S"),
        (np.float32(0.5), 0.5),
        (np.array(3), 3),
        (np.array(["a"]), ["a"]),
        (np.ma.array([1, 2], mask=[0, 1]), [1, None]),
        (pathlib.PurePosixPath("a/b"), "a/b"),
        (Name("a"), "a"),
        (Loose(value=[b"\xff", Day(2030, 1, 2)]), {"v": [b"\xff", "2030-01-02"]}),
        (Loose(value=np.arange(2)), {"v": [0, 1]}),
    ],
    ids=repr,
)
def test_a_value_arrives_whole(value, plain):
    assert unpack(pack({"value": value})) == {"value": plain}


@pytest.mark.parametrize(
    ("value", "path"),
    [
        ({"rows": [1, {"score": math.nan}]}, "$.rows[1].score"),
        ([Loose(value=[math.inf])], "$[0].value[0]"),
        ({"at": pd.NaT}, "$.at"),
        ({"at": np.datetime64("NaT", "s")}, "$.at"),
        ({"table": pd.DataFrame()}, "$.table"),
    ],
    ids=range(5),
)
def test_a_refusal_names_the_field(value, path):
    with pytest.raises(NotData) as caught:
        pack(value)
    assert str(caught.value).endswith(f", at {path}")


@pytest.mark.parametrize("suspect", ["ąŁƒ", 196, 1.0000000000000435], ids=repr)
def test_what_only_looks_like_bytes_stays_json_and_hides_neither_bytes_nor_nan(suspect):
    assert {0xC4, 0xC5, 0xC6} & set(msgspec.msgpack.encode(suspect))
    packed = pack({"a": suspect})
    assert (type(packed), unpack(packed)) == (msgspec.Raw, {"a": suspect})
    for data in (b"", b"\xff", bytearray(b"abc")):
        assert unpack(pack([suspect, data])) == [suspect, data]
    for number in (math.nan, math.inf, -math.inf):
        with pytest.raises(NotData, match=r"at \$\[1\]"):
            pack([suspect, number])


def received(body):
    return codec.decode(body, Limits())


NUMBERS = (
    arrays.boolean_dtypes()
    | arrays.integer_dtypes()
    | arrays.unsigned_integer_dtypes()
    | arrays.floating_dtypes()
)


@given(arrays.arrays(NUMBERS, arrays.array_shapes(min_side=0, max_dims=4, max_side=4)))
def test_an_array_keeps_its_type_shape_and_bits_and_its_lists_are_numpys(array):
    array = array.T
    body = codec.encode_with(events.RESPONDED, "1", {}, "output", pack({"a": array}), True, True)
    packed = received(body).payload.output
    arrived = unpack(packed, arrays=True)["a"]
    assert (arrived.dtype, arrived.shape, arrived.tobytes()) == (
        array.dtype,
        array.shape,
        array.tobytes(),
    )
    assert arrived.flags.writeable
    assert repr(unpack(packed)["a"]) == repr(array.tolist())


def test_the_matrix_in_rfc_8746_is_read_and_written():
    data = bytes.fromhex("d82882820203d8414c000200040008000400100100")
    matrix = np.array([[2, 4, 8], [4, 16, 256]], ">u2")
    body = codec.encode_with(events.RESPONDED, "1", {}, "output", pack(matrix), True, True)
    assert body.endswith(data)
    assert unpack(received(body).payload.output) == matrix.tolist()


def response(output):
    return cbor2.dumps({"type": events.RESPONDED, "id": "1", "payload": {"output": output}})


@pytest.mark.parametrize(
    "output",
    [
        cbor2.CBORTag(85, b"abc"),
        cbor2.CBORTag(85, [1]),
        cbor2.CBORTag(40, [[2, 2], cbor2.CBORTag(64, b"abc")]),
        cbor2.CBORTag(40, [[-1, -3], cbor2.CBORTag(64, b"abc")]),
        cbor2.CBORTag(40, [["3"], cbor2.CBORTag(64, b"abc")]),
        cbor2.CBORTag(40, [[1] * 99, cbor2.CBORTag(64, b"a")]),
        cbor2.CBORTag(40, [[1], [1]]),
    ],
    ids=range(7),
)
def test_a_malformed_array_costs_only_its_call(output):
    event = received(response(output))
    assert isinstance(event, events.Unreadable) and event.id == "1"


def test_an_empty_array_cannot_become_countless_lists():
    packed = received(
        response(cbor2.CBORTag(40, [[10**9, 0], cbor2.CBORTag(64, b"")]))
    ).payload.output
    with pytest.raises(NotData, match="too many rows"):
        unpack(packed)
