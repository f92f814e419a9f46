"""Reads a response, whether it is streamed or comes whole, and finds what must be checked in it."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

from genie_mesh.app.adapters.llm.content import Body
from genie_mesh.app.adapters.llm.opaque_fields import is_opaque
from genie_mesh.app.adapters.llm.parts import Parts
from genie_mesh.app.adapters.llm.responses.items import (
    argument_fields,
    call_arguments,
    hosted_result,
    item_of,
    write_arguments,
)
from genie_mesh.core.json_value import string_values
from genie_mesh.core.llm.assembler import Assembler, Slot, joined
from genie_mesh.core.llm.http_reply import reported_error
from genie_mesh.core.llm.types import TextDelta

TEXT_EVENTS = {
    "output_text": "response.output_text",
    "refusal": "response.refusal",
    "reasoning_text": "response.reasoning_text",
    "summary_text": "response.reasoning_summary_text",
}
"""For each type of part that holds text, how the names of its events begin."""
_PART_TYPES = {f"{events}.delta": kind for kind, events in TEXT_EVENTS.items()}
_LISTS = ("summary", "content")
_WITH_TEXTS = ("message", "reasoning")


class Place(NamedTuple):
    """Where a text stands in a response. Places compare in the order in which they are sent."""

    item: int
    list: int
    """0 for the item's summary, and 1 for its content."""
    part: int

    @property
    def list_name(self) -> str:
        return _LISTS[self.list]


def text_field(part: Body) -> str:
    return "refusal" if part.get("type") == "refusal" else "text"


def texts_in(index: int, item: Body) -> Iterator[tuple[Place, Body]]:
    for number, name in enumerate(_LISTS) if item.get("type") in _WITH_TEXTS else ():
        parts = item[name] if isinstance(item.get(name), list) else ()
        yield from ((Place(index, number, place), part) for place, part in enumerate(parts))


def find_parts(output: list[Body], parts: Parts) -> None:
    items = [*map(item_of, output)]
    answered = {item.call_id for item in items if item.is_result} - {None, ""}
    for index, (item, given) in enumerate(zip(items, output, strict=True)):
        if item.is_call and item.call_id not in answered:
            arguments = call_arguments(given)
            parts.keep_checked_values(given, arguments)
            parts.call(item.tool, arguments, partial(write_arguments, given), given, *argument_fields(given))
        if item.is_hosted or item.call_id in answered:
            parts.hosted(hosted_result(item, given), given)
        for _, part in texts_in(index, given):
            parts.sources(part, "annotations")
            parts.text(part, text_field(part))


def is_cut_call(item: Body) -> bool:
    """In a response that is incomplete, return true if this item is a call that the model could not finish."""
    is_unfinished = item.get("status") in ("incomplete", "in_progress") or item.get("arguments") == ""
    return item_of(item).is_call and (is_unfinished or call_arguments(item) is None)


