"""Checks of part 2, and of the invariants."""

import itertools
from typing import Any

from .checks import Part, Skipped, Target, counted
from .probe import ENDINGS, Event, Failure, Probe, brief, equal, framed, require

ADDITIONS = Part("additions")
check = ADDITIONS.check

SIGNAL_WINDOW = 262_144


def announcing(probe: Probe, member: str, word: str) -> Probe:
    if word not in (probe.hello.get(member) or []):
        raise Skipped(f"the hello's {member} do not have {word}")
    return probe


def serving(probe: Probe, name: str) -> Probe:
    """No hello announces notices or cursors, so their operations stand for them."""
    listed = probe.ask("/services/list").output()["operations"]
    if not any(op["name"] == f"conformance/{name}" for op in listed):
        raise Skipped(f"conformance/{name} is not served")
    return probe


def beating(target: Target, heartbeat: float) -> Probe:
    probe = target.greet(heartbeat=heartbeat)
    if probe.hello.get("heartbeat") is None:
        raise Skipped("the hello has no heartbeat")
    return probe


@check
def hello(target: Target) -> None:
    try:
        hello = target.greet(future=True).hello
    except Skipped as reason:
        raise Failure(f"{reason}; test a base end with --base") from None
    equal(hello["version"], 1, "the version")
    require("json" in hello.get("codecs", ["json"]), "the codecs do not have json")
    require(hello.get("heartbeat", 1) >= 0.05, "the heartbeat is below 0.05")
    for key in ("id", "name") if "node" in hello else ():
        value = hello["node"].get(key)
        require(isinstance(value, str) and 0 < len(value) <= 128, f"node.{key} is {brief(value)}")


@check
def heartbeats(target: Target) -> None:
    probe = beating(target, 0.05)
    for _ in range(3):
        probe.next("", "link.alive at the shorter heartbeat").of_type("link.alive")
        probe.send("link.alive", "", {})


@check
def closing_lets_calls_finish(target: Target) -> None:
    probe = target.greet()
    id_ = probe.start("count", {"to": 3}, window=1)
    first = probe.next(id_, "the first item")
    probe.send("link.closing", "", {})
    probe.send("call.credit", id_, {"bytes": 1 << 20})
    items, end = probe.rest(id_)
    counted([first, *items], 3)
    end.of_type("call.completed")


@check
def a_slow_call_holds_up_no_other(target: Target) -> None:
    probe = target.greet()
    probe.start("wait")
    probe.round_trip("an answer while an earlier call waits")


@check
def an_abort_touches_no_other_call(target: Target) -> None:
    probe = target.greet()
    doomed, other = (probe.start("count", {"to": 2}, window=1) for _ in range(2))
    probe.next(doomed, "the first item")
    first = probe.next(other, "the first item of a second stream")
    probe.send("call.aborted", doomed, {})
    probe.send("call.credit", other, {"bytes": 1 << 20})
    items, end = probe.rest(other)
    end.of_type("call.completed")
    counted([first, *items], 2)


@check
def expect(target: Target) -> None:
    probe = target.greet()
    probe.ask("echo", {}, expect="once").output()
    probe.ask("count", {"to": 1}, expect="stream").output()
    probe.ask("echo", {}, expect="stream").error("INVALID_OPERATION_TYPE")
    probe.ask("count", {"to": 1}, expect="once").error("INVALID_OPERATION_TYPE")


@check
def the_order_of_refusals(target: Target) -> None:
    probe = target.greet()
    probe.ask("hidden", [], expect="stream").error("NOT_FOUND")
    probe.ask("locked", [], expect="stream").error("FORBIDDEN")
    probe.ask("count", [], expect="once").error("INVALID_OPERATION_TYPE")


@check
def a_null_input_is_an_empty_object(target: Target) -> None:
    equal(target.greet().ask("echo", None).output(), None, "the echo")


@check
def a_deadline(target: Target) -> None:
    error = target.greet().ask("wait", {"key": target.key}, timeout_ms=50).error("TIMEOUT")
    equal(error["retryable"], True, "retryable")
    target.until_running(0, "the handler to stop after its deadline")


