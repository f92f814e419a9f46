"""Reads a model's messages from each of the forms in which spans carry them, and the conversation that they hold."""

import hashlib
from collections import Counter
from collections.abc import Iterable
from typing import Any

from msgspec import Struct

from genie_mesh.core.errors import InvalidInput
from genie_mesh.core.json_value import as_text, canonical, mended, parse_json, repeats_a_key
from genie_mesh.eval.traces.spans import Shown, Span, ToolUse
from genie_mesh.governance.model.conversation import UNKNOWN_TOOL, tools_by_id

Fields = dict[str, Any]
Events = list[tuple[str, Fields]]

_MAX_DEPTH = 48
_MAX_NAME_CHARS = 200
_ROLE_OF_EVENT = {f"gen_ai.{role}.message": role for role in ("user", "assistant", "tool")}
_WRAPPERS = ("message", "message_content", "tool_call", "function", "document")


class Message(Struct):
    role: str
    texts: list[str] = []
    calls: list[ToolUse] = []
    results: list[ToolUse] = []


def messages_in(attributes: Fields, events: Events) -> list[Message]:
    given = (
        _objects(attributes.get("gen_ai.input.messages"))
        or indexed(attributes, "llm.input_messages")
        or indexed(attributes, "gen_ai.prompt")
        or _objects(attributes.get("gen_ai.prompt"))
        or [{"role": _ROLE_OF_EVENT[name]} | fields for name, fields in events if name in _ROLE_OF_EVENT]
    )
    return [_message(fields) for fields in given]


def messages_out(attributes: Fields, events: Events) -> list[Message]:
    given = (
        _objects(attributes.get("gen_ai.output.messages"))
        or indexed(attributes, "llm.output_messages")
        or indexed(attributes, "gen_ai.completion")
        or _objects(attributes.get("gen_ai.completion"))
        or [_choice(fields) for name, fields in events if name == "gen_ai.choice"]
    )
    return [_message({"role": "assistant"} | fields) for fields in given]


def indexed(fields: Fields, prefix: str) -> list[Fields]:
    """Return the list that was flattened into keys like `prefix.0.role`."""
    items: dict[int, Fields] = {}
    for key, value in fields.items():
        if key.startswith(f"{prefix}."):
            index, _, rest = key[len(prefix) + 1 :].partition(".")
            if index.isdecimal() and len(index) < 9:
                items.setdefault(int(index), {})[rest] = value
    return [_unwrapped(items[index]) for index in sorted(items)]


def parsed(value: Any) -> Any:
    """Attributes hold structures as JSON text."""
    if isinstance(value, str) and value.lstrip().startswith(("{", "[")):
        try:
            return parse_json(mended(value.encode()), _MAX_DEPTH)
        except InvalidInput:
            pass
    return value


def parsed_result(value: Any) -> Any:
    """Keep JSON with a repeated key as text, since the model reads every value and parsing keeps only one."""
    result = parsed(value)
    return value if result is not value and repeats_a_key(value, result) else result


def first(fields: Fields, *keys: str) -> Any:
    return next((fields[key] for key in keys if fields.get(key) is not None), None)


def name_in(fields: Fields, *keys: str) -> str | None:
    names = (fields.get(key) for key in keys)
    return next((name[:_MAX_NAME_CHARS] for name in names if name and isinstance(name, str)), None)


def shown_in(messages: Iterable[Message]) -> list[Shown]:
    shown: list[Shown] = []
    tools: dict[str, str] = {}
    answer, is_users_turn = None, False
    for message in messages:
        for use in message.results:
            shown.append(Shown("tool_result", "", use.result, tools.get(use.id or "", UNKNOWN_TOOL), use.id))
        text = "\n\n".join(message.texts)
        if message.role in ("user", "human") and text:
            if is_users_turn and shown[-1].kind == "input":
                shown[-1].content += f"\n\n{text}"
            else:
                shown.append(Shown("input", "", text, replies_to=answer))
            answer, is_users_turn = None, True
        elif message.role in ("assistant", "ai", "model"):
            answer, is_users_turn = None if message.calls else text, False
            tools |= tools_by_id((use.id, use.name or UNKNOWN_TOOL) for use in message.calls)
            for use in message.calls:
                shown.append(Shown("tool_call", "", use.arguments or {}, use.name or UNKNOWN_TOOL, use.id))
    times: Counter[str] = Counter()
    for each in shown:
        digest = hashlib.blake2b(canonical([each.kind, each.content, each.call_id]), digest_size=8).hexdigest()
        times[digest] += 1
        each.key = f"{digest} {times[digest]}"
    return [each for each in shown if each.content is not None]


def drop_repeats(spans: Iterable[Span]) -> None:
    """Each model call repeats the history, so only the earliest span keeps it. User messages keep their position."""
    seen: set[str] = set()
    for span in sorted(spans, key=lambda span: (span.start_ns, span.id)):
        span.shown = [
            Shown(each.kind, each.key) if each.key in seen else each
            for each in span.shown
            if each.kind == "input" or each.key not in seen
        ]
        seen.update(each.key for each in span.shown)


def _objects(value: Any) -> list[Fields]:
    value = parsed(value)
    return [_unwrapped(item) for item in value if isinstance(item, dict)] if isinstance(value, list) else []


def _unwrapped(fields: Fields) -> Fields:
    """Drop the wrapper levels of a key, so that `tool_call.function.name` becomes `name`."""
    for wrapper in _WRAPPERS:
        if isinstance(inner := fields.get(wrapper), dict):
            fields = fields | inner
        fields = {key.removeprefix(f"{wrapper}."): value for key, value in fields.items()}
    return fields


def _choice(fields: Fields) -> Fields:
    message = parsed(fields.get("message"))
    return _unwrapped({"content": message} | fields if not isinstance(message, dict) else message)


def _message(fields: Fields) -> Message:
    message, content = Message(name_in(fields, "role") or ""), fields.get("content")
    if message.role == "tool" and content is not None:
        message.results.append(ToolUse(name_in(fields, "tool_call_id", "id"), result=parsed_result(content)))
        return message
    for part in _objects(fields.get("parts")) or indexed(fields, "contents") or _objects(content):
        kind, text = part.get("type", "text"), first(part, "text", "content")
        if kind == "tool_call":
            message.calls.append(_call(part))
        elif kind == "tool_call_response":
            message.results.append(
                ToolUse(name_in(part, "id"), result=parsed_result(first(part, "response", "result")))
            )
        elif kind in ("text", "input_text", "output_text") and isinstance(text, str):
            message.texts.append(text)
    if content and not (message.texts or message.calls or message.results):
        message.texts.append(as_text(content))
    message.calls += map(_call, _objects(fields.get("tool_calls")) or indexed(fields, "tool_calls"))
    return message


def _call(fields: Fields) -> ToolUse:
    return ToolUse(name_in(fields, "id"), name_in(fields, "name"), parsed(fields.get("arguments")))
