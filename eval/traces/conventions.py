"""Reads the GenAI and OpenInference conventions. The spans of Vercel's AI SDK are translated into the first."""

from itertools import takewhile
from typing import Any

from genie_mesh.core.json_value import as_text
from genie_mesh.eval.traces import vercel
from genie_mesh.eval.traces.messages import (
    Events,
    Fields,
    Message,
    first,
    indexed,
    messages_in,
    messages_out,
    name_in,
    parsed,
    parsed_result,
    shown_in,
)
from genie_mesh.eval.traces.spans import Span, SpanKind, ToolUse

MAX_TOKENS = 10**9
"""A larger count is treated as unknown."""

_KINDS: dict[str, SpanKind] = {
    "invoke_agent": "agent",
    "invoke_workflow": "chain",
    "chat": "llm",
    "text_completion": "llm",
    "generate_content": "llm",
    "embeddings": "llm",
    "execute_tool": "tool",
    "retrieval": "tool",
    "AGENT": "agent",
    "CHAIN": "chain",
    "LLM": "llm",
    "EMBEDDING": "llm",
    "TOOL": "tool",
    "RETRIEVER": "tool",
}
_CONTENT_EVENTS = ("gen_ai.client.inference.operation.details", "gen_ai.content.prompt", "gen_ai.content.completion")
_MODELS = ("gen_ai.response.model", "llm.model_name", "embedding.model_name", "gen_ai.request.model")
_INPUT_TOKENS = ("gen_ai.usage.input_tokens", "gen_ai.usage.prompt_tokens", "llm.token_count.prompt")
_OUTPUT_TOKENS = ("gen_ai.usage.output_tokens", "gen_ai.usage.completion_tokens", "llm.token_count.completion")


def describe(span: Span, name: str, service: Any, attributes: Fields, events: Events) -> None:
    """Fill in what the conventions say of the span. All other attributes are dropped."""
    carried = {key: value for event, fields in events if event in _CONTENT_EVENTS for key, value in fields.items()}
    fields = carried | vercel.as_gen_ai(attributes) | attributes | {"span.name": name, "service.name": service}
    operation = name_in(fields, "openinference.span.kind", "gen_ai.operation.name")
    span.models = [model for key in _MODELS if (model := name_in(fields, key))]
    if operation:
        span.kind = _KINDS.get(operation)
    elif span.models:
        span.kind = "llm"
    span.end_user = name_in(fields, "user.id", "enduser.id")
    if span.kind is None:
        return
    span.service = name_in(fields, "service.name")
    span.agent = name_in(fields, "gen_ai.agent.name", "agent.name")
    if span.kind == "agent":
        span.agent = span.agent or name_in(fields, "graph.node.id", "span.name")
    if span.kind == "tool":
        span.tool = _tool_use(fields, events)
        return
    span.provider = name_in(fields, "gen_ai.provider.name", "gen_ai.system", "llm.provider", "llm.system")
    span.input_tokens, span.output_tokens = _count(fields, _INPUT_TOKENS), _count(fields, _OUTPUT_TOKENS)
    if operation in ("embeddings", "EMBEDDING"):
        span.output_tokens = None if span.input_tokens is None else 0
    else:
        _read_conversation(span, fields, events)


def _read_conversation(span: Span, fields: Fields, events: Events) -> None:
    read, written = messages_in(fields, events), messages_out(fields, events)[-1:]
    asked = [message for message in read if message.role in ("user", "human")]
    span.asked = _text_of(asked) if read else _plain(first(fields, "input.value", "gen_ai.prompt"))
    span.answered = _text_of(written) if written else _plain(first(fields, "output.value", "gen_ai.completion"))
    if span.kind != "chain":
        span.shown = shown_in(read)
    if span.kind == "llm":
        span.requested = [call for message in written for call in message.calls if call.name]
        newest = takewhile(lambda message: message.role != "assistant", reversed(read))
        span.returned = [result for message in newest for result in message.results]


def _tool_use(fields: Fields, events: Events) -> ToolUse:
    args = first(fields, "gen_ai.tool.call.arguments", "input.value", "gen_ai.retrieval.query.text")
    result = first(fields, "gen_ai.tool.call.result", "output.value", "gen_ai.retrieval.documents")
    if result is None:
        result = indexed(fields, "retrieval.documents") or _text_of(messages_out(fields, events))
    return ToolUse(
        id=name_in(fields, "gen_ai.tool.call.id", "tool.id", "tool_call.id"),
        name=name_in(fields, "gen_ai.tool.name", "tool.name", "span.name") or "unnamed",
        args=parsed(args),
        result=parsed_result(result),
    )


def _text_of(messages: list[Message]) -> str | None:
    return "\n\n".join(text for message in messages for text in message.texts) or None


def _plain(value: Any) -> str | None:
    return as_text(value) if value else None


def _count(fields: Fields, keys: tuple[str, ...]) -> int | None:
    count = first(fields, *keys)
    if isinstance(count, str) and count.isdecimal() and len(count) < 20:
        count = int(count)
    return int(count) if type(count) in (int, float) and 0 <= count <= MAX_TOKENS else None
