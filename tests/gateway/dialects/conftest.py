import contextlib
import types

import pytest
import trio

from alkcall import CallError, OperationContext
from alkcall.node.loading import load_operations
from tests.support.daemons import ROOT
from tests.support.nodes import configured, has, node
from tests.support.operations import Service
from tests.support.secure import token_table

DIALECTS = """
[dialects.tensorwasm]
[dialects.inquir]
paths = { "/chat" = "m/yields" }
[dialects.xumi]
namespace = "m"
workflows = { story = ["initialize", "predict"] }
[dialects.generate]
operation = "m/tokens"
model = "tiny"
"""


def model():
    service = Service()
    ops, counts = service.ops, service.counts
    ops.include(load_operations(str(ROOT / "examples" / "textgen.py")))
    ops.query("m/locked", scopes=["admin"])(lambda: "in")

    async def emit(values, then):
        try:
            for value in values:
                counts["produced"] += 1
                yield value
            if then == "fail":
                raise CallError("MEMORY_PRESSURE", "out of memory", retryable=True)
            if then == "hang":
                await trio.sleep_forever()
        finally:
            counts["finished"] += 1

    @ops.subscription("m/yields")
    async def yields(ctx: OperationContext, values: list, then: str = ""):
        ctx.log("hello")
        async with contextlib.aclosing(emit(values, then)) as items:
            async for item in items:
                yield bytes(item) if isinstance(item, list) else item

    @ops.mutation("m/initialize")
    async def initialize(model_name: str):
        return {"prompt": model_name}

    @ops.subscription("m/predict")
    async def predict(prompt: str, streaming: bool = True, max_tokens: int = 0):
        """Say hello."""
        frames = [
            {"text": "Hello", "chunk": "Hello"},
            {"text": f"Hello {prompt}", "chunk": f" {prompt}"},
        ]
        async with contextlib.aclosing(emit(frames, prompt)) as items:
            async for item in items:
                yield item

    @ops.subscription("m/tokens")
    async def tokens(
        ctx: OperationContext, prompt: str, max_tokens: int = 2, temperature: float = 1
    ):
        ctx.progress(2, 3, "loading")
        values = (
            {"token": " a", "token_id": n, "logprobs": [], "pad": "x" * 500}
            for n in range(max_tokens)
        )
        async with contextlib.aclosing(emit(values, prompt)) as items:
            async for item in items:
                yield item

    return service


@pytest.fixture
def two_hops(tmp_path):
    """An edge with the dialects on, and the model two hops away."""

    @contextlib.asynccontextmanager
    async def opened(*replacements):
        service, text = model(), DIALECTS + token_table("key")
        for old, new in replacements:
            text = text.replace(old, new)
        async with node(service.ops) as worker, node(peers=[worker]) as hub:
            peer = f'[[peers]]\nname = "hub"\naddress = "{hub.addresses[0]}"\nimport = ["*"]\nexport = true\n'
            async with configured(tmp_path, 'listen = ["127.0.0.1:0"]\n' + peer + text) as edge:
                await has(edge, "m/yields")
                yield types.SimpleNamespace(
                    edge=edge, address=edge.addresses[0], counts=service.counts
                )

    return opened
