"""Checks of part 1. None says hello, and none needs two calls served at once."""

import json
import time

from .checks import Part, Target, counted
from .probe import MAX_BODY, Failure, equal, frame, framed, request_frame, require

BASE = Part("base")
check = BASE.check

KINDS = {
    "conformance/echo": "query",
    "conformance/fail": "mutation",
    "conformance/wait": "query",
    "conformance/state": "query",
    "conformance/count": "subscription",
}


@check
def values_survive(target: Target) -> None:
    probe = target.connect()
    scalars: list[object] = [None, False, 0, -1.5, 2**53 - 1, "", 'é✓😀\0\n"\\']
    for value in [*scalars, {"a": [{"b": None}, []]}]:
        equal(probe.ask("echo", {"value": value}).output(), value, "the echo")


@check
def a_query_ends_with_its_answer(target: Target) -> None:
    probe = target.connect()
    id_ = probe.start("echo", {"value": 1})
    probe.next(id_, "the answer").output()
    probe.silent(id_, "after the answer to a query")


@check
def the_slash_is_optional(target: Target) -> None:
    equal(target.connect().ask("conformance/echo", {"value": 1}).output(), 1, "the echo")


@check
def the_input_is_optional(target: Target) -> None:
    probe = target.connect()
    probe.send("call.requested", id_ := probe.new_id(), {"operationId": "/services/list"})
    probe.next(id_, "an answer to a request with no input").output()


@check
def split_frames(target: Target) -> None:
    probe = target.connect()
    data = request_frame(id_ := probe.new_id(), "echo", {"value": "😀"})
    cuts = [0, 1, 3, 4, 20, data.index("😀".encode()) + 2, len(data) - 1, len(data)]
    for n in range(len(cuts) - 1):
        probe.write(data[cuts[n] : cuts[n + 1]])
        # Without a pause the pieces would be read as one.
        time.sleep(0.02)
    equal(probe.next(id_, "an answer to a frame sent in pieces").output(), "😀", "the echo")


@check
def joined_frames(target: Target) -> None:
    probe = target.connect()
    ids = [probe.new_id() for _ in range(20)]
    probe.write(b"".join(request_frame(id_, "echo", {"value": id_}) for id_ in ids))
    for id_ in ids:
        equal(probe.next(id_, "an answer to each frame of one write").output(), id_, "the echo")


@check
def a_large_frame(target: Target) -> None:
    value = "0123456789abcdef" * (1 << 15)
    equal(target.connect().ask("echo", {"value": value}).output(), value, "the echo of 512 KiB")


@check
def a_length_of_zero_closes(target: Target) -> None:
    probe = target.connect()
    probe.round_trip()
    probe.write(bytes(4))
    probe.closes("after a length of zero")


@check
def a_length_above_the_limit_closes(target: Target) -> None:
    probe = target.connect()
    probe.round_trip()
    probe.write((MAX_BODY + 1).to_bytes(4, "big"))
    probe.closes("after a length above 64 MiB")


@check
def unknown_types_are_ignored(target: Target) -> None:
    probe = target.connect()
    probe.send("call.future", id_ := probe.new_id(), 7)
    probe.silent(id_, "in answer to an unknown type")


@check
def unknown_keys_are_ignored(target: Target) -> None:
    probe = target.connect()
    payload = {"future": [1], "operationId": "/conformance/echo", "input": {"value": 1}}
    envelope = {"payload": payload, "future": {}, "id": probe.new_id(), "type": "call.requested"}
    probe.write(framed(json.dumps(envelope).encode()))
    equal(probe.next(str(envelope["id"]), "an answer despite unknown keys").output(), 1, "the echo")


@check
def unknown_ids_are_ignored(target: Target) -> None:
    probe = target.connect()
    id_ = probe.new_id()
    probe.write(
        frame("call.responded", id_, {"output": 1})
        + frame("call.completed", id_, {})
        + frame("call.error", id_, {"code": "INTERNAL", "message": "", "retryable": False})
        + frame("call.aborted", id_, {})
    )
    probe.silent(id_, "in answer to an event for an unknown id")


@check
def items_come_in_order(target: Target) -> None:
    probe = target.connect()
    items, _ = probe.rest(probe.start("count", {"to": 500}))
    counted(items, 500)


@check
def a_stream_completes_once(target: Target) -> None:
    probe = target.connect()
    for to in (0, 2):
        items, end = probe.rest(id_ := probe.start("count", {"to": to}))
        equal(len(items), to, "the number of items")
        end.of_type("call.completed")
    probe.silent(id_, "after call.completed")


