"""Turns a model's reply into steps, both while its texts arrive and once it is whole."""

import re
from collections.abc import AsyncIterator, Collection, Hashable, Mapping
from contextlib import asynccontextmanager
from functools import partial
from typing import Any

from genie_mesh.core.ids import new_id
from genie_mesh.core.json_value import string_values
from genie_mesh.core.llm.types import TextDelta
from genie_mesh.governance.model.conversation import ModelReply, ReplyPart
from genie_mesh.governance.model.step import Step
from genie_mesh.governance.session.session import Session
from genie_mesh.governance.session.streamed_text import StreamedText

_ONE_WORD = re.compile(r"[\w-]*")


class ReplySteps:
    """A reply can have several texts, such as its thinking and its answer. The protocol gives each one a key."""

    def __init__(self, session: Session, descriptions: Mapping[str, str]) -> None:
        self.decided: set[Hashable] = set()
        """The keys of the texts that have been decided as a whole."""
        self.allowed: set[Hashable] = set()
        """The keys of those among them that were allowed."""
        self._session = session
        self._descriptions = descriptions
        self._texts: dict[Hashable, StreamedText] = {}
        self._step_ids: dict[Hashable, str] = {}
        self._is_flowing = True
        """False once the checks would refuse any text. No more words are then released early."""

    async def release(self, delta: TextDelta) -> list[TextDelta]:
        """Take in a piece of a streamed text, and return the pieces that may be sent now."""
        if delta.key not in self._texts:
            self._begin_text(delta)
        pieces = []
        if delta.follows is not None:
            pieces.append(TextDelta(delta.follows, await self._texts[delta.follows].finish()))
        pieces.append(TextDelta(delta.key, await self._texts[delta.key].add(delta.text)))
        return [piece for piece in pieces if piece.text]

    async def leaves_alone(self, fields: Any) -> bool:
        """Return true if no check would change or stop these fields. Single words are only scanned."""
        if self._session.redact(fields) is not fields:
            return False
        are_single_words = all(map(_ONE_WORD.fullmatch, string_values(fields)))
        return are_single_words or await self._session.would_allow(self._output(None, fields))

    @asynccontextmanager
    async def decided_if_interrupted(self) -> AsyncIterator[None]:
        """If the block ends early, decide and audit each undecided text, since the client has seen part of it."""
        try:
            yield
        except BaseException:
            for key, text in self._texts.items():
                if key not in self.decided and (received := text.received):
                    await self._session.decide(self._output(key, received, interrupted=True))
            raise

    async def in_order(self, reply: ModelReply, cleared: Collection[int]) -> list[tuple[int, ReplyPart]]:
        """Return the parts that are not yet cleared, each with its number.

        Approved calls come last. If another call is then held, their approvals have not been used up in vain.
        """
        parts = [(number, part) for number, part in enumerate(reply.parts) if number not in cleared]
        calls = {number: part for number, part in parts if part.kind == "tool_call"}
        if len(calls) < 2:
            return parts
        steps = [self._session.step("tool_call", call.content, tool=call.tool) for call in calls.values()]
        approved = dict(zip(calls, await self._session.are_approved(steps), strict=True))
        return sorted(parts, key=lambda numbered: approved.get(numbered[0], False))

    async def is_step(self, part: ReplyPart) -> bool:
        """A part that holds only the reply's other strings is a step only if a check acts on it."""
        return not (part.incidental and await self.leaves_alone(part.content))

    def step_of(self, part: ReplyPart, took_s: float = 0.0) -> Step:
        if part.kind == "output":
            return self._output(part.key, part.content, took_s=took_s, fixed=part.fixed)
        if part.kind == "tool_result":
            return self._session.step(part.kind, part.content, tool=part.tool, hosted=True)
        description = self._descriptions.get(part.tool or "", "")
        return self._session.step(
            part.kind, part.content, tool=part.tool, took_s=took_s, fixed=part.fixed, description=description
        )

    def unreleased(self, key: Hashable, whole: Any, *, was_refused: bool) -> Any:
        """Return what `release` has not given out of a text in the final reply."""
        if (text := self._texts.get(key)) is None or whole is None:
            return whole
        return whole.removeprefix(text.sent) if was_refused else text.rest()

    def streamed_texts(self) -> dict[Hashable, str]:
        """After a refusal, return what the client has, or may still be given, of each streamed text."""
        return {key: text.sent + (text.rest() if key in self.allowed else "") for key, text in self._texts.items()}

    def _begin_text(self, delta: TextDelta) -> None:
        session = self._session
        self._step_ids[delta.key] = new_id()
        self._texts[delta.key] = StreamedText(
            session.settled,
            str if delta.verbatim else session.answer_redactor(),
            partial(self._would_allow, delta.key),
            by_sentence=session.has_own_output_checks,
        )

    async def _would_allow(self, key: Hashable, text: str) -> bool:
        self._is_flowing = self._is_flowing and await self._session.would_allow(self._output(key, text))
        return self._is_flowing

    def _output(self, key: Hashable, text: Any, **fields: Any) -> Step:
        """A streamed text has one id, so that its last look-ahead can stand for its decision."""
        return self._session.step("output", text, id=self._step_ids.get(key) or new_id(), **fields)
