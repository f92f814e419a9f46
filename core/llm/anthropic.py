"""Servers that speak Anthropic's Messages API."""

from collections.abc import Callable
from typing import Any

import msgspec

from genie_mesh.core.llm.message_assembler import MessageAssembler
from genie_mesh.core.llm.provider import ProviderFailure, Reply, bad_tool_call
from genie_mesh.core.llm.settings import ProviderSettings
from genie_mesh.core.llm.transport import client_for, post
from genie_mesh.core.llm.types import Prompt, ToolCall
from genie_mesh.core.llm.usage import message_usage

_SYSTEM_ROLES = ("system", "developer")
_THINKING_BLOCKS = ("thinking", "redacted_thinking")
_FINISH_REASONS = {
    "end_turn": "stop",
    "stop_sequence": "stop",
    "tool_use": "tool_calls",
    "max_tokens": "length",
    "model_context_window_exceeded": "length",
    "refusal": "content_filter",
}


class AnthropicProvider:
    def __init__(self, settings: ProviderSettings) -> None:
        self._settings = settings
        self._client = client_for(settings)

    async def chat(self, prompt: Prompt, on_chunk: Callable[[], None]) -> Reply:
        try:
            request = _request(prompt)
        except (ValueError, LookupError, TypeError):
            detail = "cannot take this prompt: only text messages and well-formed tool calls"
            raise ProviderFailure("bad_prompt", detail, provider_at_fault=False) from None
        async with post(self._client, self._settings, "messages", request) as response:
            return _reply(await MessageAssembler().read(response, on_chunk))

    async def check(self) -> list[str]:
        """There is nothing to check, since not every server with this API lists its models."""
        return []

    async def close(self) -> None:
        await self._client.aclose()


def _request(prompt: Prompt) -> dict[str, Any]:
    """The prompt's temperature is left out, since the current API has no such field."""
    request: dict[str, Any] = {"model": prompt.model, "max_tokens": prompt.max_tokens, "stream": True}
    request["messages"] = _turns([message for message in prompt.messages if message["role"] not in _SYSTEM_ROLES])
    if system := [block for each in prompt.messages if each["role"] in _SYSTEM_ROLES for block in _texts(each)]:
        request["system"] = "\n\n".join(block["text"] for block in system)
    if prompt.tools:
        request["tools"] = [
            {"name": tool.name, "description": tool.description, "input_schema": {"type": "object"} | tool.parameters}
            for tool in prompt.tools
        ]
    if prompt.json_schema is not None:
        request["output_config"] = {"format": {"type": "json_schema", "schema": prompt.json_schema}}
    return request


def _turns(messages: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """The results of parallel calls must come in one turn of the user."""
    turns: list[dict[str, Any]] = []
    for message in messages:
        role = "assistant" if message["role"] == "assistant" else "user"
        if not turns or turns[-1]["role"] != role:
            turns.append({"role": role, "content": []})
        turns[-1]["content"] += message.get("blocks") or _blocks(message)
    return turns


def _blocks(message: dict[str, Any]) -> list[dict[str, Any]]:
    if message["role"] == "tool":
        result = "\n".join(block["text"] for block in _texts(message))
        return [{"type": "tool_result", "tool_use_id": message["tool_call_id"], "content": result}]
    return _texts(message) + [_tool_use(call) for call in message.get("tool_calls") or ()]


def _texts(message: dict[str, Any]) -> list[dict[str, Any]]:
    """The API refuses a blank text block."""
    content = message.get("content") or ""
    texts = [part["text"] for part in content] if isinstance(content, list) else [content]
    return [{"type": "text", "text": text} for text in texts if text.strip()]


def _tool_use(call: dict[str, Any]) -> dict[str, Any]:
    arguments = msgspec.json.decode(call["function"].get("arguments") or "{}")
    return {"type": "tool_use", "id": call["id"], "name": call["function"]["name"], "input": arguments}


def _reply(message: dict[str, Any]) -> Reply:
    blocks, reason = message["content"], message.get("stop_reason")
    calls = [_call(block) for block in blocks if block["type"] == "tool_use"]
    # Thinking is signed, so the turn must go back with its blocks in their order.
    is_signed = calls and any(block["type"] in _THINKING_BLOCKS for block in blocks)
    kept = [block for block in blocks if block["type"] != "text" or block["text"].strip()]
    fields = {
        "text": "".join(block["text"] for block in blocks if block["type"] == "text"),
        "tool_calls": calls,
        "model": message.get("model"),
        "finish_reason": _FINISH_REASONS.get(reason or "", reason),
        "usage": message_usage(message),
        "send_back": {"blocks": kept} if is_signed else {},
    }
    return msgspec.convert(fields, Reply, from_attributes=True)


def _call(block: dict[str, Any]) -> ToolCall:
    if not isinstance(block["input"], dict):
        raise bad_tool_call()
    return msgspec.convert({"id": block["id"], "name": block["name"], "arguments": block["input"]}, ToolCall)
