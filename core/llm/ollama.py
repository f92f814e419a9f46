"""Ollama, through its own client."""

import os
from collections.abc import AsyncGenerator, Callable, Iterator
from contextlib import aclosing, contextmanager
from typing import Any, cast
from urllib.parse import urlsplit

import msgspec
import ollama

from genie_mesh.core.ids import new_id
from genie_mesh.core.llm.http_reply import broke_off
from genie_mesh.core.llm.provider import ProviderFailure, Reply
from genie_mesh.core.llm.settings import ProviderSettings
from genie_mesh.core.llm.transport import as_failures, client_options
from genie_mesh.core.llm.types import Prompt, ToolCall, ToolSpec, Usage

_KEYWORDS_THE_CLIENT_KEEPS = frozenset({"type", "items", "description", "enum"})


class OllamaProvider:
    def __init__(self, settings: ProviderSettings) -> None:
        self._settings = settings
        host = settings.url or os.environ.get("OLLAMA_HOST", "").strip()
        url = host if "://" in host else f"http://{host}"
        options = client_options(url, settings.api_key_env, settings.key_header)
        # The client drops the query of its host.
        self._client = ollama.AsyncClient(host or None, params=urlsplit(url).query or None, **options)

    async def chat(self, prompt: Prompt, on_chunk: Callable[[], None]) -> Reply:
        model, window = prompt.model or self._settings.model, self._settings.window
        options = {"num_ctx": window, "num_predict": prompt.max_tokens, "temperature": prompt.temperature}
        try:
            stream = await self._client.chat(
                model,
                _messages(prompt.messages),
                tools=[_tool(tool) for tool in prompt.tools],
                format=prompt.json_schema,
                options={name: value for name, value in options.items() if value is not None},
                stream=True,
            )
        except (ValueError, LookupError, TypeError):
            detail = "cannot take this prompt: only text messages and well-formed tools"
            raise ProviderFailure("bad_prompt", detail, provider_at_fault=False) from None
        with self._failures(model):
            reply = await _read(cast(AsyncGenerator[ollama.ChatResponse, None], stream), on_chunk)
        if window and (reply.usage.input_tokens or 0) >= window:
            detail = f"cut the prompt at its context window of {window} tokens"
            raise ProviderFailure("too_long", detail, provider_at_fault=False)
        return reply

    async def check(self) -> list[str]:
        model = self._settings.model
        with self._failures(model):
            pulled = {(entry.model or "").lower() for entry in (await self._client.list()).models}
        return [] if pulled & {model.lower(), f"{model.lower()}:latest"} else [_not_pulled(model)]

    async def close(self) -> None:
        await self._client.close()  # type: ignore[no-untyped-call]

    @contextmanager
    def _failures(self, model: str) -> Iterator[None]:
        own_model = model == self._settings.model
        try:
            with as_failures():
                yield
        except ollama.ResponseError as error:
            if error.status_code < 0:
                raise ProviderFailure("reply_error", "reported an error in its reply") from None
            if error.status_code == 404:
                raise ProviderFailure("http_404", _not_pulled(model), provider_at_fault=own_model) from None
            raise ProviderFailure.of_status(error.status_code, own_model=own_model) from None


def _not_pulled(model: str) -> str:
    return f"does not have the model: run `ollama pull {model}`"


async def _read(stream: AsyncGenerator[ollama.ChatResponse, None], on_chunk: Callable[[], None]) -> Reply:
    text: list[str] = []
    thinking: list[str] = []
    calls: list[ToolCall] = []
    last = None
    async with aclosing(stream):
        async for last in stream:
            on_chunk()
            text.append(last.message.content or "")
            thinking.append(last.message.thinking or "")
            for call in last.message.tool_calls or ():
                calls.append(ToolCall(f"call_{new_id()}", call.function.name, dict(call.function.arguments)))
    if last is None or not last.done:
        raise broke_off()
    usage = Usage(_count(last.prompt_eval_count), _count(last.eval_count))
    reason = "tool_calls" if calls and last.done_reason == "stop" else last.done_reason
    send_back = {"thinking": "".join(thinking)} if calls and any(thinking) else {}
    return Reply("".join(text), calls, last.model, reason, usage, send_back)


def _count(reported: int | None) -> int | None:
    return reported if reported is not None and reported >= 0 else None


def _messages(messages: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Ollama wants arguments as objects, and a result to name its tool instead of its call."""
    tool_of_call: dict[str | None, str] = {}
    converted = []
    for message in messages:
        calls = message.get("tool_calls") or ()
        tool_of_call.update((call.get("id"), call["function"]["name"]) for call in calls)
        content = message.get("content")
        converted.append(
            {
                "role": "system" if message["role"] == "developer" else message["role"],
                "content": "\n".join(part["text"] for part in content) if isinstance(content, list) else content,
                "thinking": message.get("thinking"),
                "tool_calls": [_call(call["function"]) for call in calls],
                "tool_name": tool_of_call.get(message.get("tool_call_id", "")),
            }
        )
    return converted


def _call(function: dict[str, Any]) -> dict[str, Any]:
    arguments = function.get("arguments") or {}
    if isinstance(arguments, str):
        arguments = msgspec.json.decode(arguments)
    return {"function": {"name": function["name"], "arguments": arguments}}


def _tool(tool: ToolSpec) -> dict[str, Any]:
    properties = {name: _property(schema) for name, schema in tool.parameters.get("properties", {}).items()}
    parameters = tool.parameters | {"properties": properties}
    function = {"name": tool.name, "description": tool.description, "parameters": parameters}
    return {"type": "function", "function": function}


def _property(schema: dict[str, Any] | bool) -> dict[str, Any]:
    """The client drops most of JSON Schema, nested objects too, so the rest goes into the description."""
    if isinstance(schema, bool):
        return {}
    dropped = {key: value for key, value in schema.items() if key not in _KEYWORDS_THE_CLIENT_KEEPS}
    if not dropped:
        return schema
    description = f"{schema.get('description', '')} {msgspec.json.encode(dropped).decode()}"
    return schema | {"description": description.strip()}
