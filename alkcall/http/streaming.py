"""A response that lasts as long as its stream."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from typing import Any

import trio
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from alkcall.flow.responses import LocalFeed
from alkcall.http.framings import Framing
from alkcall.http.responses import error_response
from alkcall.wire.errors import CallError


class StreamedResponse(Response):
    """Writes all the items that are ready as one chunk: a send costs as much as fifty items."""

    def __init__(
        self,
        feed: AbstractAsyncContextManager[LocalFeed],
        framing: Framing,
        keep_alive: float,
        refuse: Callable[[CallError], Response] = error_response,
    ) -> None:
        self._feed = feed
        self._framing = framing
        self._keep_alive = keep_alive
        self._refuse = refuse
        self.raw_headers = [
            (b"content-type", framing.media_type.encode()),
            (b"x-content-type-options", b"nosniff"),
            # Both ask proxies to neither hold the body back nor compress it.
            (b"cache-control", b"no-store, no-transform"),
            (b"x-accel-buffering", b"no"),
        ]

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        framing = self._framing

        async def write(body: bytes, more: bool = True) -> None:
            if body or not more:
                await send({"type": "http.response.body", "body": body, "more_body": more})

        async with self._feed as feed:
            batch: list[Any] | None = None
            if framing.status_tells_refusal:
                try:
                    batch = await feed.take()
                except CallError as refusal:
                    return await self._refuse(refusal)(scope, receive, send)
            await send({"type": "http.response.start", "status": 200, "headers": self.raw_headers})
            await write(framing.opening)
            try:
                while batch is None or batch:
                    for chunk in framing.chunks(batch) if batch else ():
                        await write(chunk)
                    batch = None
                    with trio.move_on_after(self._keep_alive):
                        batch = await feed.take()
                    if batch is None:
                        await write(framing.keep_alive)
                ending = framing.ending(None)
            except CallError as error:
                ending = framing.ending(error)
            if ending is not None:
                await write(ending, more=False)
