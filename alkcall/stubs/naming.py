"""What the two generators share: a tree of the operations, and a name for each type."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator

import attrs

from alkcall.operation.outline import Alternative
from alkcall.operation.spec import OperationSpec


@attrs.define
class Namespace:
    """A node in the tree that the operations' names form when they are split at slashes."""

    path: tuple[str, ...] = ()
    operations: dict[str, OperationSpec] = attrs.Factory(dict)
    children: dict[str, Namespace] = attrs.Factory(dict)

    @classmethod
    def of(cls, specs: Iterable[OperationSpec]) -> Namespace:
        root = cls()
        for spec in sorted(specs, key=lambda spec: spec.name):
            *outer, last = spec.name.split("/", 8)
            namespace = root
            for part in outer:
                namespace = namespace.children.setdefault(part, cls((*namespace.path, part)))
            namespace.operations[last] = spec
        return root

    def all(self) -> Iterator[Namespace]:
        """Yields this namespace and all those within it, the inner ones first."""
        for child in self.children.values():
            yield from child.all()
        yield self


def camel_case(*words: str) -> str:
    parts = re.findall(r"[A-Za-z0-9]+", " ".join(words))
    name = "".join(part[0].upper() + part[1:] for part in parts)[-80:]
    return name if name[:1].isupper() else f"T{name}"


def unused(name: str, taken: set[str]) -> str:
    """Returns `name`, with a number if it is in `taken`, and adds the result to `taken`."""
    chosen, number = name, 1
    while chosen in taken:
        number += 1
        chosen = f"{name}_{number}"
    taken.add(chosen)
    return chosen


class TypeNames:
    """Names each object type once, and remembers which have yet to be written."""

    def __init__(self, taken: Iterable[str]) -> None:
        self.taken = set(taken)
        self.unwritten: list[tuple[str, Alternative]] = []
        self._names: dict[tuple[str, bytes], str] = {}

    def of(self, shape: Alternative, hint: str, variant: str = "") -> str:
        """Returns the name of an object type, which comes from `hint` if it has none of its own.

        `variant` tells apart the forms of one type, and is appended if the name is taken.
        """
        if (key := (variant, shape.identity)) not in self._names:
            name = camel_case(shape.name or hint)
            self._names[key] = unused(name + variant * (name in self.taken), self.taken)
            self.unwritten.append((self._names[key], shape))
        return self._names[key]
