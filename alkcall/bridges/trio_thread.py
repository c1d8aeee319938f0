"""Holds a trio block open in a thread of its own, for a program that is not on trio."""

from __future__ import annotations

import os
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from contextvars import copy_context
from functools import partial
from typing import Generic, TypeVar

import trio

from alkcall.bridges.future import Future
from alkcall.bridges.mailbox import Mailbox, current_mailbox
from alkcall.bridges.own_thread import OwnThread
from alkcall.bridges.portal import Portal
from alkcall.bridges.runtimes import programs_loop
from alkcall.loops.runtime import Runtime
from alkcall.loops.tasks import background
from alkcall.wire.errors import connection_closed

T = TypeVar("T")


class TrioThread(Generic[T]):
    """A thread that runs trio, enters the opener's block, and stays inside until `stop`.

    `opened` gives a portal and the block's value. If the block could not be entered, `opened` fails
    after `stopped` is done. If `runtime` is an asyncio loop, asyncio handlers run on that loop.
    """

    def __init__(
        self, opener: Callable[[], AbstractAsyncContextManager[T]], runtime: Runtime
    ) -> None:
        self.pid = os.getpid()
        self.opened: Future[tuple[Portal, T]] = Future()
        self.stopped: Future[None] = Future()
        self._mailbox: Future[Mailbox] = Future()
        self._opener = opener
        self._asyncio_loop = getattr(runtime, "loop", None)
        self._scope = trio.CancelScope()
        self._leave = trio.Event()
        OwnThread(partial(copy_context().run, self._run)).start()

    def _run(self) -> None:
        try:
            trio.run(self._main)
        except BaseException as exc:
            self.stopped.settle(None, exc)
        self.stopped.settle()
        self.opened.settle(None, self.stopped.failure or connection_closed())

    async def _main(self) -> None:
        programs_loop.set(self._asyncio_loop)
        self._mailbox.settle(mailbox := current_mailbox())
        with self._scope:
            async with self._opener() as value, background() as nursery:
                self.opened.settle((Portal(mailbox, nursery), value))
                await self._leave.wait()

    def stop(self, *, at_once: bool = False) -> None:
        """Ask the thread to leave the block. Any thread may call this, even before trio starts.

        The block ends normally, unless `at_once` is set or it is still being entered.
        """

        def stop() -> None:
            if at_once or not self.opened.done:
                self._scope.cancel()
            else:
                self._leave.set()

        self._mailbox.when_done(lambda: self._mailbox.result().post(stop))
