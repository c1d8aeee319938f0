"""SIGINT, SIGTERM and SIGHUP, for a process that is wholly alkcall's.

Python runs a signal's handler on the main thread, which belongs to the served code and may be
blocked. But the interpreter also writes each signal's number to its "wakeup descriptor" at once. A
thread reads that, so a drain begins whatever the main thread is doing.

Served code, and each event loop, may replace our handlers and that descriptor. `claim` takes them
back, and what it displaced still gets its signals: SIGINT and SIGTERM after the drain, as under
uvicorn, and any other at once.
"""

from __future__ import annotations

import os
import signal
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from types import FrameType
from typing import Any, Final

import trio

from alkcall.bridges.mailbox import current_mailbox

_STOP_SIGNALS: Final = (signal.SIGINT, signal.SIGTERM)
_HANDLED_SIGNALS: Final = (*_STOP_SIGNALS, signal.SIGHUP)
_STOP_TIME: Final = 5.0


class ProcessSignals:
    """Receives the process's signals, and shares them with the served code.

    Create it on the main thread, before any served code is loaded. While `is_loading`, SIGINT or
    SIGTERM raises `KeyboardInterrupt` there, since loading may block for minutes. With
    `exits_at_second`, a second one ends the process, whatever holds it up.
    """

    def __init__(self, *, exits_at_second: bool) -> None:
        self._exits_at_second = exits_at_second
        self.is_loading = True
        self.has_interrupted = False
        self._stopped_by: int | None = None
        self._their_handlers: dict[int, Callable[[int, FrameType | None], object]] = {}
        self._their_descriptor = -1
        self._lock = threading.Lock()
        self._unheard: list[int] = []
        self._listener: Callable[[int], object] = self._unheard.append
        self._reading, self._writing = os.pipe()
        os.set_blocking(self._writing, False)
        _give_children_default_signals()
        self.claim()
        threading.Thread(target=self._read, name="alkcall signals", daemon=True).start()

    def claim(self) -> None:
        """Take back the handlers and the wakeup descriptor.

        Call it on the main thread, after served code has run.
        """
        for number in _HANDLED_SIGNALS:
            if signal.getsignal(number) != self._handle:
                theirs = signal.signal(number, self._handle)
                if callable(theirs) and theirs is not signal.default_int_handler:
                    self._their_handlers[number] = theirs
        if (descriptor := signal.set_wakeup_fd(self._writing)) != self._writing:
            self._their_descriptor = descriptor

    def release_descriptor(self) -> None:
        """Clear the wakeup descriptor, for an event loop that is about to start or has ended."""
        signal.set_wakeup_fd(-1)
        self._their_descriptor = -1

    def listen(self, listener: Callable[[int], object]) -> None:
        """Have this called on the current trio run for each signal, those so far included."""
        post = current_mailbox().post
        with self._lock:
            self._listener = lambda number: post(partial(listener, number))
            for number in self._unheard:
                self._listener(number)

    def pass_on(self) -> None:
        """Give the signal that stopped the node to the served code's own handler, if it has one."""
        if (number := self._stopped_by) is not None and number in self._their_handlers:
            self._forward(number)
            self._their_handlers[number](number, None)

    def _handle(self, number: int, frame: FrameType | None) -> None:
        if number not in _STOP_SIGNALS:
            if number in self._their_handlers:
                self._their_handlers[number](number, frame)
        elif self.is_loading and not self.has_interrupted:
            self.has_interrupted = True
            if _may_interrupt():
                raise KeyboardInterrupt

    def _read(self) -> None:
        while True:
            for number in os.read(self._reading, 64):
                if number in _STOP_SIGNALS:
                    self._note_stop(number)
                else:
                    self._forward(number)
                if number in _HANDLED_SIGNALS:
                    with self._lock:
                        self._listener(number)

    def _note_stop(self, number: int) -> None:
        """Record a stop signal, and set a time to exit if it is repeated or comes during loading.

        The exit is left to a thread, since served code may block every loop.
        """
        is_again = self._stopped_by is not None and self._exits_at_second
        self._stopped_by = self._stopped_by or number
        if is_again or self.is_loading:
            exit_after(0 if is_again and self.is_loading else _STOP_TIME)

    def _forward(self, number: int) -> None:
        with suppress(OSError):
            os.write(self._their_descriptor, bytes([number]))


def _may_interrupt() -> bool:
    """Whether `KeyboardInterrupt` is safe to raise here.

    It would break an event loop's own code.
    """
    if trio.lowlevel.in_trio_run():
        return not trio.lowlevel.currently_ki_protected()
    with suppress(KeyError, RuntimeError):  # No asyncio loop is running.
        return sys.modules["asyncio"].current_task() is not None
    return True


def exit_after(seconds: float) -> threading.Timer:
    """End the process after this many seconds, unless the returned timer is cancelled."""
    timer = threading.Timer(seconds, os._exit, [0])
    timer.daemon = True
    timer.start()
    return timer


def _give_children_default_signals() -> None:
    """Restore the default signal handlers in any child that a handler forks.

    Otherwise the child would ignore SIGTERM, and pass it on to this process instead.
    """
    masks: dict[int, set[Any]] = {}
    daemon = True

    def before() -> None:  # A signal is held back until the child is ready for it.
        masks[threading.get_ident()] = signal.pthread_sigmask(signal.SIG_BLOCK, _HANDLED_SIGNALS)

    def after() -> None:
        signal.pthread_sigmask(signal.SIG_SETMASK, masks.pop(threading.get_ident()))

    def in_child() -> None:
        nonlocal daemon
        if daemon:
            daemon = False  # The child's own children keep whatever handlers it sets.
            signal.set_wakeup_fd(-1)
            for number in _HANDLED_SIGNALS:
                signal.signal(number, signal.SIG_DFL)
            signal.signal(signal.SIGINT, signal.default_int_handler)
        after()

    os.register_at_fork(before=before, after_in_parent=after, after_in_child=in_child)
