"""The parts of the chat API that the proxy reads. All else in a request passes through as it came."""

from typing import Annotated, Any, Literal

from msgspec import Meta, Struct
from msgspec.structs import replace

from genie_mesh.app.adapters.llm.content import (
    CITATIONS,
    arguments_of,
    hosted,
    own_and_quoted,
    quoted_turn,
    result_of,
    validated,
)
from genie_mesh.core.errors import InvalidInput
from genie_mesh.core.section import Count, Name
from genie_mesh.governance.model.conversation import Call, HostedResult, Turn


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
        """Return None if the arguments are not a JSON object."""
        if self.function is None:
            return {"input": self.custom.input if self.custom else ""}
        return arguments_of(self.function.arguments)


class ChatMessage(Struct):
    role: Literal["system", "developer", "user", "assistant", "tool"]
    content: str | list[dict[str, Any]] | None = None
    tool_calls: list[ToolCall] | None = None
    tool_call_id: str | None = None
    annotations: Any = None
    citations: Any = None
    search_results: Any = None
    executed_tools: Any = None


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
    request = validated(body, ChatRequest)
    if body.get("functions") or body.get("audio"):
        raise InvalidInput("Replies to `functions` and `audio` could not be checked. Use `tools`, and text.")
    return request


def turns_in(message: ChatMessage) -> list[Turn]:
    """Return the message as a turn. What a user's message quotes is a second turn."""
    if message.role == "user" and isinstance(message.content, list):
        own, quoted = own_and_quoted(message.content)
        if quoted:
            return [_turn_of(replace(message, content=own)), quoted_turn(quoted)]
    return [_turn_of(message)]


def _turn_of(message: ChatMessage) -> Turn:
    role, content = message.role, message.content
    identity = _reply_identity(message) if role == "assistant" else [role, content, message.tool_call_id]
    if role == "tool":
        return Turn(role, content, identity, call_id=message.tool_call_id, decode=result_of)
    calls = (
        tuple([Call(each.name, each.arguments, each.id) for each in message.tool_calls]) if message.tool_calls else ()
    )
    return Turn("system" if role == "developer" else role, content, identity, calls, None, _hosted_results(message))


def _hosted_results(message: ChatMessage) -> tuple[HostedResult, ...]:
    sources = (message.annotations, message.citations, message.search_results, message.executed_tools)
    if not any(sources):
        return ()
    tools = (CITATIONS, CITATIONS, "search_results", "executed_tools")
    return tuple(hosted(tool, content) for tool, content in zip(tools, sources, strict=True) if content)


def _reply_identity(message: ChatMessage) -> Any:
    """Clients send our replies back in shapes of their own, so only what they cannot change counts."""
    if message.tool_calls:
        return [[call.id, call.name] for call in message.tool_calls]
    if isinstance(message.content, list):
        return "".join(str(part.get("text", "")) for part in message.content).strip()
    return (message.content or "").strip()
