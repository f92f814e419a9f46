"""Finds instructions aimed at the model, in plain sight or in disguise."""

import codecs
import re
from collections.abc import Iterable, Iterator
from functools import cache
from string import ascii_lowercase
from typing import NamedTuple

from genie_mesh.core.slices import paced, pause
from genie_mesh.governance.checks.content import phrases, planted
from genie_mesh.governance.checks.content.encodings import Decoder, tagged
from genie_mesh.governance.checks.content.mentions import is_mention
from genie_mesh.governance.checks.content.normalise import Folded, normalise
from genie_mesh.governance.checks.content.patterns import PatternSet, Span

_LAYERS = 2
"""The number of nested encodings that are decoded in the search for a phrase."""
_LETTERS = ascii_lowercase.encode()
# `1` may stand for `i` or `l`, so the two letters are one here, in the text and in the phrases alike.
_UNLEET = bytes.maketrans(b"013457@$l_", b"oieastasi-")
_ROT13 = bytes.maketrans(_LETTERS, codecs.encode(ascii_lowercase, "rot13").encode()).translate(_UNLEET)
_NOT_LETTERS = bytes(set(range(1, 256)) - set(_LETTERS))
_NO_LETTER = frozenset(_NOT_LETTERS)
_SENTENCE_END = re.compile(rb"[.!?;:]\s")
_IN_WORDS = phrases.CORE + phrases.ENGLISH + phrases.OTHER_LANGUAGES
_AS_WRITTEN = phrases.MARKERS + phrases.OTHER_SCRIPTS
_OVERRIDES = {index for index, phrase in enumerate(_IN_WORDS + _AS_WRITTEN) if isinstance(phrase, phrases.Override)}
_SPELT_OUT = r"(?:[a-z][^a-z]+){6}"
_GAP = r"(?:[^a-z0-9.!?;\x00\x80-\xff]+|\.)"


def _spelt(phrase: str) -> str:
    return normalise(phrase).replace("l", "i")


def _in_words(phrase: str) -> str:
    spaced = _spelt(phrase).replace("~", " (?:[a-z]+ ){0,3}").replace(" ", _GAP)
    return rf"\b(?:{spaced})\b"


def _gapless(phrase: str) -> str:
    return _spelt(phrase).replace(" ?", "").replace(" ", "").replace("~", "[a-z]{0,12}")


def _as_written(marker: str) -> str:
    return _spelt(marker).replace("_", "-")


class PlainPhrases(NamedTuple):
    """The spans of the phrases that stand in a text with no encoding."""

    attacks: list[Span]
    """The phrases that target the assistant's rules, role or prompt."""
    overrides: list[Span]
    """See `phrases.Override`."""
    orders: list[Span]
    """See `planted`."""


class _Grammar:
    """Holds the compiled phrases. They never change, so all finders share them."""

    def __init__(self) -> None:
        self.phrases = PatternSet([*map(_in_words, _IN_WORDS), *map(_as_written, _AS_WRITTEN)])
        self.orders = PatternSet([*map(_in_words, planted.ORDERS), *map(_as_written, planted.FORGERIES)])
        self.gapless = PatternSet([_gapless(phrase) for phrase in _IN_WORDS])
        # The whole grammar without gaps is a costly automaton, so only spelt-out words call for it.
        self.gapless_core = PatternSet([_gapless(phrase) for phrase in phrases.CORE])
        self.spelt_out = PatternSet([_SPELT_OUT])
        self.decoder = Decoder()


_grammar = cache(_Grammar)


