"""Finds the change in interest rates that a question asks about."""

import re

from msgspec import Struct

_UP = r"(?:ris|rais|hik|increas)(?:e[sdn]?|ing)|rose|jumps?|climbs?|up|higher"
_DOWN = r"fall(?:s|ing)?|fell|cut(?:s|ting)?|drop(?:s|ped)?|lower(?:s|ed)?|(?:decreas|reduc|declin)\w{1,4}|down"
_VERB = rf"(?:{_UP}|{_DOWN}|moves?|changes?|shifts?|shock)"
_RATES = r"(?:rates?|yields?|repo|rbi|fed|ecb)"
_LINK = r"(?:(?:the|its|interest|policy|repo|rates?|were|was|are|is|to|go|goes|went|will|should|gets?) ){0,4}"
_BY = r"(?:(?:by|of|another|about) ){0,2}"
_DIGITS = r"(?:\d{1,4}(?:\.\d{1,4})?|\.\d{1,4})"
_WORDS = {
    "half a": 0.5,
    "a quarter": 0.25,
    "a half": 0.5,
    "quarter": 0.25,
    "half": 0.5,
    "one": 1,
    "two": 2,
    "a": 1,
}
_SIZE = rf"(?<![\w.,])(?P<sign>[+-])?(?P<size>{_DIGITS}|{'|'.join(_WORDS)})[ -]?"
_PERCENT = r"(?:%|(?:percentage[ -]points?|per ?cent|pp|points?)\b)"

# A percentage counts only beside words for a rate and a move: "60% in bonds" and "rise to 7%" are not moves.
_MOVES = [
    (re.compile(rf"{_SIZE}(?:bps?|basis[ -]points?)\b(?! (?:in |of )?(?:fee|expense|commission))"), 1),
    (
        re.compile(rf"\b{_RATES} {_LINK}{_VERB} (?:or {_VERB} )?{_LINK}(?<!to ){_BY}{_SIZE}{_PERCENT}"),
        100,
    ),
    (re.compile(rf"\b{_VERB} {_LINK}{_RATES} (?:by|of) {_SIZE}{_PERCENT}"), 100),
    (
        re.compile(rf"{_SIZE}{_PERCENT} (?:{_LINK}{_RATES} {_VERB}|{_VERB} (?:in|of) {_LINK}{_RATES}|hike)\b"),
        100,
    ),
]
_FROM_TO = re.compile(rf"\b{_RATES} {_LINK}(?:{_VERB} )?{_LINK}from ({_DIGITS}) ?%? to ({_DIGITS}) ?%")
_DIRECTION = re.compile(rf"\b(?:(?P<up>{_UP})|{_DOWN})\b")
_NEARBY = 30
_SEARCHED_LENGTH = 4000


class RateMove(Struct, frozen=True):
    basis_points: list[float]
    """A rise is positive. There are two where the direction is open."""
    asked: bool
    """False for the illustration that stands in when the question gives no size."""


def rate_move_in(question: str) -> RateMove:
    text = " ".join(question[:_SEARCHED_LENGTH].lower().split())
    if levels := _FROM_TO.search(text):
        return RateMove([round((float(levels[2]) - float(levels[1])) * 100, 2)], asked=True)
    for pattern, scale in _MOVES:
        if match := pattern.search(text):
            size = round((_WORDS.get(match["size"]) or float(match["size"])) * scale, 2)
            return RateMove([size * sign for sign in _signs(text, match)], asked=True)
    return RateMove([100, -100], asked=False)


def _signs(text: str, move: re.Match[str]) -> list[int]:
    if move["sign"]:
        return [1 if move["sign"] == "+" else -1]
    distances = [
        (max(move.start() - word.end(), word.start() - move.end(), 0), 1 if word["up"] else -1)
        for word in _DIRECTION.finditer(text)
    ]
    nearby = {sign for distance, sign in distances if distance <= _NEARBY}
    if not nearby or (len(nearby) == 2 and " or " in text[max(move.start() - _NEARBY, 0) : move.end() + _NEARBY]):
        return [1, -1]
    return [min(distances)[1]]
