"""Turns a refusal into the forms that MCP has for one: a tool's result, or a JSON-RPC error."""

from typing import Any

from mcp import MCPError, types

from genie_mesh.core.errors import GenieError, Held, InvalidInput, NotFound

# Outside the range that JSON-RPC and MCP reserve.
_REFUSED = -31000
# The protocol's newest form has "invalid params" in place of this code.
_RESOURCE_NOT_FOUND = -32002
NO_SUCH_RESOURCE = (_RESOURCE_NOT_FOUND, types.INVALID_PARAMS)


def as_result(error: GenieError) -> types.CallToolResult:
    """Return the refusal as a failed tool result, which the model can read and go on after."""
    text = types.TextContent(type="text", text=_text(error))
    return types.CallToolResult(content=[text], is_error=True, _meta=facts_of(error))


def as_error(error: GenieError) -> MCPError:
    code = types.INVALID_PARAMS if isinstance(error, (NotFound, InvalidInput)) else _REFUSED
    return MCPError(code, _text(error), facts_of(error))


def as_missing(error: GenieError, uri: str, is_older: bool) -> MCPError:
    code = _RESOURCE_NOT_FOUND if is_older else types.INVALID_PARAMS
    return MCPError(code, _text(error), facts_of(error) | {"uri": uri})


def added_to(result: types.CallToolResult, error: GenieError) -> types.CallToolResult:
    """Add the refusal to the result of a tool that ran, although the gate stopped its form or the answer to it."""
    refusal = as_result(error)
    meta = (result.meta or {}) | facts_of(error)
    return result.model_copy(update={"content": [*result.content, *refusal.content], "meta": meta})


def _text(error: GenieError) -> str:
    text = f"Refused ({error.rule}): {error.detail}"
    if isinstance(error, Held) and error.approval_id:
        return f"{text} It waits for approval {error.approval_id}; make the same call again once that is given."
    return text


def facts_of(error: GenieError) -> dict[str, Any]:
    return {"genie": {"rule": error.rule, "approval_id": error.approval_id if isinstance(error, Held) else None}}
