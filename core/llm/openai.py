"""Servers that speak the OpenAI chat API: vLLM, llama.cpp, OpenAI itself."""

from collections.abc import Callable
from typing import Any

import httpx
import msgspec

from genie_mesh.core.llm.openai_reply import ReplyBuilder
from genie_mesh.core.llm.provider import ProviderFailure, Reply
from genie_mesh.core.llm.settings import ProviderSettings
from genie_mesh.core.llm.transport import as_failures, broke_off, client_options, server_events
from genie_mesh.core.llm.types import Prompt


class OpenAiProvider:
    def __init__(self, settings: ProviderSettings) -> None:
        self._settings = settings
        url = settings.url or ""
        self._client = httpx.AsyncClient(base_url=url, **client_options(url, settings.api_key_env))

    async def chat(self, prompt: Prompt, on_chunk: Callable[[], None]) -> Reply:
        body = msgspec.json.encode(self._request(prompt))
        headers = {"content-type": "application/json"}
        with as_failures():
            async with self._client.stream("POST", "chat/completions", content=body, headers=headers) as response:
                if not response.is_success:
                    raise ProviderFailure.of_status(
                        response.status_code,
                        own_model=prompt.model == self._settings.model,
                        retry_after=response.headers.get("retry-after", ""),
                    )
                return await _read(response, on_chunk)

    async def check(self) -> list[str]:
        """Nothing to ask: these servers have no common, free way to say that a model is ready."""
        return []

    async def close(self) -> None:
        await self._client.aclose()

    def _request(self, prompt: Prompt) -> dict[str, Any]:
        request: dict[str, Any] = {
            "model": prompt.model,
            "messages": prompt.messages,
            self._settings.max_tokens_field: prompt.max_tokens,
            "stream": True,
            "stream_options": {"include_usage": True},
        }
        if prompt.temperature is not None:
            request["temperature"] = prompt.temperature
        if prompt.tools:
            request["tools"] = [{"type": "function", "function": tool} for tool in prompt.tools]
        if prompt.json_schema is not None:
            schema = {"name": "reply", "schema": prompt.json_schema}
            request["response_format"] = {"type": "json_schema", "json_schema": schema}
        return request


async def _read(response: httpx.Response, on_chunk: Callable[[], None]) -> Reply:
    builder = ReplyBuilder()
    if response.headers.get("content-type", "").startswith("text/event-stream"):
        async for data in server_events(response):
            on_chunk()
            if data == b"[DONE]":
                builder.complete = True
            else:
                builder.add(data)
    else:  # some servers ignore `stream`
        builder.add(await response.aread())
    if not builder.complete:
        raise broke_off()
    return builder.reply()
