"""Hints as people write them: pydantic, constraints, and the whole input."""

import collections
import dataclasses
import datetime
import functools
import ipaddress
import pathlib
from collections.abc import AsyncIterator, Iterable
from typing import Annotated, Any, Literal, NewType

import annotated_types as at
import attrs
import fastapi
import jsonschema_rs
import msgspec
import pydantic
import pytest
from pydantic import BaseModel, ConfigDict, Field

from alkcall import ErrorSpec, Input, Item, OperationContext, OperationRegistry
from tests.support.nodes import fails


class Message(BaseModel):
    role: Literal["user", "system"] = "user"
    text: str = Field(min_length=1)

    @pydantic.field_validator("text")
    @classmethod
    def stripped(cls, text):
        if text == "forbidden":
            raise ValueError("not that")
        return text.strip()


class Chat(BaseModel):
    messages: list[Message]
    max_tokens: int = Field(16, le=100, alias="maxTokens")


class Strict(BaseModel):
    model_config = ConfigDict(strict=True)
    at: datetime.date
    pair: tuple[int, int]


class Upload(BaseModel):
    data: bytes


class Thread(BaseModel):
    replies: list["Thread"] = []


@dataclasses.dataclass
class Job:
    size: Annotated[int, at.Gt(0)]
    after: "Job | None" = None


@dataclasses.dataclass
class Tuned:
    rate: float = Field(0.5, le=1)


@attrs.define
class Wrapper:
    message: Message


class Record(msgspec.Struct, rename="camel"):
    log_file: pathlib.Path


CHAT = {"messages": [{"text": " hi "}], "maxTokens": 3}


@pytest.mark.parametrize(
    ("hint", "sent", "received", "wrong", "path"),
    [
        (
            Chat,
            CHAT,
            Chat(messages=[Message(text="hi")], maxTokens=3),
            {"messages": [{"text": ""}]},
            ".messages[0].text",
        ),
        (
            list[Message] | None,
            [{"text": "a"}],
            [Message(text="a")],
            [{"text": "a"}, {}],
            "[1].text",
        ),
        (Message | int, 3, 3, "x", ""),
        (
            Wrapper,
            {"message": {"text": "a"}},
            Wrapper(Message(text="a")),
            {"message": {"role": "x", "text": "a"}},
            ".message.role",
        ),
        (
            Strict,
            {"at": "2030-01-02", "pair": [1, 2]},
            Strict(at=datetime.date(2030, 1, 2), pair=(1, 2)),
            {"at": "2030-01-02", "pair": ["1", 2]},
            ".pair[0]",
        ),
        (Upload, {"data": b"\xff"}, Upload(data=b"\xff"), {"data": 1}, ".data"),
        (Upload, {"data": "/w=="}, Upload(data=b"\xff"), {}, ".data"),
        (
            Thread,
            {"replies": [{}]},
            Thread(replies=[Thread()]),
            {"replies": [{"replies": 1}]},
            ".replies[0].replies",
        ),
        (Annotated[int, Field(le=10)], 10, 10, 1_000_000, ""),
        (Annotated[str, pydantic.AfterValidator(str.upper)], "a", "A", 1, ""),
        (pydantic.PositiveInt, 1, 1, 0, ""),
        (pydantic.conint(ge=1, multiple_of=2), 2, 2, 3, ""),
        (pydantic.constr(pattern="^a"), "ab", "ab", "b", ""),
        (pydantic.HttpUrl, "http://localhost/", pydantic.HttpUrl("http://localhost/"), 1, ""),
        (
            Annotated[list[Annotated[int, at.Interval(ge=0, lt=5)]], at.Len(1, 2)],
            [4],
            [4],
            [0, 5],
            "[1]",
        ),
        (Annotated[str | None, at.MaxLen(1)], None, None, "ab", ""),
        (Annotated[int, "How many", msgspec.Meta(ge=0)], 0, 0, -1, ""),
        (
            Job,
            {"size": 1, "after": {"size": 2}},
            Job(1, Job(2)),
            {"size": 1, "after": {"size": 0}},
            ".after.size",
        ),
        (Tuned, {}, Tuned(0.5), {"rate": 2}, ".rate"),
        (Record, {"logFile": "a/b"}, Record(pathlib.Path("a/b")), {"logFile": 1}, ".logFile"),
        (pathlib.Path, "a/b", pathlib.Path("a/b"), 1, ""),
        (ipaddress.IPv4Address, "127.0.0.1", ipaddress.IPv4Address("127.0.0.1"), 1, ""),
        (Iterable[int], [1], [1], ["x"], "[0]"),
        (collections.deque[int], [1], collections.deque([1]), 1, ""),
        (dict[str, object], {"a": [1]}, {"a": [1]}, [], ""),
        (NewType("Count", pydantic.PositiveInt), 1, 1, -1, ""),
    ],
)
@pytest.mark.parametrize("whole", [False, True])
async def test_a_hint_converts_checks_and_describes(hint, sent, received, wrong, path, whole):
    ops, seen = OperationRegistry(), []

    @ops.query("a/b")
    async def handler(value: Input[hint] if whole else hint) -> hint:
        seen.append(value)
        return value

    def as_input(value):
        return value if whole else {"value": value}

    output = (await ops.invoke("a/b", as_input(sent))).unwrap()
    assert seen == [received]
    with fails("INVALID_INPUT") as caught:
        (await ops.invoke("a/b", as_input(wrong))).unwrap()
    assert caught.value.details["path"] == ("$" if whole else "$.value") + path
    spec = (await ops.invoke("services/schema", {"name": "a/b"})).unwrap()
    assert jsonschema_rs.is_valid(spec["input_schema"], msgspec.to_builtins(as_input(sent)))
    assert not jsonschema_rs.is_valid(spec["input_schema"], as_input(wrong))
    assert jsonschema_rs.is_valid(spec["output_schema"], msgspec.to_builtins(output))
    (await ops.invoke("a/b", as_input(output))).unwrap()
    assert seen[1] == received


