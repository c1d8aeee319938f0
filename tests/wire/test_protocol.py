"""The specification's files, the golden frames, and what really crosses a link all agree."""

import json
import sys

import cbor2
import jsonschema_rs
import msgspec
import pytest

from alkcall import OperationContext
from alkcall.wire import codec, events
from alkcall.wire.framing import FrameReader
from alkcall.wire.limits import Limits
from alkcall.wire.values import pack, unpack
from tests.jobs.support import Hub, Work, items_of
from tests.support.daemons import ROOT
from tests.support.nodes import client, fails, has, killable, node, until
from tests.support.operations import Service
from tests.support.relay import relay

GOLDEN = json.loads((ROOT / "protocol" / "golden.json").read_text())
SCHEMA = json.loads((ROOT / "protocol" / "events.schema.json").read_text())
CDDL = None  # Its checker has no build for Python 3.14.
if sys.version_info < (3, 14):
    import pycddl

    CDDL = pycddl.Schema((ROOT / "protocol" / "events.cddl").read_text())
ALL_TYPES = set(SCHEMA["properties"]["type"]["enum"])


def cases(kind):
    return pytest.mark.parametrize("case", GOLDEN[kind], ids=lambda case: case["name"])


def the_frame(case):
    (frame,) = FrameReader().feed(bytes.fromhex(case["hex"]))
    return frame


def checked(body):
    plain = json.loads(body) if body.startswith(b"{") else cbor2.loads(body)
    jsonschema_rs.validate(SCHEMA, msgspec.to_builtins(plain))
    if CDDL:
        CDDL.validate_cbor(cbor2.dumps(plain))
    return plain


def test_every_event_has_a_golden_frame():
    assert {case["event"]["type"] for case in GOLDEN["frames"]} == ALL_TYPES


@cases("frames")
def test_a_golden_frame_fits_both_schemas_and_is_read_and_written_exactly(case):
    body = the_frame(case)
    plain = checked(body)
    assert msgspec.to_builtins(plain) == case["event"]
    if plain["type"] == events.PIECE:
        lane, data = plain["payload"].values()
        assert codec.piece_head(lane, len(data)) + data == body
    elif case["codec"] == "cbor":
        output = pack(plain["payload"]["output"])
        assert codec.encode_with(plain["type"], plain["id"], {}, "output", output, True) == body
    else:
        assert codec.encode(*plain.values()) == body
    event = codec.decode(body, Limits())
    assert (event is None) == (plain["type"] == events.ALIVE)
    if type(event) is events.Items:
        _, items = codec.decode_run(body, Limits())
        assert [unpack(item.output) for item in items] == plain["payload"].pop("outputs")
    for key, expected in plain["payload"].items():
        value = unpack(getattr(event.payload, "operation" if key == "operationId" else key))
        read = json.loads(msgspec.json.encode(value))
        assert read == msgspec.to_builtins(expected) or read.items() >= expected.items()


@cases("ignored")
def test_what_is_ignored(case):
    assert codec.decode(the_frame(case), Limits()) is None


@cases("refused")
def test_what_is_refused(case):
    event = codec.decode(the_frame(case), Limits())
    assert isinstance(event, events.Unreadable) and (event.id is None) == (
        case["ends"] == "connection"
    )
    if "event" in case:
        assert not jsonschema_rs.is_valid(SCHEMA, case["event"])
    if "event" in case and CDDL:
        with pytest.raises(pycddl.ValidationError):
            CDDL.validate_cbor(cbor2.dumps(case["event"]))


async def test_all_that_two_nodes_send_fits_the_schemas():
    service = Service()

    @service.ops.subscription("a/steered")
    async def steered(ctx: OperationContext):
        async for value in ctx.signals:
            ctx.log("got one")
            ctx.progress(1)
            yield value

    async with (
        killable(node(service.ops, heartbeat=0.2, grace=5)) as worker,
        relay(worker.addresses[0]) as tap,
    ):
        async with node(peers=[tap.address]) as hub, client(hub) as conn:
            await has(hub, "a/steered")
            async with conn.subscribe("a/steered", on_notice=id) as items:
                await items.signal(b"x" * 200_000)
                await items.end_signals()
                assert len([item async for item in items]) == 1
            async with conn.subscribe("test/count", {"to": 500}) as items:
                assert [item async for item in items] == list(range(500))
            with fails("TIMEOUT"):
                await conn.call("test/wait", timeout=0.1)
            await until(lambda: b"link.alive" in tap.seen["down"])
            await worker.drain()
    bodies = [body for seen in tap.seen.values() for body in FrameReader().feed(bytes(seen))]
    assert {checked(body)["type"] for body in bodies} == ALL_TYPES


async def test_all_that_a_hub_and_a_worker_send_for_a_job_fits_the_schemas(tmp_path):
    work = Work()
    work.go.set()
    async with node(work.ops) as worker, relay(worker.addresses[0]) as tap:
        async with Hub(tmp_path, tap.address).running("t/count") as hub, client(hub) as conn:
            job = await conn.start("t/count", {"most": 200, "padding": 10_000})
            assert len(await items_of(job)) == 200
            with fails("OWN"):
                await (await conn.start("t/mutation", {"fail": True})).result()
            await until(lambda: bytes(tap.seen["up"]).count(b'"release":true') == 2)
    bodies = [body for seen in tap.seen.values() for body in FrameReader().feed(bytes(seen))]
    payloads = [checked(body)["payload"] for body in bodies]
    attempts = [payload for payload in payloads if "job" in payload]
    assert all(each["expect"] == "stream" and each["notices"] for each in attempts)
    members = {member for each in attempts for member in each["job"]}
    assert members <= SCHEMA["$defs"]["call.requested"]["properties"]["job"]["properties"].keys()
    golden = {case["name"]: case["event"]["payload"] for case in GOLDEN["frames"]}
    assert golden["the attached notice"] in payloads
    assert any("stored" in payload.get("value", ()) for payload in payloads)
    assert any(payload.get("code") == "ATTEMPT_FAILED" for payload in payloads)
