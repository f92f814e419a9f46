"""Matches many patterns in one pass over bytes. RE2 takes linear time on any text."""

from collections.abc import Iterator, Sequence
from typing import Any

import re2

from genie_mesh.core.slices import in_one_pass, pause

Span = tuple[int, int]

_SHORT = 4096


class PatternSet:
    """Tells in one pass which patterns occur; only those are then searched for their spans."""

    def __init__(self, patterns: Sequence[str]) -> None:
        self._options = re2.Options()
        self._options.encoding = re2.Options.Encoding.LATIN1
        self._options.never_capture = True
        self._options.max_mem = 16 << 20
        self._patterns = [pattern.encode() for pattern in patterns]
        self._compiled: dict[int, Any] = {}
        self._set = re2.Set.SearchSet(self._options)
        for pattern in self._patterns:
            self._set.Add(pattern)
        # A set that runs out of memory reports no match. This always matches, so the two can be told apart.
        self._canary: int = self._set.Add(rb"\A")
        self._set.Compile()

    def hits(self, data: bytes) -> list[int]:
        """Return the indices of the patterns that occur."""
        found: list[int] | None = self._set.Match(data) if len(data) < _SHORT else in_one_pass(self._set.Match, data)
        if not found:
            raise MemoryError("RE2 could not finish a scan.")
        found.remove(self._canary)
        return found

    def spans(self, index: int, data: bytes) -> Iterator[Span]:
        if index not in self._compiled:
            self._compiled[index] = re2.compile(self._patterns[index], self._options)
        for match in self._compiled[index].finditer(data):
            pause()
            yield match.span()
