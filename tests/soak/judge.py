"""What a soak has observed, and the rules by which it passes or fails. Nothing here does I/O.

All times are from `time.monotonic`, which on Linux is one clock for every process.
"""

import collections

import attrs

MB = 10**6


@attrs.frozen
class Usage:
    """What one process holds at one moment. Memory is resident, in bytes."""

    memory: int
    descriptors: int
    threads: int


@attrs.frozen
class Call:
    """One call, as its caller saw it. `allowed` has the outcomes that would be right."""

    key: str
    way: str
    operation: str
    size: int
    began: float
    ended: float
    outcome: str
    allowed: tuple[str, ...]


@attrs.frozen
class SlotUse:
    """How some slots were used during the `waited` seconds in which calls waited for them."""

    waited: float
    busy_share: float
    longest_idle: float


@attrs.frozen
class Rules:
    growth: Usage  # The most that a node may gain over its baseline
    longest_idle: float
    busy_share: float = 0


@attrs.define
class Observations:
    calls: list[Call]
    required: set[tuple[str, str]]  # Each way in and outcome that the run must have seen
    usage: dict[str, list[Usage]]  # For each node, its baseline and then the later samples
    slots: dict[str, SlotUse]


def slot_use(runs, waits):
    """Measures a group of slots that serve the same calls.

    `runs` has a list for each slot, with the start and end of each handler that ran in it. `waits`
    has the start and end of each call's wait. A slot is idle when it is free while a call waits.
    """
    changes = [(at, None, step) for wait in waits for at, step in zip(wait, (1, -1), strict=True)]
    for slot, spans in enumerate(runs):
        changes += [
            (at, slot, step) for run in spans for at, step in zip(run, (1, -1), strict=True)
        ]
    changes.sort(key=lambda change: change[0])
    running, idle = [0] * len(runs), [0.0] * len(runs)
    waiting = waited = busy = longest_idle = previous = 0
    for at, changed, step in changes:
        if elapsed := at - previous:
            for slot, handlers in enumerate(running):
                idle[slot] = idle[slot] + elapsed if waiting and not handlers else 0
            longest_idle = max(longest_idle, *idle)
            if waiting:
                waited += elapsed
                busy += elapsed * sum(map(bool, running)) / len(runs)
        if changed is None:
            waiting += step
        else:
            running[changed] += step
        previous = at
    return SlotUse(waited, busy / waited if waited else 0, longest_idle)


def violations(seen, rules):
    """Returns one sentence for each rule that was broken."""
    return [*_of_usage(seen, rules), *_of_slots(seen, rules), *_of_calls(seen)]


def _of_usage(seen, rules):
    for node, (baseline, *later) in seen.usage.items():
        for name, scale, unit in (
            ("memory", MB, " MB"),
            ("descriptors", 1, ""),
            ("threads", 1, ""),
        ):
            before, allowed = getattr(baseline, name), getattr(rules.growth, name)
            most = max(getattr(sample, name) for sample in later)
            if most - before > allowed:
                yield (
                    f"{node}: {name} grew from {before / scale:.0f} to {most / scale:.0f}{unit}, "
                    f"and may grow by {allowed / scale:.0f}{unit}"
                )


def _of_slots(seen, rules):
    for name, use in seen.slots.items():
        if not use.waited:
            yield f"{name}: no call waited, so its slots were not tested"
        elif use.busy_share < rules.busy_share:
            yield (
                f"{name}: the slots were busy {use.busy_share:.1%} of the time while calls "
                f"waited, and must be busy {rules.busy_share:.0%}"
            )
        if use.longest_idle > rules.longest_idle:
            yield (
                f"{name}: a slot stood idle for {use.longest_idle:.1f} s while calls waited, "
                f"and may do so for {rules.longest_idle:g} s"
            )


def _of_calls(seen):
    wrong = collections.Counter(
        (call.way, call.operation, call.outcome, " or ".join(call.allowed))
        for call in seen.calls
        if call.outcome not in call.allowed
    )
    for (way, operation, outcome, allowed), count in wrong.items():
        yield f"{way}: {count} of the calls of {operation} ended as {outcome}, not as {allowed}"
    for way, outcome in sorted(seen.required - {(call.way, call.outcome) for call in seen.calls}):
        yield f"{way}: no call ended as {outcome}, so that was not tested"
