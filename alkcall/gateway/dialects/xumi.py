"""Imitates XUMI's streaming mode: tasks, commands and workflows, over NDJSON and WebSocket."""

from __future__ import annotations

import time
from collections.abc import AsyncIterator, Mapping
from functools import partial
from typing import Any

import attrs
import msgspec
import trio

from alkcall.flow.responses import open_feed
from alkcall.gateway import feeds
from alkcall.gateway.app import AnyRoute, Route, SocketRoute
from alkcall.gateway.dialects.common import JsonSocket, json_socket
from alkcall.gateway.framings import Framing, one_line
from alkcall.gateway.requests import (
    NO_INPUT,
    CallRequest,
    HttpCaller,
    caller_of,
    check_wrapped,
    parse_json,
    read_body,
)
from alkcall.gateway.responses import json_response, status_of
from alkcall.gateway.routes import Gateway
from alkcall.gateway.streaming import StreamedResponse
from alkcall.http.messages import Request, Response, unreadable
from alkcall.http.upgrade import Upgrade
from alkcall.loops.children import Child
from alkcall.wire.errors import NOT_FOUND, CallError, clip
from alkcall.wire.values import Packed, as_json


class _Task(msgspec.Struct):
    """A request in XUMI's format. Its `type` is `task`, `command` or `workflow`."""

    type: str = ""
    command: str | None = None
    workflow_id: str | None = None
    input: msgspec.Raw = NO_INPUT
    is_stream: bool = False
    task_id: str | None = None


@attrs.frozen
class Xumi:
    """The dialect that serves the operations of one namespace as XUMI's commands."""

    namespace: str
    predict: str = "predict"  # The command that the first version's tasks run
    workflows: Mapping[str, tuple[str, ...]] = attrs.Factory(dict)

    def routes(self, gateway: Gateway) -> list[AnyRoute]:
        handlers = _Handlers(self, gateway)
        posts = {
            "/predict": "task",
            "/task": "task",
            "/v2/execute": "command",
            "/v2/workflow": "workflow",
        }
        return [
            *(Route(path, partial(handlers.post, kind), ("POST",)) for path, kind in posts.items()),
            Route("/health", handlers.health),
            Route("/v2/commands", handlers.commands),
            SocketRoute("/ws", handlers.socket),
            SocketRoute("/v2/ws", handlers.socket),
        ]


def _frame(task: _Task, status: str, **more: Any) -> msgspec.Raw:
    frame = {"type": "task", "status": status, "timestamp": time.time()}
    if task.type in ("command", "workflow"):
        frame["version"] = "v2"
    named = {"command": task.command, "workflow_id": task.workflow_id, "task_id": task.task_id}
    frame |= {key: value for key, value in named.items() if value is not None}
    return msgspec.Raw(msgspec.json.encode(frame | more))


def _failure(task: _Task, error: CallError) -> msgspec.Raw:
    return _frame(task, "error", error=error.message, code=error.code)