class ResponseAssembler(Assembler):
    """A stream has each item several times: as it is added, in deltas, when it is done, and in the last event."""

    def __init__(self) -> None:
        super().__init__()
        self.head: Body = {}
        self.items: list[Body] = []
        """The items as they are done, or else as they were added."""
        self.streamed: list[Body] = []
        """The items as they were added, with the texts of their deltas."""
        self.responses: list[Body] = []
        self.last_deltas: dict[Place, Body] = {}
        self._text_places: dict[int, Place] = {}
        self._final: Body = {}
        self._places: dict[Any, int] = {}
        self._events_of: list[list[Body]] = []
        self._other_deltas: dict[tuple[Any, ...], list[Slot]] = {}
        self._last_text: Place | None = None

    def place_of(self, event: Body) -> Place | None:
        return self._text_places.get(id(event))

    def missing_part(self, place: Place) -> Body | None:
        """Return the event that adds a text's part, if the provider left it out. OpenAI's stream helper needs it."""
        events, (part, field) = self._events_of[place.item], self.texts[place]
        was_added = any(event.get("type") == "response.content_part.added" for event in events)
        if was_added or place.list_name != "content" or events[0]["item"].get("content"):
            return None
        where = {name: self.last_deltas[place].get(name) for name in ("item_id", "output_index", "content_index")}
        return {"type": "response.content_part.added", "part": part | {field: ""}} | where

    def begun(self, count: int) -> list[Body]:
        """Return the first items with the texts of their deltas. Only those before the last are done."""
        return [
            (self.items[index] if index < count - 1 else {})
            | {name: value for name, value in item.items() if index == count - 1 or name in _LISTS}
            for index, item in enumerate(self.streamed[:count])
        ]

    def drop_last_item(self) -> None:
        self.items.pop()
        self._drop(self._events_of.pop())

    def tie_copies(self, parts: Parts) -> None:
        """Keep the other events of an item from saying anything that was not checked."""
        for index, (item, events) in enumerate(zip(self.items, self._events_of, strict=True)):
            added = [event["item"] for event in events if event.get("item", item) is not item]
            for holder in (*events, *added):
                parts.no_call(holder)
            deltas = [slots for key, slots in self._other_deltas.items() if key[0] == index]
            if not item_of(item).is_call:
                for slots in deltas:
                    self._set_aside(slots)
                continue
            names = argument_fields(item)
            inner = {name for field in names if isinstance(item[field], dict) for name in item[field]}
            copies = [slot for copy in added for slot in _strings(copy, _readable_arguments(copy))]
            copies += [slot for event in events for slot in _strings(event, [*names, *inner - {"type"}])]
            for slots in (*deltas, *([slot] for slot in copies)):
                self._link(slots[0][0], slots[0][1], slots, _checked(item, joined(slots)))
            for copy in (*added, *events):
                if "name" in copy and "name" in item:
                    copy["name"] = item["name"]
        for key, slots in self._other_deltas.items():
            if key[0] is None:
                self._set_aside(slots)

    def _set_aside(self, slots: list[Slot]) -> None:
        self.other_values.append(value := {"delta": joined(slots)})
        self._link(value, "delta", slots)

    def _take(self, event: Body) -> None:
        kind = str(event.get("type"))
        if kind == "response.failed":
            raise reported_error(event["response"].get("error"))
        if isinstance(response := event.get("response"), dict):
            self.responses.append(response)
            self.head = self.head or response
            if kind in ("response.completed", "response.incomplete"):
                self._final, self.is_complete = response, True
            if self.is_complete or response.get("output"):
                self._hold()
            return
        index = self._index_of(kind, event)
        if index is not None:
            self._events_of[index].append(event)
        if kind.startswith(("response.content_part.", "response.output_text.")):
            event.setdefault("content_index", 0)
        if kind in _PART_TYPES and index is not None and self.items[index].get("type") in _WITH_TEXTS:
            self._add_text(index, _PART_TYPES[kind], event)
        elif event.get("delta"):
            self._hold()
            where = [value for name, value in event.items() if name.endswith("_index")]
            for holder, name in _strings(event, ["delta"]):
                self._other_deltas.setdefault((index, kind, name, *where), []).append((holder, name))
        elif event.get("annotation") or (event.get("part") or {}).get("annotations"):
            self._hold()

    def _index_of(self, kind: str, event: Body) -> int | None:
        """Items are told apart by their place, since some servers give one item a new id in each event."""
        is_item = kind in ("response.output_item.added", "response.output_item.done")
        if "output_index" not in event and (is_item or "item_id" in event):
            event["output_index"] = self._likely_index(kind, event)
        index = self._places.get(event.get("output_index"))
        if not is_item:
            return index
        item = event["item"]
        if item.get("type") not in _WITH_TEXTS or any(part.get("annotations") for _, part in texts_in(0, item)):
            self._hold()
        is_open = index is not None and self._is_open(index) and self.items[index].get("type") == item.get("type")
        if index is not None and is_open and kind.endswith("done"):
            self.items[index] = item
            return index
        self._places[event.get("output_index")] = len(self.items)
        self.items.append(item)
        self.streamed.append(item | {name: [] for name in _LISTS if item.get(name)})
        self._events_of.append([])
        return len(self.items) - 1

    def _likely_index(self, kind: str, event: Body) -> int:
        """Some servers number no item, and OpenAI's stream helper needs the numbers."""
        if kind == "response.output_item.added":
            return len(self.items)
        item = event.get("item") or {"id": event["item_id"]}
        names = [name for name in ("id", "call_id") if item.get(name)]
        known = (at for at, each in enumerate(self.items) if any(each.get(name) == item[name] for name in names))
        return next(known, len(self.items) - 1)

    def _is_open(self, index: int) -> bool:
        return all(event.get("type") != "response.output_item.done" for event in self._events_of[index])

    def _add_text(self, index: int, kind: str, event: Body) -> None:
        if not event["delta"]:
            return
        is_summary = kind == "summary_text"
        number = event.setdefault("summary_index" if is_summary else "content_index", 0)
        place = Place(index, int(not is_summary), number or 0)
        if place not in self.texts:
            item = self.streamed[index]
            part: Body = {"type": kind} | ({"annotations": []} if kind == "output_text" else {})
            item[place.list_name] = [*(item.get(place.list_name) or ()), part]
            self.texts[place] = part, text_field(part)
            if place.part != len(item[place.list_name]) - 1:
                self._hold()
        self.last_deltas[place], self._text_places[id(event)] = event, place
        follows, self._last_text = self._last_text if self._last_text != place else None, place
        self._join_text(*self.texts[place], (event, "delta"), TextDelta(place, event["delta"], follows))

    def _whole(self) -> Body:
        for (index, kind, *_), slots in self._other_deltas.items():
            # A call that is never done, or is done with no arguments, has those of its deltas.
            if index is not None and kind.endswith("arguments.delta") and self.items[index].get("arguments") == "":
                self._complete(index, joined(slots))
        return self._final if self._final.get("output") else self._final | {"output": self.items}

    def _complete(self, index: int, arguments: str) -> None:
        item = self.items[index] = self.items[index].copy() if self._is_open(index) else self.items[index]
        for copy in (item, *(self._final.get("output") or ())):
            if copy.get("call_id") == item.get("call_id") and copy.get("arguments") == "":
                copy["arguments"] = arguments


def _readable_arguments(call: Body) -> list[str]:
    return [name for name in argument_fields(call) if not is_opaque(name, str(call[name]))]


def _strings(holder: Any, names: Any) -> Iterator[Slot]:
    """Yield the slot of each string in these fields, at any depth."""
    for name in names:
        value = holder.get(name) if isinstance(holder, dict) else holder[name]
        if isinstance(value, dict | list):
            yield from _strings(value, value if isinstance(value, dict) else range(len(value)))
        elif value and isinstance(value, str):
            yield holder, name


def _checked(call: Body, text: str) -> Callable[[], str]:
    """Return how to read what a copy of a part of a call must say. It says nothing that the call itself does not."""

    def strings() -> list[str]:
        return [*string_values([call[name] for name in argument_fields(call)])]

    if text in strings():
        place = strings().index(text)
        return lambda: "".join(strings()[place : place + 1])
    field = next((name for name in ("arguments", "input") if isinstance(call.get(name), str)), None)
    return lambda: call[field] if field else ""
