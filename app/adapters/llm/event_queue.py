"""Decides which events of a stream may go to the client before the whole reply has been checked.

The events wait in order. When the session releases some words, the events before those words leave with them, provided
that the checks would change nothing else in those events. The first event that fails this test stops the queue, and the
rest leaves once the whole reply is checked. `core/llm/assembler.py` defines a text, a key, a piece and a slot.
"""

from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import msgspec

from genie_mesh.app.adapters.llm.content import Body
from genie_mesh.app.adapters.llm.converter import Converter
from genie_mesh.app.adapters.llm.parts import Parts
from genie_mesh.core.llm.assembler import Assembler, Slot, spread
from genie_mesh.core.llm.types import TextDelta
from genie_mesh.governance.session.reply_steps import ReplySteps

_Copies = dict[int, list[tuple[Slot, str]]]
"""By an event's number: each slot in which it repeats a whole text, and that text as the client gets it."""


class EventQueue:
    def __init__(self, stream: Assembler, converter: Converter, steps: ReplySteps) -> None:
        self._stream = stream
        self._converter = converter
        self._steps = steps
        self._next = 0
        """The number of the first event that has not been sent."""
        self._is_stopped = False
        """True once the next event has to wait for the end of the reply."""
        self._first_event: dict[Hashable, int] = {}
        """The number of the event that has the first piece of each text."""
        self._ready: dict[Hashable, str] = {}
        """The words of each text that have been released, and not yet sent."""
        self._sent: dict[Hashable, list[str]] = {}
        self._ended: dict[Hashable, str] = {}
        """The texts that another has followed, as the provider wrote them."""
        self._seen_fields: set[Hashable] = set()
        """Most events repeat the same fields, which are looked at only once."""
        self._plain_events: set[int] = set()
        """The identities of the events that were found to hold nothing to check but pieces of text."""
        self._plain_shapes: set[bytes] = set()

    async def release(self, delta: TextDelta) -> list[bytes]:
        """Take in a piece of the newest event, and return the events that may be sent now."""
        self._first_event.setdefault(delta.key, len(self._stream.events) - 1)
        if self._must_wait(delta.key):
            self._is_stopped = True
            return []
        pieces = await self._steps.release(delta._replace(follows=self._end_text(delta.follows)))
        for piece in pieces:
            self._ready[piece.key] = self._ready.get(piece.key, "") + piece.text
        # A text's last word leaves with the first word of the next, so that the last event sent is always in a text.
        if not pieces or delta.key not in self._ready:
            return []
        copies: _Copies = {}
        end = await self._end_of_safe_events(copies)
        # Words overtake the events that wait, as long as the client has the event that opens their text.
        may_go = [key for key in self._ready if self._converter.has_unordered_texts or self._first_event[key] < end]
        return self._send(end, {key: self._ready.pop(key) for key in may_go}, copies)

    def flush(self) -> list[bytes]:
        """Return all the events that still wait, once the reply has been allowed."""
        stream = self._stream
        rests = {
            key: self.unsent(key, holder[name]) for key, (holder, name) in stream.texts.items() if key in self._sent
        }
        return self._send(len(stream.events), rests, {})

    def unsent(self, key: Hashable, whole: Any, *, was_refused: bool = False) -> Any:
        """Return what the client still lacks of a text that has been checked."""
        if not (sent := "".join(self._sent.get(key, ()))):
            return whole
        if isinstance(whole, str) and whole.startswith(sent):
            return whole.removeprefix(sent)
        return self._ready.get(key, "") + self._steps.unreleased(key, whole, was_refused=was_refused)

    def events_to_check(self) -> dict[int, Body]:
        """Return the events that may hold more than pieces of text, by their number."""
        return {
            number: event for number, event in enumerate(self._stream.events) if id(event) not in self._plain_events
        }

    def reader_of(self, number: int) -> Parts:
        """Return a `Parts` that reads an event without its pieces, and without what repeats the request."""
        parts = Parts()
        for holder, name in (*self._slots_of_pieces(number), *self._converter.echoes(self._stream.events[number])):
            parts.skip(holder, name)
        return parts

    def _must_wait(self, key: Hashable) -> bool:
        """Return true if no more of this text can be sent before the end of the reply."""
        if key in self._ended:
            return True
        return not self._converter.has_unordered_texts and self._is_blocked(self._first_event[key])

    def _is_blocked(self, number: int) -> bool:
        """Return true if this event waits for the end of the reply."""
        held = self._stream.first_held
        return (self._is_stopped and number >= self._next) or (held is not None and number >= held)

    def _end_text(self, key: Hashable) -> Hashable:
        """Note that a text has ended, and return its key. Return None if it could not begin to stream."""
        if key not in self._first_event or self._is_blocked(self._first_event[key]):
            return None
        self._ended[key] = self._stream.link_of(key).carried
        return key

    async def _end_of_safe_events(self, copies: _Copies) -> int:
        """Return the number of the first event that may not be sent yet."""
        stream, end = self._stream, self._next
        while end < len(stream.events) and end != stream.first_held and not self._is_stopped:
            if await self._is_safe(end, copies):
                end += 1
            else:
                self._is_stopped = True
        if end == len(stream.events) or self._converter.has_unordered_texts:
            return end
        # The queue stops inside a text, so that later words of that text can still follow.
        self._is_stopped = True
        return max((number + 1 for number in range(self._next, end) if number in stream.pieces), default=self._next)

    async def _is_safe(self, number: int, copies: _Copies) -> bool:
        """Return true if the checks would change nothing in an event but its pieces. Add to `copies` on the way."""
        event = self._stream.events[number]
        if (shape := self._shape_of(number)) in self._plain_shapes:
            self._plain_events.add(id(event))
            return True
        reader = self.reader_of(number)
        objects = [*reader.unread(event)]
        if reader.must_wait:
            return False
        if not objects:
            self._plain_events.add(id(event))
            self._plain_shapes.add(shape)
        unseen = []
        for fields in objects:
            others = []
            for label, slot, text in fields:
                if (key := next((key for key, whole in self._ended.items() if whole == text), None)) is not None:
                    as_sent = "".join(self._sent.get(key, ())) + self._ready.get(key, "")
                    copies.setdefault(number, []).append((slot, as_sent))
                elif self._stream.text_repeated_in(number, text) is not None:
                    return False
                else:
                    others.append((label, text))
            if others and tuple(others) not in self._seen_fields:
                self._seen_fields.add(tuple(others))
                unseen.append(dict(others))
        return not unseen or await self._steps.leaves_alone(unseen)

    def _shape_of(self, number: int) -> bytes:
        """Return an event without what changes from word to word. Most events of a stream are then the same."""
        slots = self._slots_of_pieces(number)
        with _restored(slots):
            for holder, name in slots:
                holder[name] = ""
            return msgspec.json.encode(self._stream.events[number] | {"sequence_number": 0, "obfuscation": ""})

    def _slots_of_pieces(self, number: int) -> list[Slot]:
        return [slot for _, slot in self._stream.pieces.get(number, ())]

    def _send(self, end: int, texts: dict[Hashable, str], copies: _Copies) -> list[bytes]:
        """Return the waiting events before `end`, with `texts` in place of their pieces."""
        stream, converter, numbers = self._stream, self._converter, range(self._next, end)
        slots = self._slots_to_fill(numbers, texts)
        copied = [copy for number in numbers for copy in copies.get(number, ())]
        # Words with no piece among these events get an event of their own, after the one that opens their text.
        before, after = [], []
        with _restored([*(slot for each in slots.values() for slot in each), *(slot for slot, _ in copied)]):
            for (holder, name), text in copied:
                holder[name] = text
            for key, each in slots.items():
                text = texts.get(key, "")
                self._sent.setdefault(key, []).append(text)
                if each:
                    spread(each, text)
                elif text and self._first_event.get(key, 0) < self._next:
                    before.append(converter.text_event(key, text))
                elif text:
                    after.append(key)
            events = [converter.encoded(stream.events[number]) for number in numbers]
            events += [converter.text_event(key, texts[key]) for key in after]
        self._next = end
        return before + events

    def _slots_to_fill(self, numbers: range, keys: Iterable[Hashable]) -> dict[Hashable, list[Slot]]:
        """Return the slots that the texts with these keys have in these events.

        Until the last events, those of the other texts are included, since their words have not been released.
        """
        stream = self._stream
        is_last = stream.is_closed and numbers.stop >= len(stream.events)
        slots: dict[Hashable, list[Slot]] = {key: [] for key in keys}
        for number in numbers:
            for key, slot in stream.pieces.get(number, ()):
                if key in slots or not is_last:
                    slots.setdefault(key, []).append(slot)
        return slots


@contextmanager
def _restored(slots: list[Slot]) -> Iterator[None]:
    """Put the slots' values back after the block, since the whole reply is built from the events as they came."""
    originals = [holder[name] for holder, name in slots]
    yield
    for (holder, name), original in zip(slots, originals, strict=True):
        holder[name] = original
