"""FastAPI on uvicorn, with uvloop and httptools, taking the requests that alkcall does."""

import asyncio
import sys
from collections.abc import AsyncIterator
from typing import Annotated

import orjson
import uvicorn
from fastapi import FastAPI
from fastapi.responses import StreamingResponse
from pydantic import BaseModel, Field

from bench.loads import HOST, word

app = FastAPI()


class Item(BaseModel):
    name: str
    seq: int
    value: float
    ok: bool
    tags: list[str]
    note: str


class Words(BaseModel):
    count: int
    gap: float


class EchoRequest(BaseModel):
    item: Annotated[Item, Field(alias="input")]


class WordsRequest(BaseModel):
    words: Annotated[Words, Field(alias="input")]


@app.post("/call")
async def echo(request: EchoRequest) -> Item:
    return request.item


async def events(count: int, gap: float) -> AsyncIterator[bytes]:
    for number in range(count):
        yield b"data: %b\n\n" % orjson.dumps(word(number))
        await asyncio.sleep(gap)


@app.post("/subscribe")
async def words(request: WordsRequest) -> StreamingResponse:
    stream = events(request.words.count, request.words.gap)
    return StreamingResponse(stream, media_type="text/event-stream")


if __name__ == "__main__":
    uvicorn.run(app, host=HOST, port=int(sys.argv[1]), log_level="error", access_log=False)
