"""What pydantic users rely on. `tests/differential` compares the rest with FastAPI itself."""

import dataclasses
import functools
import logging
import math
import sqlite3
import subprocess
import sys
import types
from collections.abc import Iterator
from typing import Annotated

import fastapi
import pydantic
import pytest
import starlette.exceptions

from alkcall import Input, Item, OperationRegistry
from alkcall.testing import connect
from tests.support.nodes import chain, collect, fails
from tests.support.web import http


class Public(pydantic.BaseModel):
    name: str
    card: str = "0000"

    @pydantic.field_serializer("card", when_used="json")
    def _masked(self, card):
        return "*" + card[-2:]


class Private(Public):
    password: str


@dataclasses.dataclass
class Team:
    members: dict[str, list[Public]]


def row(**members):
    database = sqlite3.connect(":memory:")
    database.row_factory = sqlite3.Row
    columns = ", ".join(f"? as {name}" for name in members)
    try:
        return database.execute(f"select {columns}", list(members.values())).fetchone()
    finally:
        database.close()


async def call(function, input=None):
    ops = OperationRegistry()
    ops.query("t/f")(function)
    async with connect(ops) as conn:
        return await conn.call("t/f", input)


@pytest.mark.parametrize("holder", [dict, types.SimpleNamespace, Private.model_construct, row])
@pytest.mark.parametrize("name", ["ann", 7], ids=["fits", "does not fit"])
async def test_an_output_holds_only_its_declared_fields_at_any_depth(holder, name):
    def team() -> Team | None:
        user = holder(name=name, card="4111", password="hash")
        return types.SimpleNamespace(members={"a": [user]}, budget=1)

    assert await call(team) == {"members": {"a": [{"name": name, "card": "*11"}]}}


async def test_items_that_do_not_fit_are_sent_with_one_warning_that_shows_no_value(caplog):
    ops = OperationRegistry()

    @ops.subscription("t/users", resumable=True)
    def users() -> Iterator[Item[Public]]:
        for n in range(3):
            yield Item({"card": "4111", "password": "hash"}, str(n))

    async with connect(ops) as conn:
        assert await collect(conn, "t/users") == [{"card": "*11"}] * 3
    (warning,) = [record for record in caplog.records if record.levelno == logging.WARNING]
    assert warning.fields == {"operation": "t/users", "cause": "missing at $.name"}


async def test_nan_in_a_model_is_refused_and_not_sent_as_null():
    class Score(pydantic.BaseModel):
        value: float

    def score() -> Score:
        return Score(value=math.nan)

    with fails("INTERNAL"):
        await call(score)


async def test_each_call_has_its_own_default():
    ops = OperationRegistry()

    @ops.mutation("t/say")
    def say(
        text: str,
        said: list[str] = [],  # noqa: B006
        team: Team = Team({}),  # noqa: B008
        noted: list[str] = pydantic.Field([]),  # noqa: B008
    ):
        said.append(text)
        noted.append(text)
        team.members[text] = []
        return [said, noted, list(team.members)]

    async with connect(ops) as conn:
        for text in ("mine", "yours"):
            assert await conn.call("t/say", {"text": text}) == [[text]] * 3


class Counted:
    """A decorator that is a class."""

    def __init__(self, function):
        functools.update_wrapper(self, function)

    def __call__(self, *arguments, **keywords):
        return self.__wrapped__(*arguments, **keywords)


@pytest.mark.parametrize("decorator", [Counted, functools.partial, functools.lru_cache])
async def test_hints_in_quotes_outlive_a_decorator(decorator):
    def user(age: "int") -> "Public":
        return {"name": str(age), "password": "hash"}

    assert await call(decorator(user), {"age": 3}) == {"name": "3", "card": "*00"}
    with fails("INVALID_INPUT"):
        await call(decorator(user), {"age": "old"})


def test_a_hint_that_cannot_be_resolved_is_never_passed_over(caplog):
    def takes(user: "Unknown"): ...  # noqa: F821

    def gives(n: int) -> "Unknown": ...  # noqa: F821

    with pytest.raises(TypeError, match="the hint of 'user' cannot be resolved"):
        OperationRegistry().query("t/f")(takes)
    OperationRegistry().query("t/f")(gives)
    assert "a return hint cannot be resolved" in caplog.text