@check
def a_broken_stream_never_looks_complete(target: Target) -> None:
    probe = target.connect()
    items, end = probe.rest(id_ := probe.start("count", {"to": 3, "then": "fail"}))
    counted(items, 3)
    end.error("MIDWAY")
    probe.silent(id_, "after call.error")


@check
def an_abort_stops_the_handler(target: Target) -> None:
    probe = target.connect()
    for name, input in [("count", {"to": 1, "then": "wait"}), ("wait", {})]:
        id_ = probe.start(name, {**input, "key": target.key})
        target.until_running(1, f"the handler of {name} to start")
        probe.send("call.aborted", id_, {})
        target.until_running(0, f"the handler of {name} to stop after an abort")


@check
def an_abort_is_not_answered(target: Target) -> None:
    probe = target.connect()
    id_ = probe.start("count", {"to": 1, "then": "wait"})
    probe.next(id_, "the first item").output()
    probe.send("call.aborted", id_, {})
    probe.silent(id_, "in answer to an abort")


@check
def a_lost_connection_stops_the_handler(target: Target) -> None:
    probe = target.connect()
    probe.start("count", {"to": 1, "then": "wait", "key": target.key})
    target.until_running(1, "the handler to start")
    probe.close()
    target.until_running(0, "the handler to stop after its connection was lost")


@check
def not_found(target: Target) -> None:
    error = target.connect().ask("absent").error("NOT_FOUND")
    equal(error["retryable"], False, "retryable")


@check
def internal_looks_absent(target: Target) -> None:
    probe = target.connect()
    hidden, absent = (
        json.loads(json.dumps(probe.ask(name).error("NOT_FOUND")).replace(name, "NAME"))
        for name in ("hidden", "absent")
    )
    equal(hidden, absent, "the refusal of an internal operation")


@check
def invalid_input(target: Target) -> None:
    probe = target.connect()
    for input in ({"to": "three"}, {}, [3]):
        equal(probe.ask("count", input).error("INVALID_INPUT")["retryable"], False, "retryable")


@check
def an_error_of_the_operation(target: Target) -> None:
    error = target.connect().ask("fail", {"code": "OUT_OF_PAPER"}).error("OUT_OF_PAPER")
    equal(error.get("details"), {"asked": True}, "the details")


@check
def access_comes_before_input(target: Target) -> None:
    probe = target.connect()
    for input in ({"n": 1}, {"n": "one"}):
        error = probe.ask("locked", input).error("FORBIDDEN")
        equal(error["message"], "authentication required", "the message")


@check
def forwarded_for_grants_nothing(target: Target) -> None:
    identity = {"id": "someone", "scopes": ["conformance"], "resources": {}}
    target.connect().ask("locked", {"n": 1}, forwarded_for=identity).error("FORBIDDEN")


@check
def the_list(target: Target) -> None:
    listed = {
        op["name"]: op for op in target.connect().ask("/services/list").output()["operations"]
    }
    for name, kind in KINDS.items():
        require(name in listed, f"{name} is not listed, without a leading slash")
        equal(listed[name].get("op_type"), kind, f"the op_type of {name}")
        equal(listed[name].get("namespace"), "conformance", f"the namespace of {name}")


@check
def a_schema(target: Target) -> None:
    schema = target.connect().ask("/services/schema", {"name": "conformance/count"}).output()
    for key, value in [
        ("name", "conformance/count"),
        ("namespace", "conformance"),
        ("op_type", "subscription"),
        ("visibility", "external"),
    ]:
        equal(schema.get(key), value, key)
    for key in ("input_schema", "output_schema"):
        require(isinstance(schema.get(key), dict | bool), f"{key} is not a JSON Schema")
    require(isinstance(schema.get("error_schemas"), list), "error_schemas is not an array")
    require(isinstance(schema.get("access_control"), dict), "access_control is not an object")
    equal(schema["access_control"].get("required_scopes"), [], "required_scopes")


@check
def discovery_hides_what_may_not_be_called(target: Target) -> None:
    probe = target.connect()
    listed = {op["name"] for op in probe.ask("/services/list").output()["operations"]}
    for name in ("conformance/locked", "conformance/hidden"):
        require(name not in listed, f"{name} is listed to an anonymous caller")
        if probe.ask("/services/schema", {"name": name}).type != "call.error":
            raise Failure(f"the schema of {name} is shown to an anonymous caller")


@check
def no_additions_to_a_base_end(target: Target) -> None:
    # Every probe refuses additions that it has not earned. This one gives them the most occasion.
    probe = target.connect()
    probe.rest(probe.start("count", {"to": 100, "pad": 4096}))
    probe.silent("", "to a base end")
