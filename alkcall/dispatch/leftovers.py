"""Closes the generators that a handler leaves open inside their own nursery or timeout.

Such a scope stays on the handler's task, and only that task can exit it. trio would close the
generator in another task, which ends the whole trio run. So the garbage collector's hook keeps the
generator alive, and the spine closes it in the right task when the handler returns.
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


class _OpenGenerator:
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


# One handler's generators. None if it has begun none, and False for a task outside any handler.
OpenGenerators: TypeAlias = list[_OpenGenerator] | bool | None

_by_id: dict[int, _OpenGenerator] = {}
_by_task: dict[Task, OpenGenerators] = {}


class _Hooks:
    """Wraps trio's async generator hooks, to record which handler began each generator."""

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
        begun.append(opened := _OpenGenerator(generator, task))
        _by_id[opened.id] = opened

    def finalize(self, generator: AsyncGenerator[Any, Any]) -> None:
        opened = _by_id.get(id(generator))
        if opened is not None and opened.may_hold_a_scope():
            opened.kept = generator
        else:
            self._trio.finalizer(generator)


def watch() -> None:
    """Install the hooks for the rest of this trio run, which then restores the earlier ones."""
    if not isinstance(sys.get_asyncgen_hooks().firstiter, _Hooks):
        hooks = _Hooks()
        sys.set_asyncgen_hooks(hooks, hooks.finalize)


def enter() -> OpenGenerators:
    """Note that a handler starts in this task. Pass the result to `leave`."""
    task = current_task()
    outer, _by_task[task] = _by_task.get(task, False), None
    return outer


def leave(outer: OpenGenerators) -> Any:
    """Note that the handler has ended.

    If it began generators, return them to be given to `close`.
    """
    task = current_task()
    begun = _by_task.pop(task)
    if outer is not False:
        _by_task[task] = outer
    return begun


async def close(begun: list[_OpenGenerator], operation: str) -> None:
    """Close those of the generators that still hold a scope, innermost first.

    This task's generators go before those of its children, which have ended by then.
    """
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
