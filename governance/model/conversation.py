"""A conversation with a model, in a form that belongs to no protocol."""

from collections.abc import Callable, Hashable, Iterable
from typing import Any, Literal

from msgspec import Struct

SystemPrompt = Literal["ignored", "trusted", "untrusted"]
"""How the flow checks treat a conversation's system prompt."""

UNKNOWN_TOOL = "unknown"
"""Stands for the tool of a result whose call is not in the history."""


def tools_by_id(calls: Iterable[tuple[str | None, str]]) -> dict[str, str]:
    """Name the tool of each call in one reply. If calls of different tools share an id, no label fits its results."""
    tools: dict[str, str] = {}
    for call_id, tool in calls:
        if tools.setdefault(call_id or "", tool) != tool:
            tools[call_id or ""] = UNKNOWN_TOOL
    return tools


class Call(Struct, frozen=True):
    """A tool call that the model made in an earlier turn."""

    tool: str
    read_args: Callable[[], dict[str, Any] | None]
    """Returns the arguments, or None if they are not an object. Few old calls are read again, so decoding waits."""
    id: str = ""


class HostedResult(Struct, frozen=True):
    """What a tool that runs at the provider, such as a web search, has shown the model."""

    tool: str
    content: Any


class Turn(Struct, frozen=True):
    """One message of the history."""

    role: Literal["system", "user", "assistant", "tool"]
    content: Any
    """The user's words, or what a tool returned."""
    identity: Any
    """The parts of the turn that a client sends unchanged each time. A known conversation is recognised by them."""
    calls: tuple[Call, ...] = ()
    call_id: str | None = None
    """In a tool's turn, this is the id of the call that it answers."""
    hosted: tuple[HostedResult, ...] = ()
    extends: bool = False
    """True for a reply that continues the model's last turn in the history, and so stands for both."""
    decode: Callable[[Any], Any] | None = None
    """In a tool's turn, this converts `content` as it was sent into the tool's value. Only a new turn needs that."""

    def result(self) -> Any:
        return self.decode(self.content) if self.decode else self.content


class Conversation(Struct, frozen=True):
    turns: list[Turn]
    end_user: tuple[str, ...] = ()
    """The ids by which the client tells apart the people behind one token."""
    descriptions: dict[str, str] = {}
    """What each tool that the model is offered says about itself."""
    previous: str | None = None
    """The id of the reply that these turns follow, where the provider keeps the earlier ones."""
    tools: Any = None
    """The tools that the model is offered, as the client defines them."""


class ReplyPart(Struct, frozen=True):
    """A text, a tool call, or the result of a hosted tool in the model's reply."""

    kind: Literal["output", "tool_call", "tool_result"]
    content: Any
    """The text, or the call's arguments. It is None if the arguments are not a JSON object."""
    write: Callable[[Any], None] | None
    """Puts the content, as it may be used, back into the protocol's own reply. It is None if that is signed."""
    tool: str | None = None
    key: Hashable = None
    """The key that a text's `TextDelta` events had."""
    fixed: bool = False
    """True if the part can only be passed on as it is, and so is refused if it would have to change."""
    incidental: bool = False
    """True if the part holds the reply's other strings, such as unknown fields. It is a step only if a check acts."""


class ModelReply(Struct, frozen=True):
    body: dict[str, Any]
    """The reply in its protocol's own form. It is empty if the adapter could not give this reply a second time."""
    parts: list[ReplyPart]
