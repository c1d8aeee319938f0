"""Operators for handlers that transform streams.

An operator gives a flow, which is opened with `async with` and then iterated. Leaving the block,
for any reason, closes every source behind it. Nothing is read before it is asked for, except one
item of each source in `join` and a timed `batch`, so backpressure reaches the producer.

A source is an iterable, an async iterable, another flow, or `ctx.subscribe(...)`. A function may
be plain or async. They work on trio and on asyncio.
"""

from __future__ import annotations

import inspect
import math
from collections import deque
from collections.abc import (
    AsyncGenerator,
    AsyncIterable,
    AsyncIterator,
    Awaitable,
    Callable,
    Hashable,
    Iterable,
)
from contextlib import AbstractAsyncContextManager, aclosing, asynccontextmanager
from typing import Any, Final, Generic, NoReturn, TypeAlias, TypeVar

import trio

from alkcall.bridges.portal import asyncio_runtime
from alkcall.loops.runtime import wait_until
from alkcall.loops.tasks import background
from alkcall.loops.trio_runtime import TRIO
from alkcall.wire.waiters import Waiters

__all__ = [
    "batch", "chain", "collect", "dedupe", "filter", "flatten", "group_by", "join", "map", "pipe",
    "reduce", "take", "window",
]  # fmt: skip

T = TypeVar("T")
U = TypeVar("U")

_CLOSE_TIME: Final = 5.0

Source: TypeAlias = Iterable[T] | AsyncIterable[T] | AbstractAsyncContextManager[AsyncIterable[T]]


def _asyncio_tasks() -> Any:
    from alkcall.loops import asyncio_tasks  # Most trio programs never load asyncio.

    return asyncio_tasks


@asynccontextmanager
async def _move_on_after(seconds: float, *, shield: bool = False) -> AsyncIterator[None]:
    if trio.lowlevel.in_trio_run():
        with trio.move_on_after(seconds, shield=shield):
            yield
    else:  # A cancellation comes only once there, so clean-up needs no shield.
        async with _asyncio_tasks().move_on_after(seconds):
            yield


async def _messages(
    generate: Callable[[], AsyncGenerator[T, None]],
) -> AsyncGenerator[tuple[T] | Exception, None]:
    """Yield each item in a tuple, and a failure as a value.

    The reader then raises the failure where the next item would have come.
    """
    async with aclosing(generate()) as items:
        while True:
            message: tuple[T] | Exception
            try:
                message = (await anext(items),)
            except StopAsyncIteration:
                return
            except Exception as exc:
                message = exc
            yield message


class _Items(Generic[T]):
    """Iterates what `_messages` yields, unwrapping the items and raising a failure."""

    def __init__(self, messages: AsyncIterator[tuple[T] | Exception]) -> None:
        self._messages = messages

    def __aiter__(self) -> _Items[T]:
        return self

    async def __anext__(self) -> T:
        message = await anext(self._messages)
        if isinstance(message, Exception):
            raise message
        return message[0]


class Flow(Generic[T]):
    """The stream that an operator returns. Open it with `async with`, and then iterate it.

    Its generator runs in a task of its own, and so may yield inside its sources' scopes.
    """

    def __init__(self, generate: Callable[[], AsyncGenerator[T, None]], *sources: Any) -> None:
        self._sources = sources
        self._generate = generate
        self._opened: Any = None

    async def __aenter__(self) -> AsyncIterable[T]:
        if self._opened is not None:
            raise RuntimeError("a flow can be opened only once")
        if trio.lowlevel.in_trio_run():
            self._opened = trio.as_safe_channel(_messages)(self._generate)
        else:
            self._opened = _asyncio_tasks().InOwnTask(self._generate)
        return _Items(await self._opened.__aenter__())

    async def __aexit__(self, *raised: Any) -> bool | None:
        try:
            return await self._opened.__aexit__(*raised)  # type: ignore[no-any-return]
        finally:
            async with _move_on_after(_CLOSE_TIME, shield=True):
                await self.aclose()

    async def aclose(self) -> None:
        """Close the sources, even unread ones, since one may have been started elsewhere."""
        for source in self._sources:
            if hasattr(source, "aclose"):
                await source.aclose()

    def __aiter__(self) -> NoReturn:
        raise TypeError("open the flow first, so that it gets closed: `async with flow as items:`")


