import dataclasses
import enum
import functools
from collections.abc import AsyncIterator, Iterator
from typing import Annotated, Any, Literal, NotRequired, TypedDict

import attrs
import jsonschema_rs
import msgspec
import pytest

from alkcall import (
    ErrorSpec,
    HandlerKind,
    HandlerRegistration,
    Item,
    OperationContext,
    OperationRegistry,
    OperationSpec,
    ResponseEnvelope,
)
from tests.support.nodes import fails
from tests.support.relay import serving


async def once(input, ctx):
    return ResponseEnvelope.ok(input)


async def stream(input, ctx):
    yield ResponseEnvelope.ok(input)


@pytest.mark.parametrize(
    ("op_type", "handler"),
    [
        ("query", HandlerKind.Stream(stream)),
        ("mutation", HandlerKind.Stream(stream)),
        ("subscription", HandlerKind.Once(once)),
        ("query", once),
    ],
)
def test_the_handler_kind_must_fit_the_type(op_type, handler):
    with pytest.raises(TypeError, match=f"a/b is a {op_type}"):
        HandlerRegistration(OperationSpec("a/b", op_type), handler)


def test_a_handler_must_be_of_its_kind():
    with pytest.raises(TypeError, match="is a Stream handler"):
        HandlerKind.Once(stream)
    with pytest.raises(TypeError, match="async generator"):
        HandlerKind.Stream(once)


def takes_socket(where: OperationRegistry): ...
def takes_positional(a, /): ...
def plain(): ...


@pytest.mark.parametrize(
    ("register", "message"),
    [
        (lambda ops: ops.query("a/b")(stream), "must be a subscription"),
        (lambda ops: ops.subscription("a/b")(plain), "must yield"),
        (lambda ops: ops.query(plain), "needs a name"),
        (lambda ops: ops.query("a//b")(plain), "not an operation name"),
        (lambda ops: ops.query("services/x")(plain), "alkcall's own"),
        (lambda ops: [ops.query(name)(plain) for name in ("a/b", "/a/b")], "registered twice"),
        (lambda ops: ops.query("a/b", scopes="admin")(plain), r"write \['admin'\]"),
        (lambda ops: ops.query("a/b", scope=["admin"])(plain), "unknown option 'scope'"),
        (lambda ops: ops.query("a/b", resumable=True)(plain), "only a subscription"),
        (lambda ops: ops.query("a/b")(takes_socket), "'where' is not data"),
        (lambda ops: ops.query("a/b")(takes_positional), "passed by name"),
        (lambda ops: ErrorSpec("NOT_FOUND"), "protocol code"),
    ],
)
def test_a_mistake_is_named_at_registration(register, message):
    with pytest.raises((TypeError, ValueError), match=message):
        register(OperationRegistry())


@dataclasses.dataclass
class Cat:
    lives: int


@attrs.define
class Dog:
    tricks: list[str]


@dataclasses.dataclass
class Home:
    pet: Cat | Dog
    rooms: int = 1


class Options(TypedDict):
    depth: int
    label: NotRequired[str]


@dataclasses.dataclass
class Tree:
    children: list["Tree"]


class Colour(enum.Enum):
    RED = "red"


@pytest.mark.parametrize(
    ("hint", "sent", "received", "wrong"),
    [
        (int, 1, 1, "1"),
        (float, 1, 1.0, None),
        (bytes, b"\xff", b"\xff", 3),
        (bytes, "/w==", b"\xff", 3),
        (Colour, "red", Colour.RED, "blue"),
        (Literal["a", "b"], "a", "a", "c"),
        (int | None, None, None, "x"),
        (Annotated[int, msgspec.Meta(ge=0)], 0, 0, -1),
        (Cat, {"lives": 9}, Cat(9), {}),
        (Dog, {"tricks": ["sit"]}, Dog(["sit"]), {"tricks": [1]}),
        (Options, {"depth": 1}, {"depth": 1}, {"label": "x"}),
        (Tree, {"children": [{"children": []}]}, Tree([Tree([])]), {"children": [3]}),
        (dict[int, str], {"1": "a"}, {1: "a"}, {"1": 2}),
        (Cat | Dog, {"tricks": []}, Dog([]), {"wings": 2}),
        (list[Cat | Dog], [{"lives": 1}], [Cat(1)], [3]),
        (Home, {"pet": {"lives": 2}}, Home(Cat(2)), {"pet": {}}),
        (bytes | str, "abcd", "abcd", 1),
        (bytes | str, b"abcd", b"abcd", 1),
    ],
)
async def test_a_hint_converts_the_input_and_its_schema_agrees(hint, sent, received, wrong):
    ops, seen = OperationRegistry(), []

    @ops.query("a/b")
    async def handler(value: hint) -> hint:
        seen.append(value)
        return value

    output = (await ops.invoke("a/b", {"value": sent})).unwrap()
    assert seen == [received]
    with fails("INVALID_INPUT", match=r"\$\.value"):
        (await ops.invoke("a/b", {"value": wrong})).unwrap()
    spec = (await ops.invoke("services/schema", {"name": "a/b"})).unwrap()
    assert jsonschema_rs.is_valid(spec["input_schema"], msgspec.to_builtins({"value": sent}))
    assert not jsonschema_rs.is_valid(spec["input_schema"], {"value": wrong})
    assert jsonschema_rs.is_valid(spec["output_schema"], msgspec.to_builtins(output))


