"""The token protocol: text generation over a WebSocket or by a POST.

Over the WebSocket, a client can stop, pause or modify a generation while it runs.
"""

from __future__ import annotations

from functools import partial
from typing import Any, Final, TypeVar

import attrs
import msgspec
import trio

from alkcall.flow.responses import LocalFeed, open_feed
from alkcall.gateway import feeds
from alkcall.gateway.app import AnyRoute, Route, SocketRoute
from alkcall.gateway.dialects.common import JsonSocket, json_socket
from alkcall.gateway.dialects.generation import Generation, Options, Settings, error_message, status
from alkcall.gateway.dialects.modification import check_for_next_run, check_signal
from alkcall.gateway.framings import Sse
from alkcall.gateway.requests import HttpCaller, caller_of, read_json
from alkcall.gateway.responses import json_response, status_of
from alkcall.gateway.routes import Gateway
from alkcall.gateway.streaming import StreamedResponse
from alkcall.http.messages import Request, Response, unreadable
from alkcall.http.upgrade import Upgrade
from alkcall.loops.children import Child
from alkcall.operation.schemas import pack_input
from alkcall.wire import events
from alkcall.wire.errors import CallError, not_found
from alkcall.wire.values import Packed

T = TypeVar("T")

# A handler that reads no signals must not keep a `stop` from being read.
_SIGNAL_TIME: Final = 1.0


class _Modification(msgspec.Struct):
    parameters: dict[str, Any]


class _Feedback(msgspec.Struct, omit_defaults=True):
    rating: float
    text: str | None = None
    position: int | None = None


def _read(message: Any, shape: type[T]) -> T:
    try:
        return msgspec.convert(message, shape)
    except msgspec.ValidationError as exc:
        raise unreadable(f"the message cannot be read: {exc}") from None


@attrs.frozen
class Generate:
    """The dialect that serves one operation by the token protocol."""

    operation: str
    model: str | None = None

    def routes(self, gateway: Gateway) -> list[AnyRoute]:
        return [
            SocketRoute("/generate", partial(self._socket, gateway)),
            Route("/v1/generate", partial(self._post, gateway), ("POST",)),
        ]

    def start(
        self, gateway: Gateway, caller: HttpCaller, settings: Settings, *, signals: bool
    ) -> tuple[Generation, feeds.Producer]:
        """Prepares a generation. The operation is not called until the producer is run."""
        spec = gateway.dispatch.spec(caller.identity, self.operation)
        run = Generation(settings, self.model or self.operation, spec, gateway.limits.frame_size)
        return run, feeds.streaming(
            gateway.dispatch, caller, self.operation, run.input, notices=True, signals=signals
        )

    async def _socket(self, gateway: Gateway, upgrade: Upgrade) -> None:
        async with json_socket(upgrade, gateway.limits) as socket:
            await _Conversation(self, gateway, socket).run()

    async def _post(self, gateway: Gateway, request: Request) -> Response:
        caller = None
        try:
            caller = caller_of(request)
            body: dict[str, Any] = await read_json(request, dict[str, Any], gateway.limits)
            head: dict[str, Any] = {k: body.pop(k) for k in ("prompt", "model") if k in body}
            options = {key: body.pop(key) for key in Options.__struct_fields__ if key in body}
            message = {**head, "parameters": body, "options": {"stream": False, **options}}
            settings = _read(message, Settings)
            run, produce = self.start(gateway, caller, settings, signals=False)
            if settings.options.stream:
                return StreamedResponse(produce, _Messages(run), gateway.limits.heartbeat)
            reader = Child(partial(_read_all, run, produce))
            await reader.run(gateway.dispatch.adopt, needs_task=True)
        except CallError as error:
            identity = caller.identity if caller else None
            return json_response(error_message(error), status_of(error, identity, None))
        answer = {"id": run.id, **run.init(), **run.completion()}
        del answer["type"], answer["request_id"]
        return json_response(answer)


async def _read_all(run: Generation, produce: feeds.Producer) -> None:
    async with open_feed(produce) as feed:
        while batch := await feed.take():
            for item in batch:
                run.message(item)


class _Messages(Sse):
    """Frames a generation's messages as server-sent events."""

    def __init__(self, run: Generation) -> None:
        self._run = run
        self.opening = _event(run.init())

    def item(self, output: Packed, cursor: str | None) -> bytes:
        return _event(self._run.message(events.Response(output)))

    def notice(self, notice: events.Notice) -> bytes:
        return _event(self._run.message(notice))

    def ending(self, error: CallError | None) -> bytes:
        return _event(self._run.completion() if error is None else self._run.failure(error))


