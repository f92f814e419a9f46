"""Puts a reply of the OpenAI chat API together, from its chunks or from one whole body."""

from typing import Any

import msgspec
from msgspec import Struct

from genie_mesh.core.ids import new_id
from genie_mesh.core.llm.provider import ProviderFailure, Reply
from genie_mesh.core.llm.types import ToolCall, Usage
from genie_mesh.core.section import CountOrZero


class _Function(Struct, frozen=True):
    name: str | None = None
    arguments: str | dict[str, Any] | None = None


class _CallPart(Struct, frozen=True):
    index: int | None = None
    id: str | None = None
    function: _Function = _Function()


class _Message(Struct, frozen=True):
    content: str | None = None
    refusal: str | None = None
    tool_calls: list[_CallPart] | None = None


class _Choice(Struct, frozen=True):
    delta: _Message | None = None
    message: _Message | None = None
    finish_reason: str | None = None


class _OutputDetails(Struct, frozen=True):
    reasoning_tokens: CountOrZero | None = None


class _Usage(Struct, frozen=True):
    prompt_tokens: CountOrZero | None = None
    completion_tokens: CountOrZero | None = None
    completion_tokens_details: _OutputDetails | None = None


class _Chunk(Struct, frozen=True):
    choices: list[_Choice] | None = None
    model: str | None = None
    usage: _Usage | None = None
    error: Any = None


class _Call(Struct):
    id: str = ""
    name: str = ""
    arguments: str = ""

    def finished(self) -> ToolCall:
        try:
            arguments = msgspec.json.decode(self.arguments.strip() or "{}", type=dict[str, Any])
        except msgspec.DecodeError:
            detail = "called a tool with arguments that are not a JSON object"
            raise ProviderFailure("bad_tool_call", detail, provider_at_fault=False) from None
        return ToolCall(self.id or f"call_{new_id()}", self.name, arguments)


_decode = msgspec.json.Decoder(_Chunk).decode


class ReplyBuilder:
    def __init__(self) -> None:
        self.complete = False
        """Whether the server has said that the reply is at its end."""
        self._text: list[str] = []
        self._calls: dict[int | str, _Call] = {}
        self._model: str | None = None
        self._finish_reason: str | None = None
        self._usage = Usage()

    def add(self, data: str | bytes) -> None:
        chunk = _decode(data)
        if chunk.error:
            raise ProviderFailure("reply_error", "reported an error in its reply")
        self._model = chunk.model or self._model
        if usage := chunk.usage:
            details = usage.completion_tokens_details or _OutputDetails()
            self._usage = Usage(usage.prompt_tokens, usage.completion_tokens, details.reasoning_tokens)
        if chunk.choices:
            choice = chunk.choices[0]
            self._finish_reason = choice.finish_reason or self._finish_reason
            self.complete |= bool(choice.finish_reason or choice.message)
            self._add_message(choice.message or choice.delta or _Message())

    def reply(self) -> Reply:
        calls = [call.finished() for call in self._calls.values()]
        return Reply("".join(self._text), calls, self._model, self._finish_reason, self._usage)

    def _add_message(self, message: _Message) -> None:
        self._text.append(message.content or message.refusal or "")
        for position, part in enumerate(message.tool_calls or ()):
            key = (part.id or position) if part.index is None else part.index
            call = self._calls.setdefault(key, _Call())
            call.id = part.id or call.id
            call.name = part.function.name or call.name
            arguments = part.function.arguments or ""
            call.arguments += arguments if isinstance(arguments, str) else msgspec.json.encode(arguments).decode()