@check
def a_subscription_has_no_deadline(target: Target) -> None:
    probe = target.greet()
    id_ = probe.start("count", {"to": 1, "then": "wait"}, timeout_ms=30)
    probe.next(id_, "the first item").output()
    probe.silent(id_, "to a subscription that should ignore timeout_ms")


@check
def credit_counts_bytes(target: Target) -> None:
    probe = target.greet()
    balance = 2000
    id_ = probe.start("count", {"to": 100, "pad": 200}, window=balance)
    # Up to exactly zero, which is not positive; then to one, which is; then for several items.
    for target_balance in (0, 1, 1000, None):
        while balance > 0:
            item = probe.next(id_, f"an item, with a balance of {balance}")
            item.output()
            balance -= item.size
        probe.silent(id_, f"with a balance of {balance}")
        if target_balance is not None and target_balance > balance:
            probe.send("call.credit", id_, {"bytes": target_balance - balance})
            balance = target_balance


@check
def credit_holds_the_producer(target: Target) -> None:
    probe = target.greet()
    id_ = probe.start("count", {"to": 100, "key": target.key}, window=1)
    probe.next(id_, "the first item").output()
    probe.settle(id_)
    equal(target.state()["produced"], 1, "the items produced on credit for one")


@check
def an_item_may_exceed_the_window(target: Target) -> None:
    probe = target.greet()
    id_ = probe.start("count", {"to": 4, "pad": 10_000}, window=16)
    items = []
    while (event := probe.next(id_, "an item larger than the window")).type not in ENDINGS:
        items.append(event)
        probe.send("call.credit", id_, {"bytes": event.size})
    event.of_type("call.completed")
    counted(items, 4)


@check
def an_error_needs_no_credit(target: Target) -> None:
    probe = target.greet()
    id_ = probe.start("count", {"to": 2}, window=1)
    probe.next(id_, "the first item").output()
    # A malformed event is the one way for a caller to bring on an end while the balance is spent.
    probe.send("call.credit", id_, {"bytes": 0})
    end = probe.next(id_, "the end of a call that has no credit")
    require(end.type in ("call.error", "call.aborted"), f"expected the call to fail, got {end}")


@check
def a_malformed_request_ends_only_its_call(target: Target) -> None:
    probe = target.greet()
    for payload in ({"input": 1}, {"operationId": "/conformance/echo", "window": 0}):
        probe.send("call.requested", id_ := probe.new_id(), payload)
        probe.next(id_, "the refusal of a malformed request").of_type("call.error")
    probe.round_trip()


@check
def an_unreadable_frame_closes(target: Target) -> None:
    for body in (b"hello", b"[1,2]"):
        probe = target.greet()
        probe.write(framed(body))
        probe.closes(f"after the body {body.decode()}")


@check
def the_frame_size_of_the_caller_is_kept(target: Target) -> None:
    probe = target.greet(limits={"frame_size": 4096})
    event = probe.ask("count", {"to": 1, "pad": 8192})
    require(event.size <= 4096, f"a body of {event.size} bytes came to an end that accepts 4096")
    event.error("INTERNAL")
    probe.round_trip()


@check
def cursors_resume(target: Target) -> None:
    probe = serving(target.greet(), "resume")
    items, _ = probe.rest(probe.start("resume", {"to": 4}))
    equal([item.output() for item in items], [0, 1, 2, 3], "the items")
    for n, item in enumerate(items):
        cursor = item.payload.get("cursor")
        require(isinstance(cursor, str), f"item {n} has no cursor")
        rest, end = probe.rest(probe.start("resume", {"to": 4}, resume_from=cursor))
        end.of_type("call.completed")
        equal([each.output() for each in rest], list(range(n + 1, 4)), f"the items after {n}")


@check
def only_the_resumable_resumes(target: Target) -> None:
    probe = serving(target.greet(), "resume")
    probe.ask("count", {"to": 1}, resume_from="0").error("INVALID_INPUT")


@check
def repeatable(target: Target) -> None:
    probe = serving(target.greet(), "resume")
    probe.ask("echo", {}, repeatable=True).output()
    probe.ask("resume", {"to": 1}, repeatable=True).output()
    for name, input in [("fail", {"code": "RAN"}), ("count", {"to": 1})]:
        error = probe.ask(name, input, repeatable=True).error("INVALID_OPERATION_TYPE")
        equal((error.get("details") or {}).get("started"), False, "details.started")


