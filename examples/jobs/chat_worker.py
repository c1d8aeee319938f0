"""The worker behind chat.html. It is an ordinary subscription, and knows nothing of the store."""

import asyncio
import sys
from collections.abc import AsyncIterator

from alkcall import OperationContext, OperationRegistry

ops = OperationRegistry(runtime="asyncio")


@ops.subscription("llm/answer", concurrency=2)
async def answer(ctx: OperationContext, prompt: str) -> AsyncIterator[str]:
    """Say the prompt back, a word at a time."""
    print(f"the model is busy with {ctx.job_id}", file=sys.stderr)
    try:
        for word in prompt.split():
            await asyncio.sleep(0.2)  # Your model goes here.
            yield word + " "
    finally:
        print("the model is free", file=sys.stderr)
