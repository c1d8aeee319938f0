"""Rewrites a request so that a model continues an answer that was cut off. It does no I/O."""

from __future__ import annotations

from typing import Any, Final

from alkcall.operation.model_names import CHAT, COMPLETIONS, ROUTE_MEMBER
from alkcall.wire.values import Packed, unpack

BUDGETS: Final = ("max_tokens", "max_completion_tokens", "n_predict")
# With any of these, the text so far is not all of the model's state.
_UNSOUND: Final = (
    "tools", "functions", "grammar", "json_schema", "structured_outputs", "guided_json",
    "guided_regex", "guided_choice", "guided_grammar", "use_beam_search", "echo", "suffix", "audio",
)  # fmt: skip


def obstacle(route: str, body: dict[str, Any]) -> str | None:
    """Returns the name of a member of the request that rules out continuing, if there is one."""
    for key in ("n", "best_of", "n_cmpl"):
        if body.get(key) not in (None, 1):
            return key
    if body.get("response_format") not in (None, {}, {"type": "text"}):
        return "response_format"
    if route == COMPLETIONS and not isinstance(body.get("prompt"), str):
        return "prompt"
    if route == CHAT:
        messages = body.get("messages")
        if not (isinstance(messages, list) and messages and isinstance(messages[-1], dict)):
            return "messages"
        # If the last message is the assistant's, servers differ on whether they continue it.
        if messages[-1].get("role") == "assistant" and not (
            body.get("continue_final_message") and isinstance(messages[-1].get("content"), str)
        ):
            return "messages"
    return next((key for key in _UNSOUND if body.get(key)), None)


def continued(route: str, body: dict[str, Any], text: str) -> dict[str, Any]:
    """Returns the request that asks for the rest of an answer which began with `text`."""
    if route == COMPLETIONS:
        return body | {"prompt": body["prompt"] + text}
    *earlier, last = body["messages"]
    if last.get("role") == "assistant":
        messages = [*earlier, last | {"content": last["content"] + text}]
    else:
        messages = [*earlier, last, {"role": "assistant", "content": text}]
    # vLLM needs these flags. llama.cpp accepts them too, and Ollama ignores them.
    flags = {"continue_final_message": True, "add_generation_prompt": False}
    return body | {"messages": messages} | flags


def for_counting(body: dict[str, Any]) -> dict[str, Any]:
    """Returns a one-token request, whose answer's `usage` gives the length of this one's prompt."""
    unwanted = (*BUDGETS, "min_tokens", "stream_options")
    return {k: v for k, v in body.items() if k not in unwanted} | {"max_tokens": 1, "stream": False}


def less(body: dict[str, Any], tokens: int) -> dict[str, Any] | None:
    """Returns the request with `tokens` taken off its token limits, or None if none are left."""
    counts = {k: body[k] - tokens for k in BUDGETS if type(body.get(k)) is int and body[k] >= 0}
    if any(count <= 0 for count in counts.values()):
        return None
    if type(body.get("min_tokens")) is int:
        counts["min_tokens"] = max(0, body["min_tokens"] - tokens)
    return body | counts


def whole_usage(usage: dict[str, Any], prompt: int, delivered: int) -> dict[str, Any]:
    """Returns the usage of a whole answer, given the usage of the part that continued it."""
    completion = delivered + int(usage.get("completion_tokens") or 0)
    usage = usage | {
        "prompt_tokens": prompt,
        "completion_tokens": completion,
        "total_tokens": prompt + completion,
    }
    details = usage.get("prompt_tokens_details")
    if isinstance(details, dict) and isinstance(details.get("cached_tokens"), int):
        cached = min(details["cached_tokens"], prompt)
        usage["prompt_tokens_details"] = details | {"cached_tokens": cached}
    return usage


def delivered_text(input: Packed, chunks: list[Packed]) -> str | None:
    """The text that a cut answer goes on from, or None if the answer had already finished.

    Raises `ValueError` if going on would be unsound.
    """
    body, text = unpack(input), ""
    route = body.get(ROUTE_MEMBER) or (CHAT if "messages" in body else COMPLETIONS)
    try:
        for chunk in map(unpack, chunks):
            for choice in chunk["choices"]:
                if choice.get("finish_reason") and body.get("n") in (None, 1):
                    return None
                delta = choice.get("delta") or {}
                if any(value for key, value in delta.items() if key not in ("role", "content")):
                    raise ValueError("more than text has been delivered")
                text += delta.get("content") or choice.get("text") or ""
    except (KeyError, TypeError, AttributeError):
        raise ValueError("its chunks are not those of OpenAI's API") from None
    if member := obstacle(route, body):
        raise ValueError(f"its request has {member}")
    return text
