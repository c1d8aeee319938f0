"""Small pieces for building graphs."""

import contextlib
import json

import trio

from alkcall import OperationRegistry
from alkcall.graph.offers import digest_of
from tests.support.base import Wire
from tests.support.relay import serving

LISTEN = 'listen = ["127.0.0.1:0"]\n'


def peer_table(name, peer, more='import = ["*"]\nexport = true'):
    return f'[[peers]]\nname = "{name}"\naddress = "{peer.addresses[0]}"\n{more}\n'


def offering(*offered, kind="query", answer=None, **options):
    ops = OperationRegistry()
    for name in offered:
        getattr(ops, kind)(name, **options)(lambda name=name: answer or name)
    return ops


def origins(node):
    return len(list(node._graph.table.origins()))


def hostile_peer(routes, texts):
    """Says hello as a node, and answers a watch with whatever it is given."""

    async def serve(stream):
        wire = Wire(stream)
        hello = {"version": 1, "node": {"id": "p", "name": "p"}, "features": ["watch"]}
        with contextlib.suppress(trio.BrokenResourceError):
            await wire.send("link.hello", "", hello)
            while event := await wire.receive():
                name, id_ = event["payload"].get("operationId"), event["id"]
                if name == "/services/watch":
                    await wire.send("call.responded", id_, {"output": {"routes": routes}})
                elif name:
                    for digest in event["payload"]["input"].get("digests", ()):
                        await wire.send("call.responded", id_, {"output": texts[digest]})
                    await wire.send("call.completed", id_, {})

    return serving(serve)


def catalogue(*entries, schema="{}"):
    texts = {digest_of(text.encode()): text for text in (schema, "{}", "[]", "null")}
    members = {"op_type": "query", "input_schema": digest_of(schema.encode())}
    members |= {"output_schema": digest_of(b"{}"), "error_schemas": digest_of(b"[]")}
    members |= {"signal_schema": digest_of(b"null")}
    offer = json.dumps([members | entry for entry in entries])
    digest = digest_of(offer.encode())
    return {"p": [{"name": "p", "path": ["p"], "offer": digest}]}, texts | {digest: offer}
