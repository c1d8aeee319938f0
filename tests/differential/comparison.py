"""Serves each generated function by FastAPI and by alkcall, and compares what both do.

Five of the differences in docs/fastapi.md can arise, and each is allowed for once, under its name.
"""

import base64
import collections
import copy
import dataclasses
import json
import sys
import types
from contextlib import asynccontextmanager, suppress

import fastapi
import httpx
import pydantic

from alkcall import Input, OperationRegistry
from alkcall.operation.hints import involves_pydantic
from tests.differential.cases import BYTES, JUNK, JUNK_TEXT, PRELUDE, Maker
from tests.support.nodes import node
from tests.support.web import http, sse_events

SECRET = "password hash"
CASES_FOR_A_FUNCTION = 4


class Function:
    """One generated function, in both spellings. It gives back its first argument."""

    def __init__(self, seed):
        self.maker = maker = Maker(seed)
        choose = maker.random.choice
        self.is_whole, self.streams = choose([True, False, False]), choose([True, False, False])
        plain = not self.is_whole and choose([True, False, False, False])
        self.kinds = {"first": maker.model(2) if self.is_whole else maker.kind(3, plain=plain)}
        if not self.is_whole and choose([True, False]):
            self.kinds["second"] = maker.kind(1, plain=plain)
        self.uses = set().union(*(kind.uses for kind in self.kinds.values()))
        self.uses |= {"inputs", "items" if self.streams else "outputs"}
        self.source = "\n".join([*maker.source, self._spelt("ours"), self._spelt("theirs")])
        self.module = types.ModuleType(f"generated{seed}")
        self.received = []
        self.disguise = None
        vars(self.module).update(Input=Input, Body=fastapi.Body, answer=self._answer)

    def load(self):
        sys.modules[self.module.__name__] = self.module  # Where dataclasses look for names
        exec(PRELUDE + self.source, vars(self.module))
        hints = {name: eval(kind.hint, vars(self.module)) for name, kind in self.kinds.items()}
        self.pydantics = [name for name, hint in hints.items() if involves_pydantic(hint)]

    def _spelt(self, side):
        hint = self.kinds["first"].hint
        wrap = "{}" if side == "ours" else "Annotated[{}, Body(embed=True)]"
        parameters = [f"first: {wrap.format(hint)}"]
        if self.is_whole:
            parameters = [f"first: Input[{hint}]" if side == "ours" else f"first: {hint}"]
        else:
            if second := self.kinds.get("second"):
                parameters.append(f"second: {wrap.format(f'Optional[{second.hint}]')} = None")
            parameters.append(f"seen: {wrap.format('list[int]')} = [1]")
        result, verb = (f"AsyncIterable[{hint}]", "yield") if self.streams else (hint, "return")
        return (
            f"async def {side}({', '.join(parameters)}) -> {result}:\n    {verb} answer(**locals())"
        )

    def _answer(self, **arguments):
        self.received.append(copy.deepcopy(arguments))
        arguments.get("seen", []).append(2)  # The next call must not see it.
        return _disguised(arguments["first"], self.disguise)

    def next_input(self):
        """Also chooses what will hold the output's values."""
        maker, values = self.maker, {name: kind.value() for name, kind in self.kinds.items()}
        self.disguise = maker.random.choice([None, "subclass", "object", "dict"])
        # "Hints without pydantic": they convert less, and declare no fields.
        if "first" not in self.pydantics:
            self.disguise = None
        if self.pydantics and maker.random.random() < 0.4:
            # "Bytes": a string that is not base64 is refused.
            junk = JUNK if "bytes" in self.uses else JUNK + JUNK_TEXT
            name = maker.random.choice(self.pydantics)
            values[name] = maker.spoilt(values[name], junk)
        if not self.is_whole:
            return values
        return {} if values["first"] is None else values["first"]  # "A null input"


