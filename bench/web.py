"""The typical job: HTTP readers of a worker's tokens, through a gateway."""

import asyncio
import contextlib
import json
import os
import shutil
import statistics
import tempfile
import time
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import uvloop

from bench.loads import HOST, check, item
from bench.processes import allow_descriptors, daemon, free_port, python, resident_kib, server

NGINX = shutil.which("nginx") or shutil.which("nginx", path="/usr/sbin")
PEER = "FastAPI"
Samples = dict[str, list[float]]


@dataclass
class Service:
    port: int
    pids: list[int]  # The worker's, and then any gateway's

    def cpu_seconds(self) -> float:
        stats = (Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2] for pid in self.pids)
        ticks = sum(int(field) for stat in stats for field in stat.split()[11:13])
        return ticks / os.sysconf("SC_CLK_TCK")


def nginx(folder: Path, front: int, behind: int) -> contextlib.AbstractContextManager:
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    (folder / "nginx.conf").write_text(
        f"daemon off; master_process off; pid {folder}/pid;"
        "events { worker_connections 8192; }"
        f"http {{ {' '.join(f'{kind}_temp_path {folder};' for kind in kinds)}"
        f"access_log off; upstream app {{ keepalive 128; server {HOST}:{behind}; }}"
        f"server {{ listen {HOST}:{front}; proxy_buffering off; proxy_http_version 1.1;"
        'proxy_set_header Connection ""; location / { proxy_pass http://app; } } }'
    )
    return server([NGINX, "-e", "stderr", "-c", folder / "nginx.conf"], front)


@contextlib.contextmanager
def service(name: str, *, gateway: bool, limits: str = "") -> Iterator[Service]:
    """`name` is the peer, or "alkcall, RUNTIME"."""
    behind, front = free_port(), free_port()
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        (folder / "c.toml").write_text(f"[limits]\n{limits}")
        if name.startswith(PEER):
            worker = server(python("bench.contenders.fastapi_", behind), behind)
            proxy = nginx(folder, front, behind)
        else:
            worker = daemon(behind, "bench.handlers", "--config", folder / "c.toml")
            proxy = daemon(front, "--peer", f"{HOST}:{behind}", "--config", folder / "c.toml")
        with mock.patch.dict(os.environ, BENCH_RUNTIME=name.partition(", ")[2]):
            pids = [stack.enter_context(worker).pid]
        if gateway:
            pids.append(stack.enter_context(proxy).pid)
            time.sleep(0.5)
        yield Service(front if gateway else behind, pids)


def request(path: str, operation: str, input: object) -> bytes:
    body = json.dumps({"operation": operation, "input": input}).encode()
    head = f"POST {path} HTTP/1.1\r\nhost: {HOST}\r\ncontent-type: application/json\r\n"
    return b"%bcontent-length: %d\r\n\r\n%b" % (head.encode(), len(body), body)


async def read_stream(port: int, count: int, gap: float, delays: list[float]) -> None:
    reader, writer = await asyncio.open_connection(HOST, port)
    with contextlib.closing(writer):
        writer.write(request("/subscribe", "bench/words", {"count": count, "gap": gap}))
        for number in range(count):
            word = json.loads((await reader.readuntil(b"}\n\n")).rpartition(b"data: ")[2])
            check(word["number"] == number)
            delays.append(time.time() - word["made"])
        await reader.readuntil(b"0\r\n\r\n")


async def paced(
    on: Service, readers: int, gap: float, count: int, read: Callable = read_stream
) -> tuple[float, float]:
    """Tokens for each second of the servers' CPU time, and the p99 of their delay in ms."""
    delays: list[float] = []

    async def reader(number: int) -> None:
        await asyncio.sleep(number / readers * max(0.75, gap))
        await read(on.port, count, gap, delays)

    before = on.cpu_seconds()
    await asyncio.gather(*map(reader, range(readers)))
    p99 = statistics.quantiles(delays, n=100)[98] * 1000
    return len(delays) / (on.cpu_seconds() - before), p99


async def short(on: Service, lanes: int = 10, each: int = 60) -> float:
    """Streams of five tokens, each on a new connection, for each second of CPU time."""

    async def lane() -> None:
        for _ in range(each):
            await read_stream(on.port, 5, 0.001, [])

    before = on.cpu_seconds()
    await asyncio.gather(*(lane() for _ in range(lanes)))
    return lanes * each / (on.cpu_seconds() - before)


