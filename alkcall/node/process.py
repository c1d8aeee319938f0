"""Tunes the memory and the limits of a process that alkcall owns: a daemon or a worker process."""

from __future__ import annotations

import collections
import contextlib
import ctypes
import gc
import os
import resource
import threading
import time
from typing import Final

_M_ARENA_MAX: Final = -8
# Free memory is returned while the process is this much larger than its recent minimum.
_TRIM_GROWTH: Final = 8 * 2**20
_TRIM_PERIOD: Final = 0.5
_TRIM_WINDOW: Final = 1200  # How many periods that minimum covers


def tune_memory() -> None:
    """Make the garbage collector run less often, and start returning free memory.

    By default Python looks for cycles after 700 new objects, which a few calls in flight exceed.
    """
    gc.freeze()  # What start-up made stays, so no collection need look at it.
    if gc.get_threshold()[0] in (700, 2000):  # Unless a served module has chosen its own
        gc.set_threshold(20_000, 10, 10)
    _return_free_memory()


def _return_free_memory() -> None:
    """Have glibc give freed memory back to the system, whenever the process has grown.

    By itself it keeps the space of large values for the next ones, so a burst of them would leave
    a node hundreds of megabytes larger for good. Other allocators need no help.
    """
    libc = ctypes.CDLL(None)
    if not hasattr(libc, "malloc_trim"):
        return
    # Trimming misses the end of each thread's own arena, which may be 64 MB. By default there are
    # eight arenas for each core. Some must stay, for libraries that allocate on many threads.
    if "MALLOC_ARENA_MAX" not in os.environ:
        libc.mallopt(_M_ARENA_MAX, max(2, (os.cpu_count() or 1) // 2))

    def resident() -> int:
        with open("/proc/self/statm", "rb") as file:
            return int(file.read().split()[1]) * resource.getpagesize()

    def keep_trimming() -> None:
        least, recent = 0, collections.deque[int](maxlen=_TRIM_WINDOW)
        while True:
            time.sleep(_TRIM_PERIOD)
            with contextlib.suppress(OSError):
                if (size := resident()) > least + _TRIM_GROWTH:
                    libc.malloc_trim(0)  # It releases the GIL.
                recent.append(size)
                least = min(recent)

    threading.Thread(target=keep_trimming, name="alkcall memory", daemon=True).start()


def allow_descriptors(connections: int) -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = connections + 1024 if hard == resource.RLIM_INFINITY else min(connections + 1024, hard)
    if soft != resource.RLIM_INFINITY and soft < wanted:
        with contextlib.suppress(OSError, ValueError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
