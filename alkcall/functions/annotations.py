"""Finding a function's signature and hints, through its decorators and on any Python version."""

from __future__ import annotations

import collections.abc
import functools
import inspect
import sys
import types
import typing
from collections.abc import Callable
from typing import Annotated, Any, TypeAlias, TypeVar

from alkcall.dispatch.context import OperationContext
from alkcall.operation.handlers import Item

T = TypeVar("T")


class WholeInput:
    """The marker that `Input[T]` adds to a hint."""


# A parameter hinted `Input[T]` gets the whole input. Otherwise each parameter gets one member.
Input: TypeAlias = Annotated[T, WholeInput]
# Names that are often imported only for a type checker
_USUAL_NAMES = {
    **{name: getattr(typing, name) for name in typing.__all__ if name != "ByteString"},
    **{name: getattr(collections.abc, name) for name in collections.abc.__all__},
    **(_OURS := {"OperationContext": OperationContext, "Input": Input, "Item": Item}),
    "alkcall": types.SimpleNamespace(**_OURS),
}


def layers_of(function: Any) -> list[Any]:
    """The functions that a call passes, outermost first, inside partials and decorators."""
    if isinstance(function, functools.partial):
        return layers_of(function.func)
    own = function if inspect.isroutine(function) else function.__call__
    wrapped = getattr(function, "__wrapped__", None) or getattr(own, "__wrapped__", None)
    return [own, *(layers_of(wrapped) if wrapped else ())]


class Annotations:
    """A function's signature and hints.

    Each hint is resolved by itself, so one that fails does not affect the others.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        options: dict[str, Any] = {}
        if sys.version_info >= (3, 14):  # By default, one undefined name would fail them all.
            import annotationlib

            options["annotation_format"] = annotationlib.Format.FORWARDREF
        self.signature = inspect.signature(function, **options)
        self._globals = getattr(layers_of(function)[-1], "__globals__", {})

    def resolve(self, annotation: Any) -> Any:
        """Evaluate one annotation. Raises `NameError`."""
        if annotation is inspect.Signature.empty:
            return Any
        holder = types.SimpleNamespace(__annotations__={"hint": annotation})
        try:
            return typing.get_type_hints(holder, self._globals, include_extras=True)["hint"]
        except NameError:
            names = _USUAL_NAMES | self._globals | _names_around_the_caller()
            return typing.get_type_hints(holder, names, include_extras=True)["hint"]


def _names_around_the_caller() -> dict[str, Any]:
    """The local names where the operation is being registered, as in a test or a factory."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("alkcall."):
        frame = frame.f_back
    return {} if frame is None else dict(frame.f_locals)
