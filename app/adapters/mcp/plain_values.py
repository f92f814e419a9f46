"""Turns a tool's result, a resource or a prompt into plain values for the gate, and back.

The protocol's own wrappers are taken off, because their keys would pass for the field names that labels speak of.
What is needed to put them back travels beside the values, as the envelope.
"""

from contextlib import suppress
from typing import Any

import msgspec
from jsonschema import Draft202012Validator
from jsonschema.validators import validator_for
from mcp import types
from referencing import Registry

from genie_mesh.app.adapters.mcp import refusals
from genie_mesh.app.adapters.mcp.connection import Rejected
from genie_mesh.core.errors import Denied
from genie_mesh.core.json_value import as_text
from genie_mesh.governance.approvals.held_results import ToolResult
from genie_mesh.governance.checks.content.media import SHORTEST_DETACHED, as_base64, text_in

_MEDIA = ("image", "audio")
_OTHER = "resource "
_EXTRAS = "metadata "
_RESERVED = "io.modelcontextprotocol/"


def from_tool_result(result: types.CallToolResult) -> ToolResult:
    values, form = [_plain_block(block) for block in result.content], None
    if (structured := result.structured_content) is not None:
        values.append(_unwrapped(structured))
        form = "wrapped" if _is_wrapped(structured) else "bare"
    envelope = {"blocks": [block.type for block in result.content], "structured": form, "is_error": result.is_error}
    return _with_extras(ToolResult(values, envelope), [result, *result.content])


def from_rejection(error: Rejected) -> ToolResult:
    """Treat a server's error as the tool's result, because a model needs the reason to correct its call."""
    envelope = {"blocks": ["text"], "structured": None, "is_error": True, "meta": refusals.facts_of(error)}
    return ToolResult([error.said], envelope)


def to_tool_result(allowed: ToolResult) -> types.CallToolResult:
    """Build the result from what the gate returned, so that it holds nothing that the gate did not see."""
    allowed, extras = _without_extras(allowed)
    values, envelope = allowed.content, allowed.envelope
    content = [_block_of(kind, value) for kind, value in zip(envelope["blocks"], values, strict=False)]
    structured = None
    if envelope["structured"] is not None:
        structured = {"result": values[-1]} if envelope["structured"] == "wrapped" else values[-1]
    result = types.CallToolResult.model_validate(
        {
            "content": content,
            "structuredContent": structured,
            "isError": envelope["is_error"],
            "_meta": envelope.get("meta"),
        }
    )
    _restore_extras([result, *result.content], extras)
    return result


def is_error(tool_result: ToolResult) -> bool:
    result, _ = _without_extras(tool_result)
    return bool(result.envelope["is_error"])


def fitted(result: types.CallToolResult, tool: types.Tool) -> types.CallToolResult:
    """Add an explanation if redaction broke the output schema, since a client would reject the result silently."""
    schema = tool.output_schema
    if schema is None or result.is_error:
        return result
    # With an empty registry, a `$ref` in the schema fetches nothing.
    if validator_for(schema, Draft202012Validator)(schema, registry=Registry()).is_valid(result.structured_content):
        return result
    problem = f"{tool.name} ran, but after redaction its result no longer fits its output schema. Its text follows."
    refusal = refusals.as_result(Denied(problem, rule="mcp.output_schema"))
    return refusal.model_copy(update={"content": [*refusal.content, *result.content]})


def for_an_agent(result: types.CallToolResult) -> Any:
    """Return the result as one value, as a Python tool would have returned it."""
    if result.structured_content is not None:
        return _unwrapped(result.structured_content)
    values = [_whole_block(_readable(block)) for block in result.content]
    return values[0] if len(values) == 1 else values


def from_resource(result: types.ReadResourceResult) -> ToolResult:
    values = [[each.uri, each.mime_type, _body_of(each)] for each in result.contents]
    return _with_extras(ToolResult(values, None), [result, *result.contents])


def to_resource(allowed: ToolResult) -> types.ReadResourceResult:
    allowed, extras = _without_extras(allowed)
    contents = [{"uri": uri, "mimeType": mime_type} | _fields_of_body(body) for uri, mime_type, body in allowed.content]
    result = types.ReadResourceResult.model_validate({"contents": contents})
    _restore_extras([result, *result.contents], extras)
    return result


def from_prompt(result: types.GetPromptResult) -> ToolResult:
    values = [result.description, *(_plain_block(message.content) for message in result.messages)]
    envelope = [[message.role, message.content.type] for message in result.messages]
    return _with_extras(ToolResult(values, envelope), [result, *(message.content for message in result.messages)])


