"""The texts that a run has read. They are stored encrypted with its provenance, and end with the run."""

import msgspec

MAX_BYTES = 4 * 1024 * 1024
"""How much a run keeps of its results, and again of the words of its user and its host."""


class KeptText(msgspec.Struct, frozen=True, array_like=True):
    step: int
    is_result: bool
    body: bytes
    """The text and what was known of it on arrival, in the flow checks' own format."""


class Texts:
    __slots__ = ("_bytes", "_unsaved", "results", "words")

    def __init__(self) -> None:
        self.words: list[KeptText] = []
        self.results: list[KeptText] = []
        self._bytes = [0, 0]
        self._unsaved: list[KeptText] = []

    @property
    def size(self) -> int:
        return sum(self._bytes)

    def add(self, text: KeptText) -> bool:
        """Keep a text. Return false if there is no room for it."""
        if fits := self._keep(text):
            self._unsaved.append(text)
        return fits

    def take_unsaved(self) -> bytes | None:
        unsaved, self._unsaved = self._unsaved, []
        return msgspec.msgpack.encode(unsaved) if unsaved else None

    def restore(self, saved: bytes) -> bool:
        """Return false if some of the saved texts had no room. An earlier release also saved entries with no body."""
        kept = [self._keep(text) for text in msgspec.msgpack.decode(saved, type=list[KeptText]) if text.body]
        return all(kept)

    def _keep(self, text: KeptText) -> bool:
        if self._bytes[text.is_result] + len(text.body) > MAX_BYTES:
            return False
        self._bytes[text.is_result] += len(text.body)
        (self.results if text.is_result else self.words).append(text)
        return True