def _event(message: dict[str, Any] | None) -> bytes:
    return b"" if message is None else b"data: %b\n\n" % msgspec.json.encode(message)


class _Conversation:
    """Handles the messages of one WebSocket, which runs at most one generation at a time."""

    def __init__(self, dialect: Generate, gateway: Gateway, socket: JsonSocket) -> None:
        self._start = partial(dialect.start, gateway, socket.caller, signals=True)
        self._operation = dialect.operation
        self._spec = partial(gateway.dispatch.spec, socket.caller.identity, dialect.operation)
        self._socket = socket
        self._run: Generation | None = None
        self._settings: Settings | None = None
        self._feed: LocalFeed | None = None
        self._scope = trio.CancelScope()
        self._ended = trio.Event()
        self._flowing = trio.Event()
        self._ended.set()

    async def run(self) -> None:
        while True:
            try:
                await self._handle(await self._socket.receive(dict[str, Any]))
            except CallError as error:
                recoverable = self._settings is not None
                await self._socket.send(error_message(error, recoverable=recoverable))
                if not recoverable:
                    return

    async def _handle(self, message: dict[str, Any]) -> None:
        if message.get("type") == "config":
            return await self._begin(_read(message, Settings))
        if self._settings is None:
            raise unreadable("the first message must be a config message")
        match message.get("type"), message.get("action"):
            case "control", "stop":
                await self._stop()
            case "control", "regenerate":
                await self._begin(self._settings)
            case "control", "pause":
                self._flowing = trio.Event() if self._flowing.is_set() else self._flowing
            case "control", "resume":
                self._flowing.set()
            case "control", "modify":
                await self._modify(self._settings, _read(message, _Modification).parameters)
            case "feedback", _:
                feedback = msgspec.to_builtins(_read(message, _Feedback))
                await self._signal({"type": "feedback", **feedback})
            case _:
                raise unreadable(
                    "expected config, feedback, or control with "
                    "stop, pause, resume, regenerate or modify"
                )

    async def _modify(self, settings: Settings, changes: dict[str, Any]) -> None:
        """Changes the parameters of later generations, and signals the running one, if any."""
        # A schema accepts 10.0 as an integer, but a handler that wants an `int` does not.
        changes = {
            k: int(v) if type(v) is float and v.is_integer() else v for k, v in changes.items()
        }
        changed = msgspec.structs.replace(settings, parameters=settings.parameters | changes)
        spec, signal = self._spec(), {"type": "modify", "parameters": changes}
        if spec is None:
            raise not_found(self._operation)
        input, is_running = self._start(changed)[0].input, self._feed is not None
        if is_running and spec.signal_schema is not None:
            check_signal(spec, signal)
        else:
            check_for_next_run(spec, input, changes)
        self._settings = changed
        await self._signal(signal)
        if is_running and spec.signal_schema is None:
            raise unreadable("the operation declares no signals, so this waits for a regenerate")
        if is_running and self._run is not None:
            self._run.input = self._run.input | changes
        await self._socket.send(status("modify", 100, "parameters changed"))

    async def _signal(self, value: dict[str, Any]) -> None:
        with trio.move_on_after(_SIGNAL_TIME):
            if self._feed is not None:
                await self._feed.send_signal(pack_input(value))
            return
        raise unreadable("the operation is not reading its signals")

    async def _stop(self) -> None:
        self._scope.cancel()
        await self._ended.wait()

    async def _begin(self, settings: Settings) -> None:
        await self._stop()
        self._settings, self._scope = settings, trio.CancelScope()
        self._ended, self._flowing = trio.Event(), trio.Event()
        self._flowing.set()
        await self._socket.nursery.start(self._generate, settings)

    async def _generate(self, settings: Settings, task_status: trio.TaskStatus[None]) -> None:
        run, produce = self._start(settings)
        self._run = run
        await self._socket.send(run.init())
        try:
            with self._scope:
                async with open_feed(produce) as self._feed:
                    task_status.started()
                    await self._deliver(run, self._feed)
            last = run.completion(stopped=self._scope.cancelled_caught)
        except CallError as error:
            last = run.failure(error)
        self._feed = None
        await self._socket.send(last)
        self._ended.set()

    async def _deliver(self, run: Generation, feed: LocalFeed) -> None:
        while batch := await feed.take():
            for item in batch:
                await self._flowing.wait()
                if message := run.message(item):
                    await self._socket.send(message)
