"""Finds what must be checked in a chat completion."""

from collections.abc import Iterable, Mapping

import msgspec

from genie_mesh.app.adapters.llm.chat.request import ToolCall
from genie_mesh.app.adapters.llm.content import Body, arguments_of
from genie_mesh.app.adapters.llm.parts import Parts
from genie_mesh.core.ids import new_id
from genie_mesh.core.llm.chat_reply import CONTENT_PARTS, SOURCE_FIELDS, TEXT_FIELDS


def find_parts(completion: Body, parts: Parts) -> None:
    """Sources come before the calls, which are then checked as calls that follow untrusted content."""
    for name in SOURCE_FIELDS:
        parts.sources(completion, name)
    for choice in completion["choices"]:
        message = choice.get("message", {})
        parts.text(choice, "text")
        for name in SOURCE_FIELDS:
            parts.sources(message, name)
        for name in TEXT_FIELDS:
            parts.text(message, name)
        for name in ("content", CONTENT_PARTS, "reasoning_details"):
            for item in message[name] if isinstance(message.get(name), list) else ():
                for field in ("text", "summary") if isinstance(item, dict) else ():
                    parts.text(item, field, signed=bool(item.get("signature")))
        for given in message.get("tool_calls") or ():
            call = msgspec.convert(given, ToolCall)
            if call.function:
                parts.call_in(given["function"], call.name, "arguments")
            else:
                parts.call_in(given["custom"], call.name, "input")


def is_cut(call: Body) -> bool:
    """In a reply that the token limit ended, return true if the model could not finish this last call."""
    arguments = (call.get("function") or {}).get("arguments") or ""
    return isinstance(arguments, str) and (not arguments.strip() or arguments_of(arguments) is None)


def make_ids_unique(calls: Iterable[Body], parts_of: Mapping[int, list[Body]]) -> None:
    """Some providers leave the ids empty. A result could then not be paired with its call, or with its labels."""
    taken = {None, ""}
    for call in calls:
        if call.get("id") in taken:
            call["id"] = f"call_{new_id()}"
            for number, part in enumerate(parts_of.get(id(call), ())):
                part["id"] = None if number else call["id"]
        taken.add(call["id"])