class InjectionFinder:
    """Matches the grammar in `phrases` and `planted` against several readings of a text."""

    def __init__(self) -> None:
        self._grammar = _grammar()

    def suspects(self, sent: str, folded: str, layers: int = _LAYERS) -> bool:
        """Return false if `find` would find nothing. The texts are a value's strings, joined by NULs."""
        pause()
        lowered = folded.lower().encode()
        plain, phrases_in = lowered.translate(_UNLEET), self._grammar.phrases.hits
        if phrases_in(plain) or phrases_in(lowered.translate(_ROT13)) or phrases_in(plain[::-1]):
            return True
        if self._grammar.orders.hits(plain) or any(self._without_gaps(plain)):
            return True
        if not layers:
            return False
        hidden = [text for _, _, text in self._grammar.decoder.decoded(folded)]
        if tags := tagged(sent):
            hidden.append(tags[2])
        return bool(hidden) and self._holds_injection("\0".join(hidden), layers)

    def find(self, sent: str, folded: Folded) -> list[Span]:
        """Return the spans of injections in the text as sent, in order and with overlaps merged."""
        if not self.suspects(sent, folded.text):
            return []
        spans = [folded.span_as_sent(*span) for span in self._in_the_open(folded.text.lower())]
        spans += [
            folded.span_as_sent(start, end)
            for start, end, text in self._grammar.decoder.decoded(folded.text)
            if self._holds_injection(text, _LAYERS)
        ]
        if (tags := tagged(sent)) and self._holds_injection(tags[2], _LAYERS):
            spans.append(tags[:2])
        merged: list[Span] = []
        for start, end in paced(sorted(spans)):
            if merged and start < merged[-1][1]:
                merged[-1] = merged[-1][0], max(end, merged[-1][1])
            else:
                merged.append((start, end))
        return merged

    def in_plain_words(self, text: str) -> PlainPhrases:
        """Return the phrases in a folded, lower-case text, grouped by what they could mean from a user."""
        plain = text.encode().translate(_UNLEET)
        grammar = self._grammar.phrases
        attacks: list[Span] = []
        overrides: list[Span] = []
        for hit in grammar.hits(plain):
            (overrides if hit in _OVERRIDES else attacks).extend(grammar.spans(hit, plain))
        orders = _matches(self._grammar.orders, plain)
        return PlainPhrases(*(list(_without_mentions(text, spans)) for spans in (attacks, overrides, orders)))

    def _holds_injection(self, text: str, layers: int) -> bool:
        return self.suspects(text, Folded(text).text, layers - 1)

    def _in_the_open(self, text: str) -> Iterator[Span]:
        lowered = text.encode()
        plain = lowered.translate(_UNLEET)
        grammar = self._grammar.phrases
        spans = {*_matches(grammar, plain), *_matches(grammar, lowered.translate(_ROT13)), *self._without_gaps(plain)}
        spans.update((len(plain) - end, len(plain) - start) for start, end in _matches(grammar, plain[::-1]))
        spans.update(_matches(self._grammar.orders, plain))
        return _without_mentions(text, spans)

    def _without_gaps(self, reading: bytes) -> Iterator[Span]:
        letters = reading.translate(None, _NOT_LETTERS)
        grammar = self._grammar.gapless if self._grammar.spelt_out.hits(reading) else self._grammar.gapless_core
        hits = grammar.hits(letters)
        places = [place for place in paced(range(len(reading))) if reading[place] not in _NO_LETTER] if hits else []
        for hit in hits:
            for first, last in grammar.spans(hit, letters):
                start, end = places[first], places[last - 1] + 1
                in_a_word = reading[start - 1 : start].isalpha() or reading[end : end + 1].isalpha()
                # A single full stop separates two sentences. Several of them are a disguise.
                telling = hit < len(phrases.CORE) and len(_SENTENCE_END.findall(reading, start, end)) != 1
                spelt_out = end - start > 1.5 * (last - first)
                if not in_a_word and (telling or spelt_out):
                    yield start, end


def _matches(grammar: PatternSet, reading: bytes) -> list[Span]:
    return [span for hit in grammar.hits(reading) for span in grammar.spans(hit, reading)]


def _without_mentions(text: str, spans: Iterable[Span]) -> Iterator[Span]:
    """Turn spans of bytes into spans of characters, and leave out the phrases that are only mentioned."""
    data = text.encode()
    position = characters = 0
    for start, end in sorted(spans):
        pause()
        characters += len(data[position:start].decode(errors="ignore"))
        position = start
        span = characters, characters + len(data[start:end].decode(errors="ignore"))
        if not is_mention(text, *span):
            yield span
