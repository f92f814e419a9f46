"""Reads the token counts of each model API."""

from typing import Any

from msgspec.structs import replace

from genie_mesh.core.llm.types import Usage

_SUMMED = ("input_tokens", "output_tokens", "cached_tokens", "cache_write_tokens", "cache_write_1h_tokens")


def chat_usage(completion: dict[str, Any]) -> Usage:
    return _openai_usage(completion, "prompt_tokens", "completion_tokens")


def response_usage(response: dict[str, Any]) -> Usage:
    usage, items = _openai_usage(response, "input_tokens", "output_tokens"), _objects(response.get("output"))
    # Opening a page, or finding text in one, is a `web_search_call` too, but is not billed as a search.
    actions = [_name(item, "action", "type") for item in items if item.get("type") == "web_search_call"]
    searches = _count(response, "tool_usage", "web_search", "num_requests") or usage.web_searches
    return replace(
        usage,
        web_searches=searches or sum(action in ("search", None) for action in actions),
        file_searches=sum(item.get("type") == "file_search_call" for item in items),
    )


def message_usage(message: dict[str, Any]) -> Usage:
    """Anthropic bills some turns that it lists only among the `iterations`.

    They are a compaction, an advisor's turn, and what a model wrote before a fallback took over.
    """
    counts = message.get("usage")
    turns = _objects(_at(counts, "iterations"))
    fallbacks = [turn for turn in turns if turn.get("type") == "fallback_message"]
    side = [turn for turn in turns if turn.get("type") in ("compaction", "advisor_message")]
    if fallbacks:
        answered = _name(fallbacks[-1], "model")
        others = [turn for turn in turns if turn not in side and _name(turn, "model") not in (None, answered)]
        side += [turn for turn in others if _count(turn, "output_tokens")]
    own = replace(_message_turn(counts), model=_name(fallbacks[-1], "model") if fallbacks else None)
    if not side:
        return own
    parts = (own, *map(_message_turn, side))
    return replace(own, parts=parts, **{name: sum(getattr(part, name) or 0 for part in parts) for name in _SUMMED})


def embedding_usage(reply: dict[str, Any]) -> Usage:
    counts = (_count(reply.get("usage"), name) for name in ("prompt_tokens", "total_tokens"))
    return Usage(max((count for count in counts if count is not None), default=None), 0)


def _openai_usage(reply: dict[str, Any], input_name: str, output_name: str) -> Usage:
    usage = reply.get("usage")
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
    searches, tier = _count(usage, "server_tool_use", "web_search_requests") or 0, _name(reply, "service_tier")
    return Usage(read, written, reasoning, cached, stored, web_searches=searches, tier=tier)


def _message_turn(counts: Any) -> Usage:
    """Anthropic's `input_tokens` leaves out what was read from the cache or written to it."""
    cached, stored = (_count(counts, f"cache_{name}_input_tokens") or 0 for name in ("read", "creation"))
    read = _count(counts, "input_tokens")
    return Usage(
        input_tokens=None if read is None else read + cached + stored,
        output_tokens=_count(counts, "output_tokens"),
        reasoning_tokens=_count(counts, "output_tokens_details", "thinking_tokens"),
        cached_tokens=cached,
        cache_write_tokens=stored,
        cache_write_1h_tokens=min(_count(counts, "cache_creation", "ephemeral_1h_input_tokens") or 0, stored),
        web_searches=_count(counts, "server_tool_use", "web_search_requests") or 0,
        tier="fast" if _name(counts, "speed") == "fast" else _name(counts, "service_tier"),
        model=_name(counts, "model"),
    )


def _objects(value: Any) -> list[dict[str, Any]]:
    return [each for each in value if isinstance(each, dict)] if isinstance(value, list) else []


def _count(value: Any, *path: str) -> int | None:
    count = _at(value, *path)
    return count if type(count) is int and 0 <= count < 2**40 else None


def _name(value: Any, *path: str) -> str | None:
    name = _at(value, *path)
    return name if isinstance(name, str) else None


def _at(value: Any, *path: str) -> Any:
    for name in path:
        value = value.get(name) if isinstance(value, dict) else None
    return value
