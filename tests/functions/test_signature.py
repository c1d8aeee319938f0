"""An input means the same whether it came as JSON text or as CBOR's plain data."""

from typing import Annotated, Any, Literal

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from alkcall import CallError
from alkcall.functions.signature import Signature
from alkcall.wire.values import Binary

HINTS = [
    str, int, float, bool, Any, list, dict, list[float], dict[str, int], dict[int, str],
    dict[float, Any], int | None, float | str, int | float, Literal["a", 1],
    Annotated[float, msgspec.Meta(ge=1)], Annotated[str, msgspec.Meta(max_length=1)],
]  # fmt: skip
TEXT = st.sampled_from(["", "a", "é", "1", "01", "1.5", " 1", "nan", "1e2"])
NUMBERS = st.integers(-2, 2) | st.sampled_from([1.0, 0.5, 1e300, 2**53 + 1, 2**64, -(2**70)])
VALUES = st.recursive(
    st.none() | st.booleans() | NUMBERS | TEXT,
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(TEXT, inner, max_size=2),
    max_leaves=3,
)


def outcome(signature, packed):
    try:
        return repr(signature.arguments(packed))
    except CallError as error:
        return error.to_payload()


@pytest.mark.parametrize("hint", HINTS, ids=str)
def test_both_forms_give_the_same_arguments_or_the_same_refusal(hint):
    def function(x: hint, y: int = 3): ...

    signature = Signature(function, "a/b")

    @settings(max_examples=60)
    @given(st.fixed_dictionaries({"x": VALUES}) | VALUES)
    def check(input):
        as_text = msgspec.Raw(msgspec.json.encode(input))
        assert outcome(signature, as_text) == outcome(signature, Binary(input, 1))

    check()
