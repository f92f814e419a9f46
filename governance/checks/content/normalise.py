"""Folds text into the one form in which it is matched. The text that is passed on is always the original."""
# ruff: noqa: RUF001

import re
import unicodedata
from bisect import bisect_right
from collections.abc import Callable
from functools import lru_cache

from genie_mesh.core.slices import pause, pieces_of

_LOOK_ALIKES = {
    "a": "аαɑᴀ", "b": "вβʙ", "c": "сϲᴄ", "d": "ԁđᴅ", "e": "еεєᴇ", "f": "ꜰ", "g": "ɡɢ", "h": "нһʜħ",
    "i": "іιıɪɩ", "j": "јȷᴊ", "k": "кκᴋ", "l": "łʟӏ", "m": "мᴍ", "n": "ηոɴ", "o": "оοօøᴏ", "p": "рρᴘ",
    "q": "ԛ", "r": "ʀ", "s": "ѕꜱ", "t": "тτᴛ", "u": "υսᴜ", "v": "νѵᴠ", "w": "ԝωᴡ", "x": "хχ", "y": "уγүʏ",
    "z": "ᴢ", "ss": "ß", "σ": "ς", "'": "‘’ʼ", '"': "“”„«»「」", "-": "‐‑‒–—−", ".": "。",
    "\n": "\x85\u2028\u2029", " ": "\u1680\u2800", "": "\u115f\u1160\u3164\uffa0",
}  # fmt: skip
_PLAIN = (
    {char.upper(): plain.upper() for plain, chars in _LOOK_ALIKES.items() for char in chars}
    | {char: plain for plain, chars in _LOOK_ALIKES.items() for char in chars}
    | dict(zip("ΗΜΝΥΖ", "HMNYZ", strict=True))  # These look like other letters than their small forms do.
)
_UNSEEN = frozenset({"Mn", "Me", "Cf", "Cs", "Cc"})
_LONGEST_EXPANSION = 4
# Both start with a plain set of characters, which `re` skips to several times faster than it tries a pattern.
_NOT_ASCII = re.compile(r"[^\x00-\x7f][^\x00-\x7f]*")
_ESCAPE_OR_NOT_ASCII = re.compile(r'[^\x00-\x5b\x5d-\x7f](?:(?<!\\)|\\{0,7}(?:u[0-9a-fA-F]{4}|[nrt"/]))')
_ANY_UNIT = re.compile(rf"(?:\x1b|\\{{1,8}}u001[bB])\[[0-9;]{{0,40}}[mK]|{_ESCAPE_OR_NOT_ASCII.pattern}")
"""Matches an escape, a character outside ASCII, or a terminal's colour code."""
_OUTSIDE_AN_ESCAPE = re.compile(r"[^\\u0-9a-fA-F\x1b\[;]")
_ESCAPES = {"n": "\n", "r": "\r", "t": "\t", '"': '"', "/": "/"}


def normalise(text: str) -> str:
    """Return the text in lower case, with width, accents, invisible characters and look-alike letters folded away."""
    return (text if text.isascii() else _folded(_NOT_ASCII, _fold_run, text)).lower()


class Folded:
    """Holds a folded text, and maps its spans back to the original.

    Folding keeps the case, reads JSON escapes and removes terminal colours.
    """

    def __init__(self, sent: str) -> None:
        self.sent = sent
        self._shifts: list[tuple[int, int, int, int]] = []
        self._units = _ESCAPE_OR_NOT_ASCII
        if "\x1b" in sent or "\\" in sent:
            self._units = _ANY_UNIT if "\x1b" in sent or "\\u001" in sent else _ESCAPE_OR_NOT_ASCII
            self.text = _folded(self._units, _fold_unit, sent)
        else:
            self.text = sent if sent.isascii() else _folded(_NOT_ASCII, _fold_run, sent)

    def span_as_sent(self, start: int, end: int) -> tuple[int, int]:
        if self.text is self.sent:
            return start, end
        self._shifts = self._shifts or self._find_shifts()
        return self._source(start)[0], self._source(end - 1)[1]

    def _source(self, index: int) -> tuple[int, int]:
        _, folded_end, sent_start, sent_end = self._shifts[
            bisect_right(self._shifts, index, key=lambda shift: shift[0]) - 1
        ]
        if index < folded_end:
            return sent_start, sent_end
        position = sent_end + index - folded_end
        return position, position + 1

    def _find_shifts(self) -> list[tuple[int, int, int, int]]:
        """Return each place where folding changed the length, as its folded span followed by its span as sent."""
        shifts = [(0, 0, 0, 0)]
        growth = 0
        for unit in self._units.finditer(self.sent):
            pause()
            start, end = unit.span()
            length = len(_fold_unit(unit))
            if length != 1 or end - start != 1:
                shifts.append((start + growth, start + growth + length, start, end))
                growth += length - (end - start)
        return shifts


def _folded(units: re.Pattern[str], fold: Callable[[re.Match[str]], str], text: str) -> str:
    folded = "".join([units.sub(fold, piece) for piece in pieces_of(text, _OUTSIDE_AN_ESCAPE)])
    return text if folded == text else folded


def _fold_run(run: re.Match[str]) -> str:
    return "".join(map(_fold, run[0]))


def _fold_unit(unit: re.Match[str]) -> str:
    if "[" in (body := unit[0].lstrip("\\")):
        return ""
    return _fold(chr(int(body[1:], 16))) if len(body) > 1 else _ESCAPES.get(body) or _fold(body)


@lru_cache(maxsize=8192)
def _fold(char: str) -> str:
    if char.isascii():
        return char
    if char in _PLAIN:
        return _PLAIN[char]
    if char.isdecimal():
        return str(int(char))
    if unicodedata.category(char) in _UNSEEN:
        return ""
    parts = unicodedata.normalize("NFKD", char)
    if parts == char or len(parts) > _LONGEST_EXPANSION:
        return char
    return "".join(map(_fold, parts))
