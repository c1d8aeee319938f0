"""What a process that is wholly alkcall's sets for itself: a daemon, or one of its workers."""

from __future__ import annotations

import contextlib
import gc
import os
import resource
import signal
import threading
from typing import Any, Final

_SIGNALS: Final = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def give_children_default_signals() -> None:
    """A handler's forked child would ignore SIGTERM, and pass it on to this process instead."""
    masks: dict[int, set[Any]] = {}
    daemon = True

    def before() -> None:  # One that comes before the child is ready waits for it.
        masks[threading.get_ident()] = signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS)

    def after() -> None:
        signal.pthread_sigmask(signal.SIG_SETMASK, masks.pop(threading.get_ident()))

    def in_child() -> None:
        nonlocal daemon
        if daemon:
            daemon = False  # Its own children have what it gives them.
            signal.set_wakeup_fd(-1)
            for number in _SIGNALS:
                signal.signal(number, signal.SIG_DFL)
            signal.signal(signal.SIGINT, signal.default_int_handler)
        after()

    os.register_at_fork(before=before, after_in_parent=after, after_in_child=in_child)


def tune_collector() -> None:
    """Python looks for cycles after 700 new objects, which a few calls in flight already are."""
    gc.freeze()  # What start-up made stays, so no collection need look at it.
    if gc.get_threshold()[0] in (700, 2000):  # Unless a served module has chosen its own
        gc.set_threshold(20_000, 10, 10)


def allow_descriptors(connections: int) -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = connections + 1024 if hard == resource.RLIM_INFINITY else min(connections + 1024, hard)
    if soft != resource.RLIM_INFINITY and soft < wanted:
        with contextlib.suppress(OSError, ValueError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