async def test_a_field_gives_a_parameter_its_default_alias_and_description():
    ops = OperationRegistry()

    @ops.query("a/b")
    async def handler(
        top_k: Annotated[int, Field(alias="topK", description="How many")],
        size: int = Field(5, ge=1),
        tags: list[str] = Field(default_factory=list),  # noqa: B008
        limit: Annotated[int | None, Field(le=9)] = None,
        **more: int,
    ):
        tags.append("x")
        return [top_k, size, tags, limit, more]

    for _ in range(2):
        assert (await ops.invoke("a/b", {"topK": 1, "n": 2})).output == [
            1,
            5,
            ["x"],
            None,
            {"n": 2},
        ]
    assert (await ops.invoke("a/b", {"topK": 1, "size": 0})).error.details == {"path": "$.size"}
    schema = ops.specs()[-1].input_schema
    assert schema["required"] == ["topK"]
    assert schema["properties"]["topK"] == {"type": "integer", "description": "How many"}
    assert schema["properties"]["size"] == {"type": "integer", "minimum": 1, "default": 5}


async def test_validators_and_predicates_speak_and_the_input_is_not_quoted():
    ops = OperationRegistry()

    @ops.query("a/b")
    async def handler(
        message: Message | None = None,
        word: Annotated[str, at.Predicate(str.islower)] = "a",
        when: Annotated[datetime.datetime, at.Timezone(...)] | None = None,
    ): ...

    wrong = [{"message": {"text": "forbidden"}}, {"word": "A"}, {"when": "2030-01-01T00:00:00"}]
    messages = [(await ops.invoke("a/b", input)).error.message for input in wrong]
    assert [m.rpartition(": ")[2] for m in messages] == [
        "Value error, not that",
        "Expected a value that passes islower",
        "Expected a value with a time zone",
    ]


class User(BaseModel):
    name: str
    key: pydantic.SecretStr

    @pydantic.field_serializer("name", when_used="json")
    def shouted(self, name):
        return name.upper()


class StoredUser(User):
    password: str


@pytest.mark.parametrize("runtime", ["trio", "asyncio"])
async def test_an_output_has_its_declared_models_fields_and_no_others(runtime):
    ops, user = OperationRegistry(runtime=runtime), StoredUser(name="a", key="k", password="p")

    @ops.query("a/once", errors=[ErrorSpec("BAD", schema=Message)])
    async def once() -> list[User]:
        return [user]

    @ops.subscription("a/stream", resumable=True)
    async def stream() -> AsyncIterator[Item[User]]:
        yield Item(user, "0")

    @ops.query("a/plain")
    def plain() -> User:
        return user

    expected = {"name": "A", "key": "**********"}
    assert (await ops.invoke("a/once")).unwrap() == [expected]
    assert (await ops.invoke("a/plain")).unwrap() == expected
    async with ops.invoke_streaming("a/stream") as items:
        assert [(item.unwrap(), item.cursor) async for item in items] == [(expected, "0")]


