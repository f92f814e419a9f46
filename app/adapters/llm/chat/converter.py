"""Converts chat completions to and from the neutral conversation."""

import time
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import cast

import msgspec

from genie_mesh.app.adapters.llm.chat.request import ChatMessage, ToolCall, parse_request, turns_in
from genie_mesh.app.adapters.llm.content import (
    Body,
    Redact,
    arguments_of,
    descriptions_of,
    redacted_arguments,
    tools_for_sizing,
    tools_of,
)
from genie_mesh.app.adapters.llm.converter import Converter, Forwarding, Unreleased, server_event
from genie_mesh.app.adapters.llm.opaque_fields import with_the_rest_redacted
from genie_mesh.app.adapters.llm.openai import end_user_of, openai_api, user_of
from genie_mesh.app.adapters.llm.parts import Parts
from genie_mesh.core.ids import new_id
from genie_mesh.core.json_value import as_text
from genie_mesh.core.llm.chat_assembler import CONTENT_PARTS, SOURCE_FIELDS, TEXT_FIELDS, ChatAssembler
from genie_mesh.core.llm.provider import Reply
from genie_mesh.core.llm.settings import ProviderSettings
from genie_mesh.core.llm.types import Prompt
from genie_mesh.core.llm.usage import chat_usage
from genie_mesh.governance.model.conversation import Conversation, Turn

_HEAD = ("id", "created", "model", "system_fingerprint", "service_tier")


class ChatConverter(Converter):
    api = openai_api("chat/completions")
    has_unordered_texts = True
    end_of_stream = b"data: [DONE]\n\n"

    def __init__(self, body: Body) -> None:
        self._body = body
        self._request = request = parse_request(body)
        self._assembler = ChatAssembler()
        self._begun: set[int] = set()
        self._opened_by_us: set[int] = set()
        self._has_cut_call = False
        self._added_limit: int | None = None
        descriptions = descriptions_of(tool.get("function") or tool.get("custom") for tool in tools_of(body))
        turns: list[Turn] = []
        self._message_of: list[int] = []
        """The index of each turn's message."""
        for index, message in enumerate(request.messages):
            for turn in turns_in(message):
                turns.append(turn)
                self._message_of.append(index)
        self.conversation = Conversation(turns, end_user_of(body), descriptions, tools=body.get("tools"))
        self.streams = bool(request.stream)
        self.user = user_of(body)

    def upstream_request(self, how: Forwarding) -> tuple[Body, Prompt]:
        request = self._request
        notices = {self._message_of[index]: notice for index, notice in how.withheld.items()}
        messages = how.rewritten(self._body["messages"], notices, _forwarded)
        body = self._body | {"messages": messages}
        if body.get("prediction"):
            body["prediction"] = how.redact(body["prediction"])
        # A provider obeys only one of the two fields, and we cannot know which.
        most = max(request.max_completion_tokens or 0, request.max_tokens or 0) or None
        if most is None:
            most = self._added_limit = how.output_limit
        if request.stream:
            body["stream_options"] = (body.get("stream_options") or {}) | {"include_usage": True}
        return body, Prompt(
            messages, tools_for_sizing(body), request.model, max_tokens=most and most * (request.n or 1)
        )

    def for_provider(self, forwarded: Body, provider: ProviderSettings) -> Body:
        return forwarded | {provider.max_tokens_field: self._added_limit} if self._added_limit else forwarded

    def new_assembler(self) -> ChatAssembler:
        self._assembler = ChatAssembler()
        return self._assembler

    def finish(self, body: Body) -> Reply:
        for choice in body["choices"]:
            calls = choice.get("message", {}).get("tool_calls") or []
            for function in (call["function"] for call in calls if call.get("function")):
                # Some servers send the arguments as an object or as null, which no client can send back.
                if not isinstance(function.get("arguments", ""), str):
                    function["arguments"] = as_text(function["arguments"] or {})
            if calls and choice.get("finish_reason") == "length" and _is_cut(calls[-1]):
                self._has_cut_call = True
                self._assembler.drop_call(calls.pop())
                if not calls:
                    del choice["message"]["tool_calls"]
            _make_ids_unique(calls, self._assembler.call_parts)
        finish_reason = next((choice.get("finish_reason") for choice in body["choices"]), None)
        return Reply("", [], body.get("model"), finish_reason, chat_usage(body))

    def find_parts(self, body: Body, parts: Parts) -> None:
        """Sources come before the calls, which are then checked as calls that follow untrusted content."""
        parts.was_edited = self._has_cut_call
        for name in SOURCE_FIELDS:
            parts.sources(body, name)
        for choice in body["choices"]:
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

    def for_client(self, body: Body) -> Body:
        if not self._assembler.events:
            return body
        return body | {"choices": [choice | {"message": _with_parts(choice["message"])} for choice in body["choices"]]}

    def explanation(self, text: str, streamed: Mapping[Hashable, str], refused: Body | None) -> Body:
        choices = []
        for index in sorted({0, *self._begun}):
            message = {name: said for name in TEXT_FIELDS if (said := streamed.get((index, name)))}
            message["content"] = f"{message['content']}\n\n{text}" if "content" in message else text
            choices.append({"index": index, "message": {"role": "assistant"} | message, "finish_reason": "stop"})
        head = {"id": f"chatcmpl-{new_id()}", "created": int(time.time()), "model": self._request.model or ""}
        unused = {"usage": {"prompt_tokens": 0, "completion_tokens": 0, "total_tokens": 0}}
        return head | unused | _only(refused or {}, *_HEAD, "usage") | {"object": "chat.completion", "choices": choices}

    def continuations(self, body: Body) -> Sequence[Sequence[Turn]]:
        messages = (choice.get("message", {}) | {"role": "assistant"} for choice in body["choices"])
        return [turns_in(msgspec.convert(message, ChatMessage)) for message in messages]

    def encoded(self, event: Body) -> bytes:
        if not event.get("choices") and event.get("usage") and not self._wants_usage:
            return b""
        for choice in event.get("choices") or ():
            # OpenAI's stream helper needs these fields, which some servers leave out.
            event.setdefault("object", "chat.completion.chunk")
            index = choice.setdefault("index", 0) or 0
            if (delta := choice.get("delta") if "text" in choice else choice.setdefault("delta", {})) is None:
                continue
            if index in self._opened_by_us:
                delta.pop("role", None)
            elif index not in self._begun and not delta.get("role"):
                delta |= self._opened(index)
            self._begun.add(index)
        return server_event(event)

    def text_event(self, key: Hashable, text: str) -> bytes:
        index, name = cast(tuple[int, str], key)
        return server_event(_chunk(_only(self._assembler.head, *_HEAD), index, self._opened(index) | {name: text}))

    def own_events(self, body: Body, unreleased: Unreleased) -> Iterator[bytes]:
        head = _without(body, "choices", "usage")
        for number, choice in enumerate(body["choices"]):
            index, message = choice.get("index", number), choice.get("message", {})
            delta = {name: value for name, value in _without(message, "role", *TEXT_FIELDS).items() if value}
            delta |= {name: text for name in TEXT_FIELDS if (text := unreleased((index, name), message.get(name)))}
            if calls := message.get("tool_calls"):
                delta["tool_calls"] = [call | {"index": place} for place, call in enumerate(calls)]
            yield server_event(_chunk(head, index, self._opened(index) | delta))
            end = _without(choice, "index", "message") | {"finish_reason": choice.get("finish_reason") or "stop"}
            yield server_event(_chunk(head, index, {}, end))
        if self._wants_usage or not self._begun:
            yield server_event(_chunk(head, 0, {}) | {"choices": [], "usage": body.get("usage")})
        yield self.end_of_stream

    @property
    def _wants_usage(self) -> bool:
        """The provider is always asked for the usage, but the client gets it only if it asked too."""
        return bool(self._request.stream_options and self._request.stream_options.include_usage)

    def error_event(self, error: Body) -> bytes:
        return server_event(error)

    def _opened(self, index: int) -> Body:
        """Return the role in a choice's first chunk only, since clients join what comes twice."""
        if first := index not in self._begun:
            self._opened_by_us.add(index)
        self._begun.add(index)
        return {"role": "assistant"} if first else {}


