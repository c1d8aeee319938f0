"""A function's return hint as an operation's output."""

from __future__ import annotations

import collections.abc
import typing
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from alkcall.functions.annotations import Annotations
from alkcall.log import Log
from alkcall.operation import hints
from alkcall.operation.handlers import Item, ResponseEnvelope
from alkcall.operation.inputs import has_class_defaults
from alkcall.operation.inspection import bare, is_union, parts_of
from alkcall.wire.foreign import complete_dataclasses

log = Log("call")


class Output:
    """What a return hint says of each output: its schema, and how it is made ready to send."""

    def __init__(self, annotations: Annotations, name: str, *, streams: bool) -> None:
        self.schema: dict[str, Any] = {}
        self._annotations = annotations
        self._name = name
        self._streams = streams
        self._convert: Callable[[Any], Any] | None = None
        try:
            self._read_hint()
        except (NameError, TypeError) as exc:
            log.warning(
                "a return hint cannot be resolved, so it describes nothing; until its names are "
                "defined, it keeps no field back either",
                operation=name,
                cause=str(exc),
            )
            self._convert = self._convert_first
        self.prepare = None if self._convert is None else self._prepare

    def _read_hint(self) -> None:
        """Set the schema and the conversion from the return hint.

        Raises `NameError`, or `TypeError` if the undefined name is within a record.
        """
        hint = self._annotations.resolve(self._annotations.signature.return_annotation)
        hint = _without_wrappers(_item_of(hint) if self._streams else hint)
        parts = list(parts_of(hint))
        with suppress(TypeError):  # A hint that is not data may still fit what is returned.
            self.schema = hints.schema_of(hints.supported(hint), output=True)
        self._convert = None
        if hints.involves_pydantic(hint):
            from alkcall.operation.outputs import DeclaredFields

            self._convert = DeclaredFields(hint, self._name)
        elif any(has_class_defaults(part, unset=True) for part in parts):
            self._convert = complete_dataclasses

    def _convert_first(self, output: Any) -> Any:
        """Read the hint again at the first output, as it may name a class defined later."""
        try:
            self._read_hint()
        except (NameError, TypeError):
            self._convert = None
        return self._prepare(output)

    def _prepare(self, output: Any) -> Any:
        if self._convert is None:
            return output
        if type(output) is Item:
            return Item(self._convert(output.value), output.cursor)
        if type(output) is not ResponseEnvelope:
            return self._convert(output)
        if output.error is not None:
            return output
        return ResponseEnvelope.ok(self._convert(output.output), cursor=output.cursor)


def _item_of(hint: Any) -> Any:
    """Return the hint of a generator's items.

    A generator's hint is usually an iterator. Any other is taken as the item's own if it involves
    pydantic, and is otherwise ignored.
    """
    origin = typing.get_origin(bare(hint)) or hint
    is_standard = getattr(origin, "__module__", "") in ("collections.abc", "typing")
    iterables = collections.abc.Iterable, collections.abc.AsyncIterable
    if is_standard and isinstance(origin, type) and issubclass(origin, iterables):
        return next(iter(typing.get_args(bare(hint))), Any)
    return hint if hints.involves_pydantic(hint) else Any


def _without_wrappers(hint: Any) -> Any:
    """Strip wrappers such as `Item[T]` and `Awaitable[T]`, which are no part of what is sent."""
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if origin in (Item, collections.abc.Awaitable, collections.abc.Coroutine):
        return _without_wrappers(arguments[-1])
    if is_union(hint):
        sent = tuple(_without_wrappers(a) for a in arguments if a is not ResponseEnvelope)
        return typing.Union[sent]  # noqa: UP007
    return Any if hint is Item or hint is ResponseEnvelope else hint
