"""Answers questions about a document's schema, looking through its references and alternatives."""

from __future__ import annotations

from typing import Any

from alkcall.adapters.openapi.documents import Documents, Location
from alkcall.adapters.openapi.schemas import is_binary


class Shape:
    """What a schema allows for one value, merged from its `$ref`, `allOf`, `anyOf` and `oneOf`."""

    def __init__(self, documents: Documents, *places: Location) -> None:
        """Raises `ValueError` if a reference leads nowhere."""
        self._documents = documents
        found: dict[int, Location] = {}
        waiting = list(places)
        while waiting:
            place = waiting.pop()
            if isinstance(place.value, dict) and found.setdefault(id(place.value), place) is place:
                if isinstance(reference := place.value.get("$ref"), str):
                    waiting.append(documents.locate(reference, place.base)[1])
                for key in ("allOf", "anyOf", "oneOf"):
                    waiting += place.get(key).elements()
        self._branches = list(found.values())

    def member(self, name: str) -> Shape:
        key = "properties" if self.names(name) else "additionalProperties"
        places = (branch.get(key) for branch in self._branches)
        return Shape(self._documents, *(p.get(name) if key == "properties" else p for p in places))

    def item(self) -> Shape:
        return Shape(self._documents, *(branch.get("items") for branch in self._branches))

    def names(self, name: str) -> bool:
        """Whether the schema declares a property of this name."""
        return any(b.get("properties").get(name).value is not None for b in self._branches)

    @property
    def types(self) -> set[str]:
        """The types that the schema names, with `file` in place of a binary string."""
        found: set[str] = set()
        for branch in self._branches:
            named = branch.get("type").value
            kinds = set(map(str, named if isinstance(named, list) else [named] if named else []))
            found |= (kinds - {"string"}) | {"file"} if is_binary(branch.value) else kinds
        return found

    @property
    def only_value(self) -> Any:
        """The only value that the schema's `const` and `enum` allow, or None."""
        values = [
            value
            for branch in self._branches
            for value in [branch.get("const").value, *(v for v, _ in branch.get("enum").elements())]
            if value is not None
        ]
        return values[0] if values and values.count(values[0]) == len(values) else None