def to_prompt(allowed: ToolResult) -> types.GetPromptResult:
    allowed, extras = _without_extras(allowed)
    description, *values = allowed.content
    messages = [
        {"role": role, "content": _block_of(kind, value)}
        for (role, kind), value in zip(allowed.envelope, values, strict=True)
    ]
    result = types.GetPromptResult.model_validate({"description": description, "messages": messages})
    _restore_extras([result, *(message.content for message in result.messages)], extras)
    return result


def _with_extras(result: ToolResult, parts: list[Any]) -> ToolResult:
    """Adds the `_meta` and `annotations` that the plain values leave out, as one last text for the gate to check."""
    extras = [_extras_of(part) for part in parts]
    if not any(extras):
        return result
    return ToolResult([*result.content, _EXTRAS + as_text(extras)], {"with_extras": result.envelope})


def _without_extras(allowed: ToolResult) -> tuple[ToolResult, list[dict[str, Any]]]:
    if not (isinstance(allowed.envelope, dict) and "with_extras" in allowed.envelope):
        return allowed, []
    *content, last = allowed.content
    extras = []
    # A redacted number leaves text that is no JSON. The content is still good.
    with suppress(msgspec.DecodeError):
        extras = msgspec.json.decode(last.removeprefix(_EXTRAS))
    return ToolResult(content, allowed.envelope["with_extras"]), extras


def _restore_extras(parts: list[Any], extras: list[dict[str, Any]]) -> None:
    for part, fields in zip(parts, extras, strict=False):
        if "_meta" in fields:
            part.meta = fields["_meta"]
        if "annotations" in fields:
            part.annotations = types.Annotations.model_validate(fields["annotations"])


def _extras_of(part: Any) -> dict[str, Any]:
    """Return a part's `_meta` and `annotations`, without the keys that belong to the gateway or the protocol.

    A block that is not text has none here, because it goes to the gate whole.
    """
    if getattr(part, "type", "text") != "text":
        return {}
    fields = part.model_dump(mode="json", by_alias=True, exclude_none=True, include={"meta", "annotations"})
    meta = {
        key: value for key, value in fields.pop("_meta", {}).items() if key != "genie" and not key.startswith(_RESERVED)
    }
    return dict(fields, _meta=meta) if meta else dict(fields)


def _readable(content: types.ContentBlock) -> types.ContentBlock:
    """Turn an embedded text file into text, which the gate can redact."""
    if not isinstance(content, types.EmbeddedResource) or not isinstance(body := _body_of(content.resource), list):
        return content
    fields = content.resource.model_dump(by_alias=True, exclude={"blob"}) | {"text": body[0]}
    return content.model_copy(update={"resource": types.TextResourceContents.model_validate(fields)})


def _unwrapped(structured: Any) -> Any:
    return structured["result"] if _is_wrapped(structured) else structured


def _is_wrapped(structured: Any) -> bool:
    return isinstance(structured, dict) and list(structured) == ["result"]


def _plain_block(content: types.ContentBlock) -> Any:
    """Return a block as a plain value. An embedded text file or large file becomes its description and its body."""
    if not isinstance(content, types.EmbeddedResource):
        return _whole_block(content)
    body = _body_of(content.resource)
    if not isinstance(body, list) and len(getattr(content.resource, "blob", "")) < SHORTEST_DETACHED:
        return _whole_block(content)
    head = content.model_dump(mode="json", by_alias=True, exclude_none=True, exclude={"resource": {"blob"}})
    return [_OTHER + as_text(head), body]


def _whole_block(content: types.ContentBlock) -> Any:
    block = content.model_dump(mode="json", by_alias=True, exclude_none=True)
    if block["type"] == "text":
        return block["text"]
    return block if block["type"] in _MEDIA else _OTHER + as_text(block)


def _block_of(kind: str, value: Any) -> Any:
    if kind == "text":
        return {"type": "text", "text": value}
    if isinstance(value, list):
        block = _block_of(kind, value[0])
        return block | {"resource": block["resource"] | _fields_of_body(value[1])}
    return value if kind in _MEDIA else msgspec.json.decode(value.removeprefix(_OTHER))


def _body_of(resource: types.TextResourceContents | types.BlobResourceContents) -> Any:
    """Return a resource's content: its text, a list that holds a decoded text file, or else a media block."""
    if isinstance(resource, types.TextResourceContents):
        return resource.text
    return [text] if (text := text_in(resource.blob)) else {"type": "file", "data": resource.blob}


def _fields_of_body(body: Any) -> dict[str, str]:
    if isinstance(body, list):
        return {"blob": as_base64(body[0])}
    return {"text": body} if isinstance(body, str) else {"blob": body["data"]}