@attrs.frozen
class _Handlers:
    """The functions behind the dialect's routes, bound to one gateway."""

    settings: Xumi
    gateway: Gateway

    def _commands_of(self, task: _Task) -> tuple[str, ...]:
        if task.type == "task":
            return (self.settings.predict,)
        if task.type == "command" and task.command:
            return (task.command,)
        if task.type == "workflow" and task.workflow_id:
            if task.workflow_id not in self.settings.workflows:
                raise CallError(NOT_FOUND, f"no workflow {clip(task.workflow_id)}")
            return self.settings.workflows[task.workflow_id]
        raise unreadable(
            "expected a task, a command with its name, or a workflow with its workflow_id"
        )

    async def _frames(self, caller: HttpCaller, task: _Task) -> AsyncIterator[msgspec.Raw]:
        """Runs a task's commands in order, and yields the frames to send.

        Each command's output, or the last item of its stream, is the next command's input.
        """
        dispatch, commands, value = self.gateway.dispatch, self._commands_of(task), task.input
        if task.is_stream:
            yield _frame(task, "accepted")
        for command in commands:
            name = f"{self.settings.namespace}/{command}"
            shown = task.is_stream and feeds.streams(dispatch, caller, name)
            step = {"command": command} if task.type == "workflow" else {}
            async with open_feed(feeds.running(dispatch, caller, name, value)) as feed:
                value = msgspec.Raw(b"null")
                while batch := await feed.take():
                    value = batch[-1].output
                    for item in batch if shown else ():
                        data = msgspec.Raw(as_json(item.output))
                        yield _frame(task, "streaming", data=data, **step)
        yield _frame(task, "completed", **({} if shown else {"data": msgspec.Raw(as_json(value))}))

    def _run(self, caller: HttpCaller, task: _Task) -> feeds.Producer:
        return feeds.generated(self.gateway.dispatch, partial(self._frames, caller, task))

    async def _only_frame(self, caller: HttpCaller, task: _Task) -> msgspec.Raw:
        (frame,) = [frame async for frame in self._frames(caller, task)]
        return frame

    async def post(self, kind: str, request: Request) -> Response:
        task, caller = _Task(kind), None
        try:
            caller = caller_of(request)
            task = self._task_in(await read_body(request, self.gateway.limits))
            task.type = kind
            self._commands_of(task)
            if task.is_stream:
                heartbeat = self.gateway.limits.heartbeat
                return StreamedResponse(self._run(caller, task), _Lines(task), heartbeat)
            whole = Child(partial(self._only_frame, caller, task))
            return json_response(await whole.run(self.gateway.dispatch.adopt, needs_task=True))
        except CallError as error:
            identity = caller.identity if caller else None
            return json_response(_failure(task, error), status_of(error, identity, None))

    async def socket(self, upgrade: Upgrade) -> None:
        async with json_socket(upgrade, self.gateway.limits) as socket:
            while True:
                task = _Task()
                try:
                    task = self._task_in(bytes(await socket.receive(msgspec.Raw)))
                    socket.check_room()
                    socket.nursery.start_soon(self._answer, socket, task)
                except CallError as error:
                    await socket.send(_failure(task, error))

    def _task_in(self, text: bytes) -> _Task:
        limits = self.gateway.limits
        task = parse_json(text, _Task, limits)
        if task.input is NO_INPUT:
            check_wrapped(text, "input", (*_Task.__struct_fields__, "output_config"), limits)
        return task

    async def _answer(self, socket: JsonSocket, task: _Task) -> None:
        try:
            async with open_feed(self._run(socket.caller, task)) as feed:
                while batch := await feed.take():
                    for item in batch:
                        await trio.lowlevel.checkpoint_if_cancelled()
                        await socket.send(item.output)
        except CallError as error:
            await socket.send(_failure(task, error))

    async def health(self, _: Request) -> Response:
        status, word = (503, "shutting_down") if self.gateway.gate.draining else (200, "healthy")
        return json_response({"status": word, "version": "v2", "timestamp": time.time()}, status)

    async def commands(self, request: Request) -> Response:
        caller, prefix = caller_of(request), f"{self.settings.namespace}/"
        _, listing = await self.gateway.run(caller, CallRequest("services/list", NO_INPUT))
        names = [op["name"] for op in listing.unwrap()["operations"]]
        commands = {
            name.removeprefix(prefix): {
                "description": spec.description,
                "streaming": spec.streams,
                "input_schema": spec.input_schema,
                "output_schema": spec.output_schema,
            }
            for name in names
            if name.startswith(prefix)
            and (spec := self.gateway.dispatch.spec(caller.identity, name))
        }
        return json_response({"commands": commands, "version": "v2", "timestamp": time.time()})


class _Lines(Framing):
    """Writes a task's frames as NDJSON, and a failure as a last line."""

    media_type = "application/x-ndjson"

    def __init__(self, task: _Task) -> None:
        self._task = task

    def item(self, output: Packed, cursor: str | None) -> bytes:
        return one_line(output) + b"\n"

    def ending(self, error: CallError | None) -> bytes:
        return b"" if error is None else msgspec.json.encode(_failure(self._task, error)) + b"\n"
