"""The parts of the chat API that the proxy reads. All else in a request passes through as it came."""

from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta, Struct

from genie_mesh.core.errors import InvalidInput
from genie_mesh.core.llm.types import Prompt, ToolSpec, Usage
from genie_mesh.core.section import Count, Name

HEAD_FIELDS = ("id", "created", "model", "system_fingerprint", "service_tier")
TEXT_FIELDS = ("content", "refusal", "reasoning_content", "reasoning")
"""The fields of a reply that hold text for a reader."""


class _Function(Struct):
    name: Name
    arguments: str = ""


class _Custom(Struct):
    name: Name
    input: str = ""


class ToolCall(Struct):
    id: str = ""
    function: _Function | None = None
    custom: _Custom | None = None

    def __post_init__(self) -> None:
        if (self.function is None) == (self.custom is None):
            raise ValueError("a tool call needs exactly one of `function` and `custom`")

    @property
    def name(self) -> str:
        return self.function.name if self.function else self.custom.name if self.custom else ""

    def arguments(self) -> dict[str, Any] | None:
        """None if they are not a JSON object."""
        if self.function is None:
            return {"input": self.custom.input if self.custom else ""}
        try:
            return msgspec.json.decode(self.function.arguments.strip() or "{}", type=dict[str, Any])
        except (msgspec.DecodeError, RecursionError):
            return None


class ChatMessage(Struct):
    role: Literal["system", "developer", "user", "assistant", "tool"]
    content: str | list[dict[str, Any]] | None = None
    tool_calls: list[ToolCall] | None = None
    tool_call_id: str | None = None


class _StreamOptions(Struct):
    include_usage: bool | None = None


class ChatRequest(Struct):
    messages: Annotated[list[ChatMessage], Meta(min_length=1)]
    model: Name | None = None
    stream: bool | None = None
    stream_options: _StreamOptions | None = None
    n: Annotated[int, Meta(ge=1, le=128)] | None = None
    max_tokens: Count | None = None
    max_completion_tokens: Count | None = None


def parse_request(body: Any) -> ChatRequest:
    try:
        request = msgspec.convert(body, ChatRequest)
    except msgspec.ValidationError as error:
        raise InvalidInput(f"{error}.") from None
    if body.get("functions") or body.get("audio"):
        raise InvalidInput("Replies to `functions` and `audio` could not be checked. Use `tools`, and text.")
    return request


def prompt_of(request: ChatRequest, body: dict[str, Any]) -> Prompt:
    """The request as far as routing, sizing and budgets need it."""
    tools = [ToolSpec("", "", {"tools": body["tools"]})] if body.get("tools") else []
    most = request.max_completion_tokens or request.max_tokens
    return Prompt(body["messages"], tools, request.model, max_tokens=most and most * (request.n or 1))


def usage_of(reported: Any) -> Usage:
    def count(holder: Any, name: str) -> int | None:
        value = holder.get(name) if isinstance(holder, dict) else None
        return value if type(value) is int and 0 <= value < 2**40 else None

    details = reported.get("completion_tokens_details") if isinstance(reported, dict) else None
    return Usage(
        count(reported, "prompt_tokens"), count(reported, "completion_tokens"), count(details, "reasoning_tokens")
    )
