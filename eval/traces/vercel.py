"""Translates the `ai.*` attributes of Vercel's AI SDK into the GenAI conventions."""

from typing import Any

from genie_mesh.eval.traces.messages import Fields, first, name_in, parsed

_OPERATIONS = {
    "toolCall": "execute_tool",
    "doGenerate": "chat",
    "doStream": "chat",
    "doEmbed": "embeddings",
    "generateText": "invoke_agent",
    "streamText": "invoke_agent",
    "generateObject": "invoke_agent",
    "streamObject": "invoke_agent",
}
"""By the last part of `ai.operationId`."""
_ATTRIBUTES = {
    "gen_ai.tool.name": ("ai.toolCall.name",),
    "gen_ai.tool.call.id": ("ai.toolCall.id",),
    "gen_ai.tool.call.arguments": ("ai.toolCall.args", "ai.toolCall.input"),
    "gen_ai.tool.call.result": ("ai.toolCall.result", "ai.toolCall.output"),
    "gen_ai.agent.name": ("ai.telemetry.functionId",),
    "gen_ai.request.model": ("ai.model.id",),
    "gen_ai.system": ("ai.model.provider",),
    "gen_ai.usage.input_tokens": ("ai.usage.inputTokens", "ai.usage.promptTokens", "ai.usage.tokens"),
    "gen_ai.usage.output_tokens": ("ai.usage.outputTokens", "ai.usage.completionTokens"),
}


def as_gen_ai(attributes: Fields) -> Fields:
    """Return nothing for a span of another library."""
    operation = _OPERATIONS.get((name_in(attributes, "ai.operationId") or "").rpartition(".")[2])
    if operation is None and "ai.toolCall.name" not in attributes:
        return {}
    fields = {key: first(attributes, *sources) for key, sources in _ATTRIBUTES.items()}
    fields["gen_ai.operation.name"] = operation or "execute_tool"
    if operation == "chat":
        fields["gen_ai.input.messages"] = [_message(each) for each in _objects(attributes.get("ai.prompt.messages"))]
        text = {"type": "text", "text": first(attributes, "ai.response.text", "ai.response.object")}
        calls = [_part(call | {"type": "tool-call"}) for call in _objects(attributes.get("ai.response.toolCalls"))]
        fields["gen_ai.output.messages"] = [{"parts": [text, *calls]}]
    return fields


def _message(message: Fields) -> Fields:
    content = message.get("content")
    parts = [{"type": "text", "text": content}] if isinstance(content, str) else map(_part, _objects(content))
    return {"role": message.get("role"), "parts": list(parts)}


def _part(part: Fields) -> Fields:
    """Version 5 of the SDK renamed `args` to `input`, and `result` to `output`."""
    call = {"id": part.get("toolCallId"), "name": part.get("toolName")}
    if part.get("type") == "tool-call":
        return call | {"type": "tool_call", "arguments": first(part, "input", "args")}
    if part.get("type") == "tool-result":
        output = part.get("output")
        result = output.get("value", output) if isinstance(output, dict) else first(part, "output", "result")
        return call | {"type": "tool_call_response", "response": result}
    return part


def _objects(value: Any) -> list[Fields]:
    value = parsed(value)
    return [item for item in value if isinstance(item, dict)] if isinstance(value, list) else []
