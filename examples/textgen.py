"""A tiny text generator that can be steered while it runs.

    alkcall serve examples/textgen.py
    alkcall subscribe llm/generate prompt="A class" max_tokens=40 --raw

It is a word trigram model, trained at start on the language reference that ships with Python.
"""

import math
import random
import re
from collections import Counter, defaultdict
from collections.abc import AsyncIterator, Iterator
from dataclasses import dataclass, replace
from pydoc_data.topics import topics
from typing import Annotated, Literal, NotRequired, TypedDict

import trio
from msgspec import Meta

from alkcall import CallError, OperationContext, OperationRegistry

ops = OperationRegistry()

Temperature = Annotated[float, Meta(ge=0, le=100)]
Count = Annotated[int, Meta(ge=1)]


def words_of(text: str) -> list[str]:
    return re.findall(r"[A-Za-z]+(?:-[a-z]+)?|[.,;:]", text)


class Trigrams:
    def __init__(self, text: str) -> None:
        words = words_of(text)
        self._after: dict[tuple[str, ...], Counter[str]] = defaultdict(Counter)
        for position in range(2, len(words)):
            for length in (0, 1, 2):
                self._after[tuple(words[position - length : position])][words[position]] += 1

    def next_word(
        self, history: list[str], temperature: float, top_k: int, rng: random.Random
    ) -> str:
        """Backs off to a shorter context until there is a choice to make."""
        contexts = (tuple(history[-2:]), tuple(history[-1:]), ())
        counts = next(self._after[c] for c in contexts if len(self._after.get(c, ())) > 1)
        likely = counts.most_common(top_k if temperature else 1)
        weights = [math.exp(math.log(n / likely[0][1]) / (temperature or 1)) for _, n in likely]
        return rng.choices([word for word, _ in likely], weights)[0]


@ops.resource
def model() -> Iterator[Trigrams]:
    yield Trigrams(" ".join(topics.values()))


class Changes(TypedDict, total=False):
    temperature: Temperature
    top_k: Count
    max_tokens: Count
    stop: list[str]


class Control(TypedDict):
    type: Literal["modify", "feedback"]
    parameters: NotRequired[Changes]
    rating: NotRequired[float]


@dataclass
class Sampling:
    temperature: float
    top_k: int
    max_tokens: int
    stop: list[str]


def steered(sampling: Sampling, ctx: OperationContext) -> Sampling:
    try:
        for control in ctx.signals.poll():
            sampling = replace(sampling, **control.get("parameters", {}))
            ctx.log(f"received {control['type']}", temperature=sampling.temperature)
    except CallError as error:
        ctx.log(f"signal ignored: {error.message}", level="warning")
    return sampling


@ops.subscription("llm/generate", signals=Control)
async def generate(
    ctx: OperationContext,
    prompt: str = "",
    max_tokens: Count = 100,
    temperature: Temperature = 0.8,
    top_k: Count = 40,
    stop: tuple[str, ...] = (),
    seed: int | None = None,
    delay: Annotated[float, Meta(ge=0)] = 0.03,
) -> AsyncIterator[str]:
    """Continue the prompt, one word an item, until a stop string or the token limit."""
    sampling = Sampling(temperature, top_k, max_tokens, list(stop))
    history, rng, text, count = words_of(prompt), random.Random(seed), "", 0
    while count < (sampling := steered(sampling, ctx)).max_tokens:
        word = model.value.next_word(history, sampling.temperature, sampling.top_k, rng)
        token = word if word in ".,;:" else f" {word}"
        history, text, count = [*history[-1:], word], text[-1000:] + token, count + 1
        if any(ending in text for ending in sampling.stop):
            return
        yield token
        await trio.sleep(delay)  # A real model takes its time, and that is what makes it steerable.
