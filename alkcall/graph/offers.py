"""Sets of operations, named by the digest of their text so that each is fetched only once."""

from __future__ import annotations

import hashlib
import weakref
from collections.abc import Callable, Hashable, Iterable, Mapping
from fnmatch import fnmatchcase
from typing import Any, Final

import attrs
import msgspec

from alkcall.operation.access import strings
from alkcall.operation.handlers import HandlerRegistration
from alkcall.operation.spec import BUILT_IN_NAMESPACE, OperationSpec, Visibility
from alkcall.wire.limits import Limits
from alkcall.wire.nesting import limit_passed

# The members of a spec that an offer gives by digest.
SCHEMA_KEYS: Final = ("input_schema", "output_schema", "error_schemas", "signal_schema")
_CACHE_SIZE: Final = 256
_RECENT_SIZE: Final = 4 * 1024 * 1024
_encode: Final = msgspec.json.Encoder().encode


def digest_of(text: bytes) -> str:
    return hashlib.sha256(text).hexdigest()


def parse_text(text: bytes, limits: Limits) -> Any:
    # A few levels less than a frame may have: `services/schema` puts this inside one.
    if limit := limit_passed(b"[[[[%b]]]]" % text, limits):
        raise ValueError(f"it is past the limit {limit}")
    return msgspec.json.decode(text)


@attrs.frozen(eq=False)
class Schema:
    """One schema of a spec, stored once however many operations use it."""

    digest: str
    text: bytes
    value: Any


@attrs.define(eq=False)
class Entry:
    """One operation in an offer."""

    spec: OperationSpec
    schemas: tuple[Schema, ...]
    text: bytes = attrs.field(init=False)
    forwarder: HandlerRegistration | None = attrs.field(default=None, init=False)
    check_input: Callable[[Any], Any] | None = attrs.field(default=None, init=False)

    def __attrs_post_init__(self) -> None:
        digests = {key: s.digest for key, s in zip(SCHEMA_KEYS, self.schemas, strict=True)}
        self.text = _encode(self.spec.to_wire() | digests)

    @property
    def shape(self) -> tuple[str, str]:
        """The digests of its input's and its output's schemas."""
        return self.schemas[0].digest, self.schemas[1].digest

    def changed(self, **changes: Any) -> Entry:
        return Entry(attrs.evolve(self.spec, **changes), self.schemas)

    def covers(self, other: Entry) -> bool:
        """Whether this is the same operation as `other`, and requires no scope that it does not."""
        if self.text == other.text:
            return True
        ours, theirs = self.spec.access_control, other.spec.access_control
        access = attrs.evolve(ours, required_scopes=theirs.required_scopes)
        return (
            set(ours.required_scopes) <= set(theirs.required_scopes)
            and self.changed(access_control=access).text == other.text
        )


class Offer:
    """The set of operations that a route leads to.

    Offers with the same text are one object, so they compare and hash by identity.
    """

    def __init__(self, entries: Mapping[str, Entry], text: bytes, digest: str) -> None:
        self.entries = entries
        self.text = text
        self.digest = digest
        self.schemas = {s.digest: s for entry in entries.values() for s in entry.schemas}
        self.restricted = {n: e for n, e in entries.items() if not e.spec.access_control.admits_all}
        self.variants: dict[Hashable, Offer | None] = {}  # None stands for this offer itself.
        self._covers: weakref.WeakKeyDictionary[Offer, bool] = weakref.WeakKeyDictionary()

    def __ge__(self, other: Offer) -> bool:
        if other not in self._covers:
            self._covers[other] = all(
                name in self.entries and self.entries[name].covers(entry)
                for name, entry in other.entries.items()
            )
        return self._covers[other]


@attrs.frozen
class ImportRules:
    """What a node takes from one peer, and on what terms it serves that onward."""

    patterns: tuple[str, ...] = attrs.field(default=(), converter=strings)
    export: bool = False
    export_scopes: tuple[str, ...] = attrs.field(default=(), converter=strings)

    def allows(self, name: str) -> bool:
        return name.partition("/")[0] != BUILT_IN_NAMESPACE and any(
            fnmatchcase(name, pattern.removeprefix("/")) for pattern in self.patterns
        )

    def apply(self, entry: Entry) -> Entry | None:
        spec = entry.spec
        if not self.allows(spec.name) or spec.visibility is Visibility.INTERNAL:
            return None
        if not self.export:
            return entry.changed(visibility=Visibility.INTERNAL)
        if self.export_scopes:
            return entry.changed(access_control=spec.access_control.with_scopes(self.export_scopes))
        return entry


class OfferStore:
    """Keeps one copy of each offer and schema, by digest, for as long as something refers to it."""

    def __init__(self) -> None:
        self.offers: weakref.WeakValueDictionary[str, Offer] = weakref.WeakValueDictionary()
        self.schemas: weakref.WeakValueDictionary[str, Schema] = weakref.WeakValueDictionary()
        self._recent: dict[Offer, int] = {}
        self._recent_size = 0

    def offer(self, entries: Iterable[Entry]) -> Offer:
        by_name = {entry.spec.name: entry for entry in sorted(entries, key=lambda e: e.spec.name)}
        text = b"[%b]" % b",".join(entry.text for entry in by_name.values())
        digest = digest_of(text)
        return self.offers.get(digest) or self.offers.setdefault(
            digest, Offer(by_name, text, digest)
        )

    def keep_a_while(self, offer: Offer) -> None:
        """Keep the offer of a lost route. Another route to it often follows, and needs no fetch."""
        if offer not in self._recent:
            self._recent[offer] = len(offer.text) + sum(len(s.text) for s in offer.schemas.values())
            self._recent_size += self._recent[offer]
        while self._recent_size > _RECENT_SIZE:
            self._recent_size -= self._recent.pop(next(iter(self._recent)))

    def entry(self, spec: OperationSpec) -> Entry:
        wire = spec.to_wire()
        return Entry(spec, tuple(self.schema(_encode(wire[key]), wire[key]) for key in SCHEMA_KEYS))

    def schema(self, text: bytes, value: Any) -> Schema:
        schema = Schema(digest_of(text), text, value)
        return self.schemas.setdefault(schema.digest, schema)

    def variant(
        self, offer: Offer, key: Hashable, change: Callable[[Entry], Entry | None]
    ) -> Offer:
        """`offer` with each entry changed or left out. `key` stands for `change` in a cache."""
        if key not in offer.variants:
            if len(offer.variants) >= _CACHE_SIZE:
                offer.variants.clear()
            entries = [new for entry in offer.entries.values() if (new := change(entry))]
            same = entries == list(offer.entries.values())
            offer.variants[key] = None if same else self.offer(entries)
        return offer.variants[key] or offer
