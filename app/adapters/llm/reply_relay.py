"""Passes a provider's own reply on to the client, with the edits that the checks made in it.

1. `read` gives each event to an assembler, which keeps it and builds the whole reply. Meanwhile an `EventQueue` sends
   the words that are safe to send.
2. `to_check` divides the whole reply into parts for the session. An edit of a part is written back into the events.
3. `final_events` sends the events that still wait, or an explanation if the reply was refused.
"""

from collections.abc import Awaitable, Callable, Hashable, Iterator
from functools import partial
from itertools import chain

import msgspec

from genie_mesh.app.adapters.llm.content import Body
from genie_mesh.app.adapters.llm.converter import Converter
from genie_mesh.app.adapters.llm.event_queue import EventQueue
from genie_mesh.app.adapters.llm.parts import Parts
from genie_mesh.core.llm.assembler import Slot
from genie_mesh.core.llm.http_reply import HttpResponse
from genie_mesh.core.llm.provider import Reply
from genie_mesh.core.llm.types import LlmUnavailable, TextDelta
from genie_mesh.governance.model.conversation import ModelReply, ReplyPart
from genie_mesh.governance.session.reply_steps import ReplySteps


class ReplyRelay:
    def __init__(self, converter: Converter, steps: ReplySteps) -> None:
        self.body: Body | None = None
        """The whole reply, once it has arrived."""
        self._converter = converter
        self._steps = steps
        self._begin()

    def _begin(self) -> None:
        self._stream = self._converter.new_assembler()
        self._queue = EventQueue(self._stream, self._converter, self._steps)

    async def read(
        self, response: HttpResponse, on_chunk: Callable[[], None], send: Callable[[list[bytes]], Awaitable[None]]
    ) -> tuple[Body, Reply]:
        async def pass_on(delta: TextDelta) -> None:
            if events := await self._queue.release(delta):
                await send(events)

        # Another provider may have failed before this one.
        self._begin()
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
        body, events = self.body or {}, self._stream.events
        try:
            parts = self._parts_of(body)
            self._stream.write_back()
        except (LookupError, TypeError, AttributeError, RecursionError, msgspec.ValidationError):
            problem = "The provider sent a reply that does not follow its API."
            raise LlmUnavailable(problem, rule="llm.malformed") from None
        return ModelReply({"events": events} if events else body, parts)

    def final_events(self, explanation: Body | None) -> Iterator[bytes]:
        """Yield what completes the client's stream, which is the rest of the reply or an explanation."""
        if explanation is None and self._stream.events:
            yield from self._queue.flush()
            yield self._converter.end_of_stream
        else:
            unsent = partial(self._queue.unsent, was_refused=explanation is not None)
            yield from self._converter.own_events(explanation or self.body or {}, unsent)

    def _parts_of(self, body: Body) -> list[ReplyPart]:
        stream, parts = self._stream, Parts()
        self._converter.find_parts(body, parts)
        for key, (holder, name) in stream.texts.items():
            parts.streamed_text(key, holder, name)
        # These slots are checked as the values of the whole reply that they add up to.
        for link in stream.links.values():
            for holder, name in link.slots:
                parts.skip(holder, name)
                parts.no_call(holder)
        events = self._queue.events_to_check()
        for document in (body, *events.values()):
            for holder, name in self._converter.echoes(document):
                parts.skip(holder, name)
        return parts.with_the_rest([body, *stream.other_values, *events.values()], self._writer(parts, events))

    def _writer(self, parts: Parts, events: dict[int, Body]) -> Callable[[], None]:
        """Return a function that carries an edit of the whole reply into the events.

        It also empties the fields that repeat a part of a text which has changed, since no edit fits them.
        """
        stream = self._stream
        originals = {key: holder[name] for key, (holder, name) in stream.texts.items()}
        repeats: list[tuple[Hashable, Slot]] = []
        for number, event in events.items():
            for _, slot, text in chain.from_iterable(self._queue.reader_of(number).unread(event)):
                # A copy of a whole text is edited with it.
                if text not in originals.values() and (key := stream.text_repeated_in(number, text)) is not None:
                    repeats.append((key, slot))

        def write_back() -> None:
            stream.write_back()
            changed = {key for key, (holder, name) in stream.texts.items() if holder[name] != originals[key]}
            for key, (holder, name) in repeats:
                if key in changed and not parts.has(holder, name):
                    holder[name] = ""

        return write_back
