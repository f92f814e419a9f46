"""A resource or a prompt as plain values for the gate, and back."""

from mcp import types

from genie_mesh.app.adapters.mcp.results import (
    block_of,
    body_of,
    fields_of_body,
    plain_block,
    restore_extras,
    with_extras,
    without_extras,
)
from genie_mesh.governance.approvals.held_results import ToolResult


def from_resource(result: types.ReadResourceResult) -> ToolResult:
    values = [[each.uri, each.mime_type, body_of(each)] for each in result.contents]
    return with_extras(ToolResult(values, None), [result, *result.contents])


def to_resource(allowed: ToolResult) -> types.ReadResourceResult:
    allowed, extras = without_extras(allowed)
    contents = [{"uri": uri, "mimeType": mime_type} | fields_of_body(body) for uri, mime_type, body in allowed.content]
    result = types.ReadResourceResult.model_validate({"contents": contents})
    restore_extras([result, *result.contents], extras)
    return result


def from_prompt(result: types.GetPromptResult) -> ToolResult:
    values = [result.description, *(plain_block(message.content) for message in result.messages)]
    envelope = [[message.role, message.content.type] for message in result.messages]
    return with_extras(ToolResult(values, envelope), [result, *(message.content for message in result.messages)])


def to_prompt(allowed: ToolResult) -> types.GetPromptResult:
    allowed, extras = without_extras(allowed)
    description, *values = allowed.content
    messages = [
        {"role": role, "content": block_of(kind, value)}
        for (role, kind), value in zip(allowed.envelope, values, strict=True)
    ]
    result = types.GetPromptResult.model_validate({"description": description, "messages": messages})
    restore_extras([result, *(message.content for message in result.messages)], extras)
    return result
