"""Reads a reply of the OpenAI chat API, whether it is streamed or comes whole."""

from collections.abc import Awaitable, Callable, Iterator
from typing import Any

import msgspec

from genie_mesh.core.json_value import as_text
from genie_mesh.core.llm.events import DONE, HttpResponse, broke_off, is_stream, reply_events, whole_reply
from genie_mesh.core.llm.types import TextDelta

SOURCE_FIELDS = ("annotations", "citations", "search_results", "executed_tools")
"""The fields of a reply or a message that show that the provider gave the model outside content."""
HEAD_FIELDS = ("id", "created", "model", "system_fingerprint", "service_tier", *SOURCE_FIELDS)
TEXT_FIELDS = ("content", "refusal", "reasoning_content", "reasoning")
"""The fields of a message that hold text for a reader."""
LIST_FIELDS = (*SOURCE_FIELDS, "reasoning_details")
"""The fields of a message that hold a list, which a stream sends in parts."""

_PIECES_OF_A_DETAIL = ("text", "summary")


class ChatAssembler:
    """Puts the chunks of a stream together. Fields that it does not know are dropped."""

    def __init__(self) -> None:
        self.head: dict[str, Any] = {}
        self._usage: Any = None
        self._texts: dict[tuple[int, str], list[str]] = {}
        self._others: dict[int, dict[str, Any]] = {}
        self._logprobs: dict[int, dict[str, list[Any]]] = {}
        self._calls: dict[int, _Calls] = {}
        self._finish: dict[int, str | None] = {}

    async def read(
        self,
        response: HttpResponse,
        on_chunk: Callable[[], None],
        on_text: Callable[[TextDelta], Awaitable[None]] | None = None,
    ) -> dict[str, Any]:
        """Return the whole reply, in the form that it has when it is not streamed."""
        if not is_stream(response):
            return await whole_reply(response)
        done = False
        async for chunk in reply_events(response, on_chunk):
            if not (done := chunk is DONE):
                for delta in self.add(chunk):
                    if on_text is not None:
                        await on_text(delta)
        if not (done or (self._finish and all(self._finish.values()))):
            raise broke_off()
        return self.completion()

    def add(self, chunk: dict[str, Any]) -> Iterator[TextDelta]:
        """Take in one chunk, and yield the text that it adds. A text's key is its choice's index and its field."""
        if chunk.get("object") not in (None, "", "chat.completion.chunk"):
            return
        self.head |= {name: chunk[name] for name in HEAD_FIELDS if chunk.get(name) is not None}
        self._usage = chunk.get("usage") or self._usage
        for choice in chunk.get("choices") or ():
            index, delta = int(choice.get("index") or 0), choice.get("delta") or choice.get("message") or {}
            self._finish[index] = choice.get("finish_reason") or self._finish.get(index)
            for name, tokens in (choice.get("logprobs") or {}).items():
                self._logprobs.setdefault(index, {}).setdefault(name, []).extend(tokens or ())
            self._add_others(index, delta)
            for name in TEXT_FIELDS:
                if isinstance(piece := delta.get(name), str):
                    self._texts.setdefault((index, name), []).append(piece)
                    yield TextDelta((index, name), piece)

    def completion(self) -> dict[str, Any]:
        choices = []
        for index, finish_reason in sorted(self._finish.items()):
            message: dict[str, Any] = {"role": "assistant", "content": None} | self._others.get(index, {})
            message |= {name: "".join(pieces) for (at, name), pieces in self._texts.items() if at == index}
            if index in self._calls:
                message["tool_calls"] = self._calls[index].all
            logprobs = {"logprobs": self._logprobs[index]} if index in self._logprobs else {}
            choices.append({"index": index, "message": message, "finish_reason": finish_reason} | logprobs)
        return self.head | {"object": "chat.completion", "choices": choices, "usage": self._usage}

    def _add_others(self, index: int, delta: dict[str, Any]) -> None:
        for part in delta.get("tool_calls") or ():
            self._calls.setdefault(index, _Calls()).add(part)
        if extra := delta.get("extra_content"):
            self._others.setdefault(index, {})["extra_content"] = extra
        for name in LIST_FIELDS:
            for item in delta.get(name) or ():
                items = self._others.setdefault(index, {}).setdefault(name, [])
                if name == "reasoning_details" and items and _continues(items[-1], item):
                    joined = {key: items[-1].get(key, "") + item[key] for key in _PIECES_OF_A_DETAIL if item.get(key)}
                    items[-1] |= {key: value for key, value in item.items() if value} | joined
                else:
                    items.append(item)


def _continues(before: dict[str, Any], detail: dict[str, Any]) -> bool:
    """A reasoning text comes word by word, and must be whole to be checked."""
    is_same = all(before.get(key) == detail.get(key) for key in ("type", "index"))
    return is_same and any(key in before for key in _PIECES_OF_A_DETAIL)


class _Calls:
    """The tool calls of one choice."""

    def __init__(self) -> None:
        self.all: list[dict[str, Any]] = []
        self._by_key: dict[Any, dict[str, Any]] = {}

    def add(self, part: dict[str, Any]) -> None:
        call = self._call_of(part)
        for name, value in part.items():
            if name in ("function", "custom") and value:
                joined = call.setdefault(name, {})
                for field, piece in value.items():
                    if piece and not (field == "name" and joined.get(field) == piece):
                        joined[field] = joined.get(field, "") + as_text(piece)
            elif name != "index" and value is not None:
                call.setdefault(name, value)

    def _call_of(self, part: dict[str, Any]) -> dict[str, Any]:
        """Some servers number no call and some number each call 0, so a new id with a name begins a new call."""
        index, call_id = part.get("index"), part.get("id")
        call = self._by_key.get(index)
        if call is not None and (call_id or "") == (call.get("id") or "") and _follows(call, part):
            call = None
        elif call_id and (call is None or call.get("id") != call_id):
            is_named = (part.get("function") or part.get("custom") or {}).get("name")
            if index is None or (call is not None and call.get("id") and is_named):
                call = next((known for known in self.all if known.get("id") == call_id), None)
        if call is None:
            self.all.append(call := {})
        self._by_key[index] = call
        return call


def _follows(call: dict[str, Any], part: dict[str, Any]) -> bool:
    """Where ids do not tell calls apart, a named part begins the next one once the arguments so far are whole."""
    before, function = call.get("function") or {}, part.get("function") or {}
    name = function.get("name")
    if not name or (name == before.get("name") and (call.get("id") or not function.get("arguments"))):
        return False
    try:
        return isinstance(msgspec.json.decode(before.get("arguments", "")), dict)
    except msgspec.DecodeError:
        return False
