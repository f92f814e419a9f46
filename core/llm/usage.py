"""Reads the token counts of each model API."""

from typing import Any

from genie_mesh.core.llm.types import Usage


def chat_usage(completion: dict[str, Any]) -> Usage:
    return _openai_usage(completion.get("usage"), "prompt_tokens", "completion_tokens")


def response_usage(response: dict[str, Any]) -> Usage:
    return _openai_usage(response.get("usage"), "input_tokens", "output_tokens")


def message_usage(message: dict[str, Any]) -> Usage:
    """Anthropic's `input_tokens` leaves out what was read from the cache or written to it."""
    usage = message.get("usage")
    cached, stored = (_with_side_work(usage, f"cache_{name}_input_tokens") or 0 for name in ("read", "creation"))
    read, reasoning = _with_side_work(usage, "input_tokens"), _count(usage, "output_tokens_details", "thinking_tokens")
    whole = None if read is None else read + cached + stored
    return Usage(whole, _with_side_work(usage, "output_tokens"), reasoning, cached, stored)


def embedding_usage(reply: dict[str, Any]) -> Usage:
    counts = (_count(reply.get("usage"), name) for name in ("prompt_tokens", "total_tokens"))
    return Usage(max((count for count in counts if count is not None), default=None), 0)


def _openai_usage(usage: Any, input_name: str, output_name: str) -> Usage:
    read, written, total = (_count(usage, name) for name in (input_name, output_name, "total_tokens"))
    reasoning = _count(usage, f"{output_name}_details", "reasoning_tokens")
    if read is None and total is not None and written is not None:
        read = max(0, total - written)
    # Some providers count thinking only in the total, and bill it as output.
    if read is not None and total is not None and (unlisted := total - read - (written or 0)) > 0:
        if written is not None:
            reasoning = reasoning or unlisted
        written = total - read
    cached = _count(usage, f"{input_name}_details", "cached_tokens") or _count(usage, "prompt_cache_hit_tokens")
    cached = min(cached or 0, read or 0)
    stored = min(_count(usage, f"{input_name}_details", "cache_write_tokens") or 0, (read or 0) - cached)
    return Usage(read, written, reasoning, cached, stored)


def _with_side_work(usage: Any, name: str) -> int | None:
    """Anthropic bills a compaction and an advisor's turn, but lists them only among the `iterations`."""
    iterations = usage.get("iterations") if isinstance(usage, dict) else None
    listed = [each for each in iterations if isinstance(each, dict)] if isinstance(iterations, list) else []
    side = sum(_count(each, name) or 0 for each in listed if each.get("type") in ("compaction", "advisor_message"))
    own = _count(usage, name)
    return (own or 0) + side if side else own


def _count(value: Any, *path: str) -> int | None:
    for name in path:
        value = value.get(name) if isinstance(value, dict) else None
    return value if type(value) is int and 0 <= value < 2**40 else None
