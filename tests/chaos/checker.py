"""A recorded history, read against the five invariants."""

import collections

import attrs

# What a fault may do to a call. Anything else is alkcall's own doing.
EXCUSED = {"connection_closed", "shutting_down", "TIMEOUT", "NOT_FOUND"}
GROWTH_ALLOWED = 8 * 2**20


@attrs.define
class Call:
    key: str
    kind: str
    count: int = 1
    calm: bool = False  # It ran while no fault was in force.
    ending: str | None = None  # ok, aborted, hung, or an error's reason or code
    runs: list = attrs.Factory(list)  # The items received, as ranges of [first, last]
    foreign: int = 0  # Items or answers that were another call's

    def received(self, key, n):
        self.foreign += key != self.key
        if self.runs and self.runs[-1][1] == n - 1:
            self.runs[-1][1] = n
        else:
            self.runs.append([n, n])


@attrs.define
class History:
    calls: list = attrs.Factory(list)
    journal: list = attrs.Factory(list)  # A key for each time that a handler with effects ran
    faults: list = attrs.Factory(list)
    at_rest: dict = attrs.Factory(
        dict
    )  # Each node's counts, before the first call and after the last
    memory: dict = attrs.Factory(
        dict
    )  # Resident bytes over time, of the nodes that are never killed
    crashes: list = attrs.Factory(list)


def violations(history, also_excused=()):
    found = [f"1 every call ends: {crash}" for crash in history.crashes]
    excused = {*EXCUSED, *also_excused}
    ran = collections.Counter(history.journal)
    for call in history.calls:
        found += [f"{problem}: {call}" for problem in _problems(call, ran[call.key], excused)]
    for node, (before, after) in history.at_rest.items():
        if after != before:
            found.append(f"2 nothing is left: {node} began with {before} and ended with {after}")
    for node, samples in history.memory.items():
        third = len(samples) // 3
        if third and min(samples[-third:]) > max(samples[:third]) + GROWTH_ALLOWED:
            found.append(
                f"3 memory is bounded: {node} grew from {samples[third]} to {samples[-1]} bytes"
            )
    return found


def _problems(call, times_run, excused):
    if call.ending in (None, "hung"):
        yield "1 every call ends: it hung"
    if len(call.runs) > 1 or (call.runs and call.runs[0][0] != 0):
        yield "1 a broken stream never looks whole: an item was lost, repeated or reordered"
    elif call.ending == "ok" and call.runs != [[0, call.count - 1]]:
        yield "1 a broken stream never looks whole: it completed short"
    if call.foreign:
        yield "4 calls touch no other: it got another's data"
    if call.ending not in {None, "hung", "ok", "aborted", *(() if call.calm else excused)}:
        yield "4 calls touch no other: it failed with no fault to blame"
    if times_run > 1:
        yield "5 nothing runs twice: its handler did"
    if call.kind in ("mutation", "stream") and call.runs and not times_run:
        yield "1 every call ends as it did: it was answered and never ran"