@asynccontextmanager
async def _open(source: Source[T]) -> AsyncIterator[AsyncIterable[T]]:
    """Open any kind of source as an async iterable, for the length of the block."""

    async def from_iterable(items: Iterable[T]) -> AsyncGenerator[T, None]:
        try:
            for item in items:
                yield item
        finally:
            getattr(items, "close", lambda: None)()

    opener: Any = source
    if isinstance(source, AsyncGenerator):
        opener = Flow(lambda: source)
    elif isinstance(source, Iterable) and not isinstance(source, AsyncIterable):
        opener = Flow(lambda: from_iterable(source))
    if isinstance(opener, AbstractAsyncContextManager):
        async with opener as items:
            yield items
    else:
        yield opener


async def _apply(function: Callable[..., Any], *arguments: Any) -> Any:
    result = function(*arguments)
    return await result if inspect.isawaitable(result) else result


def _at_least(least: int, **numbers: float) -> None:
    for name, number in numbers.items():
        if not number >= least:
            raise ValueError(f"{name} must be at least {least}, not {number}")


def map(source: Source[T], function: Callable[[T], Awaitable[U] | U]) -> Flow[U]:
    async def generate() -> AsyncGenerator[U, None]:
        async with _open(source) as items:
            async for item in items:
                yield await _apply(function, item)

    return Flow(generate, source)


def filter(source: Source[T], keep: Callable[[T], object]) -> Flow[T]:
    async def generate() -> AsyncGenerator[T, None]:
        async with _open(source) as items:
            async for item in items:
                if await _apply(keep, item):
                    yield item

    return Flow(generate, source)


def take(source: Source[T], count: int) -> Flow[T]:
    """Give the first `count` items. The source is closed as soon as it has given the last."""
    _at_least(0, count=count)

    async def generate() -> AsyncGenerator[T, None]:
        last, left = [], count
        async with _open(source) as items:
            if left:
                async for item in items:
                    left -= 1
                    if not left:
                        last.append(item)
                        break
                    yield item
        for item in last:
            yield item

    return Flow(generate, source)


def dedupe(
    source: Source[T], key: Callable[[T], Hashable] | None = None, *, remember: int = 10_000
) -> Flow[T]:
    """Drop each item whose key was among the last `remember` distinct keys."""
    _at_least(1, remember=remember)
    seen: dict[Hashable, None] = {}

    async def is_new(item: T) -> bool:
        identity = _hashable(item) if key is None else await _apply(key, item)
        new = seen.pop(identity, True) is True
        seen[identity] = None
        if len(seen) > remember:
            del seen[next(iter(seen))]
        return new

    return filter(source, is_new)


def _hashable(value: Any) -> Hashable:
    if isinstance(value, dict):
        return frozenset((key, _hashable(member)) for key, member in value.items())
    if isinstance(value, list):
        return tuple(_hashable(member) for member in value)
    return (isinstance(value, bool), value)


def window(source: Source[T], size: int, step: int = 1) -> Flow[list[T]]:
    """Give the last `size` items, once there are that many and then after every `step` more."""
    _at_least(1, size=size, step=step)

    async def generate() -> AsyncGenerator[list[T], None]:
        recent: deque[T] = deque(maxlen=size)
        due = size
        async with _open(source) as items:
            async for item in items:
                recent.append(item)
                due -= 1
                if not due:
                    due = step
                    yield list(recent)

    return Flow(generate, source)


