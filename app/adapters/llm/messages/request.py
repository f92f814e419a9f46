"""The parts of a Messages request that the proxy reads. All else passes through as it came."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, Any, Literal, NamedTuple

from msgspec import Meta, Struct

from genie_mesh.app.adapters.llm.content import (
    Body,
    Redact,
    hosted,
    hosted_mcp_tool,
    is_quoted,
    looks_like_a_call,
    quoted_turn,
    result_of,
    said_in,
    validated,
)
from genie_mesh.app.adapters.llm.converter import Forwarding
from genie_mesh.app.adapters.llm.opaque_fields import with_the_rest_redacted
from genie_mesh.core.errors import InvalidInput
from genie_mesh.core.section import Name
from genie_mesh.governance.model.conversation import Call, HostedResult, Turn, tools_by_id
from genie_mesh.governance.model.inserted import is_inserted

WITHHELD_SIGNATURE = "withheld"
"""Signs a thinking block that a refusal cut short. The provider would reject it, so it is never sent back."""

_OWN_WORDS = ("text", "thinking", "redacted_thinking", "tool_use")


class ToolUse(Struct):
    id: str
    name: Name
    input: Any = None

    def arguments(self) -> Body | None:
        return self.input if isinstance(self.input, dict) else None


class _ToolResult(Struct):
    tool_use_id: str
    content: str | list[Body] | None = None


class _Block(Struct):
    type: str
    text: str = ""


class _Message(Struct):
    role: Literal["user", "assistant", "system"]
    content: str | list[Body]


class _Metadata(Struct):
    user_id: str | None = None


class _Thread(Struct):
    previous_message_id: str | None = None


class MessagesRequest(Struct):
    messages: Annotated[list[_Message], Meta(min_length=1)]
    model: Name | None = None
    system: str | list[Body] | None = None
    max_tokens: Annotated[int, Meta(ge=0)] | None = None
    stream: bool | None = None
    metadata: _Metadata | None = None
    thread: _Thread | None = None


class Placed(NamedTuple):
    """A turn, with where it stands in the request. One message can hold several turns."""

    turn: Turn
    message: int
    """The index of its message, or -1 for the system prompt."""
    blocks: Sequence[int]


def parse_request(body: Body) -> MessagesRequest:
    request = validated(body, MessagesRequest)
    if request.thread and request.thread.previous_message_id:
        raise InvalidInput("The history of a `thread` cannot be checked. Send all of it in `messages`.")
    return request


def turns_in(request: MessagesRequest) -> list[Placed]:
    placed = [Placed(_said("system", _blocks(request.system)), -1, ())] if request.system else []
    for index, message in enumerate(request.messages):
        blocks = _blocks(message.content)
        if message.role == "assistant":
            placed.append(Placed(assistant_turn(blocks), index, ()))
        else:
            placed += [Placed(turn, index, places) for turn, places in _turns_of(message.role, blocks)]
    return placed


def assistant_turn(blocks: Sequence[Body]) -> Turn:
    """Clients send our replies back in shapes of their own, so only what they cannot change is its identity."""
    uses = [validated(block, ToolUse) for block in blocks if block["type"] == "tool_use"]
    calls = tuple(Call(use.name, use.arguments, use.id) for use in uses)
    text = said_in([*blocks])
    identity = [[call.id, call.tool] for call in calls] or "".join(text.split())
    return Turn("assistant", text, identity, calls=calls, hosted=tuple(hosted_results(blocks).values()))


def _is_hosted(block: Body) -> bool:
    """A block of a type that we do not know is taken for the work of a hosted tool, which is untrusted."""
    return block["type"] not in _OWN_WORDS


def unknown_call(block: Body, blocks: Sequence[Body]) -> str | None:
    """If a client could run a block of a type that we do not know, return the field that has its arguments."""
    if block["type"] in ("server_tool_use", "mcp_tool_use"):
        return None
    has_run = "id" in block and any(other.get("tool_use_id") == block["id"] for other in blocks)
    return None if has_run else looks_like_a_call(block) or ("input" if "input" in block else None)


def hosted_results(blocks: Sequence[Body]) -> dict[int, HostedResult]:
    """Return the work of hosted tools by its place. An MCP result has the name of its call."""
    mcp_tools = tools_by_id(
        (str(block.get("id")), _hosted_tool(block, {})) for block in blocks if block["type"] == "mcp_tool_use"
    )
    return {at: hosted(_hosted_tool(block, mcp_tools), block) for at, block in enumerate(blocks) if _is_hosted(block)}


def _hosted_tool(block: Body, mcp_tools: Mapping[str, str]) -> str:
    if block["type"] == "mcp_tool_use":
        return hosted_mcp_tool(block.get("server_name"), block.get("name"))
    if block["type"] == "mcp_tool_result":
        return mcp_tools.get(str(block.get("tool_use_id")), "hosted.mcp")
    name = block.get("name") if block["type"] == "server_tool_use" else block["type"].removesuffix("_tool_result")
    # The variants of tool search share one type of result, and so one name.
    return str(name).partition("_tool_")[0]


def forwarded(body: Body, placed: Sequence[Placed], how: Forwarding) -> Body:
    """Return the request with its history redacted, and with a notice in place of each refused turn."""
    notices: dict[int, dict[int, str]] = {}
    for index, notice in how.withheld.items():
        notices.setdefault(placed[index].message, {}).update(dict.fromkeys(placed[index].blocks, notice))
    messages = how.rewritten(body["messages"], notices, _forwarded)
    if not body.get("system"):
        return body | {"messages": messages}
    return body | {"messages": messages, "system": how.withheld[0] if -1 in notices else how.redact(body["system"])}


def _blocks(content: str | list[Body] | None) -> list[Body]:
    """A client moves `cache_control` from turn to turn, and makes a block of a string to put it on."""
    if not isinstance(content, list):
        return [{"type": "text", "text": content or ""}]
    validated(content, list[_Block])
    return [{name: value for name, value in block.items() if name != "cache_control"} for block in content]


def _turns_of(role: Literal["user", "system"], blocks: Sequence[Body]) -> Iterator[tuple[Turn, list[int]]]:
    own = []
    for place, block in enumerate(blocks):
        if block["type"] == "tool_result":
            result = validated(block, _ToolResult)
            content, call_id = _blocks(result.content), result.tool_use_id
            yield Turn("tool", content, [call_id, content], call_id=call_id, decode=result_of), [place]
        elif is_quoted(block):
            # The user attached it, but someone else may have written it.
            yield quoted_turn(block), [place]
        elif role == "user" and is_inserted(block.get("text")):
            yield Turn("tool", block["text"], block), [place]
        else:
            own.append(place)
    if own or not blocks:
        yield _said(role, [blocks[place] for place in own]), own


def _said(role: Literal["user", "system"], blocks: list[Body]) -> Turn:
    is_plain = len(blocks) == 1 and blocks[0]["type"] == "text"
    return Turn(role, said_in(blocks) if is_plain else blocks, [role, blocks])


def _forwarded(message: Body, notices: Mapping[int, str] | None, redact: Redact) -> Body:
    content, notices = message["content"], notices or {}
    if isinstance(content, str):
        return message | {"content": notices.get(0) or redact(content)}
    blocks = [
        _notice(block, notices[place]) if place in notices else _redacted(message["role"], block, redact)
        for place, block in enumerate(content)
        if block.get("signature") != WITHHELD_SIGNATURE
    ]
    return message | {"content": blocks}


def _notice(block: Body, notice: str) -> Body:
    kept = {name: block[name] for name in ("tool_use_id", "cache_control") if name in block}
    is_result = block["type"] == "tool_result"
    return kept | ({"type": "tool_result", "content": notice} if is_result else {"type": "text", "text": notice})


def _redacted(role: str, block: Body, redact: Redact) -> Body:
    """The provider checks that thinking and its own ciphertext come back unchanged."""
    if field := {"text": "text", "tool_use": "input", "tool_result": "content"}.get(block["type"]):
        block = with_the_rest_redacted(block, redact, field, "name", "cache_control")
        return block | {field: redact(block[field])} if field in block else block
    if role != "assistant":
        return dict(redact(block))
    return with_the_rest_redacted(block, redact) if _is_hosted(block) else block
