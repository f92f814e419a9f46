"""Finds personal data and secrets in one string."""

import ipaddress
import re
import string
from bisect import bisect_right
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import get_args

from genie_mesh.core.slices import paced, pause
from genie_mesh.governance.checks.content import numbers, secrets, tables
from genie_mesh.governance.checks.content.normalise import Folded
from genie_mesh.governance.checks.content.patterns import PatternSet, Span
from genie_mesh.governance.checks.content.settings import PiiKind
from genie_mesh.governance.checks.content.tables.headers import WORD_BREAK

Found = tuple[str, int, int]
Reader = Callable[[str, int, int], Iterator[Found]]

IBAN_OPENING = r"\b[A-Za-z]{2}\d\d"
_PLACEHOLDER = re.compile(rf"\[(?:{'|'.join(get_args(PiiKind)).upper()})(?:_[0-9a-f]{{6,16}})?\]")
_LONGEST_LABEL = 40
_SURROUNDINGS = 200
_LINES, _JSON = range(2)
_NO_TABLES = tables.Layout()
_IBAN_DIGITS = str.maketrans({char: str(int(char, 36)) for char in string.digits + string.ascii_letters} | {" ": ""})
_REMOTE_PATH = re.compile(r":(?:[\w~.-]{0,100}/|[\w.-]{1,100}\.git\b)")
# None of these is a top-level domain.
_FILE_ENDINGS = frozenset(
    "png jpg jpeg gif svg webp avif ico bmp tif tiff heic pdf css js mjs json html txt yaml yml tgz gz service".split()
)
_CELL_ENDS = bytes.maketrans(b",;|\t\r\n \"'*`", bytes(11))
# A finding of the kind on the left is dropped if it lies inside a finding of a kind on the right.
_YIELDS_TO = {
    "card": {"iban"},
    "aadhaar": {"iban"},
    "phone": {"iban", "ip", "email", "secret"},
}


def _email(text: str, start: int, end: int) -> Iterator[Found]:
    is_login = text.startswith("git@", start) or text.endswith("://", 0, start) or _REMOTE_PATH.match(text, end)
    if not is_login and text[text.rindex(".", start, end) + 1 : end].lower() not in _FILE_ENDINGS:
        yield "email", start, end


def _iban(text: str, start: int, end: int) -> Iterator[Found]:
    # The pattern may have run on into the words that follow.
    while end - start >= 15:
        if _passes_mod_97(text[start:end]) and _fits_its_country(text[start:end]):
            yield "iban", start, end
            return
        end = text.rfind(" ", start, end)


def _passes_mod_97(number: str) -> bool:
    return int((number[4:] + number[:4]).translate(_IBAN_DIGITS)) % 97 == 1


def _fits_its_country(number: str) -> bool:
    """Return true if the IBAN has its country's format. This is slow, so callers test the checksum first."""
    from stdnum import iban

    return bool(iban.is_valid(number, check_country=False))


def _ip(text: str, start: int, end: int) -> Iterator[Found]:
    if text[start - 1 : start].isalnum() or text[end : end + 1].isalnum():
        return
    try:
        ipaddress.ip_address(text[start:end])
    except ValueError:
        return
    yield "ip", start, end


# Each entry holds a pattern, the function that reads its matches, and whether that function takes lower-case text.
_DETECTORS: list[tuple[str, Reader, bool]] = [
    (numbers.DIGIT_RUN, numbers.numbers, True),
    (numbers.SLASHED_RUN, numbers.slashed, True),
    (f"{numbers.PAN}|{numbers.SPACED_PAN}", numbers.pans, True),
    (r"\w[\w.%+-]*@(?:[A-Za-z0-9-]+\.)+[A-Za-z]{2,}", _email, False),
    (IBAN_OPENING + r"(?:[A-Za-z0-9]{11,30}|(?: [A-Za-z0-9]{4}){2,7}(?: [A-Za-z0-9]{1,3})?)\b", _iban, False),
    (r"\d+(?:\.\d+){3,}", _ip, False),
    (r"[0-9A-Fa-f]{4}(?:::?[0-9A-Fa-f]{1,4}){2,}|[fF][0-9A-Fa-f]{3}::[0-9A-Fa-f]{1,4}", _ip, False),
]


def _with_doubtful_pans_settled(found: list[Found], text: str) -> list[Found]:
    kept = (one for one in found if one[0] != numbers.PAN_IF_CAPITALS or text[one[1] : one[2]].isupper())
    return [("pan" if kind == numbers.PAN_IF_CAPITALS else kind, start, end) for kind, start, end in kept]