def _disguised(value, how):
    """The same values in other objects, each with a member that no hint declares."""
    if how is None or isinstance(value, pydantic.RootModel):
        return value
    if isinstance(value, list | tuple):
        return type(value)(_disguised(member, how) for member in value)
    if isinstance(value, dict):
        return {key: _disguised(member, how) for key, member in value.items()}
    if dataclasses.is_dataclass(value) and how == "subclass":
        wider = type(
            "Wider", (type(value),), {"__annotations__": {"secret": str}, "secret": SECRET}
        )
        wide = object.__new__(dataclasses.dataclass(wider))
        vars(wide).update(vars(value))
        return wide
    if not isinstance(value, pydantic.BaseModel):
        return value
    model = type(value)
    members = {name: _disguised(getattr(value, name), how) for name in model.model_fields}
    if how == "subclass":
        wide = pydantic.create_model(
            "Wider", __base__=model, secret=(str, SECRET)
        ).model_construct()
        vars(wide).update(members)
        return wide
    members = {model.model_fields[name].alias or name: v for name, v in members.items()}
    if model.model_config.get("extra") != "allow":
        members["secret"] = SECRET
    return members if how == "dict" else types.SimpleNamespace(**members)


def _with_strings(change, value):
    if isinstance(value, list):
        return [_with_strings(change, member) for member in value]
    if isinstance(value, dict):
        return {key: _with_strings(change, member) for key, member in value.items()}
    return change(value) if isinstance(value, str) else value


def _encoded(text):
    """ "Bytes": they are base64 in JSON, where FastAPI has UTF-8."""
    return base64.b64encode(text.encode()).decode() if text.startswith(BYTES) else text


def _decoded(text):
    with suppress(ValueError):
        if (decoded := base64.b64decode(text).decode()).startswith(BYTES):
            return decoded
    return text


class Servers:
    def __init__(self, ops, ours):
        self.covered = collections.Counter()
        self._ops, self._ours = ops, ours

    async def compare(self, seed):
        """Raises `AssertionError`, with the function and the input."""
        function, app = Function(seed), fastapi.FastAPI()
        function.load()
        app.post("/f")(function.module.theirs)
        register = self._ops.subscription if function.streams else self._ops.mutation
        register("t/f")(function.module.ours)
        try:
            async with httpx.AsyncClient(transport=httpx.ASGITransport(app)) as theirs:
                for _ in range(CASES_FOR_A_FUNCTION):
                    await self._compare_one(function, theirs, function.next_input(), seed)
        finally:
            self._ops.remove("t/f")
            del sys.modules[function.module.__name__]

    async def _compare_one(self, function, client, value, seed):
        function.received.clear()
        path = "/subscribe/t/f" if function.streams else "/call/t/f"
        ours = await self._ours.post(
            path, content=json.dumps(_with_strings(_encoded, value)), headers={"accept": "*/*"}
        )
        case = f"seed {seed}, {function.disguise}\n{function.source}\n{value!r}\n{ours.text}"
        assert SECRET not in ours.text or "allow" in function.source, case
        if function.streams:  # "Streams": a refusal is an event.
            event, answer, _ = sse_events(ours.content)[0]
            status = 200 if event == "message" else {"INVALID_INPUT": 422}.get(answer["code"])
        else:
            status, answer = ours.status_code, ours.json()
        try:
            theirs = await client.post("http://fastapi/f", json=value)
        except Exception:  # "An output that does not fit": it fails only there.
            outcome = "unfit outputs"
            assert status == 200, case
        else:
            case += f"\n{theirs.text}"
            outcome = "answers" if theirs.status_code == 200 else "refusals"
            assert status == theirs.status_code, case
        assert function.received[:1] == function.received[1:], f"{case}\n{function.received}"
        if outcome == "answers":
            assert _with_strings(_decoded, answer) == theirs.json(), case
        self.covered.update(["cases", outcome, *function.uses])


@asynccontextmanager
async def servers():
    ops = OperationRegistry()
    async with node(ops) as running, http(running) as client:
        yield Servers(ops, client)
