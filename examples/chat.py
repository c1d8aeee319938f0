import asyncio
from collections.abc import AsyncIterator
from typing import Literal

from pydantic import BaseModel, Field

from alkcall import Input, OperationRegistry

ops = OperationRegistry(runtime="asyncio")


class Message(BaseModel):
    role: Literal["user", "assistant", "system"]
    content: str


class Chat(BaseModel):
    messages: list[Message] = Field(min_length=1)
    max_tokens: int = Field(64, le=4096)


class Model:
    """Stands in for yours."""

    async def generate(self, prompt: str, most: int) -> AsyncIterator[str]:
        for word in f"You said: {prompt}".split()[:most]:
            await asyncio.sleep(0.2)
            yield word + " "


@ops.resource
async def model() -> AsyncIterator[Model]:
    await asyncio.sleep(1)  # Loading the weights
    yield Model()


@ops.subscription("llm/chat", concurrency=2, queue=32)
async def chat(request: Input[Chat]) -> AsyncIterator[str]:
    """Answer the last message, a word at a time."""
    try:
        async for token in model.value.generate(request.messages[-1].content, request.max_tokens):
            yield token
    finally:
        print("the model is free")
