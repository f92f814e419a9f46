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
    """Few old calls are looked at again, so their JSON is decoded on demand. None means that it is no object."""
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
    """For the role `tool`: the id of its call."""
    hosted: tuple[HostedResult, ...] = ()
    extends: bool = False
    """For a reply: the history ended with a turn of the model, and this one stands for both."""
    decode: Callable[[Any], Any] | None = None
    """For the role `tool`: turns `content` as it was sent into the tool's value. Only a new turn needs that."""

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
    """For a text: the key that its `TextDelta` events had."""
    fixed: bool = False
    """It can only be passed on as it is, so it is refused if it would have to change."""
    incidental: bool = False
    """It has the reply's other strings, such as those of unknown fields. It is a step only if a check acts on it."""


class ModelReply(Struct, frozen=True):
    body: dict[str, Any]
    """The reply in its protocol's own form. It is empty if the adapter could not give this reply a second time."""
    parts: list[ReplyPart]