@check
def notices_precede_an_answer(target: Target) -> None:
    # With a window of one, the second notice and the answer both go out with the balance spent.
    probe = serving(target.greet(), "report")
    id_ = probe.start("report", notices=True, window=1)
    log, progress = (probe.next(id_, "a notice").of_type("call.notice") for _ in range(2))
    equal([log.get(key) for key in ("kind", "level", "message")], ["log", "info", "working"], "log")
    got = progress["kind"], progress.get("done"), progress.get("total")
    require(got == ("progress", 1, 2), f"expected progress of 1 in 2, got {brief(progress)}")
    equal(probe.next(id_, "the answer").output(), "done", "the answer")


@check
def notices_keep_their_place(target: Target) -> None:
    probe = serving(target.greet(), "steps")
    events, _ = probe.rest(probe.start("steps", {"to": 3}, notices=True))
    equal([each.type for each in events], ["call.notice", "call.responded"] * 3, "the events")


@check
def notices_only_when_asked(target: Target) -> None:
    equal(serving(target.greet(), "report").ask("report").output(), "done", "the answer")


def without_credit(events: list[Event]) -> list[object]:
    return [event.output() for event in events if event.type != "call.credit"]


@check
def signals_arrive_in_order(target: Target) -> None:
    probe = announcing(target.greet(), "features", "signal")
    id_ = probe.start("signals", expect="stream")
    values = [1, None, {"end": True}, "last"]
    for value in values:
        probe.send("call.signal", id_, {"value": value})
    probe.send("call.signal", id_, {"end": True})
    events, end = probe.rest(id_)
    equal(without_credit(events), values, "the signals that came back")
    end.of_type("call.completed")


@check
def signals_get_credit(target: Target) -> None:
    probe = announcing(target.greet(), "features", "signal")
    id_ = probe.start("signals", expect="stream")
    balance, events = SIGNAL_WINDOW, []
    values = [f"{n:02}" * 16_000 for n in range(20)]
    for value in values:
        while balance <= 0:
            events.append(event := probe.next(id_, "credit for signals"))
            require(event.type not in ENDINGS, f"{event} came while signals kept to their credit")
            if event.type == "call.credit":
                equal(event.payload.get("signals"), True, "signals, in the handler's credit")
                balance += event.payload["bytes"]
        balance -= probe.send("call.signal", id_, {"value": value})
    probe.send("call.signal", id_, {"end": True})
    equal(without_credit(events + probe.rest(id_)[0]), values, "the signals that came back")


@check
def no_expect_means_no_signals(target: Target) -> None:
    probe = announcing(target.greet(), "features", "signal")
    probe.ask("signals").of_type("call.completed")


def cbor(value: dict[str, Any] | str | bytes) -> bytes:
    """Enough for one request: maps, text and bytes, each of fewer than 24."""
    if isinstance(value, dict):
        parts = itertools.chain.from_iterable(value.items())
        return bytes([0xA0 + len(value)]) + b"".join(map(cbor, parts))
    major, data = (0x60, value.encode()) if isinstance(value, str) else (0x40, value)
    return bytes([major + len(data)]) + data


@check
def cbor_is_read(target: Target) -> None:
    # The probe's hello lists no codecs, so the bytes must come back in JSON.
    probe = announcing(target.greet(), "codecs", "cbor")
    id_ = probe.new_id()
    payload = {"operationId": "/conformance/echo", "input": {"value": b"\xff\0"}}
    probe.write(framed(cbor({"type": "call.requested", "id": id_, "payload": payload})))
    equal(probe.next(id_, "an answer to CBOR").output(), "/wA=", "the bytes, as base64")


@check
def a_watch_starts_with_a_snapshot(target: Target) -> None:
    probe = announcing(target.greet(), "features", "watch")
    first = probe.ask("/services/watch", {}, expect="stream").output()
    equal(first["snapshot"], True, "snapshot, in the first item")
    routes = [route for routes in first["routes"].values() for route in routes]
    names = {op["name"] for route in routes for op in route["operations"]}
    require("conformance/echo" in names, "no route offers conformance/echo")