async def calls(on: Service, connections: int = 16, each: int = 250) -> float:
    message = request("/call", "bench/echo", item(1))

    async def lane() -> None:
        reader, writer = await asyncio.open_connection(HOST, on.port)
        with contextlib.closing(writer):
            for _ in range(each):
                writer.write(message)
                head = await reader.readuntil(b"\r\n\r\n")
                size = head.partition(b"content-length: ")[2].partition(b"\r")[0]
                check(b"sensor-0042" in await reader.readexactly(int(size)))

    began = time.perf_counter()
    await asyncio.gather(*(lane() for _ in range(connections)))
    return connections * each / (time.perf_counter() - began)


def in_turns(
    measure: Callable[[Service], Awaitable[float]], rounds: int, *, gateway: bool
) -> Samples:
    names = [f"alkcall, {runtime}" for runtime in ("asyncio", "trio", "threads")]
    names += [PEER + " behind nginx" * gateway] * bool(NGINX or not gateway)
    with contextlib.ExitStack() as stack:
        services = {name: stack.enter_context(service(name, gateway=gateway)) for name in names}
        turns = [[uvloop.run(measure(on)) for on in services.values()] for _ in range(rounds)]
    return dict(zip(names, map(list, zip(*turns, strict=True)), strict=True))


def tables(rounds: int) -> dict[str, Callable[[], Samples]]:
    delays: list[float] = []

    async def tokens(on: Service) -> float:
        rate, p99 = await paced(on, 200, 0.02, 150)
        delays.append(p99)
        return rate

    def tokens_with_delays() -> Samples:
        samples = in_turns(tokens, min(rounds, 3), gateway=True)
        step = len(samples)
        return samples | {f"p99, ms: {n}": delays[i::step] for i, n in enumerate(samples)}

    return {
        "Tokens to 200 SSE readers, through a gateway (/CPU s)": tokens_with_delays,
        "Short streams, through a gateway (/CPU s)": lambda: in_turns(short, rounds, gateway=True),
        "POST /call (/s)": lambda: in_turns(calls, rounds, gateway=False),
        "Ten times the readers at a tenth of the pace (tokens/CPU s)": many_slow_readers,
        "A gateway's memory for each of 10,000 idle SSE streams (KiB)": idle_memory,
    }


def many_slow_readers() -> Samples:
    """Only while all are reading, since ten times the readers also take longer to arrive."""

    async def steady(on: Service, readers: int, gap: float) -> float:
        delays: list[float] = []

        async def reader(number: int) -> None:
            await asyncio.sleep(2 * number / readers)
            await read_stream(on.port, round(8 / gap), gap, delays)

        reading = asyncio.gather(*map(reader, range(readers)))
        await asyncio.sleep(3.5)
        tokens, seconds = len(delays), on.cpu_seconds()
        await asyncio.sleep(4)
        rate = (len(delays) - tokens) / (on.cpu_seconds() - seconds)
        await reading
        return rate

    allow_descriptors()
    with service("alkcall, asyncio", gateway=True) as on:
        return {
            f"alkcall, {readers:,} at {1 / gap:g}/s": [uvloop.run(steady(on, readers, gap))]
            for readers, gap in ((200, 0.02), (2000, 0.2))
        }


def idle_memory(streams: int = 10_000) -> Samples:
    async def hold(on: Service) -> float:
        async def one() -> asyncio.StreamWriter:
            reader, writer = await asyncio.open_connection(HOST, on.port)
            writer.write(request("/subscribe", "bench/words", {"count": 2, "gap": 3600}))
            check(b"200 OK" in await reader.readuntil(b"data: "))
            return writer

        held = [await one() for _ in range(100)]
        before = resident_kib(on.pids[1])
        for _ in range(streams // 100):
            held += await asyncio.gather(*(one() for _ in range(100)))
        grown = resident_kib(on.pids[1]) - before
        for writer in held:
            writer.close()
        return grown / streams

    allow_descriptors()
    with service("alkcall, asyncio", gateway=True, limits="connections = 11000") as on:
        return {"alkcall": [uvloop.run(hold(on))]}
