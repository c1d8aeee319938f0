"""A model server in miniature. Run with a port."""

import asyncio
import sys

import uvicorn
from fastapi import FastAPI
from fastapi.responses import StreamingResponse

app = FastAPI()
closed = []


class EventStream(StreamingResponse):
    media_type = "text/event-stream"


@app.get("/tokens/{word}", operation_id="tokens", response_class=EventStream)
async def tokens(word: str, pause: float = 0.01):
    async def events():
        try:
            for n in range(10_000):
                yield f'data: "{word}{n}"\n\n'
                await asyncio.sleep(pause)
        finally:
            closed.append(word)

    return EventStream(events())


@app.get("/closed", operation_id="closed")
async def get_closed() -> list[str]:
    return closed


if __name__ == "__main__":
    uvicorn.run(app, host="127.0.0.1", port=int(sys.argv[1]), log_level="error")
