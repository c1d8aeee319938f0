"""Runs alkcall and its peers in alternation, and prints medians, spread and ratios."""

import argparse
import compileall
import contextlib
import json
import statistics
import subprocess
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from bench import jobs, web
from bench.loads import Load
from bench.processes import NATS_SERVER, ROOT, client_process, python
from bench.setups import PEERS, call, set_up

GRPC = ["gRPC uvloop", "gRPC threads"]
LIMIT = "blocking sockets"
PEERS_OF = {
    "W1": [*GRPC, "NATS", "RSocket", "Zenoh", LIMIT],
    "W2": [*GRPC, "NATS", "RSocket", "Zenoh", LIMIT],
    "W3": [*GRPC, "RSocket", "Zenoh", LIMIT],
    "W4": [*GRPC, "RSocket", "Zenoh", LIMIT],
    "W5": ["Starlette"],
}
WAYS = ["1 forwarder", "3 forwarders", "TLS", "WebSocket", "over NATS"]
VARIANTS_OF = {
    "W2": [*WAYS, "10,000 idle streams", "1,000 connections", "10,000 operations"],
    "W3": WAYS,
}
CLIENTS = {
    "A blocking client": ["W1", "alkcall, blocking to threads", "gRPC threads", "Zenoh"],
    "An asyncio client": ["W1", "alkcall, asyncio to trio", "RSocket", "NATS"],
    "An asyncio client, 64 in flight": [
        "W2", "alkcall, asyncio to asyncio", "alkcall, asyncio to trio", "NATS",
    ],
}  # fmt: skip
Samples = dict[str, list[float]]


def rates(load: Load, names: list[str], rounds: int, seconds: float) -> Samples:
    """Every contender is up throughout, and they take turns, so that drift touches all alike."""
    runs: dict[str, Callable[[int], float]] = {}
    counts: dict[str, int] = {}
    with contextlib.ExitStack() as stack:
        for name in [name for name in names if NATS_SERVER or "NATS" not in name]:
            setup, client = stack.enter_context(set_up(name)), stack.enter_context(client_process())
            drive = partial(call, setup.module, setup.function, setup.target, load)
            count = 2 * max(load.in_flight, 32)
            while (
                took := client.submit(drive, count).result(120)
            ) < seconds / 4:  # And so warms up
                count *= 3
            counts[name] = max(2, round(count / took * seconds / load.in_flight)) * load.in_flight
            runs[name] = lambda n, c=client, d=drive, s=setup: c.submit(d, n, **s.options).result(
                120
            )
        samples: Samples = {name: [] for name in runs}
        for _ in range(rounds):
            for name, run in runs.items():
                samples[name].append(counts[name] / run(counts[name]) * load.unit[1])
    return samples


def once(name: str, function: str, *arguments: object, with_pid: bool = False) -> float:
    with set_up(name) as setup, client_process() as client:
        target = (setup.target, setup.pid) if with_pid else (setup.target,)
        return client.submit(call, setup.module, function, *target, *arguments).result(300)


def latencies(rounds: int) -> Samples:
    return {
        f"beside {name}": [
            once("alkcall", "latency_beside", Load(name), 2) for _ in range(min(rounds, 3))
        ]
        for name in ("W3", "W4")
    }


def array_times(rounds: int) -> Samples:
    with set_up("alkcall") as setup, client_process() as client:
        fetch = partial(client.submit, call, "alk", "matrix_time", setup.target)
        turns = [(fetch(True).result(60), fetch(False).result(60)) for _ in range(rounds)]
    return {
        "alkcall, as bytes": [t[0] for t in turns],
        "alkcall, as an array": [t[1] for t in turns],
    }


def memory() -> Samples:
    return {
        "alkcall": [once("alkcall", "memory", 10_000, with_pid=True)],
        "gRPC uvloop": [once("gRPC uvloop", "memory", 10_000, with_pid=True)],
        "each idle connection": [once("alkcall", "memory", 0, 1000, with_pid=True)],
    }


