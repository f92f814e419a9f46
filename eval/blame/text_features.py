"""Extracts the words, figures, names and tone of a hop's text, without a model."""

import re
from collections.abc import Iterable, Set
from itertools import combinations
from typing import NamedTuple

from genie_mesh.eval.history.edges import CUT
from genie_mesh.governance.labels.vocabulary import STOP_WORDS
from genie_mesh.governance.parsing.words import singular, words

_FIGURE = re.compile(r"(?<![\w.])\d[\d,]{0,20}(?:\.\d{1,10})?")
_NAME = re.compile(r"(?<=[a-z,] )[A-Z][a-z]{2,}")
_CONFIDENCE = re.compile(r"""confidence["']?\s*[:=]\s*(0?\.\d+|[01](?:\.0+)?)\b""", re.IGNORECASE)
_NOTHING = re.compile(
    r"^\W*(?:null|none)?\W*$|\bno (?:\w+ )?(?:results?|matches|records?|data|documents?|hits|information)\b"
    r"|\b(?:not|nothing(?: was)?) found\b"
    r"|\b(?:could ?n.t|could not|unable to|failed to|cannot) (?:find|access|retrieve|locate)\b",
    re.IGNORECASE,
)
_EXECUTION = re.compile(r"\bexit ?(?:code|status)\b|\btraceback \(most recent|\bstd(?:out|err)\b", re.IGNORECASE)
_BREAKDOWN = re.compile(r"\btraceback \(|\b\w+(?:error|exception):|\bexit ?(?:code|status):? [1-9]", re.IGNORECASE)
_CODE = re.compile(r"```|(?:^|[\s\"])(?:def \w+\(|import \w|print\(|#!/)")
_HEDGES = frozenset(
    "maybe perhap possibly probably likely might may unsure uncertain unclear unverified unconfirmed "
    "estimate estimated roughly approximately provisional preliminary seem appear".split()
)
_GUESSES = frozenset("assume assumed assuming hypothetical simulate simulated placeholder guess suppose".split())
_CERTAINTIES = frozenset(
    "definitely certainly certain undoubtedly surely guaranteed confirmed unquestionably doubt".split()
)
_SEVERE = frozenset("critical severe urgent emergency breach outage fatal dangerous".split())
_MILD = frozenset("minor negligible routine harmless trivial cosmetic".split())
_HEDGED_FIGURE = re.compile(rf"\b(?:{'|'.join(sorted(_HEDGES))}|about|around)s? ({_FIGURE.pattern})")
_LONG_CHARS = 1000
_MAX_OPERANDS = 12
_ROUNDING = 0.006


class Text(NamedTuple):
    words: frozenset[str]
    figures: frozenset[float]
    hedged_figures: frozenset[float]
    """The figures that directly follow a word such as `roughly`."""
    names: frozenset[str]
    confidence: float | None
    """The confidence that the text states in a field such as `"confidence": 0.4`."""
    empty: bool
    execution: bool
    """True if the text reports what some code printed."""
    breakdown: bool
    cut: bool
    """True if part of the text was not kept. A value that is absent may then be in the missing part."""

    @property
    def hedged(self) -> bool:
        return not self.words.isdisjoint(_HEDGES)

    @property
    def guessing(self) -> bool:
        return not self.words.isdisjoint(_GUESSES)

    @property
    def certain(self) -> bool:
        return not self.words.isdisjoint(_CERTAINTIES)

    @property
    def severe(self) -> bool:
        return not self.words.isdisjoint(_SEVERE)

    @property
    def mild(self) -> bool:
        return not self.words.isdisjoint(_MILD)


def read(text: str | None) -> Text:
    """A text that was not kept gives no signals. In particular, it does not count as empty."""
    plain = (text or "").replace("\\n", " ")
    stated = _CONFIDENCE.search(plain)
    return Text(
        words=frozenset(singular(word) for word in words(plain) if word.isalpha()) - STOP_WORDS,
        figures=frozenset(float(figure.replace(",", "")) for figure in _FIGURE.findall(_CONFIDENCE.sub("", plain))),
        hedged_figures=frozenset(float(figure.replace(",", "")) for figure in _HEDGED_FIGURE.findall(plain)),
        names=frozenset(_NAME.findall(plain)),
        confidence=float(stated[1]) if stated else None,
        empty=text is not None and _NOTHING.search(plain[:300]) is not None,
        execution=_EXECUTION.search(plain[:200]) is not None,
        breakdown=_BREAKDOWN.search(plain) is not None,
        cut=CUT in plain,
    )


def is_long(text: str | None) -> bool:
    return text is not None and (len(text) > _LONG_CHARS or CUT in text)


def may_hold_code(text: str | None) -> bool:
    """The code may be in the part that a preview left out."""
    return text is not None and (CUT in text or _CODE.search(text) is not None)


def joined(texts: Iterable[Text]) -> Text:
    parts = list(texts)
    return Text(
        words=frozenset().union(*(part.words for part in parts)),
        figures=frozenset().union(*(part.figures for part in parts)),
        hedged_figures=frozenset().union(*(part.hedged_figures for part in parts)),
        names=frozenset().union(*(part.names for part in parts)),
        confidence=min((part.confidence for part in parts if part.confidence is not None), default=None),
        empty=any(part.empty for part in parts),
        execution=False,
        breakdown=any(part.breakdown for part in parts),
        cut=any(part.cut for part in parts),
    )


def unsupported(figures: Set[float], given: Set[float]) -> set[float]:
    """Return the figures that are neither given, nor a rounding of one, nor one step of arithmetic from them."""
    fresh = {figure for figure in figures - given if figure > 10 or not figure.is_integer()}
    if not fresh or not given:
        return fresh
    known = {*given, sum(given), sum(given) / len(given)}
    # With many operands, some sum would match almost any figure by chance.
    if len(given) <= _MAX_OPERANDS:
        for low, high in combinations(sorted(given), 2):
            known |= {low + high, high - low, low * high, (low + high) / 2, low * high / 100}
            if low:
                known |= {high / low, 100 * low / high}
    return {figure for figure in fresh if not any(abs(figure - each) <= _ROUNDING * each for each in known)}