class PiiFinder:
    """Finds every kind in `PiiKind`, regardless of the action that is set for it."""

    def __init__(self) -> None:
        # The states of patterns in one set multiply, and a large automaton is slow to build and to walk.
        self._detectors = PatternSet([pattern for pattern, _, _ in _DETECTORS])
        self._secret = PatternSet([secrets.TRIGGER])
        self._shapes = PatternSet([tables.LINE_SHAPE, tables.JSON_SHAPE])

    def suspects(self, folded: str) -> bool:
        """Return false if `find` would find nothing. The argument is a value's strings and keys, joined by NULs."""
        data = folded.encode("ascii", "replace")
        if self._detectors.hits(data) or self._secret.hits(data):
            return True
        return bool(self._shapes.hits(data)) and self._names_a_secret(data)

    def find(self, folded: Folded, key: str = "") -> list[Found]:
        """Return each finding's kind and span in the folded text, in order. `key` is the text's JSON key."""
        text = blank_placeholders(folded.text)
        key, names_a_secret, label = _read_key(key[-_LONGEST_LABEL:])
        data = text.encode("ascii", "replace")
        hidden = secrets.find(text, key) if names_a_secret or self._secret.hits(data) else []
        found = [("secret", start, end) for start, end in hidden]
        if (0, len(text)) in hidden:
            return _without_overlaps(found)
        hits = self._detectors.hits(data)
        layout = self._layout(folded.text, data, hits)
        if not (hits or layout.cells):
            return _without_overlaps(found)
        cased = label.encode("ascii", "replace").decode() + data.decode()
        lowered = (label + _blank_headers(layout.headers, text)).lower()
        shift = len(label)
        found += _secret_cells(text, layout.cells)
        for hit in hits:
            _, read, in_lower_case = _DETECTORS[hit]
            spans = self._detectors.spans(hit, data)
            if in_lower_case and layout.cells:
                spans, in_cells = _read_cells(read, spans, text, layout.cells)
                found += in_cells
            found += [
                (kind, start - shift, end - shift)
                for left, right in spans
                for kind, start, end in read(lowered if in_lower_case else cased, left + shift, right + shift)
            ]
        return _without_overlaps(_with_doubtful_pans_settled(found, text))

    def _layout(self, text: str, data: bytes, hits: list[int]) -> tables.Layout:
        """Return the tables in the text. They are read only if it holds a number or the name of a secret."""
        has_number = any(_DETECTORS[hit][2] for hit in hits)
        shapes = self._shapes.hits(data)
        lines, json = _LINES in shapes or (has_number and "\n" in text), _JSON in shapes
        if (lines or json) and (has_number or self._names_a_secret(data)):
            return tables.read(text, lines=lines, json=json)
        return _NO_TABLES

    def _names_a_secret(self, data: bytes) -> bool:
        """Return true if any word would name a secret when used as a JSON key."""
        views = (data.translate(_CELL_ENDS), data.replace(b" ", b"_").replace(b"_|", b"|").translate(_CELL_ENDS))
        return bool(self._secret.hits(b"\0".join(views)))


def _blank_headers(headers: list[Span], text: str) -> str:
    pieces, done = [], 0
    for start, end in headers:
        pieces += [text[done:start], " " * (end - start)]
        done = end
    return "".join([*pieces, text[done:]])


def _secret_cells(text: str, cells: list[tables.Cell]) -> Iterator[Found]:
    for cell in cells:
        pause()
        name, names_a_secret, _ = _read_key(cell.name.strip(" *`:")[-_LONGEST_LABEL:])
        value = text[cell.start : cell.end] if names_a_secret and cell.may_be_secret else ""
        if any(map(str.isalnum, value)) and (0, len(value)) in secrets.find(value, name):
            yield "secret", cell.start, cell.end


def _read_cells(
    read: Reader, spans: Iterator[Span], text: str, cells: list[tables.Cell]
) -> tuple[Iterator[Span], list[Found]]:
    """Read each match in a cell as if the cell stood under its name as a key. Also returns the other matches."""
    outside, found = [], list[Found]()
    for left, right in spans:
        cell = cells[bisect_right(cells, left, key=lambda cell: cell.start) - 1]
        if not cell.start <= left < right <= cell.end:
            outside.append((left, right))
            continue
        start = max(cell.start, left - _SURROUNDINGS)
        label = _read_key(cell.name[-_LONGEST_LABEL:])[2]
        around = (label + text[start : min(cell.end, right + _SURROUNDINGS)]).lower()
        shift = len(label) - start
        found += [(kind, one - shift, other - shift) for kind, one, other in read(around, left + shift, right + shift)]
    return iter(paced(outside)), found


@lru_cache(maxsize=1024)
def _read_key(sent: str) -> tuple[str, bool, str]:
    """Return a JSON key's folded form, whether it names a secret, and the label to put before its value."""
    key = Folded(sent).text
    label = WORD_BREAK.sub(" ", key) + ": " if key else ""
    return key, secrets.is_secret_name(key), label


def blank_placeholders(text: str) -> str:
    """Blank out placeholders, so that none becomes a finding or the context word of a finding."""
    return _PLACEHOLDER.sub(lambda found: numbers.PLACEHOLDER_MARK * len(found[0]), text) if "[" in text else text


def _without_overlaps(found: list[Found]) -> list[Found]:
    kept: list[Found] = []
    reach: dict[str, int] = {}
    for kind, start, end in paced(sorted(found, key=lambda one: (one[1], -one[2], one[0] == "phone", one[0]))):
        if kind == "email" and reach.get("secret", 0) > start:
            continue
        if kind == "secret" and kept and kept[-1][:2] == ("email", start):
            kept.pop()
        if all(reach.get(other, 0) < end for other in (kind, *_YIELDS_TO.get(kind, ()))):
            kept.append((kind, start, end))
            reach[kind] = end
    return kept
