"""Seeded cases: a hint as source code, and JSON values for it."""

import json
import random
from collections.abc import Callable
from dataclasses import dataclass

# Each generated module begins with this.
PRELUDE = """
import dataclasses, datetime, decimal, enum, uuid
from collections.abc import AsyncIterable
from typing import Annotated, Any, Generic, Literal, Optional, TypeVar, Union
from typing_extensions import NotRequired, TypedDict
import pydantic
from pydantic import *
from pydantic.alias_generators import to_camel

T = TypeVar("T")

class Colour(enum.Enum):
    RED = "red"
    BLUE = "blue"

def trimmed(value):
    return value.strip() if isinstance(value, str) else value

def even(value):
    if value % 2:
        raise ValueError("it is odd")
    return value
"""

BYTES = "BYTES"  # A string that begins so stands for bytes.
JUNK = [None, True, 7, -1, 2.5, [], {}, [1, 2], {"kind": "other"}]
JUNK_TEXT = ["7", "x", "", "true"]


@dataclass
class Kind:
    """A hint, and a maker of values that fit it."""

    hint: str
    value: Callable[[], object]
    uses: frozenset = frozenset()  # The features in it, for the count of what was covered


class Maker:
    """Makes the kinds of one case, and collects the classes that they need in `source`."""

    def __init__(self, seed):
        self.random = random.Random(seed)
        self.source = []
        self._count = 0

    def _name(self, prefix):
        self._count += 1
        return f"{prefix}{self._count}"

    def _one_of(self, hint, values, *uses):
        return Kind(hint, lambda: self.random.choice(values), frozenset(uses))

    def scalar(self, *, plain=False):
        """With `plain`, one that does not involve pydantic."""
        of, texts = self._one_of, ["a", " padded ", "é\u2028", "4111111111111111"]
        kinds = [
            of("int", [0, 4, -2, 2**70]),
            of("float", [0.5, -1e20, 3]),
            of("str", texts),
            of("bool", [True, False]),
            of("bytes", [f"{BYTES}a", f"{BYTES} é"], "bytes"),
            of("Colour", ["red", "blue"]),
            of("Literal['on', 1]", ["on", 1]),
            of("datetime.date", ["2030-01-02"]),
            of("datetime.datetime", ["2030-01-02T03:04:05Z", "2030-01-02T03:04:05.250000+02:00"]),
            of("decimal.Decimal", ["1.10", "-3"]),
            of("uuid.UUID", ["0f8fad5b-d9cb-469f-a165-70867728950e"]),
            of("Any", [1, "a", None, {"k": [1.5]}]),
        ]
        masked = "PlainSerializer(lambda v: '*' + v[-2:], when_used={!r})"
        return self.random.choice(kinds if plain else [
            *kinds,
            of("Annotated[datetime.timedelta, Field()]", ["PT90S", 2.5]),
            of("Annotated[int, Field(gt=0)]", [1, "12"]),
            of("StrictInt", [3]),
            of("SecretStr", texts, "serializers"),
            of("HttpUrl", ["http://example.com", "https://example.com/a b"]),
            of("Json[list[int]]", ["[1, 2]"], "validators"),
            of("Annotated[str, Field(max_length=8)]", texts[:3]),
            of("Annotated[str, BeforeValidator(trimmed)]", texts, "validators"),
            of("Annotated[int, AfterValidator(even)]", [2, 8], "validators"),
            of("Annotated[int, WrapValidator(lambda v, f: abs(f(v)))]", [-5, 5], "validators"),
            of(f"Annotated[str, {masked.format('always')}]", texts, "serializers"),
            of(f"Annotated[str, {masked.format('json')}]", texts, "serializers"),
            of("Annotated[int, WrapSerializer(lambda v, f: [f(v)])]", [1], "serializers"),
        ])  # fmt: skip

    def kind(self, depth, *, plain=False):
        if depth <= 0 or self.random.random() < 0.25:
            return self.scalar(plain=plain)
        makers = [self._container, self._container, self._union, self._dataclass, self._typed_dict]
        if not plain:
            makers += [self.model, self.model, self._generic, self._tagged, self._root, self._tree]
        return self.random.choice(makers)(depth - 1, plain)

    def _container(self, depth, plain):
        inner, choose = self.kind(depth, plain=plain), self.random.choice

        def several():
            return [inner.value() for _ in range(choose([0, 1, 2]))]

        hint, value = choose([
            ("list[{}]", several),
            ("tuple[{}, ...]", several),
            ("tuple[int, {}]", lambda: [1, inner.value()]),
            ("dict[str, {}]", lambda: dict(zip("ab", several(), strict=False))),
            ("dict[int, {}]", lambda: dict(zip("12", several(), strict=False))),
            ("Optional[{}]", lambda: choose([None, inner.value()])),
        ])  # fmt: skip
        return Kind(hint.format(inner.hint), value, inner.uses)

    def _union(self, depth, plain):
        """Records that share field names, so that the choice between them is a real one."""
        makers = [self._dataclass, self._typed_dict, *[self.model] * (0 if plain else 4)]
        choices = [self.random.choice(makers)(depth, plain) for _ in range(2)]
        choices += self.random.sample(
            [
                self._one_of("int", [1]),
                self._one_of("str", ["1"]),
                self._one_of("list[int]", [[1]]),
            ],
            self.random.choice([0, 1, 2]),
        )
        # A string that is not base64 is no bytes here, and so may suit another choice.
        choices = [choice for choice in choices if "bytes" not in choice.uses]
        choices = choices or [
            self._one_of("bytes", [f"{BYTES}a"], "bytes"),
            self._one_of("int", [1]),
        ]
        self.random.shuffle(choices)
        return Kind(
            f"Union[{', '.join(choice.hint for choice in choices)}]",
            lambda: self.random.choice(choices).value(),
            _uses(choices, "unions"),
        )

    def _fields(self, depth, plain):
        """Each field's name, its kind, and whether it may be left out. Those come last."""
        names = self.random.sample(["id", "user_name", "tags", "note"], self.random.randint(1, 3))
        fields = [(n, self.kind(depth, plain=plain), self.random.random() < 0.35) for n in names]
        return sorted(fields, key=lambda field: field[2])

    def _record(self, name, fields, *uses, keys=None):
        def value():
            return {
                self.random.choice((keys or {}).get(field, [field])): kind.value()
                for field, kind, is_optional in fields
                if not is_optional or self.random.random() < 0.5
            }

        has_defaults = ["defaults"] * any(is_optional for _, _, is_optional in fields)
        return Kind(name, value, _uses([kind for _, kind, _ in fields], *uses, *has_defaults))

    def _define(self, head, lines):
        self.source.append("\n    ".join([head, *lines]))

    def _dataclass(self, depth, plain):
        name, fields = self._name("Data"), self._fields(depth, plain)
        is_pydantics = not plain and self.random.random() < 0.5
        none = (
            "Field(None, exclude=True)" if is_pydantics and self.random.random() < 0.5 else "None"
        )
        self._define(
            f"@{'pydantic.' * is_pydantics}dataclasses.dataclass\nclass {name}:",
            [
                f"{field}: Optional[{kind.hint}] = {none}"
                if is_optional
                else f"{field}: {kind.hint}"
                for field, kind, is_optional in fields
            ],
        )
        return self._record(name, fields, "dataclasses")

    def _typed_dict(self, depth, plain):
        name, fields = self._name("Dict"), self._fields(depth, plain)
        self._define(
            f"class {name}(TypedDict):",
            [
                f"{field}: NotRequired[{kind.hint}]" if is_optional else f"{field}: {kind.hint}"
                for field, kind, is_optional in fields
            ],
        )
        return self._record(name, fields, "TypedDicts")

    def model(self, depth, plain=False, *, tag=None):
        name, fields, choose = self._name("Model"), self._fields(depth, plain), self.random.choice
        config = choose([
            "", "", "extra='forbid'", "extra='allow'", "str_strip_whitespace=True",
            "use_enum_values=True", "alias_generator=to_camel, populate_by_name=True",
        ])  # fmt: skip
        lines, keys, uses = [f"model_config = ConfigDict({config})"], {}, {"models"}
        for field, kind, is_optional in fields:
            option, keys[field] = choose([
                *[("", [field])] * 4,
                (f"alias='{field}-x'", [f"{field}-x"]),
                (f"validation_alias=AliasChoices('{field}1', '{field}')", [f"{field}1", field]),
                (f"serialization_alias='{field}Out'", [field]),
                ("exclude=True", [field]),
            ])  # fmt: skip
            uses |= {"aliases"} if "alias" in option + config else set()
            if is_optional:
                default = choose(["default=None", "default_factory=lambda: None"])
                lines.append(f"{field}: Optional[{kind.hint}] = Field({default}, {option})")
            else:
                lines.append(f"{field}: {kind.hint} = Field({option})")
        first = fields[0][0]
        extra, use = choose([
            *[([], "models")] * 3,
            (["seen: list[int] = [1]"], "defaults"),
            (["@computed_field", "@property", "def size(self) -> int: return 3"], "serializers"),
            ([f"@field_serializer('{first}')", "def hide(self, v): return 'hidden'"], "serializers"),
            (["@model_serializer(mode='wrap')", "def box(self, f): return {'in': f(self)}"], "serializers"),
            (["@model_validator(mode='after')", "def check(self): return self"], "validators"),
            (["@model_validator(mode='before')", "@classmethod", "def check(cls, v): return v"], "validators"),
            ([f"@field_validator('{first}', mode='before')", "@classmethod", "def trim(cls, v): return trimmed(v)"], "validators"),
        ])  # fmt: skip
        if tag is not None:
            lines.append(f"kind: Literal['{tag}']")
            fields = [*fields, ("kind", self._one_of("", [tag]), False)]
            extra = [] if "before" in "".join(extra) else extra  # pydantic allows none on a tag.
        self._define(f"class {name}(BaseModel):", lines + extra)
        return self._record(name, fields, *uses, use, keys=keys)

    def _tagged(self, depth, plain):
        choices = [self.model(depth, tag=tag) for tag in ("cat", "dog")]
        return Kind(
            f"Annotated[Union[{choices[0].hint}, {choices[1].hint}], Field(discriminator='kind')]",
            lambda: self.random.choice(choices).value(),
            _uses(choices, "unions"),
        )

    def _generic(self, depth, plain):
        name, inner = self._name("Page"), self.kind(depth)
        self._define(f"class {name}(BaseModel, Generic[T]):", ["items: list[T]", "total: int = 0"])
        return Kind(
            f"{name}[{inner.hint}]", lambda: {"items": [inner.value()]}, _uses([inner], "generics")
        )

    def _root(self, depth, plain):
        name, inner = self._name("Root"), self.kind(depth)
        self._define(f"class {name}(RootModel[list[{inner.hint}]]):", ["pass"])
        return Kind(name, lambda: [inner.value()], _uses([inner], "models"))

    def _tree(self, depth, plain):
        name, inner = self._name("Tree"), self.kind(depth)
        self._define(
            f"class {name}(BaseModel):", [f"leaf: {inner.hint}", f"more: list['{name}'] = []"]
        )
        return Kind(
            name,
            lambda: {"leaf": inner.value(), "more": [{"leaf": inner.value()}]},
            _uses([inner], "models", "defaults"),
        )

    def spoilt(self, value, junk):
        """The value with one part replaced, removed or added. It may well still fit."""
        value = json.loads(json.dumps(value))
        holder = {"": value}
        outer, key = holder, ""
        while isinstance(inner := outer[key], dict | list) and inner and self.random.random() < 0.8:
            outer, key = inner, self.random.choice(list(inner) if isinstance(inner, dict) else [0])
        change = self.random.choice(["replace", "replace", "remove", "add"])
        if change == "remove" and outer is not holder:
            del outer[key]
        elif change == "add" and isinstance(outer, dict):
            outer["unheard_of"] = 1
        else:
            outer[key] = self.random.choice(junk)
        return holder[""]


def _uses(kinds, *more):
    return frozenset(more).union(*(kind.uses for kind in kinds))
