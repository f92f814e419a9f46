"""Recognises text from a sensitive result when it turns up again, plain or encoded."""

import base64
import re
from collections.abc import Callable, Iterator
from itertools import filterfalse, pairwise
from urllib.parse import unquote_plus

from genie_mesh.core.slices import paced, pause
from genie_mesh.governance.parsing.values import addresses, split_url
from genie_mesh.governance.parsing.words import UNSPACED, words

_UNSPACED_RUN = re.compile(f"[{UNSPACED}]+")
_UNSPACED_CHARS = 5
_GRAM = 3
_SHORT_TEXT_WORDS = 24
_MIN_PHRASE_CHARS = 12
_MIN_FIELD_CHARS = 5
_YEAR = re.compile(r"(?:19|20)\d\d|\d\dt\d\d|\d\d(?:st|nd|rd|th|am|pm)")
_MIN_ENCODED_CHARS = 6
_ENCODED_ONLY = re.sub(rb"[^A-Za-z0-9+/_-]", b" ", bytes(range(256)))
"""A table that blanks every byte but those of base64."""
_BASE32 = re.compile(r"[A-Za-z2-7]+")
_DECODERS: tuple[Callable[[str], bytes], ...] = (
    lambda text: base64.urlsafe_b64decode(text + "==="),
    bytes.fromhex,
    lambda text: base64.b32decode(text + "=" * (-len(text) % 8), casefold=True) if _BASE32.fullmatch(text) else b"",
)


Marks = Iterator[str]
"""The pieces of a text by which it is compared with private data."""


def private_marks(text: str) -> set[str]:
    """Return what to index of a private text. Any five words in a row hold one indexed triple."""
    said = _words(text)
    marks = {value.key for value in addresses(text) if value.shape != "url"}
    marks.update(filter(_is_code, filterfalse(str.isalpha, paced(said))))
    if len(said) < _GRAM:
        phrase = " ".join(said)
        if len(phrase) >= _MIN_FIELD_CHARS and not phrase[0].isdigit():
            marks.add(phrase)
    stride = 1 if len(said) <= _SHORT_TEXT_WORDS else _GRAM
    triples = map(" ".join, zip(paced(said[::stride]), said[1::stride], said[2::stride], strict=False))
    marks.update(triple for triple in triples if len(triple) >= _MIN_PHRASE_CHARS)
    marks.update(_unspaced_pieces(text, stride=_GRAM))
    return marks


def marks_of(text: str, *, single_words: bool = False) -> Marks:
    """Yield every piece of an outgoing text that could be a mark of private data, plain or encoded."""
    for form in _forms(text):
        said = _words(form)
        yield from (value.key for value in addresses(form))
        yield from paced(said) if single_words else filterfalse(str.isalpha, paced(said))
        yield from map(" ".join, pairwise(paced(said)))
        yield from map(" ".join, zip(paced(said), said[1:], said[2:], strict=False))
        yield from _unspaced_pieces(form, stride=1)


def marks_of_url(url: str, *, query_only: bool) -> Marks:
    _, host, rest = split_url(url)
    path, query = [*re.split("[?#]", rest, maxsplit=1), ""][:2]
    yield from marks_of(" ".join(part.partition("=")[2] or part for part in query.split("&")), single_words=True)
    if not query_only:
        # The host is taken as written, since base64 in a subdomain needs its case.
        written = url[url.lower().find(host) :][: len(host)]
        yield from marks_of(f"{written.rsplit('.', 2)[0]} {path.replace('/', ' ')}")


def _words(text: str) -> list[str]:
    return words(text if text.isascii() else _UNSPACED_RUN.sub(" ", text.lower()))


def _unspaced_pieces(text: str, stride: int) -> Iterator[str]:
    if text.isascii():
        return
    for run in _UNSPACED_RUN.findall(text):
        starts = range(0, len(run) - _UNSPACED_CHARS + 1, stride)
        yield from (run[start : start + _UNSPACED_CHARS] for start in paced(starts))


def _is_code(word: str) -> bool:
    return len(word) >= 4 and word.isalnum() and not _YEAR.fullmatch(word)


def _forms(text: str) -> Iterator[str]:
    yield text
    unquoted = unquote_plus(unquote_plus(text.replace("+", "%252B"))) if "%" in text else text
    if unquoted != text:
        yield unquoted
    pieces = set(unquoted.encode("ascii", "replace").translate(_ENCODED_ONLY).decode().split())
    long_enough = [piece for piece in pieces if len(piece) >= _MIN_ENCODED_CHARS]
    unlike_words = [piece for piece in long_enough if not (piece.isalpha() and piece[1:].islower())]
    decoded = [plain for piece in unlike_words for plain in _decodings(piece)]
    if decoded:
        yield "\n".join(decoded)


def _decodings(piece: str) -> Iterator[str]:
    pause()
    for decode in _DECODERS:
        try:
            plain = decode(piece).decode()
        except ValueError:
            continue
        if plain and "".join(plain.split()).isprintable():
            yield plain
