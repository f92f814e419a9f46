"""A resource or a prompt as plain values for the gate, and back."""

from mcp import types

from genie_mesh.app.adapters.mcp.results import block_of, body_of, fields_of_body, plain_block
from genie_mesh.governance.approvals.held_results import ToolResult


def from_resource(result: types.ReadResourceResult) -> ToolResult:
    return ToolResult([[each.uri, each.mime_type, body_of(each)] for each in result.contents], None)


def to_resource(allowed: ToolResult) -> types.ReadResourceResult:
    contents = [{"uri": uri, "mimeType": mime_type} | fields_of_body(body) for uri, mime_type, body in allowed.content]
    return types.ReadResourceResult.model_validate({"contents": contents})


def from_prompt(result: types.GetPromptResult) -> ToolResult:
    values = [result.description, *(plain_block(message.content) for message in result.messages)]
    return ToolResult(values, [[message.role, message.content.type] for message in result.messages])


def to_prompt(allowed: ToolResult) -> types.GetPromptResult:
    description, *values = allowed.content
    messages = [
        {"role": role, "content": block_of(kind, value)}
        for (role, kind), value in zip(allowed.envelope, values, strict=True)
    ]
    return types.GetPromptResult.model_validate({"description": description, "messages": messages})
