"""Passes a provider's own reply on to the client, with the edits that the checks made in it.

1. `read` gives each event to an assembler, which keeps it and builds the whole reply.
2. `_released` gives each new piece of text to the exchange, which returns the words that are safe to send.
3. Those words take the waiting events with them, as far as `_passes` finds nothing else to check in them.
4. `to_check` divides the whole reply into parts. An edit of a part is written back into the events.
5. `final_events` sends the events that still wait, or an explanation if the reply was refused.

A text is one string for a reader, and a key names it. A piece is what one event has of a text, and a slot is where
a value stands in an event. A reply that is not streamed skips steps 2 and 3.
"""

from collections.abc import Callable, Hashable, Iterator
from itertools import chain
from typing import Any

import msgspec

from genie_mesh.app.adapters.llm.content import Body
from genie_mesh.app.adapters.llm.converter import Converter
from genie_mesh.app.adapters.llm.parts import Parts
from genie_mesh.core.llm.assembler import Slot, joined, spread
from genie_mesh.core.llm.http_reply import HttpResponse
from genie_mesh.core.llm.provider import Reply
from genie_mesh.core.llm.types import LlmUnavailable, TextDelta
from genie_mesh.governance.model.conversation import ModelReply
from genie_mesh.governance.session.exchange import Exchange


