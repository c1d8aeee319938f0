"""A server of OpenAI's API whose model counts: after n words it says " w<n>". A word is a token."""

import asyncio
import contextlib
import json
import socket
import sys

from aiohttp import web


class StandIn:
    def __init__(self, models=("m",), gap=0.005):
        self.models, self.gap = list(models), gap
        self.requests, self.running = [], 0
        self.cut_after = None  # Chunks, once
        self.answer = None  # In place of the model's

    def application(self):
        app = web.Application(client_max_size=2**24)
        app.router.add_get("/v1/models", self._list)
        app.router.add_post("/v1/{route:.*}", self._ask)
        return app

    async def _list(self, _):
        return web.json_response({"object": "list", "data": [{"id": id_} for id_ in self.models]})

    async def _ask(self, request):
        body, chats = await request.json(), request.match_info["route"] == "chat/completions"
        self.requests.append((request.headers.get("authorization"), body))
        if self.answer is not None:
            return self.answer()
        if request.match_info["route"] == "embeddings":
            return web.json_response({"object": "list", "data": [{"index": 0, "embedding": [0.5]}]})
        text = " ".join(str(m["content"]) for m in body["messages"]) if chats else body["prompt"]
        prompt, count = len(text.split()), body.get("max_tokens") or 10**6
        usage = {
            "prompt_tokens": prompt,
            "completion_tokens": count,
            "total_tokens": prompt + count,
        }
        head = {
            "id": f"{id(self)}-{len(self.requests)}",
            "created": 1,
            "model": body["model"],
            "own": 1,
        }
        words = (f" w{n}" for n in range(prompt, prompt + count))

        def choice(text, reason=None, key="delta"):
            said = {key: {"content": text} if text else {}} if chats else {"text": text}
            return {"choices": [{"index": 0, **said, "finish_reason": reason}]}

        if not body.get("stream"):
            return web.json_response(
                head | choice("".join(words), "length", "message") | {"usage": usage}
            )

        def chunks():
            if chats:
                yield {"choices": [{"index": 0, "delta": {"role": "assistant", "content": None}}]}
            yield from map(choice, words)
            yield choice("", "length")
            if body.get("stream_options"):
                yield {"choices": [], "usage": usage}

        response = web.StreamResponse(headers={"content-type": "text/event-stream"})
        cut_after, self.cut_after = self.cut_after, None
        self.running += 1
        try:
            await response.prepare(request)
            for number, chunk in enumerate(chunks(), 1):
                await response.write(b"data: %b\n\n" % json.dumps(head | chunk).encode())
                await asyncio.sleep(self.gap)
                if number == cut_after:
                    request.transport.abort()
                    return response
            await response.write(b"data: [DONE]\n\n")
        except ConnectionError:
            pass
        finally:
            self.running -= 1
        return response

    @contextlib.asynccontextmanager
    async def serving(self, port=0):
        runner = web.AppRunner(self.application(), shutdown_timeout=0.01, access_log=None)
        await runner.setup()
        listener = socket.create_server(("127.0.0.1", port))
        try:
            await web.SockSite(runner, listener).start()
            self.url = f"http://127.0.0.1:{runner.addresses[0][1]}/v1"
            yield self
        finally:
            # asyncio leaks a connection that it accepts just as its server closes.
            asyncio.get_running_loop().remove_reader(listener)
            for _ in range(5):
                await asyncio.sleep(0)
            await runner.cleanup()


if __name__ == "__main__":
    app = StandIn(gap=float(sys.argv[2])).application()
    web.run_app(
        app, host="127.0.0.1", port=int(sys.argv[1]), access_log=None, print=None, backlog=1024
    )
