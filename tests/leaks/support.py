"""Finding memory that reference counting alone does not free."""

import collections
import contextlib
import gc
import logging
import tracemalloc
import types
from unittest import mock

from tests.support.nodes import until

SIZE = 600_000


def large():
    """A new string each time, so that one which is kept shows as growth."""
    return "".join(["x" * (SIZE // 2)] * 2)


@contextlib.asynccontextmanager
async def frees_at_once(*case):
    """With the collector off, no large value that the block makes may outlast it."""
    # pytest keeps log records, and a record keeps the frames of its traceback.
    quiet = {"handlers": [logging.NullHandler()], "propagate": False}
    with mock.patch.multiple(logging.getLogger("alkcall"), **quiet):
        gc.freeze()  # So that a failure's report has only the cycles that the block made
        gc.disable()
        tracemalloc.start()
        try:
            yield
            with contextlib.suppress(AssertionError):
                await until(lambda: _held() < SIZE * 0.8, 3)
            if (held := _held()) >= SIZE * 0.8:
                raise AssertionError(f"{case}: {held} bytes are still held\n{_report()}")
        finally:
            tracemalloc.stop()
            gc.enable()
            gc.unfreeze()


def _held():
    return tracemalloc.get_traced_memory()[0]


def _report():
    """Where the most memory was allocated, and the cycles that are left."""
    places = tracemalloc.take_snapshot().statistics("lineno")[:1]
    tracemalloc.stop()
    gc.set_debug(gc.DEBUG_SAVEALL)
    gc.collect()
    gc.set_debug(0)
    garbage = {id(thing): thing for thing in gc.garbage}
    gc.garbage.clear()
    targets = {
        key: {id(other) for other in gc.get_referents(thing)} & garbage.keys()
        for key, thing in garbage.items()
    }
    cycles = {" > ".join(_name(garbage[key]) for key in cycle) for cycle in _cycles(targets)}
    return "\n".join([*map(str, places), *sorted(cycles)])


def _cycles(targets):
    """The shortest cycle through each object that is not on one found before."""
    seen = set()
    for start in targets:
        paths, reached = collections.deque([[start]] * (start not in seen)), set()
        while paths and start not in targets[paths[0][-1]]:
            path = paths.popleft()
            paths += [[*path, key] for key in targets[path[-1]] - reached - seen]
            reached |= targets[path[-1]]
        if paths:
            seen.update(paths[0])
            yield paths[0]


def _name(thing):
    if isinstance(thing, types.FrameType):
        return f"frame of {thing.f_code.co_qualname}"
    if isinstance(thing, types.FunctionType | types.MethodType):
        return thing.__qualname__
    return type(thing).__name__
