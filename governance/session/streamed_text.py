"""Decides how much of a streamed text may leave before the whole has arrived."""

import re
from collections.abc import Awaitable, Callable

_CONTEXT_CHARS = 2000
_MAX_HELD_CHARS = 8000
_TO_LAST_SENTENCE_END = re.compile(r".*(?:[.!?]\s|[\n\u3002])", re.DOTALL)


class StreamedText:
    """Holds back what could still become a finding, and whatever `would_allow` refuses.

    The built-in checks are cheap and need little context, so each word is checked with the text just before it.
    A user's own check may be costly and may need all the text. With `by_sentence` the text is therefore checked from
    its start, at the end of a sentence, and only once it has grown by half.
    """

    def __init__(
        self,
        settled: Callable[[str, bool], int],
        redact: Callable[[str], str],
        would_allow: Callable[[str], Awaitable[bool]],
        *,
        by_sentence: bool = False,
    ) -> None:
        self._settled = settled
        self._redact = redact
        self._would_allow = would_allow
        self._by_sentence = by_sentence
        self._pieces: list[str] = []
        self._sent: list[str] = []
        self._held = ""
        self._early = 0
        """How much of the held text was sent already. It needed no redaction, and is kept as context for the rest."""
        self._context = ""

    @property
    def received(self) -> str:
        return "".join(self._pieces)

    @property
    def sent(self) -> str:
        return "".join(self._sent)

    async def add(self, piece: str) -> str:
        """Take in the next piece, and return the redacted text that may be sent now."""
        self._pieces.append(piece)
        self._held += piece
        # A text without a break would be searched again and again, so a long one waits for the end.
        return await self._release(self._cut() if len(self._held) <= _MAX_HELD_CHARS else 0)

    async def finish(self) -> str:
        """The text has ended, so return all that is left of it, if that may be sent."""
        return await self._release(len(self._held))

    async def _release(self, cut: int) -> str:
        end = max(self._early, cut + self._sendable_early(self._held[cut:]))
        if (end == self._early and not cut) or not await self._would_allow(self._context + self._held[:end]):
            return ""
        ready, early, self._held = self._held[:cut], self._held[cut:end], self._held[cut:]
        self._context += ready
        if not self._by_sentence:
            self._context = self._context[-_CONTEXT_CHARS:]
        self._sent.append(((ready and self._redact(ready)) + early)[self._early :])
        self._early = len(early)
        return self._sent[-1]

    def rest(self) -> str:
        """Return what is still held back, redacted."""
        return self._redact(self._held)[self._early :]

    def _cut(self) -> int:
        if not self._by_sentence:
            return self._settled(self._held, False)
        sentences = _TO_LAST_SENTENCE_END.match(self._held)
        cut = self._settled(sentences[0], False) if sentences else 0
        return cut if 2 * cut >= len(self._context) else 0

    def _sendable_early(self, held: str) -> int:
        """Any words with a comma could begin a table's header, and prose should not wait for that."""
        if self._by_sentence or len(held) > _MAX_HELD_CHARS or "," not in held:
            return 0
        early = held[: self._settled(held, True)]
        return len(early) if early and self._redact(early) == early else 0