def start_up() -> Samples:
    def timed(command: list[object]) -> float:
        began = time.perf_counter()
        subprocess.run(list(map(str, command)), check=True, capture_output=True)
        return (time.perf_counter() - began) * 1000

    compileall.compile_dir(ROOT / "alkcall", quiet=1)  # As installing does
    with set_up("alkcall") as setup:
        commands = {
            "`alkcall call`": python("alkcall", "call", setup.target, "services/list"),
            '`python -c "import trio"`': [python("")[0], "-c", "import trio"],
        }
        turns = [[timed(command) for command in commands.values()] for _ in range(12)][1:]
    return {
        name: list(times) for name, times in zip(commands, zip(*turns, strict=True), strict=True)
    }


def report(title: str, samples: Samples) -> None:
    print(f"\n{title}\n{'':32}{'median':>10}{'least':>10}{'most':>10}   ratio")
    medians = {name: statistics.median(values) for name, values in samples.items()}
    base = next((name for name in medians if name.startswith("alkcall")), None)
    for name, values in samples.items():
        ratio = ""
        if base and (name in PEERS or name.startswith((web.PEER, jobs.PEER))):
            ratio = f"alkcall is {medians[base] / medians[name]:.2f} of it"
        elif base and name != base and name.startswith("alkcall"):
            ratio = f"{medians[name] / medians[base]:.2f} of {base}"
        figures = (
            f"{v:>10,.{0 if v >= 100 else 1}f}" for v in (medians[name], min(values), max(values))
        )
        print(f"  {name:<30}{''.join(figures)}   {ratio}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument(
        "--only", nargs="+", default=[""], help="the tables whose titles have one of these"
    )
    parser.add_argument(
        "--contenders", nargs="+", default=[""], help="alkcall, and those that match"
    )
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=0.5, help="of each turn")
    parser.add_argument("--json", type=Path, help="also write every sample here")
    options = parser.parse_args()

    def table(
        load: Load, names: list[str], seconds: float = options.seconds
    ) -> Callable[[], Samples]:
        chosen = [
            names[0],
            *(n for n in names[1:] if any(word in n for word in options.contenders)),
        ]
        return partial(rates, load, chosen, options.rounds, seconds)

    tables = web.tables(options.rounds) | jobs.tables(options.rounds)
    for name, peers in PEERS_OF.items():
        tables[f"{name} ({Load(name).unit[0]})"] = table(Load(name), ["alkcall", *peers])
    for title, (name, *names) in CLIENTS.items():
        tables[f"{title} (/s)"] = table(Load(name), names)
    tables["An array of 256 x 768 floats (ms)"] = partial(array_times, options.rounds)
    for name, variants in VARIANTS_OF.items():
        tables[f"Other ways, {name} (/s)"] = table(
            Load(name), ["alkcall", *(f"alkcall, {v}" for v in variants)]
        )
    for name, peers in PEERS_OF.items():
        tables[f"Ten times the size, {name} ({Load(name).unit[0]})"] = table(
            Load(name, 10), ["alkcall", *peers]
        )
    for name in ("W3", "W4"):
        relays = ["alkcall, 0 ms relay", "alkcall, 50 ms relay"]
        long_turns = partial(rates, Load(name), relays, min(options.rounds, 2), 4)
        tables[f"A long path, {name} ({Load(name).unit[0]})"] = long_turns
    tables["A call's p99 on a saturated connection (ms)"] = partial(latencies, options.rounds)
    tables["The slowest call beside a 30 MB answer (ms)"] = lambda: {
        "on a 5 MB/s path": [
            once("alkcall, 5 MB/s relay", "slowest_beside_an_answer", 30 * 10**6) for _ in range(3)
        ]
    }
    tables["Server memory for each idle stream (KiB)"] = memory
    tables["Start-up (ms)"] = start_up
    if NATS_SERVER is None:
        print("nats-server is not installed, so NATS is left out")
    results = {}
    for title, measure in tables.items():
        if any(word in title for word in options.only):
            results[title] = measure()
            report(title, results[title])
    if options.json:
        options.json.write_text(json.dumps(results))


if __name__ == "__main__":
    main()
