"""Ways to be broken, each with the check that must catch it and the reason that it must give."""

import contextlib
import socket

from tests.interop.proxy import Faithful, encode, event, exactly

ENDINGS = ("call.completed", "call.error")


def on(direction, type_, change, operation=None):
    """`change` gets each such event, and returns those to pass on, or edits it and returns None."""

    def hook(self, e):
        if e["type"] != type_ or operation not in (None, self.operation(e)):
            return [e]
        changed = change(self, e)
        return [e] if changed is None else changed

    return type("Fault", (Faithful,), {direction: hook})


def requests(change, operation=None):
    return on("up", "call.requested", lambda _, e: change(e["payload"]), operation)


def ignores(member, operation=None):
    return requests(lambda payload: payload.update({member: None}), operation)


def outputs(operation, change):
    return on("down", "call.responded", lambda _, e: e["payload"].update(output=change(e["payload"]["output"])), operation)  # fmt: skip


def errors(operation, **members):
    return on("down", "call.error", lambda _, e: e["payload"].update(members), operation)


def greets(**members):
    return on("down", "link.hello", lambda _, e: e["payload"].update(members))


def drops(direction, type_):
    return on(direction, type_, lambda *_: [])


def refuse(self, e):
    self.answer(event("call.error", e["id"], code="INTERNAL", message="no", retryable=False))
    return []


def refuses(condition):
    return on("up", "call.requested", lambda self, e: refuse(self, e) if condition(e) else None)


def hang_up(self, _):
    self.client.shutdown(socket.SHUT_RDWR)
    return []


def nth(e):
    return e["payload"]["output"]["n"]


def reorder(self, e):
    if nth(e) == 7:
        self.held = e
        return []
    return [e, self.held] if nth(e) == 8 else None


def abort_all(self, _):
    for id_ in self.requests:
        self.answer(event("call.aborted", id_))
    return [event("call.aborted", id_) for id_ in self.requests]


def trust_forwarded_for(self, e):
    if "forwarded_for" in e["payload"]:
        e["payload"].update(operationId="/conformance/echo", input={})


def time_out(self, e):
    if "timeout_ms" in self.requests[e["id"]]:
        return [e, event("call.error", e["id"], code="TIMEOUT", message="", retryable=True)]


def notice_after_item(self, e):
    if e["type"] == "call.notice":
        self.held = e
        return []
    return [e, self.held] if e["type"] == "call.responded" and self.operation(e) == "steps" else [e]


class Serial(Faithful):
    """Serves one request at a time, which the base allows and the invariants do not."""

    def __init__(self, *sockets):
        super().__init__(*sockets)
        self.line = []

    def up(self, e):
        if e["type"] == "call.requested":
            self.line.append(e)
            return self.line[:1] if len(self.line) == 1 else []
        return [e, *self.advance(e)] if e["type"] == "call.aborted" else [e]

    def down(self, e):
        once = e["type"] == "call.responded" and self.operation(e) != "count"
        if once or e["type"] in ENDINGS:
            self.server.sendall(b"".join(map(encode, self.advance(e))))
        return [e]

    def advance(self, e):
        if not self.line or self.line[0]["id"] != e["id"]:
            return []
        del self.line[0]
        return self.line[:1]


class TakesOneReadForAll(Faithful):
    def read(self, size):
        if len(data := self.client.recv(size)) < size:
            raise EOFError
        return data


class LosesWhatFollowsAFrame(Faithful):
    def up(self, e):
        with contextlib.suppress(BlockingIOError):
            self.client.recv(1 << 16, socket.MSG_DONTWAIT)
        return [e]


class SmallBuffer(Faithful):
    def read(self, size):
        if size > 65536:
            raise EOFError
        return exactly(self.client, size)


class SkipsBadFrames(Faithful):
    def unreadable(self, data):
        pass


class MissesTheClose(Faithful):
    def client_left(self):
        pass


