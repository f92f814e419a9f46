"""Writes a response that has no events of its own as the stream of events that OpenAI's clients validate."""

from collections.abc import Iterator, Sequence

from genie_mesh.app.adapters.llm.content import Body
from genie_mesh.app.adapters.llm.converter import Unreleased, named_event, server_event
from genie_mesh.app.adapters.llm.responses.reply import TEXT_EVENTS, Place, text_field, texts_in

_CALL_EVENTS = {
    "function_call": ("arguments", "response.function_call_arguments"),
    "custom_tool_call": ("input", "response.custom_tool_call_input"),
}


class ResponseEvents:
    """Each item and each part is added only once the one before it is done."""

    def __init__(self) -> None:
        self.begun = 0
        """How many items have been added. The last of them is still open."""
        self.sent: dict[Place, str] = {}
        """The texts as the client has them."""
        self._open: Place | None = None
        self._number = 0

    def relayed(self, event: Body, place: Place | None) -> bytes:
        """Follow the provider's own events, so that `finish` can go on from them. `place` is that of a text's delta."""
        if place is not None:
            self.begun, self._open = place.item + 1, place
            self.sent[place] = self.sent.get(place, "") + event["delta"]
        # An event of our own, for words that were held back, moves the later numbers up.
        if isinstance(number := event.get("sequence_number"), int):
            self._number = max(number, self._number)
            event = event | {"sequence_number": self._number}
        self._number += 1
        return named_event(event)

    def finish(self, response: Body, unreleased: Unreleased) -> Iterator[bytes]:
        items = response["output"]
        yield from self._start(response)
        for index in range(max(self.begun - 1, 0), len(items)):
            if index == self.begun:
                yield from self._next_item(items)
            for place, part in texts_in(index, items[index]):
                if self._open is None or place >= self._open:
                    yield from self._text(items, place, unreleased(place, part.get(text_field(part))))
        if items:
            yield from self._end_item(items, len(items) - 1)
        yield self.event(
            "response.incomplete" if response.get("status") == "incomplete" else "response.completed", response=response
        )

    def event(self, name: str, /, **fields: object) -> bytes:
        self._number += 1
        return server_event({"type": name, "sequence_number": self._number - 1} | fields, name)

    def _start(self, head: Body) -> Iterator[bytes]:
        if not self._number:
            response = head | {"status": "in_progress", "output": [], "usage": None, "incomplete_details": None}
            yield self.event("response.created", response=response)
            yield self.event("response.in_progress", response=response)

    def _next_item(self, items: Sequence[Body]) -> Iterator[bytes]:
        index, self.begun = self.begun, self.begun + 1
        if index:
            yield from self._end_item(items, index - 1)
        item = items[index]
        if item["type"] in _CALL_EVENTS:
            item = item | {_CALL_EVENTS[item["type"]][0]: ""}
        elif item["type"] in ("message", "reasoning"):
            item = item | {name: [] for name in ("summary", "content") if item.get(name)}
        status = {"status": "in_progress"} if item.get("status") else {}
        yield self.event("response.output_item.added", output_index=index, item=item | status)

    def _end_item(self, items: Sequence[Body], index: int) -> Iterator[bytes]:
        yield from self._end_part(items)
        item = items[index]
        if item["type"] in _CALL_EVENTS:
            field, events = _CALL_EVENTS[item["type"]]
            where = {"item_id": item.get("id") or item.get("call_id"), "output_index": index}
            yield self.event(f"{events}.delta", delta=item.get(field), **where)
            yield self.event(f"{events}.done", name=item.get("name"), **where, **{field: item.get(field)})
        yield self.event("response.output_item.done", output_index=index, item=self._as_sent(index, item))

    def _as_sent(self, index: int, item: Body) -> Body:
        """Return the item with each text as the client has it, which is after redaction."""
        lists: dict[str, list[Body]] = {}
        for place, part in texts_in(index, item):
            lists.setdefault(place.list_name, []).append(part | {text_field(part): self.sent.get(place, "")})
        return item | lists

    def _text(self, items: Sequence[Body], place: Place, text: str | None) -> Iterator[bytes]:
        part, where = _part_at(items, place)
        if place != self._open:
            yield from self._end_part(items)
            self._open, self.sent[place] = place, ""
            empty = {"type": part["type"], text_field(part): ""}
            lists: Body = {"annotations": [], "logprobs": []} if part["type"] == "output_text" else {}
            yield self.event(f"{_part_events(place)}.added", part=empty | lists, **where)
        if text:
            self.sent[place] += text
            yield self.event(f"{_text_events(part)}.delta", delta=text, **where, **_logprobs(part, []))

    def _end_part(self, items: Sequence[Body]) -> Iterator[bytes]:
        if (place := self._open) is None:
            return
        self._open = None
        part, where = _part_at(items, place)
        for number, annotation in enumerate(part.get("annotations") or ()):
            yield self.event(
                "response.output_text.annotation.added", annotation=annotation, annotation_index=number, **where
            )
        text = {text_field(part): self.sent[place]}
        yield self.event(f"{_text_events(part)}.done", **text, **where, **_logprobs(part, part.get("logprobs") or []))
        yield self.event(f"{_part_events(place)}.done", part=part | text, **where)


def _part_at(items: Sequence[Body], place: Place) -> tuple[Body, Body]:
    """Return a part, and the fields by which an event refers to it."""
    item = items[place.item]
    where = {"item_id": item.get("id"), "output_index": place.item, f"{place.list_name}_index": place.part}
    return item[place.list_name][place.part], where


def _part_events(place: Place) -> str:
    return "response.reasoning_summary_part" if place.list_name == "summary" else "response.content_part"


def _text_events(part: Body) -> str:
    return TEXT_EVENTS.get(part["type"], "response.output_text")


def _logprobs(part: Body, logprobs: list[Body]) -> Body:
    return {"logprobs": logprobs} if part["type"] == "output_text" else {}
