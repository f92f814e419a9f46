"""Splits text into words and tokens, and finds where a value stands whole in it."""

import re
import string
import unicodedata
from collections.abc import Iterator

from genie_mesh.core.slices import pause, pieces_of

UNSPACED = "\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3040-\u30ff\u3400-\u9fff\uac00-\ud7af\uf900-\ufaff\uff66-\uff9f"
"""The scripts that put no space between a value and the next word: Thai, Lao, Burmese, Khmer and those of East Asia."""

_IS_UNSPACED = re.compile(f"[{UNSPACED}]").match
_FIRST_NON_LATIN = "\u0370"
_JOINERS = "._-@/\\+%~"
_LONG_TEXT = 4096
_THOUSANDS = re.compile(rb",(?<=\d,)(?=\d{3}\b)")
_NAME_PARTS = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_TOKEN_BREAKS = bytes.maketrans(b'<>()[]{},;"`|', b" " * 13)
_TOKEN_ENDS = ".:!?'\u2018\u2019"
_WORD_BYTES = bytes.maketrans(
    (string.ascii_uppercase + string.punctuation).encode(),
    (string.ascii_lowercase + " " * len(string.punctuation)).encode(),
)


def fold(text: str) -> str:
    # The Kelvin sign is the one letter whose lower case is another, plain letter.
    return text.replace("\u212a", "\ufffd").lower()


def searchable(text: str) -> str:
    """Return the text in lower case, with single spaces."""
    return " ".join(filter(None, (" ".join(fold(piece).split()) for piece in pieces_of(text))))


def tokens(text: str) -> list[str]:
    """Return whole items such as `13:00` or `q3-report.pdf`, without the punctuation around them."""
    if len(text) > _LONG_TEXT:
        return [token for piece in pieces_of(text) for token in _tokens(piece)]
    return _tokens(text)


def _tokens(text: str) -> list[str]:
    text = text.replace("='", " ")
    spaced = text.replace("\u201c", " ").replace("\u201d", " ").encode().translate(_TOKEN_BREAKS).decode()
    return [token for item in spaced.split() if (token := item.strip(_TOKEN_ENDS))]


def words(text: str) -> list[str]:
    """Return the runs of letters and digits, in lower case, however they were separated."""
    if len(text) > _LONG_TEXT:
        return [word for piece in pieces_of(text) for word in _words(piece)]
    return _words(text)


def _words(text: str) -> list[str]:
    encoded = _THOUSANDS.sub(b"", text.encode()) if "," in text else text.encode()
    return encoded.translate(_WORD_BYTES).decode().split()


def name_parts(identifier: str) -> list[str]:
    """Return `send` and `email` for both `sendEmails` and `send_emails`."""
    return [singular(part.lower()) for part in _NAME_PARTS.findall(identifier)]


def singular(word: str) -> str:
    return word[:-1] if word.endswith("s") and not word.endswith("ss") and len(word) > 2 else word


def whole_places(value: str, text: str) -> Iterator[int]:
    """Yield each place where the value stands in the text, and is not a piece of a longer word, address or path."""
    if not value or (len(value) == 1 and _IS_UNSPACED(value)):
        return
    is_punctuation = not value.strip(string.punctuation)
    start = text.find(value)
    while start >= 0:
        end = start + len(value)
        before, after = text[max(start - 4, 0) : start][::-1], text[end : end + 4]
        is_piece = _goes_on(value[0], before) or _goes_on(value[-1], after)
        if not is_piece and (not is_punctuation or _is_set_off(before, after)):
            yield start
        pause()
        start = text.find(value, start + 1)


def stands_whole(value: str, text: str) -> bool:
    return next(whole_places(value, text), None) is not None


def _is_set_off(before: str, after: str) -> bool:
    """Return true if a match has spaces or quotes on both sides. Otherwise `.` or `*` is only punctuation."""
    return before[:1].strip() + after[:1].strip() in ("", "``", "''", '""')


def _goes_on(edge: str, beyond: str) -> bool:
    """Return true if a word, an address or a path continues past the edge of a match.

    `edge` is the match's first or last character, and `beyond` is the text next to it, read outwards.
    """
    if edge.isdigit() and beyond[:1] in (":", ",") and beyond[1:2].isdigit():
        return True
    rest = beyond.lstrip(_JOINERS)
    if edge in _JOINERS and rest != beyond:
        return True
    if not rest or unicodedata.category(rest[0])[0] not in "LNM" or _IS_UNSPACED(rest):
        return False
    changes_script = edge.isascii() != rest[0].isascii() and max(edge, rest[0]) >= _FIRST_NON_LATIN
    return rest != beyond or not (changes_script or _IS_UNSPACED(edge))
