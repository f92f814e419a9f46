"""Puts a streamed reply together, and remembers which events each of its values came from.

A text is one string for a reader, such as the answer or the thinking, and a key names it. A piece is what one event has
of a text. A slot is where a value stands in an event or in the whole reply.
"""

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Hashable
from functools import partial
from typing import Any

from genie_mesh.core.llm.http_reply import DONE, HttpResponse, broke_off, is_stream, reply_events, whole_reply
from genie_mesh.core.llm.types import TextDelta

Json = dict[str, Any]
Slot = tuple[Any, Any]
"""An object and a key, or a list and an index."""


class Link:
    """Ties one value of the whole reply to the slots of the events that carried it."""

    def __init__(self, read: Callable[[], Any], slots: list[Slot]) -> None:
        self.read = read
        self.slots = slots

    @property
    def carried(self) -> Any:
        return joined(self.slots)


class Assembler(ABC):
    """The events are kept as they came. After an edit of the whole reply, `write_back` makes the same edit in them."""

    ends_with_done = False
    """True if `[DONE]` is enough to show that the stream is complete."""

    def __init__(self) -> None:
        self.events: list[Json] = []
        """Empty if the reply came whole."""
        self.links: dict[tuple[int, Any], Link] = {}
        self.texts: dict[Hashable, Slot] = {}
        """Where each text for a reader stands in the whole reply, by the key of its `TextDelta`s."""
        self.pieces: dict[int, list[tuple[Hashable, Slot]]] = {}
        """The pieces of those texts, by the number of their event."""
        self.first_held: int | None = None
        """The number of the first event that cannot be checked before the reply is whole, such as a part of a call."""
        self.other_values: list[Json] = []
        """Values that came in pieces, and that have no place in the whole reply."""
        self.is_complete = False
        self.is_closed = False
        self._joined: dict[tuple[int, Any], Slot] = {}
        self._deltas: list[TextDelta] = []

    async def read(
        self,
        response: HttpResponse,
        on_chunk: Callable[[], None],
        on_text: Callable[[TextDelta], Awaitable[None]] | None = None,
    ) -> Json:
        """Return the whole reply, in the form that it has when it is not streamed."""
        if not is_stream(response):
            return await whole_reply(response)
        done = False
        async for event in reply_events(response, on_chunk):
            if event is DONE:
                done = True
                continue
            for delta in self.add(event):
                if on_text is not None:
                    await on_text(delta)
        if not (self.is_complete or (done and self.ends_with_done)):
            raise broke_off()
        return self.close()

    def add(self, event: Json) -> list[TextDelta]:
        """Take in one event, and return the text that it adds."""
        self.events.append(event)
        self._deltas = []
        self._take(event)
        return self._deltas

    def close(self) -> Json:
        for key, (target, name) in self._joined.items():
            target[name] = self.links[key].carried
        self.is_closed = True
        return self._whole()

    def write_back(self) -> None:
        for link in self.links.values():
            spread(link.slots, link.read())

    def link_of(self, key: Hashable) -> Link:
        holder, name = self.texts[key]
        return self.links[id(holder), name]

    def text_repeated_in(self, number: int, field: str | None) -> Hashable:
        """If a field of this event repeats its piece of a text, or all of a text so far, return that text's key.

        Some providers send the text so far with each piece. No scan would find the start of a secret in it.
        """
        for key, (holder, name) in self.pieces.get(number, ()):
            if holder[name] == field:
                return key
        for key in self.texts:
            if field and field.startswith(joined(self.link_of(key).slots[:1])):
                so_far = [slot for at in range(number + 1) for each, slot in self.pieces.get(at, ()) if each == key]
                if field == joined(so_far):
                    return key
        return None

    def _drop(self, events: list[Json]) -> None:
        """Take out held events, which leaves the numbers of all that were sent as they are."""
        dropped = {*map(id, events)}
        self.events[:] = [event for event in self.events if id(event) not in dropped]

    @abstractmethod
    def _take(self, event: Json) -> None: ...

    @abstractmethod
    def _whole(self) -> Json: ...

    def _hold(self) -> None:
        if self.first_held is None:
            self.first_held = len(self.events) - 1

    def _link(self, target: Any, name: Any, slots: list[Slot], read: Callable[[], Any] | None = None) -> None:
        self.links[id(target), name] = Link(read or partial(target.__getitem__, name), slots)

    def _copy(self, target: Json, holder: Json, name: str) -> None:
        """Give the whole reply a value that an event has in one piece."""
        target[name] = holder[name]
        self._link(target, name, [(holder, name)])

    def _join(self, target: Json, name: str, slot: Slot) -> None:
        """Add a piece to a string of the whole reply. The string is there once the stream is closed."""
        key = id(target), name
        if key not in self._joined:
            begun = self.links[key].slots if key in self.links and isinstance(target[name], str) else []
            self._joined[key], target[name] = (target, name), ""
            self._link(target, name, begun)
        self.links[key].slots.append(slot)

    def _join_text(self, target: Json, name: str, slot: Slot, delta: TextDelta) -> None:
        """Add a piece to a text that the client may read while it arrives."""
        self._join(target, name, slot)
        self.texts[delta.key] = target, name
        self.pieces.setdefault(len(self.events) - 1, []).append((delta.key, slot))
        self._deltas.append(delta)


def joined(slots: list[Slot]) -> Any:
    return slots[0][0][slots[0][1]] if len(slots) == 1 else "".join([holder[name] for holder, name in slots])


def spread(slots: list[Slot], value: Any) -> None:
    """Make the pieces add up to the value. If they do already, they stay as the provider cut them."""
    if joined(slots) != value:
        for holder, name in slots:
            holder[name] = ""
        holder[name] = value