@pytest.mark.skipif(sys.version_info < (3, 14), reason="annotations are lazy from Python 3.14")
async def test_a_lazy_return_hint_may_name_a_class_that_is_defined_later():
    ops = OperationRegistry()
    source = "@ops.query('t/f')\ndef f(n: int) -> Later: return {'name': 'a', 'password': 'b'}"
    exec(source, names := {"ops": ops})
    names["Later"] = Public
    async with connect(ops) as conn:
        assert await conn.call("t/f", {"n": 1}) == {"name": "a", "card": "*00"}


async def test_a_validator_sees_what_the_caller_sent_before_it_is_taken_for_base64():
    class Image(pydantic.BaseModel):
        data: Annotated[bytes, pydantic.BeforeValidator(lambda url: url.partition(",")[2])]

    def size(image: Input[Image]):
        return image.data

    assert await call(size, {"data": "data:image/png;base64,/w=="}) == b"\xff"


async def test_a_union_of_plain_records_keeps_the_callers_fields():
    short = dataclasses.make_dataclass("Short", [("name", str)])
    long = dataclasses.make_dataclass("Long", [("name", str), ("age", int)])

    def kinds(people: list[short | long]):
        return [type(person).__name__ for person in people]

    people = [{"name": "a", "age": 1}, {"name": "b"}]
    assert await call(kinds, {"people": people}) == ["Long", "Short"]


async def test_a_refusal_names_every_field_at_fault_up_to_a_bound():
    def add(user: Public, ages: list[int], town: str): ...

    with fails("INVALID_INPUT") as caught:
        await call(add, {"user": {"card": 1}, "ages": [1, "x"]})
    paths = [fault["path"] for fault in caught.value.details["errors"]]
    assert paths == ["$.user.name", "$.user.card", "$.ages[1]", "$"]
    with fails("INVALID_INPUT", match="and more$") as caught:
        await call(add, {"user": {"name": "a"}, "ages": ["x"] * 1000, "town": "b"})
    assert len(caught.value.details["errors"]) == 20


@pytest.mark.parametrize("kind", [fastapi.HTTPException, starlette.exceptions.HTTPException])
async def test_an_http_exception_keeps_its_status_and_detail_through_a_hub(kind):
    ops = OperationRegistry()

    @ops.query("t/f")
    def refuse():
        raise kind(429, {"left": 0}, {"Retry-After": "7", "Set-Cookie": "a=b"})

    async with chain(ops) as (_, hub), http(hub) as client:
        response = await client.post("/call/t/f")
    assert (response.status_code, response.json()["detail"]) == (429, {"left": 0})
    assert (response.headers["retry-after"], response.headers.get("set-cookie")) == ("7", None)


def test_a_program_without_pydantic_never_imports_it():
    program = """
import dataclasses, sys, alkcall, alkcall.testing
ops = alkcall.OperationRegistry()
Point = dataclasses.make_dataclass("Point", [("x", int)])
@ops.query("t/f")
def f(point: Point, seen: list[int] = []) -> Point: return point
with alkcall.testing.sync_connect(ops) as conn:
    print(conn.call("t/f", {"point": {"x": 1}}), [m for m in sys.modules if "pydantic" in m])
"""
    printed = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert printed == "{'x': 1} []\n"


async def test_validators_still_run_on_an_output_of_which_a_part_does_not_fit():
    class Card(pydantic.BaseModel):
        id: int
        number: Annotated[str, pydantic.AfterValidator(lambda number: "*" + number[-2:])]

    class Query:
        def __iter__(self):
            return iter([{"id": 1, "number": "4111"}, {"id": None, "number": "4222"}])

    def cards() -> list[Card]:
        return Query()

    assert await call(cards) == [{"id": 1, "number": "*11"}, {"id": None, "number": "*22"}]


async def test_an_object_that_has_none_of_the_fields_is_no_empty_success():
    def user() -> Public:
        return fastapi.responses.JSONResponse({"detail": "no such user"}, 404)

    with fails("INTERNAL"):
        await call(user)


async def test_a_wrap_serializer_sees_the_values_themselves():
    class Box(pydantic.BaseModel):
        data: bytes
        more: dict[str, object]

        @pydantic.model_serializer(mode="wrap")
        def _cut(self, handler):
            dumped = handler(self)
            return {"data": dumped["data"][:2], "name": dumped["more"]["user"]["name"]}

    def box() -> Box:
        return Box(data=b"\xffabc", more={"user": Public(name="ann")})

    assert await call(box) == {"data": b"\xffa", "name": "ann"}
