"""Finds what must be checked in a chat completion."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import msgspec

from genie_mesh.app.adapters.llm.chat.request import ToolCall
from genie_mesh.app.adapters.llm.content import cited, unambiguous
from genie_mesh.app.adapters.llm.converter import Body
from genie_mesh.core.ids import new_id
from genie_mesh.core.json_value import as_text
from genie_mesh.core.llm.chat_reply import HEAD_FIELDS, LIST_FIELDS, SOURCE_FIELDS, TEXT_FIELDS
from genie_mesh.governance.model.conversation import ReplyPart

_MESSAGE_FIELDS = ("role", "tool_calls", "extra_content", *TEXT_FIELDS, *LIST_FIELDS)


def with_checked_fields(completion: Body) -> Body:
    """Drop the fields that we do not know, since they could carry text past the gate."""
    choices = [
        {
            "index": choice.get("index", number),
            "message": {name: value for name, value in choice["message"].items() if name in _MESSAGE_FIELDS},
            "finish_reason": choice.get("finish_reason"),
        }
        | ({"logprobs": choice["logprobs"]} if choice.get("logprobs") else {})
        for number, choice in enumerate(completion["choices"])
    ]
    for choice in choices:
        _make_ids_unique(choice["message"].get("tool_calls") or ())
    head = {name: completion[name] for name in (*HEAD_FIELDS, "object", "usage") if name in completion}
    return head | {"choices": choices}


def _make_ids_unique(calls: Iterable[Body]) -> None:
    """Some providers leave the ids empty. A result could then not be paired with its call, or with its labels."""
    taken = {None, ""}
    for call in calls:
        if call.get("id") in taken:
            call["id"] = f"call_{new_id()}"
        taken.add(call["id"])


def parts_of(completion: Body) -> Iterator[ReplyPart]:
    yield from _sources(completion, completion.__setitem__)
    for choice in completion["choices"]:
        message = choice["message"]
        yield from _sources(message, partial(_write, choice, message))
        for name in TEXT_FIELDS:
            if message.get(name):
                yield ReplyPart(
                    "output", message[name], partial(_write, choice, message, name), key=(choice["index"], name)
                )
        for detail in message.get("reasoning_details") or ():
            for name in ("text", "summary"):
                if detail.get(name):
                    write = None if detail.get("signature") else partial(_write, choice, detail, name)
                    yield ReplyPart("output", detail[name], write)
        for given in message.get("tool_calls") or ():
            call = msgspec.convert(given, ToolCall)
            arguments = call.arguments()
            if call.function and (text := unambiguous(call.function.arguments, arguments)) != call.function.arguments:
                _write(choice, given["function"], "arguments", text)
            yield ReplyPart("tool_call", arguments, partial(_write_arguments, choice, given), call.name)


def _sources(holder: Body, write: Callable[[str, Any], None]) -> Iterator[ReplyPart]:
    """They come before the calls, which are then checked as calls that follow untrusted content."""
    for name in filter(holder.get, SOURCE_FIELDS):
        if name in ("annotations", "citations"):
            yield cited(holder[name])
            # The reader sees these as part of the answer.
            yield ReplyPart("output", holder[name], partial(write, name))
        else:
            yield ReplyPart("tool_result", holder[name], partial(write, name), name)


def _write(choice: Body, holder: Body, name: str, value: Any) -> None:
    holder[name] = value
    # The log probabilities spell out the text as it was before redaction.
    choice.pop("logprobs", None)


def _write_arguments(choice: Body, call: Body, arguments: Body) -> None:
    if call.get("function"):
        _write(choice, call["function"], "arguments", as_text(arguments))
    else:
        _write(choice, call["custom"], "input", arguments["input"])
