"""Reads a reply of the OpenAI chat API, whether it is streamed or comes whole."""

from typing import Any

import msgspec

from genie_mesh.core.json_value import as_text
from genie_mesh.core.llm.assembler import Assembler, Json
from genie_mesh.core.llm.types import TextDelta

SOURCE_FIELDS = ("annotations", "citations", "search_results", "executed_tools")
"""The fields of a reply or a message that show that the provider gave the model outside content."""
TEXT_FIELDS = ("content", "refusal", "reasoning_content", "reasoning")
"""The fields of a message that hold text for a reader."""
CONTENT_PARTS = "content parts"
"""Where a streamed message has the `content` that came as lists, since one stream can send both lists and strings."""

_LABELS = ("role", "type", "id", "format")
"""A stream repeats these, where it continues any other string."""
_PROSE = ("text", "summary", "thinking")


class ChatAssembler(Assembler):
    """Joins the deltas as clients do: strings are appended, objects are merged, and lists go on."""

    ends_with_done = True

    def __init__(self) -> None:
        super().__init__()
        self.head: Json = {}
        self.call_parts: dict[int, list[Json]] = {}
        """The parts in which each call came, by the call's identity."""
        self._choices: dict[int, Json] = {}
        self._open_calls: dict[tuple[int, Any], Json] = {}

    def drop_call(self, call: Json) -> None:
        dropped = {*map(id, self.call_parts.get(id(call), ()))}
        for delta in (choice.get("delta") or {} for event in self.events for choice in event.get("choices") or ()):
            if kept := [part for part in delta.pop("tool_calls", None) or () if id(part) not in dropped]:
                delta["tool_calls"] = kept

    def _take(self, event: Json) -> None:
        if not event.get("choices") and event.get("object") not in (None, "", "chat.completion.chunk"):
            return
        for name, value in event.items():
            if name != "choices" and value is not None and value != self.head.get(name):
                self._copy(self.head, event, name)
                if value and name in SOURCE_FIELDS:
                    self._hold()
        for given in event.get("choices") or ():
            index = int(given.get("index") or 0)
            if (choice := self._choices.get(index)) is None:
                message = {"role": "assistant", "content": None}
                choice = self._choices[index] = {"index": index, "message": message, "finish_reason": None}
            if reason := given.get("finish_reason"):
                choice["finish_reason"] = reason
                self.is_complete = all(each["finish_reason"] for each in self._choices.values())
                # The last words of the texts must come before it.
                self._hold()
            else:
                self.is_complete = self.is_complete and choice["finish_reason"] is not None
            if "delta" not in given and "message" in given:
                given["delta"] = given.pop("message")
            if given.get("text"):
                self._merge(choice, "text", given, "text")
            self._take_delta(index, choice["message"], given.get("delta") or {})

    def _take_delta(self, index: int, message: Json, delta: Json) -> None:
        for name, value in delta.items():
            if name in TEXT_FIELDS and isinstance(value, str):
                if value:
                    self._join_text(message, name, (delta, name), TextDelta((index, name), value))
            elif name == "tool_calls":
                for part in value or ():
                    self._hold()
                    self._take_call(index, message.setdefault(name, []), part)
            elif value:
                self._merge(message, CONTENT_PARTS if name == "content" else name, delta, name)

    def _merge(self, target: Json, name: str, holder: Json, field: str) -> None:
        value, before = holder[field], target.get(name)
        if before is not None and type(before) is not type(value):
            return
        if not isinstance(value, str | dict | list) or (field in _LABELS and isinstance(value, str)):
            if value is not None and not before:
                target[name] = value
            return
        self._hold()
        if isinstance(value, str):
            self._join(target, name, (holder, field))
            return
        merged: Any = before if before is not None else type(value)()
        target[name] = merged
        if isinstance(value, dict):
            self._merge_all(merged, value)
            return
        for place, item in enumerate(value):
            if not isinstance(item, dict):
                merged.append(item)
                self._link(merged, len(merged) - 1, [(value, place)])
                continue
            if not (place == 0 and merged and _continues(merged[-1], item)):
                merged.append({})
            self._merge_all(merged[-1], item)

    def _merge_all(self, target: Json, holder: Json) -> None:
        for name in holder:
            self._merge(target, name, holder, name)

    def _take_call(self, index: int, calls: list[Json], part: Json) -> None:
        call = self._open_calls[index, part.get("index")] = self._call_of(index, calls, part)
        self.call_parts.setdefault(id(call), []).append(part)
        for kind in ("function", "custom"):
            if body := part.get(kind):
                if body.get("name") and body["name"] == self._so_far(call, kind, "name"):
                    del body["name"]
                if isinstance(body.get("arguments"), dict):
                    body["arguments"] = as_text(body["arguments"])
        self._merge_all(call, part)
        call.pop("index", None)

    def _call_of(self, index: int, calls: list[Json], part: Json) -> Json:
        """Some servers number no call and some number each call 0, so a new id with a name begins a new call."""
        number, call_id = part.get("index"), part.get("id")
        call = self._open_calls.get((index, number))
        if call is not None and (call_id or "") == (call.get("id") or "") and self._follows(call, part):
            call = None
        elif call_id and (call is None or call.get("id") != call_id):
            is_named = (part.get("function") or part.get("custom") or {}).get("name")
            if (number is None and (call is None or is_named)) or (call is not None and call.get("id") and is_named):
                call = next((known for known in calls if known.get("id") == call_id), None)
        if call is None:
            calls.append(call := {})
        return call

    def _follows(self, call: Json, part: Json) -> bool:
        """Where ids do not tell calls apart, a named part begins the next one once the arguments so far are whole."""
        function = part.get("function") or {}
        name, before = function.get("name"), self._so_far(call, "function", "name")
        if not name or (name == before and (call.get("id") or not function.get("arguments"))):
            return False
        try:
            return isinstance(msgspec.json.decode(self._so_far(call, "function", "arguments")), dict)
        except msgspec.DecodeError:
            return False

    def _so_far(self, call: Json, kind: str, name: str) -> str:
        link = self.links.get((id(call.get(kind)), name))
        return link.carried if link else ""

    def _whole(self) -> Json:
        choices = [self._choices[index] for index in sorted(self._choices)]
        for choice in choices:
            # A client must put the parts together into the very calls that are checked.
            for number, call in enumerate(choice["message"].get("tool_calls") or ()):
                for part in self.call_parts[id(call)]:
                    part["index"] = number
        self.links.pop((id(self.head), "object"), None)
        self.head.setdefault("usage", None)
        self.head |= {"object": "chat.completion", "choices": choices}
        return self.head


def _continues(before: Any, item: Json) -> bool:
    """A text in a list comes word by word, and must be whole to be checked."""
    if not isinstance(before, dict) or before.get("index") != item.get("index"):
        return False
    is_same_type = item.get("type") in (None, before.get("type"))
    return is_same_type and ("index" in item or any(name in before for name in _PROSE))