def _forwarded(message: Body, notice: str | None, redact: Redact) -> Body:
    if notice is not None:
        return _only(message, "role", "tool_call_id") | {"content": notice}
    message = message | {name: redact(message[name]) for name in TEXT_FIELDS if message.get(name)}
    if calls := message.get("tool_calls"):
        message["tool_calls"] = [_redacted_call(call, redact) for call in calls]
    return with_the_rest_redacted(message, redact, "name", "tool_calls", *TEXT_FIELDS)


def _redacted_call(call: Body, redact: Redact) -> Body:
    if function := call.get("function"):
        return call | {"function": function | {"arguments": redacted_arguments(function.get("arguments", ""), redact)}}
    return call | {"custom": redact(call["custom"])}


def _without(body: Body, *names: str) -> Body:
    return {name: value for name, value in body.items() if name not in names}


def _only(body: Body, *names: str) -> Body:
    return {name: body[name] for name in names if name in body}


def _with_parts(message: Body) -> Body:
    if CONTENT_PARTS not in message:
        return message
    text = [{"type": "text", "text": message["content"]}] if message["content"] else []
    return _without(message, CONTENT_PARTS) | {"content": [*message[CONTENT_PARTS], *text]}


def _chunk(head: Body, index: int, delta: Body, more: Body | None = None) -> Body:
    choice = {"index": index, "delta": delta, "finish_reason": None} | (more or {})
    return head | {"object": "chat.completion.chunk", "choices": [choice]}


def _is_cut(call: Body) -> bool:
    """In a reply that the token limit ended, return true if the model could not finish this last call."""
    arguments = (call.get("function") or {}).get("arguments") or ""
    return isinstance(arguments, str) and (not arguments.strip() or arguments_of(arguments) is None)


def _make_ids_unique(calls: Iterable[Body], parts_of: Mapping[int, list[Body]]) -> None:
    """Some providers leave the ids empty. A result could then not be paired with its call, or with its labels."""
    taken = {None, ""}
    for call in calls:
        if call.get("id") in taken:
            call["id"] = f"call_{new_id()}"
            for number, part in enumerate(parts_of.get(id(call), ())):
                part["id"] = None if number else call["id"]
        taken.add(call["id"])