def batch(source: Source[T], count: int, seconds: float = math.inf) -> Flow[list[T]]:
    """Give lists of `count` items, or fewer once the first has waited `seconds` or the source ends.

    If the source fails, the items that it had given come before its error.
    """
    _at_least(1, count=count)
    _at_least(0, seconds=seconds)

    async def generate() -> AsyncGenerator[list[T], None]:
        # A timeout must not cancel the source, so a timed batch reads it through `join`.
        async with _open(source if seconds == math.inf else join(source)) as items:
            iterator, ended = aiter(items), False
            while not ended:
                held: list[T] = []
                try:
                    held.append(await anext(iterator))
                    async with _move_on_after(seconds):
                        while len(held) < count:
                            held.append(await anext(iterator))
                except StopAsyncIteration:
                    ended = True
                except Exception:
                    if held:
                        yield held
                    raise
                if held:
                    yield held

    return Flow(generate, source)


def group_by(source: Source[T], key: Callable[[T], Awaitable[U] | U]) -> Flow[tuple[U, list[T]]]:
    """Group neighbouring items that have the same key, as `itertools.groupby` does.

    If the source fails, the unfinished group is not given, since it may not be whole.
    """

    async def generate() -> AsyncGenerator[tuple[U, list[T]], None]:
        group: tuple[U, list[T]] | None = None
        async with _open(source) as items:
            async for item in items:
                value = await _apply(key, item)
                if group is not None and group[0] != value:
                    yield group
                    group = None
                group = group or (value, [])
                group[1].append(item)
        if group is not None:
            yield group

    return Flow(generate, source)


async def _flattened(source: Source[Source[T]]) -> AsyncGenerator[T, None]:
    async with _open(source) as sources:
        async for inner in sources:
            async with _open(inner) as items:
                async for item in items:
                    yield item


def flatten(source: Source[Source[T]]) -> Flow[T]:
    """Treat each item as a source, and give the items of each in turn."""
    return Flow(lambda: _flattened(source), source)


def chain(*sources: Source[T]) -> Flow[T]:
    """Give the items of one source after another. Each is opened only when its turn comes."""
    return Flow(lambda: _flattened(sources), *sources)


def join(*sources: Source[T]) -> Flow[T]:
    """Give the items of all the sources as they come. The first failure closes the rest."""

    async def generate() -> AsyncGenerator[T, None]:
        on_trio, changed = trio.lowlevel.in_trio_run(), Waiters()
        runtime = TRIO if on_trio else asyncio_runtime()
        # An item, with its reader who waits until it is taken; a failure; or None for an end
        offered: deque[tuple[list[T], Waiters] | Exception | None] = deque()

        async def read(source: Source[T]) -> None:
            try:
                async with _open(source) as items:
                    async for item in items:
                        offered.append((slot := [item], taken := Waiters()))
                        changed.wake()
                        while slot:
                            await runtime.wait(taken)
                offered.append(None)
            except Exception as exc:  # In line behind the items, and not inside a group
                offered.append(exc)
            changed.wake()

        async with background() if on_trio else _asyncio_tasks().Background() as tasks:
            for source in sources:
                tasks.start_soon(read, source)
            running = len(sources)
            while running:
                await wait_until(runtime, lambda: offered, changed)
                offer = offered.popleft()
                if isinstance(offer, Exception):
                    raise offer
                if offer is None:
                    running -= 1
                else:
                    offer[1].wake()
                    yield offer[0].pop()

    return Flow(generate, *sources)


def pipe(source: Source[Any], *steps: Callable[[Any], Source[Any]]) -> Flow[Any]:
    """Pass `source` through each step in turn. A step takes a source and returns one."""
    for step in steps:
        source = step(source)
    return chain(source)


async def reduce(source: Source[T], function: Callable[[U, T], Awaitable[U] | U], initial: U) -> U:
    async with _open(source) as items:
        async for item in items:
            initial = await _apply(function, initial, item)
    return initial


async def collect(source: Source[T]) -> list[T]:
    async with _open(source) as items:
        return [item async for item in items]
