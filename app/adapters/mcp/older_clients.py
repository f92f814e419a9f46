"""Before the protocol's newest form, structured output had to be an object. Older clients get any other as text."""

from mcp import types

from genie_mesh.core.json_value import as_text


def tool_of(tool: types.Tool) -> types.Tool:
    if tool.output_schema is None or tool.output_schema.get("type") == "object":
        return tool
    return tool.model_copy(update={"output_schema": None})


def result_of(result: types.CallToolResult) -> types.CallToolResult:
    structured = result.structured_content
    if structured is None or isinstance(structured, dict):
        return result
    content = result.content or [types.TextContent(type="text", text=as_text(structured))]
    return result.model_copy(update={"content": content, "structured_content": None})
