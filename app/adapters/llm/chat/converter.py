"""Converts chat completions to and from the neutral conversation."""

import time
from collections.abc import Awaitable, Callable, Hashable, Iterator, Mapping, Sequence
from typing import cast

import msgspec

from genie_mesh.app.adapters.llm.chat.reply import parts_of, with_checked_fields
from genie_mesh.app.adapters.llm.chat.request import ChatMessage, parse_request, turns_in, turns_of
from genie_mesh.app.adapters.llm.content import descriptions_of, redacted_arguments, tools_for_sizing, tools_of
from genie_mesh.app.adapters.llm.converter import Body, Converter, Forwarding, Redact, Unreleased, server_event
from genie_mesh.app.adapters.llm.openai import end_user_of, openai_api, user_of
from genie_mesh.core.ids import new_id
from genie_mesh.core.llm.chat_reply import LIST_FIELDS, SOURCE_FIELDS, TEXT_FIELDS, ChatAssembler
from genie_mesh.core.llm.events import HttpResponse
from genie_mesh.core.llm.provider import Reply
from genie_mesh.core.llm.settings import ProviderSettings
from genie_mesh.core.llm.types import Prompt, TextDelta
from genie_mesh.core.llm.usage import chat_usage
from genie_mesh.governance.model.conversation import Conversation, ReplyPart, Turn


class ChatConverter(Converter):
    api = openai_api("chat/completions")

    def __init__(self, body: Body) -> None:
        self._body = body
        self._request = request = parse_request(body)
        self._assembler = ChatAssembler()
        self._begun: set[int] = set()
        self._added_limit: int | None = None
        descriptions = descriptions_of(tool.get("function") or tool.get("custom") for tool in tools_of(body))
        placed = [(turn, index) for index, message in enumerate(request.messages) for turn in turns_in(message)]
        self._message_of = [index for _, index in placed]
        self.conversation = Conversation([turn for turn, _ in placed], end_user_of(body), descriptions)
        self.streams = bool(request.stream)
        self.user = user_of(body)

    def upstream_request(self, how: Forwarding) -> tuple[Body, Prompt]:
        request = self._request
        notices = {self._message_of[index]: notice for index, notice in how.withheld.items()}
        # Old turns are redacted too, since the client sends them as it has them.
        messages = [
            _replaced(message, notices[index]) if index in notices else _redacted(message, how.redact)
            for index, message in enumerate(self._body["messages"])
        ]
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

    async def read(
        self, response: HttpResponse, on_chunk: Callable[[], None], on_text: Callable[[TextDelta], Awaitable[None]]
    ) -> tuple[Body, Reply]:
        body = with_checked_fields(await self._assembler.read(response, on_chunk, on_text))
        finish_reason = next((choice["finish_reason"] for choice in body["choices"]), None)
        return body, Reply("", [], body.get("model"), finish_reason, chat_usage(body))

    def parts(self, body: Body) -> Iterator[ReplyPart]:
        return parts_of(body)

    def explanation(self, text: str, streamed: Mapping[Hashable, str], refused: Body | None) -> Body:
        choices = []
        for index in sorted({0, *self._begun}):
            message = {name: said for name in TEXT_FIELDS if (said := streamed.get((index, name)))}
            message["content"] = f"{message['content']}\n\n{text}" if "content" in message else text
            choices.append({"index": index, "message": {"role": "assistant"} | message, "finish_reason": "stop"})
        head = {"id": f"chatcmpl-{new_id()}", "created": int(time.time()), "model": self._request.model or ""}
        unused = {"usage": {"prompt_tokens": 0, "completion_tokens": 0, "total_tokens": 0}}
        return (
            head | unused | _without(refused or {}, *SOURCE_FIELDS) | {"object": "chat.completion", "choices": choices}
        )

    def continuations(self, body: Body) -> Sequence[Sequence[Turn]]:
        messages = (choice["message"] | {"role": "assistant"} for choice in body["choices"])
        return [turns_of([msgspec.convert(message, ChatMessage)]) for message in messages]

    def text_events(self, delta: TextDelta) -> Iterator[bytes]:
        index, name = cast(tuple[int, str], delta.key)
        head = _without(self._assembler.head, *SOURCE_FIELDS)
        yield server_event(_chunk(head, index, self._opened(index) | {name: delta.text}))

    def final_events(self, body: Body, unreleased: Unreleased) -> Iterator[bytes]:
        head = _without(body, "choices", "usage")
        for choice in body["choices"]:
            index, message = choice["index"], choice["message"]
            delta = {name: text for name in TEXT_FIELDS if (text := unreleased((index, name), message.get(name)))}
            delta |= {name: message[name] for name in (*LIST_FIELDS, "extra_content") if message.get(name)}
            if calls := message.get("tool_calls"):
                delta["tool_calls"] = [call | {"index": number} for number, call in enumerate(calls)]
            yield server_event(_chunk(head, index, self._opened(index) | delta))
            logprobs = {"logprobs": choice["logprobs"]} if "logprobs" in choice else {}
            yield server_event(_chunk(head, index, {}, finish_reason=choice["finish_reason"] or "stop", **logprobs))
        options = self._request.stream_options
        if (options and options.include_usage) or not self._begun:
            yield server_event(_chunk(head, 0, {}) | {"choices": [], "usage": body.get("usage")})
        yield b"data: [DONE]\n\n"

    def error_event(self, error: Body) -> bytes:
        return server_event(error)

    def _opened(self, index: int) -> Body:
        """Return the role in a choice's first chunk only, since clients join what comes twice."""
        first = index not in self._begun
        self._begun.add(index)
        return {"role": "assistant"} if first else {}


def _replaced(message: Body, notice: str) -> Body:
    return {name: message[name] for name in ("role", "tool_call_id") if name in message} | {"content": notice}


def _redacted(message: Body, redact: Redact) -> Body:
    message = message | {name: redact(message[name]) for name in TEXT_FIELDS if message.get(name)}
    if calls := message.get("tool_calls"):
        message["tool_calls"] = [_redacted_call(call, redact) for call in calls]
    return message


def _redacted_call(call: Body, redact: Redact) -> Body:
    if function := call.get("function"):
        return call | {"function": function | {"arguments": redacted_arguments(function.get("arguments", ""), redact)}}
    return call | {"custom": redact(call["custom"])}


def _without(body: Body, *names: str) -> Body:
    return {name: value for name, value in body.items() if name not in names}


def _chunk(head: Body, index: int, delta: Body, **more: object) -> Body:
    choice = {"index": index, "delta": delta, "finish_reason": None} | more
    return head | {"object": "chat.completion.chunk", "choices": [choice]}
