"""Helpers for the tests of `loops` and `bridges`."""

import gc
import weakref
from contextlib import contextmanager
from contextvars import copy_context

from alkcall.loops.runtime import wait_until
from alkcall.loops.scheduler import LightTask, current_scheduler
from alkcall.loops.trio_runtime import TRIO
from alkcall.wire.waiters import Waiters


class Boom(Exception):
    pass


def boom(*_):
    raise Boom


async def fail(*_):
    raise Boom


async def forever(*_):
    await wait_until(TRIO, lambda: False, Waiters())


def drain():
    """Run the scheduler's whole queue, without letting any trio task run."""
    current_scheduler().run_until(bool)


def start(coroutine):
    """Start a light task, and run it as far as its first wait."""
    task = LightTask(current_scheduler(), coroutine, copy_context())
    drain()
    return task


@contextmanager
def freed_at_once():
    """Gives a function that marks objects. They must be gone at the end, with the collector off."""
    references = []

    def mark(value):
        references.append(weakref.ref(value))
        return value

    gc.disable()
    try:
        yield mark
        assert references
        assert [reference() for reference in references] == [None] * len(references)
    finally:
        gc.enable()
