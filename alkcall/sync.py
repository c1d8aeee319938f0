"""The client for scripts, notebooks and threads. Ctrl-C aborts the call that it interrupts."""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Awaitable, Callable, Coroutine, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial
from typing import Any, Self, TypeVar, Unpack

from alkcall.bridges.own_thread import OwnThread
from alkcall.calling.connection import deadline_of, request_of
from alkcall.calling.jobs import JobHandle, ask, list_jobs
from alkcall.calling.options import ConnectOptions, ConnectSettings
from alkcall.drivers.blocking_loop import BlockingLoop
from alkcall.drivers.callers import MakeCaller, OwnedCaller, callers_for
from alkcall.flow.subscription import Feed, OnNotice, SubscriptionReader
from alkcall.operation.schemas import pack_input, read_output
from alkcall.transport.address import DEFAULT_ADDRESS
from alkcall.wire.errors import CallError, connection_closed
from alkcall.wire.events import Notice

__all__ = ["Connection", "Subscription", "connect"]

T = TypeVar("T")


async def _awaited(function: Callable[..., Awaitable[T]], *arguments: Any) -> T:
    """Call `function` inside a coroutine, so that even that call is under the loop's lock."""
    return await function(*arguments)


def _clean_up(loop: BlockingLoop, work: Callable[[], Coroutine[Any, Any, Any]]) -> None:
    """Run clean-up work, in the background if this thread must not wait.

    The garbage collector may ask for it anywhere: inside a step, on the loop's thread, or at exit.
    """
    if not loop.is_usable:
        return
    if loop.is_stepping or isinstance(threading.current_thread(), OwnThread):
        loop.spawn(work)
    else:
        with suppress(CallError):
            loop.run(work())


class Subscription(SubscriptionReader):
    """The blocking form of `alkcall.Subscription`."""

    def __init__(
        self, loop: BlockingLoop, feed: Feed, on_notice: OnNotice | None, arrays: bool
    ) -> None:
        super().__init__(feed, on_notice, arrays)
        self._loop = loop

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Any:
        while True:
            try:
                item = self._batch.pop()
            except IndexError:
                item = None
            if item is None:
                if not self._loop.run(self._refill()):
                    raise StopIteration
            elif type(item) is not Notice:
                return self._output_of(item)
            elif self._on_notice is not None:
                self._on_notice(item)

    def signal(self, value: Any) -> bool:
        return self._loop.run(self.feed.send_signal(self._packed_signal(value)))

    def end_signals(self) -> None:
        self._loop.run(self._end_signals())


def _at_once(coroutine: Coroutine[Any, Any, T]) -> T:
    """Run a coroutine that blocks, and so never suspends."""
    try:
        coroutine.send(None)
    except StopIteration as stop:
        return stop.value  # type: ignore[no-any-return]
    raise RuntimeError("it suspended")


class Job(JobHandle[AbstractContextManager[Subscription]]):
    """A job, with the methods that an awaited one has, blocking."""

    def status(self) -> dict[str, Any]:
        return _at_once(self._ask("get"))

    def result(self) -> Any:
        return _at_once(self._result())

    def cancel(self) -> dict[str, Any]:
        return _at_once(self._ask("cancel"))

    def delete(self) -> None:
        _at_once(self._ask("delete"))


