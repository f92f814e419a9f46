"""Finds and decodes the encoded parts of a text."""

import binascii
import html
import re
from collections.abc import Callable, Iterator
from urllib.parse import unquote_plus

from genie_mesh.governance.checks.content.patterns import PatternSet

_TAGS = re.compile("[\U000e0020-\U000e007e][\U000e0020-\U000e007e]*")
_UNTAG = {0xE0000 + code: code for code in range(0x20, 0x7F)}
_HEX_PAIR = re.compile(r"(?:0x)?([0-9A-Fa-f]{2})")
_URL_SAFE = str.maketrans("-_", "+/", "\r\n=")


def _as_text(data: bytes) -> str:
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("ascii", "ignore")


def _base64(run: str) -> str:
    letters = run.translate(_URL_SAFE)
    # Whatever ran into the front of the encoded text may have put it out of step.
    tails = (letters[skip:] for skip in range(4))
    return "\0".join(_as_text(binascii.a2b_base64(tail + "A" * (-len(tail) % 4))) for tail in tails)


def _hex(run: str) -> str:
    return _as_text(bytes.fromhex("".join(_HEX_PAIR.findall(run))))


_DECODERS: list[tuple[str, Callable[[str], str]]] = [
    (r"[A-Za-z0-9+/_-]{24,}(?:\r?\n[A-Za-z0-9+/_-]{4,})*", _base64),
    (r"(?:(?:\\x|0x)?[0-9A-Fa-f]{2}[ :,]{0,2}){16,}", _hex),
    (r"[^\s\x00]*(?:%[0-9A-Fa-f]{2}[^\s\x00]*)+(?: [^\s\x00]+){0,8}", unquote_plus),
    (r"[^\s\x00]*(?:&#[xX]?[0-9A-Fa-f]{1,6};[^\s\x00]*)+(?: [^\s\x00]+){0,8}", html.unescape),
]
_LEAD_IN = 48


class Decoder:
    """Reads base64, hex, percent-encoding and character references."""

    def __init__(self) -> None:
        self._patterns = PatternSet([pattern for pattern, _ in _DECODERS])

    def decoded(self, text: str) -> Iterator[tuple[int, int, str]]:
        """Yield the span and the decoded text of each encoded part."""
        data = text.encode("ascii", "replace")
        for hit in self._patterns.hits(data):
            decode = _DECODERS[hit][1]
            # Escapes may stand for only a few letters of a phrase, so the words before them count too.
            lead = 0 if decode in (_base64, _hex) else _LEAD_IN
            for start, end in self._patterns.spans(hit, data):
                try:
                    yield start, end, decode(text[max(0, start - lead) : end])
                except ValueError:  # A character reference with thousands of digits.
                    continue


def tagged(sent: str) -> tuple[int, int, str] | None:
    """Return the span and text of all Unicode tag characters. Models read them, but people do not see them."""
    runs = [] if sent.isascii() else list(_TAGS.finditer(sent))
    if not runs:
        return None
    return runs[0].start(), runs[-1].end(), "".join(run[0] for run in runs).translate(_UNTAG)