async def test_two_models_of_one_name_keep_their_own_schemas():
    ops = OperationRegistry()
    first, second = (
        list[pydantic.create_model("Outer", inner=pydantic.create_model("Inner", x=kind))]
        for kind in (int, str)
    )

    @ops.query("a/b")
    async def handler(a: first, b: second): ...

    right = {"a": [{"inner": {"x": 1}}], "b": [{"inner": {"x": "1"}}]}
    schema = ops.specs()[-1].input_schema
    assert jsonschema_rs.is_valid(schema, right)
    assert not jsonschema_rs.is_valid(schema, {"a": right["b"], "b": right["b"]})


def function(hint=int, default=1):
    def handler(value=default): ...

    handler.__annotations__ = {"value": hint}
    return handler


@dataclasses.dataclass
class Hidden:
    n: Annotated[int, object()]


def two_inputs(a: Input[int], b: int): ...


@pytest.mark.parametrize(
    ("handler", "message"),
    [
        (function(default=fastapi.Depends(int)), "Depends is not a default.*ops.resource"),
        (function(Annotated[int, fastapi.Depends(int)]), "Depends is not a constraint"),
        (function(default=fastapi.Header()), "Header is not a default"),
        (function(Annotated[int, fastapi.Query(le=1)]), "Query is not a constraint"),
        (function(default=dataclasses.field(default=1)), "Field is not a default"),
        (function(default=msgspec.Meta(ge=1)), "Meta is not a default"),
        (function(list[Hidden]), "object is not a constraint"),
        (function(Annotated[int, object()], Field(1)), "object is not a constraint"),
        (
            function(Annotated[int, msgspec.Meta(ge=1), Field(le=2)]),
            "Meta is not a constraint beside",
        ),
        (function("Absent"), "'value' cannot be resolved"),
        (two_inputs, "whole input"),
    ],
)
def test_what_would_be_ignored_is_refused_at_registration(handler, message):
    with pytest.raises(TypeError, match=f"a/b: .*{message}"):
        OperationRegistry().query("a/b")(handler)


async def test_hints_that_only_a_type_checker_or_the_enclosing_function_can_see():
    ops = OperationRegistry()

    class Local(BaseModel):
        n: int

    @ops.query("a/b")
    async def handler(
        value: "Local",
        rest: "Sequence[int]" = (),  # noqa: F821
        c: "OperationContext | None" = None,
    ) -> "Absent":  # noqa: F821
        return [value.n, rest, isinstance(c, OperationContext)]

    assert (await ops.invoke("a/b", {"value": {"n": 1}, "rest": [2]})).unwrap() == [1, [2], True]


async def test_a_null_input_is_the_whole_inputs_default_or_an_empty_object():
    ops = OperationRegistry()

    async def handler(value: Input[Thread], ctx: OperationContext, extra: Any):
        return [value, extra]

    async def counted(n: Input[int] = 4):
        return n

    ops.query("a/model")(functools.partial(handler, extra=1))
    ops.query("a/number")(counted)
    assert (await ops.invoke("a/model")).unwrap() == [{"replies": []}, 1]
    assert [(await ops.invoke("a/number", n)).unwrap() for n in (None, 5)] == [4, 5]


@dataclasses.dataclass
class Task:
    prompt: str
    n: int = 1
    state: str = dataclasses.field(default="new", init=False)


async def test_a_dataclass_keeps_its_defaulted_fields():
    ops = OperationRegistry()

    @ops.query("a/echo")
    async def echo(tasks: list[Task]):
        return {"tasks": tasks}

    @ops.query("a/listed")
    def listed() -> list[Task]:
        return [Task("x")]

    ops.query("a/bare")(lambda: Task("x"))
    whole = {"prompt": "x", "n": 1, "state": "new"}
    assert (await ops.invoke("a/echo", {"tasks": [{"prompt": "x"}]})).output == {"tasks": [whole]}
    assert (await ops.invoke("a/listed")).output == [whole]
    assert (await ops.invoke("a/bare")).output == whole
