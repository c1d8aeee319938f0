"""Arrays, from a caller through a hub to a handler and back."""

import dataclasses
import json

import numpy as np
import numpy.typing as npt
import pydantic
import pytest

import alkcall
from alkcall import OperationContext, OperationRegistry
from tests.support.base import raw
from tests.support.nodes import chain, client, collect, fails
from tests.support.relay import relay
from tests.support.web import http

ops = OperationRegistry()
HOLED = np.array([[1, np.nan], [np.inf, 2]], np.float16)


@dataclasses.dataclass
class Sample:
    pixels: np.ndarray
    labels: list[int]


class Embedding(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(arbitrary_types_allowed=True)
    vector: npt.NDArray[np.float32] = pydantic.Field(alias="v")


@ops.query("a/echo")
def echo(array: np.ndarray) -> np.ndarray:
    array += 0  # It is writable.
    return array


@ops.query("a/types")
def types(
    sample: Sample | None = None,
    embedding: Embedding | None = None,
    many: dict[str, npt.NDArray[np.uint8]] | None = None,
    numbers: list[float] | None = None,
    anything=None,
):
    found = [*(vars(sample).values() if sample else ()), embedding and embedding.vector]
    found += [*(many or {}).values(), numbers, anything]
    return [str(getattr(v, "dtype", type(v).__name__)) for v in found if v is not None]


@ops.query("a/embed")
def embed() -> Embedding:
    return Embedding(v=np.ones(2, np.float32))


@ops.query("a/composed", uses=["a/echo"])
async def composed(ctx: OperationContext):
    input = {"array": np.ones(1, np.int8)}
    answers = [await ctx.env.invoke("a/echo", input, arrays=arrays) for arrays in (False, True)]
    return [type(answer).__name__ for answer in answers]


@ops.subscription("a/frames")
async def frames():
    frame = np.zeros(2, np.uint8)
    for n in range(2):
        frame[:] = n
        yield {"frame": frame}
    yield {"frame": HOLED}


async def test_an_array_crosses_hops_as_its_bytes_with_its_type_shape_and_nans():
    matrix = np.random.default_rng(0).random((256, 768), np.float32)
    async with chain(ops, 2) as nodes, relay(nodes[-1].addresses[0]) as tap:
        async with alkcall.connect(tap.address, arrays=True) as conn:
            for array in (matrix, HOLED):
                np.testing.assert_array_equal(
                    await conn.call("a/echo", {"array": array}), array, strict=True
                )
            assert len(tap.seen["down"]) < 1.01 * matrix.nbytes
            first, _, last = await collect(conn, "a/frames")
            np.testing.assert_array_equal(first["frame"], np.zeros(2, np.uint8), strict=True)
            np.testing.assert_array_equal(last["frame"], HOLED, strict=True)
            assert (await conn.call("a/embed"))["v"].dtype == np.float32
        async with client(nodes[-1]) as conn:
            assert await conn.call("a/echo", {"array": matrix}) == matrix.tolist()
            assert await conn.call("a/composed") == ["list", "ndarray"]


async def test_json_callers_get_lists_and_an_error_in_place_of_nan():
    async with chain(ops) as nodes, http(nodes[-1]) as web, raw(nodes[-1].addresses[0]) as base:
        reply = await web.post("/call", json={"operation": "a/echo", "input": {"array": [[1, 2]]}})
        assert reply.json()["output"] == [[1, 2]]
        text = (await web.post("/subscribe", json={"operation": "a/frames"})).text
        *items, error = [
            json.loads(line[6:]) for line in text.splitlines() if line.startswith("data: ")
        ]
        assert items == [{"frame": [0, 0]}, {"frame": [1, 1]}] and "NaN" in error["message"]
        await base.request("1", "a/frames")
        *events, ending = [(await base.receive())["payload"] for _ in range(3)]
        assert [event["output"] for event in events] == items and "NaN" in ending["message"]


@pytest.mark.parametrize(
    ("input", "expected"),
    [
        ({"sample": {"pixels": np.ones(1, np.int8), "labels": np.ones(1, int)}}, ["int8", "list"]),
        ({"embedding": {"v": [1, 2]}}, ["float32"]),
        ({"embedding": {"v": np.ones(1)}}, ["float32"]),
        ({"many": {"a": [255], "b": [np.ones(1, np.uint8)], "c": []}}, ["uint8"] * 3),
        ({"numbers": np.ones(1), "anything": np.ones(1)}, ["list", "list"]),
    ],
)
def test_an_input_is_an_array_where_its_hint_says_so_and_lists_elsewhere(input, expected):
    with alkcall.testing.sync_connect(ops) as conn:
        assert conn.call("a/types", input) == expected


@pytest.mark.parametrize(
    ("input", "path"),
    [
        ({"sample": {"pixels": [[1], [1, 2]], "labels": []}}, "$.sample.pixels"),
        ({"sample": {"pixels": ["a"], "labels": []}}, "$.sample.pixels"),
        ({"sample": {"pixels": 1, "labels": []}}, "$.sample.pixels"),
        ({"embedding": {"v": [1e300]}}, "$.embedding.v"),
        ({"many": {"a": [256]}}, "$.many.a"),
        ({"many": {"a": np.array([-1], np.int8)}}, "$.many.a"),
        ({"many": {"a": [0.5]}}, "$.many.a"),
    ],
)
def test_an_input_that_does_not_fit_its_array_is_refused(input, path):
    with alkcall.testing.sync_connect(ops) as conn, fails("INVALID_INPUT") as caught:
        conn.call("a/types", input)
    assert caught.value.details["path"] == path
