"""Logs which handler is blocking an event loop, or the whole interpreter."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any, Final

from alkcall.bridges.mailbox import current_mailbox
from alkcall.bridges.runtimes import handler_loop
from alkcall.dispatch.spine import Spine
from alkcall.functions.offloads import Offload
from alkcall.functions.threads import current_threads
from alkcall.log import Log

log = Log("node")

STALL_TIME: Final = 1.0
_LOOKS_PER_STALL: Final = 4
_MOST_NAMED: Final = 5


class _LoopProbe:
    """Checks that one event loop is running, by posting it one callback at a time."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.thread_id: int | None = None
        self.asked_at: float | None = None
        self.reported = False

    def ask(self, soon: Callable[[Callable[[], None]], object]) -> None:
        if self.asked_at is None:
            self.asked_at, self.reported = time.monotonic(), False
            soon(self._answer)

    def _answer(self) -> None:
        self.asked_at, self.thread_id = None, threading.get_ident()


class _Watchdog:
    """Probes both event loops from its own thread, and names a handler that blocks one."""

    def __init__(self, spine: Spine) -> None:
        self.stop = threading.Event()
        self._spine = spine
        self._mailbox = current_mailbox()
        self._threads = current_threads()
        self._on_trio, self._on_asyncio = _LoopProbe("trio"), _LoopProbe("asyncio")
        self._on_trio.thread_id = threading.get_ident()
        self._ask_asyncio()  # Before any handler can block it, to learn its thread

    def run(self) -> None:
        pause = STALL_TIME / _LOOKS_PER_STALL
        while True:
            self._on_trio.ask(self._mailbox.post)
            self._mailbox.post(self._ask_asyncio)
            began = time.monotonic()
            if self.stop.wait(pause):
                return
            late = time.monotonic() - began - pause
            try:
                if late > STALL_TIME:
                    self._report_the_interpreter(late)
                else:
                    self._report_blocked_loops()
            except Exception:  # It reads the frames of threads that run on meanwhile.
                log.exception("a look for blocked loops failed")

    def _ask_asyncio(self) -> None:
        if (loop := handler_loop.get()) is not None:
            self._on_asyncio.ask(loop.post)

    def _report_blocked_loops(self) -> None:
        for probe in (self._on_trio, self._on_asyncio):
            asked_at = probe.asked_at
            if asked_at is None or probe.reported or time.monotonic() - asked_at < STALL_TIME:
                continue
            if (found := self._handler_on(probe)) is not None:
                probe.reported = True
                log.warning(
                    "a handler is blocking the %s loop; await in it, or make it a plain def",
                    probe.name,
                    operation=found[0],
                    at=found[1],
                )

    def _report_the_interpreter(self, seconds: float) -> None:
        """Log the handlers that may have held the GIL, after even this thread could not run."""
        probes = (self._on_trio, self._on_asyncio)
        names = [found[0] for probe in probes if (found := self._handler_on(probe))]
        last = self._threads.last_long
        if last is not None and time.monotonic() - last[1] < STALL_TIME:
            names.append(last[0])
        names = list(dict.fromkeys([*names, *sorted(self._threads.at_work())]))
        if names := [name for name in names if name in self._spine.table.local]:
            log.warning(
                "the process stood still; if it was not suspended, a handler held the GIL",
                seconds=round(seconds, 1),
                operation=",".join(names[:_MOST_NAMED]),
            )
        for probe in probes:
            probe.reported = True

    def _handler_on(self, probe: _LoopProbe) -> tuple[str, str] | None:
        """The operation that this loop's thread is inside, and the line that it is at."""
        frames: Any = sys._current_frames()  # noqa: SLF001 (It is documented, despite its name.)
        innermost: FrameType | None = frames.get(probe.thread_id)
        frame = innermost
        while innermost is not None and frame is not None:
            if frame.f_globals.get("__name__", "").startswith("alkcall."):
                owner = frame.f_locals.get("self")
                ctx = owner.ctx if isinstance(owner, Offload) else frame.f_locals.get("ctx")
                state: Any = getattr(ctx, "state", None)
                if getattr(state, "composer", None) is self._spine:
                    place = f"{innermost.f_code.co_filename}:{innermost.f_lineno}"
                    return state.registration.spec.name, place
            frame = frame.f_back
        return None


@contextmanager
def watching_for_stalls(spine: Spine) -> Iterator[None]:
    watchdog = _Watchdog(spine)
    threading.Thread(target=watchdog.run, name="alkcall watchdog", daemon=True).start()
    try:
        yield
    finally:
        watchdog.stop.set()
