"""Checks of the feature `jobs`. The runner plays the hub, and the implementation is the worker."""

from typing import Any

from .additions import announcing, check
from .checks import Target, counted
from .probe import ENDINGS, Probe, equal

ATTACHED = {"kind": "log", "level": "debug", "message": "attached", "data": {"attempt": "attached"}}


def request(target: Target, name: str, input: Any, epoch: int, **job: Any) -> tuple[Probe, str]:
    """Asks for the check's one attempt, on a connection of its own."""
    probe = announcing(target.greet(), "features", "jobs")
    job |= {"id": "conformance", "secret": target.key, "epoch": epoch}
    return probe, probe.start(name, input, expect="stream", notices=True, job=job)


def attach(target: Target, name: str, input: Any, epoch: int, **job: Any) -> tuple[Probe, str]:
    probe, id_ = request(target, name, input, epoch, **job)
    notice = probe.next(id_, "the attached notice").of_type("call.notice")
    equal({key: notice.get(key) for key in ATTACHED}, ATTACHED, "the first notice")
    return probe, id_


def release(target: Target, name: str, epoch: int) -> None:
    probe, id_ = request(target, name, None, epoch, release=True)
    probe.next(id_, "the answer to a release").of_type("call.completed")


def endless(target: Target) -> dict[str, Any]:
    return {"to": 3, "then": "wait", "key": target.key}


@check
def an_attempt_is_a_stream(target: Target) -> None:
    probe, id_ = attach(target, "echo", {"value": 7}, 1, first=True)
    items, end = probe.rest(id_)
    equal([item.output() for item in items], [7], "the items of a query's attempt")
    end.of_type("call.completed")
    release(target, "echo", 2)


@check
def an_attempt_outlives_its_requests(target: Target) -> None:
    probe, id_ = attach(target, "count", endless(target), 1, first=True)
    counted([probe.next(id_, "an item") for _ in range(3)], 3)
    probe.send("call.aborted", id_, {})
    probe.round_trip()
    for after in (1, 2):
        probe, id_ = attach(target, "count", endless(target), after + 1, after=after)
        item = probe.next(id_, "an item that was not confirmed").output()
        equal(item["n"], after, f"the item after {after}")
        probe.close()
    equal(target.state(), {"running": 1, "produced": 3}, "the state after two take-ups")
    release(target, "count", 4)


@check
def an_older_epoch_is_refused(target: Target) -> None:
    attach(target, "count", endless(target), 2, first=True)
    for epoch in (1, 2):
        probe, id_ = request(target, "count", endless(target), epoch)
        probe.next(id_, "the refusal of an older epoch").error("INVALID_INPUT")
    release(target, "count", 3)


@check
def a_failure_is_wrapped_and_held(target: Target) -> None:
    # The second input differs, so a second run of the handler would show.
    for epoch, code in ((1, "FIRST"), (2, "SECOND")):
        probe, id_ = attach(target, "fail", {"code": code}, epoch, first=epoch == 1)
        details = probe.next(id_, "the attempt's ending").error("ATTEMPT_FAILED")["details"]
        equal(details["code"], "FIRST", "the code in the details")
    release(target, "fail", 3)


@check
def confirmations_make_room(target: Target) -> None:
    probe, id_ = attach(target, "count", {"to": 40, "pad": 100_000}, 1, first=True)
    items = []
    while (event := probe.next(id_, "an item after a confirmation")).type not in ENDINGS:
        if event.type != "call.credit":
            items.append(event)
            probe.send("call.signal", id_, {"value": {"stored": len(items)}})
    event.of_type("call.completed")
    counted(items, 40)
    release(target, "count", 2)


@check
def a_release_is_final(target: Target) -> None:
    attach(target, "count", endless(target), 1, first=True)
    target.until_running(1, "the handler to start")
    release(target, "count", 2)
    target.until_running(0, "the handler to stop after a release")
    probe, id_ = request(target, "count", endless(target), 3)
    probe.next(id_, "the refusal of a released attempt").error("ATTEMPT_FAILED")
