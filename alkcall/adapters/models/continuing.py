"""Going on with an answer from the text that was delivered. No I/O."""

from __future__ import annotations

from typing import Any, Final

from alkcall.operation.model_names import CHAT, COMPLETIONS

BUDGETS: Final = ("max_tokens", "max_completion_tokens", "n_predict")
# With any of these, the text so far is not all of the model's state.
_UNSOUND: Final = (
    "tools", "functions", "grammar", "json_schema", "structured_outputs", "guided_json",
    "guided_regex", "guided_choice", "guided_grammar", "use_beam_search", "echo", "suffix", "audio",
)  # fmt: skip


def obstacle(route: str, body: dict[str, Any]) -> str | None:
    """The member of a request that makes going on unsound, if any."""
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
        # Servers differ on whether a last message of the assistant's is one to go on with.
        if messages[-1].get("role") == "assistant" and not (
            body.get("continue_final_message") and isinstance(messages[-1].get("content"), str)
        ):
            return "messages"
    return next((key for key in _UNSOUND if body.get(key)), None)


def continued(route: str, body: dict[str, Any], text: str) -> dict[str, Any]:
    if route == COMPLETIONS:
        return body | {"prompt": body["prompt"] + text}
    *earlier, last = body["messages"]
    if last.get("role") == "assistant":
        messages = [*earlier, last | {"content": last["content"] + text}]
    else:
        messages = [*earlier, last, {"role": "assistant", "content": text}]
    # vLLM needs to be told. llama.cpp takes the same words, and Ollama passes over them.
    told = {"continue_final_message": True, "add_generation_prompt": False}
    return body | {"messages": messages} | told


def for_counting(body: dict[str, Any]) -> dict[str, Any]:
    """A request whose answer's `usage` has the length of this one's prompt."""
    unwanted = (*BUDGETS, "min_tokens", "stream_options")
    return {k: v for k, v in body.items() if k not in unwanted} | {"max_tokens": 1, "stream": False}


def less(body: dict[str, Any], tokens: int) -> dict[str, Any] | None:
    """With what is left of its budget. None if that is nothing."""
    counts = {k: body[k] - tokens for k in BUDGETS if type(body.get(k)) is int and body[k] >= 0}
    if any(count <= 0 for count in counts.values()):
        return None
    if type(body.get("min_tokens")) is int:
        counts["min_tokens"] = max(0, body["min_tokens"] - tokens)
    return body | counts


def whole_usage(usage: dict[str, Any], prompt: int, delivered: int) -> dict[str, Any]:
    """Of the answer as its reader had it, from that of its last part."""
    completion = delivered + int(usage.get("completion_tokens") or 0)
    usage = usage | {
        "prompt_tokens": prompt,
        "completion_tokens": completion,
        "total_tokens": prompt + completion,
    }
    details = usage.get("prompt_tokens_details")
    if isinstance(details, dict) and isinstance(details.get("cached_tokens"), int):
        usage["prompt_tokens_details"] = details | {
            "cached_tokens": min(details["cached_tokens"], prompt)
        }
    return usage
