"""One async test body for all three clients. The blocking one blocks its `await`s."""

import asyncio
import contextlib

import pytest
import trio

import alkcall

every_client = pytest.mark.parametrize("client", ["trio", "asyncio", "blocking"])


class _Blocking:
    def __init__(self, inner):
        self._inner = inner

    def __getattr__(self, name):
        async def method(*arguments, **options):
            return getattr(self._inner, name)(*arguments, **options)

        return method

    def __aiter__(self):
        return self

    async def __anext__(self):
        try:
            return next(self._inner)
        except StopIteration:
            raise StopAsyncIteration from None

    @contextlib.asynccontextmanager
    async def subscribe(self, *arguments, **options):
        with self._inner.subscribe(*arguments, **options) as items:
            yield _Blocking(items)


@contextlib.asynccontextmanager
async def _blocking(*arguments, **options):
    with alkcall.sync.connect(*arguments, **options) as conn:
        yield _Blocking(conn)


def run(client, body):
    """`body` is given that client's `connect`."""
    if client == "trio":
        return trio.run(body, alkcall.connect)
    return asyncio.run(body(alkcall.aio.connect if client == "asyncio" else _blocking))
