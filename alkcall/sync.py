"""The client for scripts, notebooks and threads. Ctrl-C aborts the call that it interrupts."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import AbstractAsyncContextManager, contextmanager, suppress
from functools import partial
from typing import Any, Self, TypeVar, Unpack

from alkcall.calling.connection import CallConnection
from alkcall.calling.options import ConnectOptions
from alkcall.connection import connect as client
from alkcall.portal import Held, NoticeBox, Portal, Reader
from alkcall.transport.address import DEFAULT_ADDRESS
from alkcall.wire.errors import CallError

__all__ = ["Connection", "Subscription", "connect"]

T = TypeVar("T")


def _result(future: Future[T]) -> T:
    try:
        return future.result()
    finally:
        future.cancel()


class Subscription(Reader):
    """As `alkcall.Subscription`, blocking."""

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Any:
        while coming := self._wait_for():
            if not self._arrived(coming.result()):
                raise StopIteration
        return self._next()

    def signal(self, value: Any) -> bool:
        return _result(self._portal.submit(partial(self._subscription.signal, value)))

    def end_signals(self) -> None:
        _result(self._portal.submit(self._subscription.end_signals))


class Connection:
    """As `alkcall.CallConnection`, blocking. Any number of threads may share one."""

    def __init__(self, opener: Callable[[], AbstractAsyncContextManager[CallConnection]]) -> None:
        self._portal = portal = Portal()
        self._held = Held(portal, opener)
        self._held.exited.add_done_callback(lambda _: portal.stop())
        try:
            self._connection = self._held.entered.result()
        except BaseException:
            self.close()
            raise

    def call(self, operation: str, input: Any = None, **options: Any) -> Any:
        on_notice = options.get("on_notice")
        if on_notice is None:
            return _result(
                self._portal.submit(partial(self._connection.call, operation, input, **options))
            )
        news, finished = threading.Event(), False
        box = NoticeBox(news.set)
        options["on_notice"] = box.put
        future = self._portal.submit(partial(self._connection.call, operation, input, **options))
        future.add_done_callback(lambda _: news.set())
        try:
            while not finished:
                news.wait()
                news.clear()
                finished = future.done()
                box.deliver(on_notice)
            return future.result()
        finally:
            future.cancel()

    @contextmanager
    def subscribe(
        self, operation: str, input: Any = None, **options: Any
    ) -> Iterator[Subscription]:
        held = Held(self._portal, partial(self._connection.subscribe, operation, input, **options))
        try:
            subscription = Subscription(
                self._portal, held.entered.result(), options.get("on_notice")
            )
            try:
                yield subscription
            finally:
                subscription.leave()
        finally:
            held.release()
            with suppress(CallError):
                held.exited.result()

    def close(self) -> None:
        self._held.release()
        self._portal.stopped.result()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def connect(
    address: str | Sequence[str] = DEFAULT_ADDRESS, **options: Unpack[ConnectOptions]
) -> Connection:
    """As `alkcall.connect`. Use it in a `with` block, or `close` it."""
    return Connection(partial(client.connect, address, **options))