class BuffersAhead(Faithful):
    """Keeps to the window on the wire, but lets the handler run on."""

    def up(self, e):
        e["payload"].pop("window", None)
        return [e]

    def down(self, e):
        if self.operation(e) != "count":
            return [e]
        return [e] if e["type"] == "call.responded" and nth(e) == 0 else []


class BaseOnly(Faithful):
    def up(self, e):
        if e["type"] == "call.requested":
            known = ("operationId", "input", "auth_token", "forwarded_for")
            e["payload"] = {key: value for key, value in e["payload"].items() if key in known}
        return [] if e["type"] in ("link.hello", "call.credit", "call.signal") else [e]


LOCKED = {"name": "conformance/locked", "namespace": "conformance", "op_type": "query"}

# fmt: off
FAULTS = {
    "mangles wide characters": (outputs("echo", lambda v: v.encode("ascii", "replace").decode() if isinstance(v, str) else v), "values-survive", "the echo"),
    "takes false for zero": (outputs("echo", lambda v: 0 if v is False else v), "values-survive", "expected False, got 0"),
    "leaves out a null output": (on("down", "call.responded", lambda _, e: e["payload"].clear()), "values-survive", "no proper output"),
    "answers under another id": (on("down", "call.responded", lambda _, e: e.update(id="other")), "values-survive", "unknown id"),
    "completes a query": (on("down", "call.responded", lambda _, e: [e, event("call.completed", e["id"])]), "a-query-ends-with-its-answer", "call.completed {} came after the answer"),
    "needs the slash": (refuses(lambda e: e["payload"]["operationId"][0] != "/"), "the-slash-is-optional", "got call.error"),
    "needs an input": (refuses(lambda e: "input" not in e["payload"]), "the-input-is-optional", "got call.error"),
    "mishandles split frames": (TakesOneReadForAll, "split-frames", "closed"),
    "mishandles joined frames": (LosesWhatFollowsAFrame, "joined-frames", "each frame of one write"),
    "has a small buffer": (SmallBuffer, "a-large-frame", "closed"),
    "skips an empty frame": (SkipsBadFrames, "a-length-of-zero-closes", "to close after a length of zero"),
    "takes any length": (SkipsBadFrames, "a-length-above-the-limit-closes", "to close after a length above"),
    "answers an unknown type": (on("up", "call.future", refuse), "unknown-types-are-ignored", "in answer to an unknown type"),
    "refuses unknown keys": (refuses(lambda e: "future" in e), "unknown-keys-are-ignored", "got call.error"),
    "closes on an unknown id": (on("up", "call.completed", hang_up), "unknown-ids-are-ignored", "closed"),
    "drops an item": (on("down", "call.responded", lambda _, e: [] if nth(e) == 7 else None, "count"), "items-come-in-order", "item 7: expected 7, got 8"),
    "drops the last item": (on("down", "call.responded", lambda _, e: [] if nth(e) == 499 else None, "count"), "items-come-in-order", "expected 500, got 499"),
    "repeats an item": (on("down", "call.responded", lambda _, e: [e, e] if nth(e) == 7 else None, "count"), "items-come-in-order", "item 8: expected 8, got 7"),
    "reorders items": (on("down", "call.responded", reorder, "count"), "items-come-in-order", "item 7: expected 7, got 8"),
    "never completes": (drops("down", "call.completed"), "a-stream-completes-once", "the end of the stream"),
    "completes twice": (on("down", "call.completed", lambda _, e: [e, e]), "a-stream-completes-once", "after the end of its call"),
    "completes a broken stream": (on("down", "call.error", lambda _, e: [event("call.completed", e["id"])]), "a-broken-stream-never-looks-complete", "expected the error MIDWAY"),
    "ignores an abort": (drops("up", "call.aborted"), "an-abort-stops-the-handler", "to stop after an abort"),
    "answers an abort": (on("up", "call.aborted", lambda self, e: self.answer(e)), "an-abort-is-not-answered", "in answer to an abort"),
    "outlives its connection": (MissesTheClose, "a-lost-connection-stops-the-handler", "after its connection was lost"),
    "invites a retry of the absent": (errors("absent", retryable=True), "not-found", "retryable"),
    "gives away an internal operation": (errors("hidden", message="it is internal"), "internal-looks-absent", "it is internal"),
    "checks no input": (requests(lambda p: p.update(input={"to": 1})), "invalid-input", "expected the error INVALID_INPUT"),
    "loses details": (errors("fail", details=None), "an-error-of-the-operation", "the details"),
    "checks input first": (on("down", "call.error", lambda self, e: e["payload"].update(code="INVALID_INPUT") if self.requests[e["id"]]["input"]["n"] == "one" else None), "access-comes-before-input", "got 'INVALID_INPUT'"),
    "trusts forwarded_for": (on("up", "call.requested", trust_forwarded_for), "forwarded-for-grants-nothing", "expected the error FORBIDDEN"),
    "lists with slashes": (outputs("list", lambda v: {"operations": [op | {"name": "/" + op["name"]} for op in v["operations"]]}), "the-list", "without a leading slash"),
    "lists a bare array": (outputs("list", lambda v: v["operations"]), "the-list", "wrong shape"),
    "gives half a schema": (outputs("schema", lambda v: v | {"error_schemas": None}), "a-schema", "error_schemas"),
    "lists the forbidden": (outputs("list", lambda v: {"operations": [*v["operations"], LOCKED]}), "discovery-hides-what-may-not-be-called", "locked is listed"),
    "beats at a base end": (on("down", "call.completed", lambda _, e: [e, event("link.alive", "")]), "no-additions-to-a-base-end", "link.alive was sent to a base end"),
    "says hello first": (on("up", "call.requested", lambda self, _: self.answer(event("link.hello", "", version=1))), "no-additions-to-a-base-end", "link.hello was sent to a base end"),
    "says no hello": (BaseOnly, "hello", "--base"),
    "has a long node id": (greets(node={"id": "x" * 129, "name": "x"}), "hello", "node.id"),
    "does not beat": (drops("down", "link.alive"), "heartbeats", "link.alive"),
    "hangs up on link.closing": (on("up", "link.closing", hang_up), "closing-lets-calls-finish", "closed"),
    "serves one at a time": (Serial, "a-slow-call-holds-up-no-other", "while an earlier call waits"),
    "aborts every call": (on("up", "call.aborted", abort_all), "an-abort-touches-no-other-call", "got call.aborted"),
    "ignores expect": (ignores("expect"), "expect", "expected the error INVALID_OPERATION_TYPE"),
    "checks the kind first": (errors("locked", code="INVALID_OPERATION_TYPE"), "the-order-of-refusals", "expected 'FORBIDDEN'"),
    "refuses a null input": (refuses(lambda e: e["payload"]["input"] is None), "a-null-input-is-an-empty-object", "got call.error"),
    "ignores timeout_ms": (ignores("timeout_ms"), "a-deadline", "an answer from wait"),
    "times a subscription out": (on("down", "call.responded", time_out), "a-subscription-has-no-deadline", "TIMEOUT"),
    "ignores the window": (ignores("window"), "credit-counts-bytes", "came with a balance of -"),
    "sends on a balance of zero": (requests(lambda p: p.update(window=p["window"] + 1), "count"), "credit-counts-bytes", "came with a balance of 0"),
    "counts the length prefix": (requests(lambda p: p.update(window=p["window"] - 4), "count"), "credit-counts-bytes", "with a balance of 1"),
    "produces ahead of credit": (BuffersAhead, "credit-holds-the-producer", "expected 1, got 100"),
    "ignores credit": (drops("up", "call.credit"), "an-item-may-exceed-the-window", "an item larger than the window"),
    "holds an error back": (drops("down", "call.error"), "an-error-needs-no-credit", "a call that has no credit"),
    "closes on a malformed request": (on("down", "call.error", hang_up), "a-malformed-request-ends-only-its-call", "closed"),
    "skips what is not JSON": (SkipsBadFrames, "an-unreadable-frame-closes", "to close after the body hello"),
    "ignores frame_size": (on("up", "link.hello", lambda _, e: e["payload"].update(limits=None)), "the-frame-size-of-the-caller-is-kept", "accepts 4096"),
    "resumes from the start": (ignores("resume_from"), "cursors-resume", "the items after 0"),
    "gives no cursors": (on("down", "call.responded", lambda _, e: e["payload"].update(cursor=None)), "cursors-resume", "no cursor"),
    "resumes anything": (ignores("resume_from"), "only-the-resumable-resumes", "expected the error INVALID_INPUT"),
    "repeats a mutation": (ignores("repeatable"), "repeatable", "got 'RAN'"),
    "sends no notices": (ignores("notices"), "notices-precede-an-answer", "expected call.notice"),
    "sends notices late": (type("Fault", (Faithful,), {"down": notice_after_item}), "notices-keep-their-place", "the events"),
    "sends notices unasked": (requests(lambda p: p.update(notices=True)), "notices-only-when-asked", "came unasked"),
    "takes a null signal for the end": (on("up", "call.signal", lambda _, e: e.update(payload={"end": True}) if e["payload"] == {"value": None} else None), "signals-arrive-in-order", "got [1]"),
    "gives signals no credit": (drops("down", "call.credit"), "signals-get-credit", "credit for signals"),
    "waits for a base caller's signals": (requests(lambda p: p.update(expect="stream"), "signals"), "no-expect-means-no-signals", "an answer from signals"),
    "boasts of CBOR": (greets(codecs=["json", "cbor"]), "cbor-is-read", "closed"),
    "boasts of a watch": (greets(features=["watch"]), "a-watch-starts-with-a-snapshot", "NOT_FOUND"),
}
# fmt: on