class ReplyRelay:
    """A stream's events wait in a queue. They leave, in order, when a word after them is released.

    An event that cannot be checked yet stops the queue, and the rest leaves once the whole reply is checked.
    """

    def __init__(self, converter: Converter, exchange: Exchange) -> None:
        self.body: Body | None = None
        """The whole reply, once it has arrived."""
        self._converter = converter
        self._exchange = exchange
        self._reset()

    def _reset(self) -> None:
        self._stream = self._converter.new_assembler()
        self._next = 0
        """The number of the first event that has not been sent."""
        self._is_stopped = False
        """True once an event has to wait for the end of the reply, and with it all after it."""
        self._first_event: dict[Hashable, int] = {}
        self._ready: dict[Hashable, str] = {}
        """Text that has been released, and not sent."""
        self._sent: dict[Hashable, list[str]] = {}
        self._ended: dict[Hashable, str] = {}
        """The texts that another has followed, as the provider wrote them."""
        self._passed: set[Hashable] = set()
        """The fields that have been looked at, since most events repeat them."""
        self._bare_shapes: set[bytes] = set()
        self._bare: set[int] = set()
        """The events that were sent and had nothing but pieces of text."""

    async def read(
        self, response: HttpResponse, on_chunk: Callable[[], None], send: Callable[[list[bytes]], Any]
    ) -> tuple[Body, Reply]:
        async def pass_on(delta: TextDelta) -> None:
            if events := await self._released(delta):
                await send(events)

        # Another provider may have failed before this one.
        self._reset()
        body = await self._stream.read(response, on_chunk, pass_on if self._converter.streams else None)
        reply = self._converter.finish(body)
        self.body = body
        return body, reply

    def restore(self, held: Body) -> None:
        """Take up a reply that was held, in the form that `to_check` gave it."""
        self.body = held
        if held.keys() == {"events"}:
            for event in held["events"]:
                self._stream.add(event)
            self.body = self._stream.close()
            self._converter.finish(self.body)

    def to_check(self) -> ModelReply:
        stream, body, parts = self._stream, self.body or {}, Parts()
        try:
            self._converter.find_parts(body, parts)
            for key, (holder, name) in stream.texts.items():
                parts.streamed_text(key, holder, name)
            # These slots are checked as the values of the whole reply that they add up to.
            for link in stream.links.values():
                for holder, name in link.slots:
                    parts.skip(holder, name)
                    parts.no_call(holder)
            events = [event for event in stream.events if id(event) not in self._bare]
            for document in (body, *events):
                for holder, name in self._converter.echoes(document):
                    parts.skip(holder, name)
            found = parts.with_the_rest([body, *stream.other_values, *events], self._writer(parts))
            stream.write_back()
        except (LookupError, TypeError, AttributeError, RecursionError, msgspec.ValidationError):
            problem = "The provider sent a reply that does not follow its API."
            raise LlmUnavailable(problem, rule="llm.malformed") from None
        return ModelReply({"events": stream.events} if stream.events else body, found)

    def _writer(self, parts: Parts) -> Callable[[], None]:
        """Return what carries an edit into the events. It empties the fragments of a text that has changed."""
        stream = self._stream
        originals = {key: holder[name] for key, (holder, name) in stream.texts.items()}
        fragments: dict[Hashable, list[Slot]] = {}
        for number, event in enumerate(stream.events):
            if id(event) in self._bare:
                continue
            for _, slot, text in chain.from_iterable(self._around_pieces(number).unread(event)):
                # A copy of a whole text is edited with it.
                if text not in originals.values() and (key := self._fragment_of(number, text)) is not None:
                    fragments.setdefault(key, []).append(slot)

        def write_back() -> None:
            stream.write_back()
            for key, slots in fragments.items():
                whole, field = stream.texts[key]
                for holder, name in slots if whole[field] != originals[key] else ():
                    if not parts.has(holder, name):
                        holder[name] = ""

        return write_back

    def _around_pieces(self, number: int) -> Parts:
        """Return what reads an event without its pieces, and without what repeats the request."""
        parts, pieces = Parts(), self._stream.pieces.get(number, ())
        for holder, name in (*(slot for _, slot in pieces), *self._converter.echoes(self._stream.events[number])):
            parts.skip(holder, name)
        return parts

    def _fragment_of(self, number: int, field: str | None) -> Hashable:
        """Return the key of the text that a field of this event repeats, either its piece or all of it so far.

        Some providers send the text so far with each piece. No scan would find the start of a secret in it.
        """
        stream = self._stream
        for key, (holder, name) in stream.pieces.get(number, ()):
            if holder[name] == field:
                return key
        for key, (whole, name) in stream.texts.items() if field else ():
            if field and field.startswith(joined(stream.links[id(whole), name].slots[:1])):
                so_far = [slot for at in range(number + 1) for each, slot in stream.pieces.get(at, ()) if each == key]
                if field == joined(so_far):
                    return key
        return None

    def final_events(self, explanation: Body | None) -> Iterator[bytes]:
        """Yield what completes the client's stream, which is the rest of the reply or an explanation."""
        converter, stream = self._converter, self._stream
        if explanation is not None or not stream.events:
            yield from converter.own_events(explanation or self.body or {}, self._unsent)
            return
        rests = {key: self._unsent(key, holder[name]) for key, (holder, name) in stream.texts.items()}
        yield from self._sending(len(stream.events), {key: rests[key] for key in rests if key in self._sent}, {})
        yield converter.end_of_stream

    async def _released(self, delta: TextDelta) -> list[bytes]:
        stream, key, last = self._stream, delta.key, len(self._stream.events) - 1
        first = self._first_event.setdefault(key, last)
        is_stopped = self._is_stopped or stream.first_held is not None
        if key in self._ended or (is_stopped and not self._converter.has_unordered_texts and self._is_behind(first)):
            self._is_stopped = True
            return []
        if delta.follows not in self._first_event or self._is_behind(self._first_event[delta.follows]):
            delta = delta._replace(follows=None)
        if delta.follows is not None:
            holder, name = stream.texts[delta.follows]
            self._ended[delta.follows] = stream.links[id(holder), name].carried
        if not (pieces := await self._exchange.release(delta)):
            return []
        for piece in pieces:
            self._ready[piece.key] = self._ready.get(piece.key, "") + piece.text
        # A text's last word leaves with the first word of the next, so that the last event sent is always in a text.
        if key not in self._ready:
            return []
        copies: dict[int, list[tuple[Slot, str]]] = {}
        end = self._next
        while end <= last and end != stream.first_held and not self._is_stopped:
            self._is_stopped = not await self._passes(end, copies)
            end += not self._is_stopped
        if end <= last and not self._converter.has_unordered_texts:
            end = max((number + 1 for number in range(self._next, end) if number in stream.pieces), default=self._next)
            self._is_stopped = True
        # Words overtake the events that wait, as long as the client has the event that opens their text.
        may_go = [each for each in self._ready if self._converter.has_unordered_texts or self._first_event[each] < end]
        return [*self._sending(end, {each: self._ready.pop(each) for each in may_go}, copies)]

    def _is_behind(self, number: int) -> bool:
        """Return true if this event waits for the end of the reply."""
        held = self._stream.first_held
        return (self._is_stopped and number >= self._next) or (held is not None and number >= held)

    async def _passes(self, number: int, copies: dict[int, list[tuple[Slot, str]]]) -> bool:
        """Return true if the checks would leave all else in an event as it is. Note where it repeats a whole text."""
        event, pieces = self._stream.events[number], self._stream.pieces.get(number, [])
        if (shape := _shape(event, pieces)) in self._bare_shapes:
            self._bare.add(id(event))
            return True
        parts, rest = self._around_pieces(number), []
        unread = [*parts.unread(event)]
        if parts.must_wait:
            return False
        if not unread:
            self._bare.add(id(event))
            self._bare_shapes.add(shape)
        for fields in unread:
            entries = []
            for label, slot, text in fields:
                if (key := next((key for key, whole in self._ended.items() if whole == text), None)) is not None:
                    copies.setdefault(number, []).append((slot, self._as_sent(key)))
                elif self._fragment_of(number, text) is not None:
                    return False
                else:
                    entries.append((label, text))
            if entries and tuple(entries) not in self._passed:
                self._passed.add(tuple(entries))
                rest.append(dict(entries))
        return not rest or await self._exchange.leaves_alone(rest)

    def _as_sent(self, key: Hashable) -> str:
        return "".join(self._sent.get(key, ())) + self._ready.get(key, "")

    def _sending(
        self, end: int, texts: dict[Hashable, str], copies: dict[int, list[tuple[Slot, str]]]
    ) -> Iterator[bytes]:
        """Yield the events before `end`, with `texts` in their pieces. The events are then put back as they were."""
        stream, converter, numbers = self._stream, self._converter, range(self._next, end)
        slots: dict[Hashable, list[Slot]] = {key: [] for key in texts}
        for number in numbers:
            for key, slot in stream.pieces.get(number, ()):
                if key in slots or end < len(stream.events) or not stream.is_closed:
                    slots.setdefault(key, []).append(slot)
        changes = [change for number in numbers for change in copies.get(number, ())]
        changed = [slot for each in slots.values() for slot in each] + [slot for slot, _ in changes]
        originals = [holder[name] for holder, name in changed]
        for (holder, name), text in changes:
            holder[name] = text
        overtaking = []
        for key, each in slots.items():
            self._sent.setdefault(key, []).append(text := texts.get(key, ""))
            if each:
                spread(each, text)
            elif text and self._first_event.get(key, 0) < self._next:
                yield converter.text_event(key, text)
            elif text:
                overtaking.append(key)
        yield from (converter.encoded(stream.events[number]) for number in numbers)
        yield from (converter.text_event(key, texts[key]) for key in overtaking)
        for (holder, name), text in zip(changed, originals, strict=True):
            holder[name] = text
        self._next = end

    def _unsent(self, key: Hashable, whole: Any) -> Any:
        """Return what the client still lacks of a text that has been checked."""
        sent = "".join(self._sent.get(key, ()))
        if not sent or (isinstance(whole, str) and whole.startswith(sent)):
            return whole and whole[len(sent) :]
        return self._ready.get(key, "") + self._exchange.unreleased(key, whole)


def _shape(event: Body, pieces: list[tuple[Hashable, Slot]]) -> bytes:
    """Return an event without what changes from word to word. Most events of a stream are then the same."""
    texts = [holder[name] for _, (holder, name) in pieces]
    for _, (holder, name) in pieces:
        holder[name] = ""
    shape = msgspec.json.encode(event | {"sequence_number": 0, "obfuscation": ""})
    for (_, (holder, name)), text in zip(pieces, texts, strict=True):
        holder[name] = text
    return shape
