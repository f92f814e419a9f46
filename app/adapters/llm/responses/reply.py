"""Reads a response, whether it is streamed or comes whole, and finds what must be checked in it."""

from collections.abc import Awaitable, Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import msgspec

from genie_mesh.app.adapters.llm.content import cited, unambiguous
from genie_mesh.app.adapters.llm.converter import Body
from genie_mesh.app.adapters.llm.responses.items import Item, call_arguments, hosted_result, write_arguments
from genie_mesh.core.llm.events import HttpResponse, broke_off, is_stream, reply_events, reported_error, whole_reply
from genie_mesh.core.llm.types import TextDelta
from genie_mesh.governance.model.conversation import ReplyPart

_FIELDS = frozenset(
    "id object created_at completed_at status error incomplete_details instructions metadata model output usage "
    "parallel_tool_calls temperature tool_choice tools top_p top_logprobs background max_output_tokens max_tool_calls "
    "previous_response_id prompt prompt_cache_key prompt_cache_retention reasoning safety_identifier service_tier "
    "store text tool_usage truncation user".split()
)
TEXT_EVENTS = {
    "output_text": "response.output_text",
    "refusal": "response.refusal",
    "reasoning_text": "response.reasoning_text",
    "summary_text": "response.reasoning_summary_text",
}
"""For each type of part that holds text, how the names of its events begin."""
_PART_TYPES = {f"{events}.delta": kind for kind, events in TEXT_EVENTS.items()}
_LISTS = ("summary", "content")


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
    for number, name in enumerate(_LISTS) if item.get("type") in ("message", "reasoning") else ():
        yield from ((Place(index, number, place), part) for place, part in enumerate(item.get(name) or ()))


def parts_of(response: Body) -> Iterator[ReplyPart]:
    items = msgspec.convert(response["output"], list[Item])
    answered = {item.call_id for item in items if item.is_result} - {None}
    for index, (item, given) in enumerate(zip(items, response["output"], strict=True)):
        if item.is_hosted or item.call_id in answered:
            hosted = hosted_result(item, given)
            yield ReplyPart("tool_result", hosted.content, None, hosted.tool)
        elif item.is_call:
            arguments = call_arguments(given)
            if isinstance(given.get("arguments"), str):
                given["arguments"] = unambiguous(given["arguments"], arguments)
            yield ReplyPart("tool_call", arguments, partial(write_arguments, given), item.tool)
        for place, part in texts_in(index, given):
            if part.get("annotations"):
                yield cited(part["annotations"])
            if text := part.get(text_field(part)):
                yield ReplyPart("output", text, partial(_write_text, part), key=place)
            if part.get("annotations"):
                yield ReplyPart("output", part["annotations"], partial(part.__setitem__, "annotations"))


def _write_text(part: Body, text: str) -> None:
    part[text_field(part)] = text
    # The log probabilities spell out the text as it was before redaction.
    if part.get("logprobs"):
        part["logprobs"] = []


class ResponseAssembler:
    """Follows a stream. Its last event has the whole response, so only the texts are put together here.

    Items reach a client in order. Texts are therefore passed on only until the first item that must wait for the gate,
    such as a tool call or a text with annotations.
    """

    def __init__(self) -> None:
        self.head: Body = {}
        self.items: list[Body] = []
        self._last_text: Place | None = None
        self._annotated: Place | None = None
        self._is_live = True

    async def read(
        self, response: HttpResponse, on_chunk: Callable[[], None], on_text: Callable[[TextDelta], Awaitable[None]]
    ) -> Body:
        if not is_stream(response):
            return _checked_fields(await whole_reply(response))
        final = None
        async for event in reply_events(response, on_chunk):
            kind = event.get("type")
            if kind == "response.failed":
                raise reported_error(event["response"].get("error"))
            if kind in ("response.completed", "response.incomplete"):
                final = event["response"]
            elif (delta := self._add(str(kind), event)) is not None:
                await on_text(delta)
        if final is None:
            raise broke_off()
        return _checked_fields(self.head | final | {"output": self._output(final.get("output") or [])})

    def _add(self, kind: str, event: Body) -> TextDelta | None:
        if kind == "response.created":
            self.head = _checked_fields(event["response"] | {"output": []})
        elif kind == "response.output_item.added":
            item = event["item"]
            has_texts = item.get("type") in ("message", "reasoning")
            self.items.append(item | {name: [] for name in _LISTS if has_texts and item.get(name)})
            self._is_live = self._is_live and has_texts and self._annotated is None
        elif kind == "response.output_item.done":
            self._finish(event["item"])
        elif kind == "response.output_text.annotation.added":
            self._annotated = self._annotated or self._last_text or Place(0, 0, 0)
        elif kind in _PART_TYPES:
            return self._extend(_PART_TYPES[kind], event)
        return None

    def _extend(self, kind: str, event: Body) -> TextDelta | None:
        index = len(self.items) - 1
        is_summary = kind == "summary_text"
        place = Place(index, int(not is_summary), event.get("summary_index" if is_summary else "content_index") or 0)
        parts = self.items[index].get(place.list_name) or [] if self.items else []
        self._is_live = (
            self._is_live
            and bool(self.head and self.items)
            and event.get("item_id") in (None, self.items[index].get("id"))
            and place.part <= len(parts)
            and place >= (self._last_text or place)
            and self._annotated in (None, place)
        )
        if not (self._is_live and event["delta"]):
            return None
        if place.part == len(parts):
            part: Body = {"type": kind} | ({"annotations": []} if kind == "output_text" else {})
            self.items[index][place.list_name] = parts = [*parts, part | {text_field(part): ""}]
        parts[place.part][text_field(parts[place.part])] += event["delta"]
        follows, self._last_text = self._last_text if self._last_text != place else None, place
        return TextDelta(place, event["delta"], follows)

    def _finish(self, done: Body) -> None:
        index = next((at for at, item in enumerate(self.items) if _key(item) == _key(done)), None)
        if index is None:
            self.items.append(done)
            self._is_live = False
            return
        # Whatever the item has beyond the streamed texts has not been looked at yet.
        finished, streamed = [*texts_in(index, done)], dict(texts_in(index, self.items[index]))
        self._is_live = self._is_live and all(
            not part.get("annotations") and not part.get("logprobs") and _text(part) == _text(streamed.get(place, {}))
            for place, part in finished
        )
        self.items[index] = _with_streamed_texts(index, done, self.items[index])

    def _output(self, final: list[Body]) -> list[Body]:
        """Keep the order and the texts that the client has been given."""
        left = {_key(item): item for item in final}
        known = [_with_streamed_texts(at, left.pop(_key(item), item), item) for at, item in enumerate(self.items)]
        return known + [item for item in final if _key(item) in left]


def _key(item: Body) -> tuple[Any, ...]:
    return item.get("type"), item.get("call_id") or item.get("id")


def _text(part: Body) -> Any:
    return part.get(text_field(part)) or ""


def _with_streamed_texts(index: int, item: Body, streamed: Body) -> Body:
    item = item | {name: [*item[name]] for name in _LISTS if isinstance(item.get(name), list)}
    for place, part in texts_in(index, streamed):
        parts = item[place.list_name] = item.get(place.list_name) or []
        known = parts[place.part] if place.part < len(parts) else {}
        parts[place.part : place.part + 1] = [part | known | {"type": part["type"], text_field(part): _text(part)}]
    return item


def _checked_fields(response: Body) -> Body:
    """Drop the fields that we do not know, since they could carry text past the gate."""
    return {name: value for name, value in response.items() if name in _FIELDS}
