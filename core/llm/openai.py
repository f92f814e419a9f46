"""Servers that speak the OpenAI chat API: vLLM, llama.cpp, OpenAI itself."""

from collections.abc import Callable
from typing import Any

import msgspec

from genie_mesh.core.ids import new_id
from genie_mesh.core.json_value import as_text
from genie_mesh.core.llm.chat_assembler import ChatAssembler
from genie_mesh.core.llm.provider import ProviderFailure, Reply, ReportedError, bad_tool_call
from genie_mesh.core.llm.settings import ProviderSettings
from genie_mesh.core.llm.transport import client_for, post
from genie_mesh.core.llm.types import Prompt, ToolCall
from genie_mesh.core.llm.usage import chat_usage

_REASONING_FIELDS = ("reasoning_content", "reasoning", "reasoning_details", "extra_content")


class OpenAiProvider:
    def __init__(self, settings: ProviderSettings) -> None:
        self._settings = settings
        self._client = client_for(settings)
        self._takes_temperature = True
        """False once the configured model has refused a temperature and answered without one."""

    async def chat(self, prompt: Prompt, on_chunk: Callable[[], None]) -> Reply:
        request, is_own_model = self._request(prompt), prompt.model == self._settings.model
        if prompt.temperature is None or (is_own_model and not self._takes_temperature):
            return await self._ask(request, on_chunk)
        try:
            return await self._ask(request | {"temperature": prompt.temperature}, on_chunk)
        except ProviderFailure as failure:
            kind = f"http_{failure.status}" if isinstance(failure, ReportedError) else failure.kind
            if kind not in ("http_400", "http_422"):
                raise
        # Reasoning models refuse a temperature, each server in other words. A refused request costs nothing.
        reply = await self._ask(request, on_chunk)
        if is_own_model:
            self._takes_temperature = False
        return reply

    async def check(self) -> list[str]:
        """There is nothing to check, since these servers have no common, free way to say that a model is ready."""
        return []

    async def close(self) -> None:
        await self._client.aclose()

    async def _ask(self, request: dict[str, Any], on_chunk: Callable[[], None]) -> Reply:
        async with post(self._client, self._settings, "chat/completions", request) as response:
            return _reply(await ChatAssembler().read(response, on_chunk))

    def _request(self, prompt: Prompt) -> dict[str, Any]:
        request: dict[str, Any] = {
            "model": prompt.model,
            "messages": prompt.messages,
            self._settings.max_tokens_field: prompt.max_tokens,
            "stream": True,
            "stream_options": {"include_usage": True},
        }
        if prompt.tools:
            request["tools"] = [{"type": "function", "function": tool} for tool in prompt.tools]
        if prompt.json_schema is not None:
            schema = {"name": "reply", "schema": prompt.json_schema}
            request["response_format"] = {"type": "json_schema", "json_schema": schema}
        return request


def _reply(completion: dict[str, Any]) -> Reply:
    choice = completion["choices"][0]
    message = choice["message"]
    calls = [_call(call) for call in message.get("tool_calls") or ()]
    fields = {
        "text": message.get("content") or message.get("refusal") or "",
        "tool_calls": calls,
        "model": completion.get("model"),
        "finish_reason": choice.get("finish_reason"),
        "usage": chat_usage(completion),
        "send_back": _send_back(message, calls) if calls else {},
    }
    return msgspec.convert(fields, Reply, from_attributes=True)


def _send_back(message: dict[str, Any], calls: list[ToolCall]) -> dict[str, Any]:
    """DeepSeek needs its reasoning back, even if that is empty, and Gemini the signature that is on a call."""
    fields = {name: message[name] for name in _REASONING_FIELDS if message.get(name) is not None}
    extras = [given.get("extra_content") for given in message["tool_calls"]]
    if any(extras):
        fields["tool_calls"] = [
            call.in_chat_shape() | ({"extra_content": extra} if extra else {})
            for call, extra in zip(calls, extras, strict=True)
        ]
    return fields


def _call(call: dict[str, Any]) -> ToolCall:
    function = call.get("function") or {}
    try:
        arguments = msgspec.json.decode(as_text(function.get("arguments") or "").strip() or "{}", type=dict[str, Any])
    except msgspec.DecodeError:
        raise bad_tool_call() from None
    return ToolCall(call.get("id") or f"call_{new_id()}", function.get("name") or "", arguments)
