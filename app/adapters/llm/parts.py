"""Divides a reply into the parts that the session decides, so that no string of it is left out."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from functools import partial
from typing import Any

from msgspec.structs import replace

from genie_mesh.app.adapters.llm.content import (
    CITATIONS,
    MAX_TOOL_CHARS,
    Body,
    arguments_of,
    looks_like_a_call,
    unambiguous,
    without_ciphertext,
    wrapped_calls,
)
from genie_mesh.app.adapters.llm.opaque_fields import edit_in_place, is_fixed, is_opaque, is_signed, is_word
from genie_mesh.core.json_value import as_text, canonical
from genie_mesh.core.llm.assembler import Slot
from genie_mesh.governance.model.conversation import UNKNOWN_TOOL, HostedResult, ReplyPart

_SIGNED = ("thinking", "text", "summary")
_Write = Callable[[Any], None]
_Fields = list[tuple[str, Slot, str | None]]
"""Each string with its name and its slot. The string is None where only the name is to be read."""


class Parts:
    """A converter names the texts, calls and hosted results that it knows. Whatever is left becomes the rest."""

    def __init__(self) -> None:
        self.was_edited = False
        """True if something was taken out of the reply before any check."""
        self._parts: list[ReplyPart] = []
        self._writes: list[list[_Write]] = []
        """For each part, the functions that put an edit of it into each of its copies."""
        self._taken: set[tuple[int, Any]] = set()
        """The slots that belong to a part or are skipped, by their holder's identity and their name."""
        self._known: dict[Hashable, int] = {}
        self._in_this_copy: Counter[Hashable] = Counter()
        self._by_text: dict[str, int] = {}
        """The number of the part that has each text."""
        self._no_calls: set[int] = set()
        self._logprobs: list[Body] = []
        self._visited: set[int] = set()

    def next_copy(self) -> None:
        """Begin another copy of the reply. A part that it repeats is decided once, and edited in every copy."""
        self._in_this_copy.clear()

    def skip(self, holder: Any, *names: Any) -> None:
        self._taken.update([(id(holder), name) for name in names])

    def has(self, holder: Any, name: Any) -> bool:
        """Return true if this field is checked as a part, or as a piece of one."""
        return (id(holder), name) in self._taken

    def no_call(self, holder: Body) -> None:
        """Note that an object is checked in another way, even if it looks like a call."""
        self._no_calls.add(id(holder))

    def text(self, holder: Body, name: str, *, signed: bool = False) -> None:
        """A signed text is checked and never changed, since the provider would reject it on the next turn."""
        if (text := holder.get(name)) and isinstance(text, str) and (id(holder), name) not in self._taken:
            self.skip(holder, name)
            number = self._add(ReplyPart("output", text, None), None if signed else partial(holder.__setitem__, name))
            if not signed:
                self._by_text.setdefault(text, number)

    def streamed_text(self, key: Hashable, holder: Body, name: str) -> None:
        """Give a text the key that it had while it arrived."""
        self.next_copy()
        self.text(holder, name)
        for number, part in enumerate(self._parts):
            if part.kind == "output" and part.key is None and part.content == holder[name]:
                self._parts[number] = replace(part, key=key)
                return

    def call(self, tool: str, arguments: Body | None, write: _Write, holder: Body, *names: str) -> None:
        """Add a tool call. `names` are the fields of `holder` that have the arguments."""
        self.skip(holder, "name", *names)
        self.no_call(holder)
        self._add(ReplyPart("tool_call", arguments, None, tool), write)

    def call_in(self, holder: Body, tool: str, name: str) -> None:
        """Add a call whose arguments are in one field, as an object, as JSON text, or as the free text of `input`."""
        value = holder.get(name)
        if isinstance(value, dict):
            self.call(tool, value, partial(holder.__setitem__, name), holder, name)
        elif name != "arguments":
            self.call(tool, {name: value or ""}, holder.update, holder, name)
        else:
            arguments = arguments_of(value or "") if isinstance(value, str | None) else None
            self.keep_checked_values(holder, arguments)
            self.call(tool, arguments, lambda allowed: holder.update({name: as_text(allowed)}), holder, name)

    def keep_checked_values(self, call: Body, arguments: Body | None) -> None:
        """Leave one value of each key that a call's JSON text repeats."""
        if isinstance(text := call.get("arguments"), str) and (checked := unambiguous(text, arguments)) != text:
            call["arguments"], self.was_edited = checked, True

    def hosted(self, result: HostedResult, item: Body) -> None:
        self._visited.add(id(item))
        for call, field in wrapped_calls(item):
            self.call_in(call, str(call["name"])[:MAX_TOOL_CHARS], field)
        self._add(ReplyPart("tool_result", result.content, None, result.tool), partial(edit_in_place, item))

    def sources(self, holder: Body, name: str) -> None:
        """Add the sources that the model has read. Citations are an output too, since the reader sees them."""
        if not holder.get(name):
            return
        self.skip(holder, name)
        content = without_ciphertext(holder[name])

        def write(allowed: Any) -> None:
            holder[name] = edit_in_place(holder[name], allowed)

        if name in ("annotations", "citations"):
            self._add(ReplyPart("tool_result", content, None, CITATIONS), None)
            self._add(ReplyPart("output", content, None), write)
        else:
            self._add(ReplyPart("tool_result", content, None, name), write)

    def with_the_rest(self, documents: list[Body], on_write: Callable[[], None]) -> list[ReplyPart]:
        """Return all parts. The last has the strings of `documents` that are in no other."""
        holders: dict[tuple[tuple[str, Any], ...], list[list[Slot]]] = {}
        for fields in [*self.unread(documents)]:
            unread = []
            for label, (holder, name), text in fields:
                if text in self._by_text:
                    self._writes[self._by_text[text]].append(partial(holder.__setitem__, name))
                else:
                    unread.append(((label, text), (holder, name)))
            if unread:
                holders.setdefault(tuple(entry for entry, _ in unread), []).append([slot for _, slot in unread])
        if self.was_edited:
            self._write([], on_write, None)
        if holders:
            rest = [dict(entries) for entries in holders]
            self._add(ReplyPart("output", rest, None, incidental=True), partial(_edit_rest, rest, [*holders.values()]))
        return [
            replace(part, write=partial(self._write, writes, on_write)) if writes else part
            for part, writes in zip(self._parts, self._writes, strict=True)
        ]

    @property
    def must_wait(self) -> bool:
        """True if `unread` has met a call, or log probabilities, which spell out a text before its redaction."""
        return bool(self._parts or self._logprobs)

    def unread(self, value: Any, label: str = "") -> Iterator[_Fields]:
        """Yield the strings that no part has, object by object. A call among them becomes a part."""
        if id(value) in self._visited:
            return
        self._visited.add(id(value))
        yield from self._unread_items(value, label) if isinstance(value, list) else self._unread_fields(value)

    def _unread_items(self, value: list[Any], label: str) -> Iterator[_Fields]:
        for index, item in enumerate(value):
            if isinstance(item, dict | list):
                yield from self.unread(item, label)
            elif item and isinstance(item, str) and (id(value), index) not in self._taken:
                yield [] if is_opaque(label, item) else [(label, (value, index), item)]

    def _unread_fields(self, value: Body) -> Iterator[_Fields]:
        if id(value) not in self._no_calls and (field := looks_like_a_call(value)):
            self.next_copy()
            self.call_in(value, str(value.get("name") or value.get("type") or UNKNOWN_TOOL)[:MAX_TOOL_CHARS], field)
        if is_signed(value):
            for name in _SIGNED:
                self.text(value, name, signed=True)
        fields: _Fields = []
        for name, item in value.items():
            if (id(value), name) in self._taken:
                continue
            if item and isinstance(item, str) and not is_fixed(value, name):
                fields.append((name, (value, name), item))
            elif not is_word(name):
                fields.append((name, (value, name), None))
            if item and name == "logprobs":
                self._logprobs.append(value)
            elif item and isinstance(item, dict | list):
                yield from self.unread(item, name)
        if fields:
            yield fields

    def _add(self, part: ReplyPart, write: _Write | None) -> int:
        same = part.kind, part.tool, part.content if isinstance(part.content, str) else canonical(part.content)
        self._in_this_copy[same] += 1
        number = self._known.setdefault((same, self._in_this_copy[same]), len(self._parts))
        if number == len(self._parts):
            self._parts.append(part)
            self._writes.append([])
        self._writes[number] += [write] if write else []
        return number

    def _write(self, writes: list[_Write], on_write: Callable[[], None], allowed: Any) -> None:
        for write in writes:
            write(allowed)
        for holder in self._logprobs:
            holder["logprobs"] = [] if isinstance(holder["logprobs"], list) else None
        on_write()


def _edit_rest(rest: list[Body], places: list[list[list[Slot]]], allowed: list[Body]) -> None:
    for before, after, copies in zip(rest, allowed, places, strict=True):
        for slots in copies if after != before else ():
            for (holder, name), (shown, text) in zip(slots, after.items(), strict=True):
                if text is not None:
                    holder[name] = text
                if isinstance(holder, dict) and shown != name:
                    holder[shown] = holder.pop(name)