async def test_parameters_are_the_members_of_the_input():
    ops = OperationRegistry()

    @ops.query("a/b")
    async def handler(ctx: OperationContext, anything: Any = None, tags: tuple[str, ...] = ("x",)):
        return [anything, tags]

    @ops.query("a/rest")
    async def rest(a: int, **more: int):
        return more

    assert (await ops.invoke("a/b")).output == [None, ["x"]]
    assert (await ops.invoke("a/b", {"anything": b"\0"})).output == [b"\0", ["x"]]
    assert "unknown field `ctx`" in (await ops.invoke("a/b", {"ctx": 1})).error.message
    assert "missing required field `a`" in (await ops.invoke("a/rest")).error.message
    assert (await ops.invoke("a/rest", {"a": 1, "b": 2})).output == {"b": 2}
    assert (await ops.invoke("a/rest", {"a": 1, "b": "x"})).error.details == {"path": "$.b"}


async def test_methods_partials_and_wrapped_functions_register():
    class Adder:
        async def __call__(self, a: int, b: int) -> int:
            return a + b

    def logged(function):
        return functools.wraps(function)(lambda **arguments: function(**arguments))

    ops = OperationRegistry()
    ops.query("a/object")(Adder())
    ops.query("a/partial")(functools.partial(Adder().__call__, b=10))
    ops.query("a/wrapped")(logged(Adder().__call__))
    assert (await ops.invoke("a/object", {"a": 1, "b": 2})).output == 3
    assert (await ops.invoke("a/partial", {"a": 1})).output == 11
    assert (await ops.invoke("a/wrapped", {"a": 1, "b": 2})).output == 3


async def test_the_schema_of_an_operation():
    ops = OperationRegistry()

    @ops.subscription(
        "log/tail", resumable=True, errors=[ErrorSpec("GONE", "Rotated.", http_status=410)]
    )
    async def tail(count: int = 10) -> AsyncIterator[Item[str]]:
        """Follow the log."""
        yield Item("line", "0")

    @ops.subscription("log/sizes")
    def sizes() -> Iterator[int]:
        yield 1

    assert (await ops.invoke("services/schema", {"name": "/log/tail"})).output == {
        "name": "log/tail",
        "namespace": "log",
        "op_type": "subscription",
        "visibility": "external",
        "description": "Follow the log.",
        "resumable": True,
        "signal_schema": None,
        "input_schema": {
            "type": "object",
            "properties": {"count": {"type": "integer", "default": 10}},
            "required": [],
            "additionalProperties": False,
        },
        "output_schema": {"type": "string"},
        "error_schemas": [
            {"code": "GONE", "description": "Rotated.", "schema": {}, "http_status": 410}
        ],
        "access_control": {
            "required_scopes": [],
            "required_scopes_any": None,
            "resource_type": None,
            "resource_action": None,
        },
    }
    assert ops.specs()[-1].output_schema == {"type": "integer"}


async def test_a_raw_handler_is_checked_by_its_schema():
    ops = OperationRegistry()
    schema = {"type": "object", "properties": {"rows": {"items": {"type": "string"}}}}
    ops.register(HandlerRegistration(OperationSpec("a/b", "query", schema), HandlerKind.Once(once)))
    assert (await ops.invoke("a/b")).output == {}
    assert (await ops.invoke("a/b", {"rows": [b"\xff"]})).output == {"rows": [b"\xff"]}
    assert (await ops.invoke("a/b", {"rows": ["a", 2]})).error.details == {"path": "$.rows[1]"}


async def test_a_schema_never_fetches_a_reference(tmp_path):
    visits = []
    (tmp_path / "s.json").write_text("{}")

    async def visited(stream):
        visits.append(stream)

    async with serving(visited) as address:
        for reference in (f"http://{address}/s.json", (tmp_path / "s.json").as_uri()):
            with pytest.raises(ValueError, match="schema of a/b is not usable"):
                HandlerRegistration(
                    OperationSpec("a/b", "query", {"$ref": reference}), HandlerKind.Once(once)
                )
    assert not visits


@pytest.mark.parametrize(
    "schema", [{"$ref": "#"}, {"allOf": [{"$ref": "#"}]}, {"not": {"$ref": "#"}}]
)
async def test_a_schema_that_refers_to_itself_does_not_crash(schema):
    ops = OperationRegistry()
    ops.register(HandlerRegistration(OperationSpec("a/b", "query", schema), HandlerKind.Once(once)))
    outcome = await ops.invoke("a/b", 1)
    assert outcome.output == 1 or outcome.error.code == "INVALID_INPUT"


async def test_an_included_registry_is_followed():
    whole, part = OperationRegistry(), OperationRegistry()
    whole.include(part)
    part.query("a/late")(plain)
    assert (await whole.invoke("a/late")).error is None