def attempts(change):
    return requests(lambda payload: change(payload["job"]) if "job" in payload else None)


def starts_again(job):
    if not job.get("release"):
        job.update(secret=job["secret"] + str(job["epoch"]), after=0)


def abort_as_release(self, e):
    asked = self.requests[e["id"]]
    release = asked | {"job": asked["job"] | {"release": True, "epoch": 2}}
    self.requests["release"] = release
    return [e, event("call.requested", "release", **release)]


class StopsOnAbort(on("up", "call.aborted", abort_as_release)):
    def down(self, e):
        return [] if e["id"] == "release" else [e]


def pretend_to_release(self, e):
    if e["payload"].get("job", {}).get("release"):
        self.answer(event("call.completed", e["id"]))
        return []


# These are planted in front of a daemon, since the JavaScript server holds no jobs.
JOB_FAULTS = {
    "ignores job": (ignores("job"), "an-attempt-is-a-stream", "expected call.notice"),
    "never says attached": (
        drops("down", "call.notice"),
        "an-attempt-is-a-stream",
        "expected call.notice",
    ),
    "stops an attempt on an abort": (
        StopsOnAbort,
        "an-attempt-outlives-its-requests",
        "ATTEMPT_FAILED",
    ),
    "ignores after": (
        attempts(lambda job: job.update(after=0)),
        "an-attempt-outlives-its-requests",
        "the item after 1",
    ),
    "takes any epoch": (
        attempts(lambda job: job.update(epoch=job["epoch"] + 9 * ("first" not in job))),
        "an-older-epoch-is-refused",
        "expected the error INVALID_INPUT",
    ),
    "does not wrap a failure": (
        errors("fail", code="FIRST"),
        "a-failure-is-wrapped-and-held",
        "expected 'ATTEMPT_FAILED'",
    ),
    "runs a mutation again": (
        attempts(starts_again),
        "a-failure-is-wrapped-and-held",
        "got 'SECOND'",
    ),
    "ignores confirmations": (
        drops("up", "call.signal"),
        "confirmations-make-room",
        "an item after a confirmation",
    ),
    "ignores a release": (
        on("up", "call.requested", pretend_to_release),
        "a-release-is-final",
        "to stop after a release",
    ),
    "starts a released attempt": (
        attempts(lambda job: starts_again(job) if job["epoch"] == 3 else None),
        "a-release-is-final",
        "expected the error ATTEMPT_FAILED",
    ),
}
