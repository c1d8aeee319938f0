"""Zenoh queries over TCP, with callbacks on its own threads and no scouting."""

import json
import sys
import time
from typing import Any

import zenoh
from orjson import dumps, loads
from zenoh.handlers import Callback

from bench.contenders import lanes
from bench.loads import HOST, Load, check, chunk, item


def session_for(mode: str, port: int) -> zenoh.Session:
    endpoints = [f"tcp/{HOST}:{port}"]
    settings = {
        "mode": mode,
        "listen": {"endpoints": endpoints if mode == "peer" else []},
        "connect": {"endpoints": [] if mode == "peer" else endpoints},
        "scouting": {"multicast": {"enabled": False}, "gossip": {"enabled": False}},
        "transport": {"shared_memory": {"enabled": False}},
    }
    return zenoh.open(zenoh.Config.from_json5(json.dumps(settings)))


def read(reply: Any) -> Any:
    return loads(reply.ok.payload.to_bytes())


def drive(port: int, load: Load, count: int) -> float:
    with session_for("client", port) as session:
        options = {"consolidation": zenoh.ConsolidationMode.NONE, "timeout": 60}
        echo, repeat = (session.declare_querier(key, **options) for key in ("echo", "repeat"))
        for _ in range(200):  # Until the server has declared both
            if list(repeat.get(payload=dumps([False, 1, 1]))):
                break
            time.sleep(0.05)
        if load.name in ("W1", "W2"):
            return lanes.blocking(
                lambda value: read(echo.get(payload=dumps(value)).recv()),
                lambda value, callback: echo.get(
                    Callback(callback, indirect=False), payload=dumps(value)
                ),
                read,
                load,
                count,
            )
        raw, expected, began = load.name == "W4", load.expected, time.perf_counter()
        replies = repeat.get(payload=dumps([raw, load.size, count]))
        if raw:
            check(sum(reply.ok.payload.to_bytes() == expected for reply in replies) == count)
        else:
            check(sum(loads(reply.ok.payload.to_bytes()) == expected for reply in replies) == count)
        return time.perf_counter() - began


def serve(port: int) -> None:
    with session_for("peer", port) as session:
        echo_key, repeat_key = map(session.declare_keyexpr, ("echo", "repeat"))

        def echo(query: Any) -> None:
            with query:
                query.reply(echo_key, dumps(loads(query.payload.to_bytes())))

        held = [
            session.declare_queryable(echo_key, Callback(echo, indirect=False)),
            session.declare_queryable(repeat_key),
        ]
        for query in held[1]:
            with query:
                raw, size, count = loads(query.payload.to_bytes())
                value = chunk(size) if raw else item(size)
                for _ in range(count):
                    query.reply(repeat_key, value if raw else dumps(value))


if __name__ == "__main__":
    serve(int(sys.argv[1]))
