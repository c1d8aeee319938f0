"""A model server in miniature. Run with a port."""

import asyncio
import json
import sys
from typing import Annotated

import uvicorn
from fastapi import FastAPI, Form, Request, UploadFile
from fastapi.responses import JSONResponse, StreamingResponse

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


@app.post("/upload", operation_id="upload")
async def upload(
    one: UploadFile,
    maybe: UploadFile | None = None,
    several: list[UploadFile] | None = None,
    note: Annotated[str, Form()] = "",
):
    def seen(file):
        return file and [file.filename, file.content_type, file.file.read().hex()]

    several = [seen(file) for file in several or []]
    return {"one": seen(one), "maybe": seen(maybe), "several": several, "note": note}


@app.post("/form", operation_id="form")
async def form(
    name: Annotated[str, Form()], tags: Annotated[list[str], Form()], on: Annotated[bool, Form()]
):
    return {"name": name, "tags": tags, "on": on}


@app.post("/undeclared", operation_id="undeclared")
async def undeclared(words: list[str]):
    return EventStream(f"data: {json.dumps({'word': word})}\n\n" for word in words)


@app.post("/plain", operation_id="plain")
async def plain(words: list[str]):
    data = "".join(words).encode()
    return StreamingResponse((bytes([byte]) for byte in data), media_type="text/plain")


@app.get("/page", operation_id="page")
async def page(request: Request):
    headers = {"link": f'<{request.url}?n=2>; rel="next"', "set-cookie": "session=1"}
    return JSONResponse([1], 206, headers)


if __name__ == "__main__":
    uvicorn.run(app, host="127.0.0.1", port=int(sys.argv[1]), log_level="error")
