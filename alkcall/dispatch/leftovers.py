"""Generators that a handler leaves open inside their own nursery or timeout.

Such a scope stays on the handler's task, and only that task can take it off. trio would close the
generator in another, which ends its whole run. So the collector's hook keeps it, and the spine
closes it in the right task when the handler returns.
"""

from __future__ import annotations

import math
import sys
import weakref
from collections.abc import AsyncGenerator
from typing import Any, Final, TypeAlias

import trio
from trio.lowlevel import Task, current_task

from alkcall.log import Log

log = Log("call")

_SWEEP_EVERY: Final = 64


class _Opened:
    """A generator, and the scopes that its task had before it began."""

    __slots__ = ("deadline", "id", "kept", "nurseries", "reference", "task")

    def __init__(self, generator: AsyncGenerator[Any, Any], task: Task) -> None:
        self.id = id(generator)  # A weak reference is dead by the time that the hook runs.
        self.reference = weakref.ref(generator)
        self.kept: AsyncGenerator[Any, Any] | None = None
        self.task = task
        self.nurseries = len(task.child_nurseries)
        self.deadline = trio.current_effective_deadline()

    def may_hold_a_scope(self) -> bool:
        if len(self.task.child_nurseries) > self.nurseries:
            return True
        here = trio.lowlevel.in_trio_task() and current_task() is self.task
        return here and -math.inf < trio.current_effective_deadline() < self.deadline

    def forget(self) -> None:
        if _by_id.get(self.id) is self:
            del _by_id[self.id]


# False for a task outside any handler; None for a handler that has begun no generator.
Begun: TypeAlias = list[_Opened] | bool | None

_by_id: dict[int, _Opened] = {}
_by_task: dict[Task, Begun] = {}


class _Hooks:
    def __init__(self) -> None:
        self._trio: Any = sys.get_asyncgen_hooks()

    def __call__(self, generator: AsyncGenerator[Any, Any]) -> None:
        self._trio.firstiter(generator)
        if not (_by_task and trio.lowlevel.in_trio_task()):
            return
        handler = task = current_task()
        while handler not in _by_task:
            if handler.parent_nursery is None:
                return
            handler = handler.parent_nursery.parent_task
        begun = _by_task[handler]
        if not isinstance(begun, list):
            begun = _by_task[handler] = []
        elif len(begun) % _SWEEP_EVERY == 0:
            for opened in [o for o in begun if o.kept is None and o.reference() is None]:
                opened.forget()
                begun.remove(opened)
        begun.append(opened := _Opened(generator, task))
        _by_id[opened.id] = opened

    def finalize(self, generator: AsyncGenerator[Any, Any]) -> None:
        opened = _by_id.get(id(generator))
        if opened is not None and opened.may_hold_a_scope():
            opened.kept = generator
        else:
            self._trio.finalizer(generator)


def watch() -> None:
    """For the rest of this trio run, which puts the earlier hooks back at its end."""
    if not isinstance(sys.get_asyncgen_hooks().firstiter, _Hooks):
        hooks = _Hooks()
        sys.set_asyncgen_hooks(hooks, hooks.finalize)


def enter() -> Begun:
    """A handler starts in this task. Give the result to `leave`."""
    task = current_task()
    outer, _by_task[task] = _by_task.get(task, False), None
    return outer


def leave(outer: Begun) -> Any:
    """If the result is true, it must go to `close`."""
    task = current_task()
    begun = _by_task.pop(task)
    if outer is not False:
        _by_task[task] = outer
    return begun


async def close(begun: list[_Opened], operation: str) -> None:
    """Innermost first, and this task's before those of its children, which have ended by then."""
    task = current_task()
    begun.reverse()
    for opened in sorted(begun, key=lambda opened: opened.task is not task):
        generator: Any = opened.kept or opened.reference()
        opened.forget()
        if generator is None or generator.ag_frame is None:
            continue
        if opened.kept is not None or opened.may_hold_a_scope():
            log.warning(
                "a handler left a generator open; close it with contextlib.aclosing",
                operation=operation,
                generator=generator.__qualname__,
            )
            try:
                await generator.aclose()
            except KeyboardInterrupt:
                raise
            except BaseException as exc:  # A nursery wraps even the GeneratorExit.
                log.debug("closing it raised %s", type(exc).__name__)