class Connection:
    """The blocking form of `alkcall.CallConnection`. Any number of threads may share one.

    A forked child gets a link of its own at its first call.
    """

    _is_exiting = staticmethod(sys.is_finalizing)  # By then a module's names may be gone.

    def __init__(self, make: MakeCaller, *, arrays: bool) -> None:
        self._arrays = arrays
        self._make = make
        self._closed = False
        self._by_process: dict[int, tuple[BlockingLoop, OwnedCaller]] = {}
        try:
            loop, caller = self._here()
            loop.run(caller.start())
        except BaseException:
            self.close()
            raise

    def _here(self) -> tuple[BlockingLoop, OwnedCaller]:
        """Return this process's loop and caller, making them on first use."""
        pid = os.getpid()
        if (known := self._by_process.get(pid)) is not None:
            return known
        if self._closed:
            raise connection_closed()
        loop = BlockingLoop()
        return self._by_process.setdefault(pid, (loop, self._make(loop, owner=True)))

    def call(
        self,
        operation: str,
        input: Any = None,
        *,
        timeout: float | None = None,
        peer: str | None = None,
        on_notice: OnNotice | None = None,
        traceparent: str | None = None,
        affinity: str | None = None,
        token: str | None = None,
    ) -> Any:
        loop, caller = self._here()
        call = (request_of(operation, peer, traceparent, affinity, token), pack_input(input))
        deadline = deadline_of(caller, timeout)
        # A finalizer or signal handler that has interrupted another call needs a loop of its own.
        if is_nested := loop.is_stepping:
            loop = BlockingLoop()
            caller = self._make(loop, owner=False)
        try:
            output = loop.run(_awaited(caller.call, *call, deadline, on_notice))
            return read_output(output, self._arrays)
        finally:
            if is_nested:
                _clean_up(loop, partial(_close, loop, caller))

    @contextmanager
    def subscribe(
        self,
        operation: str,
        input: Any = None,
        *,
        resume_from: str | None = None,
        peer: str | None = None,
        on_notice: OnNotice | None = None,
        traceparent: str | None = None,
        affinity: str | None = None,
        token: str | None = None,
    ) -> Iterator[Subscription]:
        loop, caller = self._here()
        payload = request_of(
            operation, peer, traceparent, affinity, token, resume_from, on_notice is not None
        )
        opening = caller.subscribing(payload, pack_input(input))
        feed = loop.run(_awaited(opening.__aenter__))
        try:
            yield Subscription(loop, feed, on_notice, self._arrays)
        finally:
            _clean_up(loop, partial(_awaited, opening.__aexit__, None, None, None))

    def start(
        self,
        operation: str,
        input: Any = None,
        *,
        key: str | None = None,
        linger: float | None = None,
        timeout: float | None = None,
        peer: str | None = None,
        affinity: str | None = None,
        token: str | None = None,
    ) -> Job:
        asked = {"operation": operation, "input": input, "key": key, "linger": linger}
        asked |= {"timeout": timeout, "peer": peer, "affinity": affinity}
        started = _at_once(ask(self._call_for_job, "start", asked, token))
        return Job(self._call_for_job, self.subscribe, started["id"], token, started["read_token"])

    def job(self, id: str, *, token: str | None = None) -> Job:
        return Job(self._call_for_job, self.subscribe, id, token)

    def jobs(
        self,
        *,
        status: str | None = None,
        operation: str | None = None,
        limit: int = 100,
        token: str | None = None,
    ) -> list[dict[str, Any]]:
        return _at_once(list_jobs(self._call_for_job, status, operation, limit, token))

    async def _call_for_job(self, name: str, input: Any, token: str | None) -> Any:
        return self.call(name, input, token=token)

    def close(self) -> None:
        was_closed, self._closed = self._closed, True
        if not was_closed and (here := self._by_process.get(os.getpid())) is not None:
            _clean_up(here[0], partial(_close, *here))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __del__(self) -> None:
        if not self._is_exiting():
            self.close()


async def _close(loop: BlockingLoop, caller: OwnedCaller) -> None:
    try:
        await caller.close()
    finally:
        loop.close()


def connect(
    address: str | Sequence[str] = DEFAULT_ADDRESS, **options: Unpack[ConnectOptions]
) -> Connection:
    """Connect as `alkcall.connect` does, but blocking. Use a `with` block, or call `close`."""
    settings = ConnectSettings.of(address, options)
    return Connection(callers_for(settings), arrays=options.get("arrays", False))
