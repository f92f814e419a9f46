"""What a request to a model holds beyond its steps: the system prompt, the history and the tools."""

from typing import Any

import msgspec

from genie_mesh.core.json_value import as_text
from genie_mesh.governance.model.conversation import Conversation, Turn

_MAX_HISTORY_BYTES = 1024 * 1024


class CapturedCall(msgspec.Struct):
    tool: str
    args: Any


class CapturedChat(msgspec.Struct):
    system: str
    messages: list[dict[str, Any]]
    """OpenAI chat messages up to the last user turn. Empty if they are too long, or if the provider has the history."""
    tools: Any
    """As the client defined them."""
    later_calls: list[CapturedCall]
    """The calls that the history already had after that turn. They are no steps of the run."""


def chat_of(conversation: Conversation) -> CapturedChat:
    turns = conversation.turns
    end = max(at for at, turn in enumerate(turns, 1) if turn.role == "user")
    system = "\n\n".join(_words(turn.content) for turn in turns if turn.role == "system")
    messages: list[dict[str, Any]] = [{"role": "system", "content": system}] if system else []
    for turn in turns[:end]:
        if turn.role != "system":
            _append(messages, turn)
    if conversation.previous or len(msgspec.json.encode(messages)) > _MAX_HISTORY_BYTES:
        messages = []
    later = [CapturedCall(call.tool, call.read_args() or {}) for turn in turns[end:] for call in turn.calls]
    return CapturedChat(system, messages, conversation.tools, later)


def _append(messages: list[dict[str, Any]], turn: Turn) -> None:
    if turn.role == "tool":
        messages.append({"role": "tool", "tool_call_id": turn.call_id or "", "content": as_text(turn.result())})
        return
    # Some APIs have a turn for each part of a reply, but its calls must be in one message.
    if not (turn.role == "assistant" and messages and messages[-1]["role"] == "assistant"):
        messages.append({"role": turn.role, "content": ""})
    message = messages[-1]
    message["content"] += _words(turn.content)
    for call in turn.calls:
        function = {"name": call.tool, "arguments": as_text(call.read_args() or {})}
        message.setdefault("tool_calls", []).append({"id": call.id, "type": "function", "function": function})


def _words(content: Any) -> str:
    """Images and files are left out."""
    if isinstance(content, list):
        return "\n".join(filter(None, map(_words, content)))
    if isinstance(content, dict):
        return _words(content.get("text") or content.get("content"))
    return content if isinstance(content, str) else ""
