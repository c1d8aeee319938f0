"""Mixed traffic through a hub, to two workers.

The run is a series of rounds. Each has a crowd of callers, then a lone caller with large values,
and then a rest, at the end of which the nodes are sampled. The lone caller matters because a crowd
makes Python collect garbage often, and that hides what ended calls leave in reference cycles.
"""

import collections
import contextlib
import functools
import random
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.soak.callers import cases, mixed_calls, queued_calls
from tests.soak.judge import MB, Observations, Rules, Usage, slot_use
from tests.soak.usage import sample
from tests.soak.ways import WAYS, AsyncioClient, Form, PostCall, Request, Sse, TrioClient
from tests.support.daemons import wait_until
from tests.support.releases import offers

# Idle threads stay in their pools for a while, and the allocator keeps a few large values' worth.
RULES = Rules(growth=Usage(memory=100 * MB, descriptors=0, threads=16), longest_idle=2.5)

WORKERS = ("worker-1", "worker-2")
SMALL, LARGE = (100, 1000, 10_000, 100_000), (MB, 3 * MB, 10 * MB)
# Each of these operations has one slot on each worker. Its callers come by these ways.
SCARCE = {
    "asyncio/scarce/query": (TrioClient, PostCall),
    "trio/scarce/stream": (AsyncioClient, Sse),
    "plain/scarce/query": (AsyncioClient, Form),
}
WARM_UP_TIME, ROUND_TIME, REST_TIME = 3, 20, 2


def run(code, folder, seconds, seed):
    journals = [folder / f"{name}.journal" for name in WORKERS]
    nodes, hub = _start_nodes(code, journals)
    rng, calls, usage = random.Random(seed), [], {}

    def rest():
        time.sleep(REST_TIME)
        sample(nodes, usage)

    with _every_full_slot_taken(hub, journals):
        calls += _run_callers(hub, rng, WARM_UP_TIME, _crowd(SMALL))
        rest()
        rounds = max(1, round(seconds / ROUND_TIME))
        for _ in range(rounds):
            calls += _run_callers(hub, rng, seconds / rounds * 0.6, _crowd(SMALL * 4 + LARGE))
            for way in rng.sample(WAYS, len(WAYS)):
                alone = [(way, functools.partial(mixed_calls, sizes=LARGE))]
                calls += _run_callers(hub, rng, seconds / rounds * 0.4 / len(WAYS), alone)
            rest()
    required = {(way.name, outcome) for way in WAYS for _, outcome in cases(way)}
    return Observations(calls, required, usage, _slot_uses(calls, journals))


def _start_nodes(code, journals):
    served = Path(__file__).with_name("operations.py")
    workers = {
        name: code.start(served, "--name", name, env={"SOAK_JOURNAL": str(journal)})
        for name, journal in zip(WORKERS, journals, strict=True)
    }
    hub = code.start(*(f"--peer={code.address_of(worker)}" for worker in workers.values()))
    address = code.address_of(hub)
    wait_until(lambda: offers(address, "full/query", replicas=len(WORKERS)))
    return {"hub": hub, **workers}, address


@contextlib.contextmanager
def _every_full_slot_taken(hub, journals):
    """Keeps a call running in each slot of the `full/` operations."""
    forever = 10**6
    input = {"key": "holder", "seconds": forever, "failure": ""}
    with contextlib.ExitStack() as stack:
        way = TrioClient(stack, hub)
        for operation in ("full/query", "full/stream") * len(WORKERS):
            request = Request(operation, input, timeout=forever)
            stack.callback(way.portal.start_task_soon(way.send_on_loop, request).cancel)
        wait_until(lambda: all(file.read_text().count("start holder") == 2 for file in journals))
        yield


def _crowd(sizes):
    """Returns the callers of a crowd, each as a way in and a generator function of its calls."""
    callers = [(way, functools.partial(mixed_calls, sizes=sizes)) for way in WAYS]
    patient, hasty = ["success"] * 8 + ["own error", "bad input"], ["left"]
    for operation, ways in SCARCE.items():
        for outcomes in (patient, patient, hasty):
            calls = functools.partial(queued_calls, operation=operation, outcomes=outcomes)
            callers += [(way, calls) for way in ways]
    return callers


def _run_callers(hub, rng, seconds, callers):
    """Runs each caller in a thread, on a connection of its own, and returns all their calls."""
    deadline = time.monotonic() + seconds

    def run_one(way, make_calls, seed):
        made = []
        with contextlib.ExitStack() as stack:
            for call in make_calls(way(stack, hub), random.Random(seed)):
                made.append(call)
                if call.ended > deadline:
                    return made

    with ThreadPoolExecutor(len(callers)) as pool:
        running = [pool.submit(run_one, *caller, rng.random()) for caller in callers]
        return [call for caller in running for call in caller.result()]


def _slot_uses(calls, journals):
    """A call waits from when it is sent until its handler starts, or else until it ends."""
    by_worker = [_read_journal(file) for file in journals]
    starts = {key: start for runs in by_worker for key, (start, _) in runs.items()}
    uses = {}
    for operation in SCARCE:
        own = [call for call in calls if call.operation == operation]
        waits = [(call.began, min(call.ended, starts.get(call.key, call.ended))) for call in own]
        runs = [[ran[call.key] for call in own if call.key in ran] for ran in by_worker]
        uses[operation] = slot_use(runs, waits)
    return uses


def _read_journal(file):
    """Returns each handler's start and end, by its call's key. One that still runs ends now."""
    times, now = collections.defaultdict(dict), time.monotonic()
    for line in file.read_text().split("\n")[:-1]:
        event, key, at = line.split()
        times[key][event] = float(at)
    return {key: (run["start"], run.get("end", now)) for key, run in times.items()}
