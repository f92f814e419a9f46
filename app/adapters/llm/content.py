"""Reads the pieces that all model APIs have in common."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import msgspec

from genie_mesh.core.errors import InvalidInput
from genie_mesh.core.json_value import as_text, repeats_a_key
from genie_mesh.core.llm.types import ToolSpec
from genie_mesh.governance.checks.content.media import with_texts_decoded
from genie_mesh.governance.model.conversation import HostedResult, Turn

T = TypeVar("T")
Body = dict[str, Any]
Redact = Callable[[Any], Any]
Offer = Callable[[str, Iterable[ToolSpec]], None]
"""Tells the inventory which tools a subject has offered to a model."""

_TEXT_PARTS = ("text", "input_text", "output_text")
_USERS_PARTS = (*_TEXT_PARTS, "image", "image_url", "input_image", "input_audio", "audio_url", "video_url")
MAX_TOOL_CHARS = 200
_CALL_TYPES = ("_call", "_use", "_request")
_CALL_FIELDS = ("arguments", "input", "args", "action", "operation")

CITATIONS = "citations"
"""Stands for the tool behind the sources that a reply cites."""


def validated(body: Any, shape: type[T]) -> T:
    try:
        return msgspec.convert(body, shape)
    except msgspec.ValidationError as error:
        raise InvalidInput(f"{error}.") from None


def arguments_of(text: str) -> dict[str, Any] | None:
    """Return None if a call's arguments are not a JSON object."""
    try:
        return msgspec.json.decode(text.strip() or "{}", type=dict[str, Any])
    except (msgspec.DecodeError, RecursionError):
        return None


def unambiguous(text: str, arguments: Body | None) -> str:
    """Parsers differ on which value of a repeated key counts, so keep only the one that the checks are given."""
    return as_text(arguments) if arguments is not None and repeats_a_key(text, arguments) else text


def redacted_arguments(text: str, redact: Redact) -> str:
    """Redact a call's JSON arguments. They are parsed first, since JSON's escapes could hide a revealed value."""
    if (arguments := arguments_of(text)) is None:
        return str(redact(text))
    return unambiguous(text, arguments) if (redacted := redact(arguments)) is arguments else as_text(redacted)


def result_of(content: Any) -> Any:
    """Return the value that a tool returned, as `/v1/gate` would have been given it."""
    if isinstance(content, list):
        parts = [part.get("text") if _is_text(part) else with_texts_decoded(part) for part in content]
        return result_of(parts[0]) if len(parts) == 1 and isinstance(parts[0], str) else parts
    if isinstance(content, dict):
        return content
    try:
        value = msgspec.json.decode(content or "null")
        # The model reads every value of a repeated key, and only the text has them all.
        return content if content and repeats_a_key(content, value) else value
    except (msgspec.DecodeError, RecursionError):
        return content


def said_in(content: str | list[Body] | None) -> str:
    """Return the text of a message, without its other parts."""
    if not isinstance(content, list):
        return content or ""
    return "".join(str(part.get("text") or "") for part in content if _is_text(part))


def is_quoted(part: Body) -> bool:
    """True for a document, a tool's result or an unknown part of a user's message. Someone else may have written it."""
    return part.get("type") not in _USERS_PARTS


def own_and_quoted(content: str | list[Body] | None) -> tuple[str | list[Body] | None, list[Body]]:
    if not isinstance(content, list):
        return content, []
    return [part for part in content if not is_quoted(part)], [*filter(is_quoted, content)]


def quoted_turn(quoted: Body | list[Body]) -> Turn:
    return Turn("tool", quoted, quoted, decode=with_texts_decoded)


def hosted(tool: str, content: Any) -> HostedResult:
    return HostedResult(tool[:MAX_TOOL_CHARS], without_ciphertext(content))


def hosted_mcp_tool(server: Any, tool: Any) -> str:
    """An MCP server chooses its tools' names, so the prefix keeps them from the labels of the client's own tools."""
    return f"hosted.mcp.{server}.{tool}"


def looks_like_a_call(value: Body) -> str | None:
    """If a client could take an object of any type for a call, return the field that has its arguments."""
    is_named = isinstance(value.get("name"), str)
    if not is_named and not ("type" in value and str(value["type"]).endswith(_CALL_TYPES)):
        return None
    return next((name for name in _CALL_FIELDS if value.get(name) is not None), None)


def wrapped_calls(item: Body) -> Iterator[tuple[Body, str]]:
    """Yield each call that an item has one level down, as under `function`, and the field of its arguments."""
    for name, inner in item.items():
        is_data = name in (*_CALL_FIELDS, "content", "output", "result")
        if not is_data and isinstance(inner, dict) and inner.get("name") and (field := looks_like_a_call(inner)):
            yield inner, field


def without_ciphertext(value: Any) -> Any:
    """Leave out the ciphertext that a provider sends for its own use, which no check can read."""
    if isinstance(value, dict):
        return {key: without_ciphertext(item) for key, item in value.items() if "encrypted" not in key}
    return [*map(without_ciphertext, value)] if isinstance(value, list) else value


def tools_of(body: Body) -> list[Body]:
    """The provider validates the tools, so a malformed one is only skipped here."""
    tools = body.get("tools")
    return [tool for tool in tools if isinstance(tool, dict)] if isinstance(tools, list) else []


def descriptions_of(tools: Iterable[Any]) -> dict[str, str]:
    return {str(tool.get("name")): str(tool.get("description") or "") for tool in tools if isinstance(tool, dict)}


def tools_for_sizing(body: Body) -> list[ToolSpec]:
    return [ToolSpec("", "", {"tools": body["tools"]})] if body.get("tools") else []


def definitions_in(tools: Iterable[Body]) -> Iterator[ToolSpec]:
    """Read the tools of a request in any of the APIs."""
    for tool in tools:
        defined = tool.get("function") or tool.get("custom") or tool
        if isinstance(defined, dict) and isinstance(name := defined.get("name"), str):
            parameters = defined.get("parameters") or defined.get("input_schema") or {}
            yield ToolSpec(name, str(defined.get("description") or ""), parameters)


def _is_text(part: Any) -> bool:
    return isinstance(part, dict) and part.get("type") in _TEXT_PARTS
