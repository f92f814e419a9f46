"""Finds where a text that is still arriving can be cut, so that its parts are redacted as the whole would be."""

import re

from genie_mesh.governance.checks.content import numbers, secrets, tables
from genie_mesh.governance.checks.content.normalise import Folded
from genie_mesh.governance.checks.content.pii import IBAN_OPENING

_LONGEST_IBAN = 42
# Each entry is a pattern and a number of characters. A match can affect a finding up to that many characters after its
# end.
_OPEN_IN_LOWER_CASE = [
    *((word, numbers.CONTEXT_REACH) for word in (*numbers.CONTEXT_WORDS, numbers.OPEN_WORDS)),
    (re.compile(r"\d(?=([^\n\d]{0,6}))"), 0),
    (re.compile(r"(?:social|tax|payer|text|reach|my|at)\b"), 1),
    (re.compile(r'"(?=(\s{0,64}(?::[\s\[\d,]{0,64}|\Z)))'), 0),
]  # fmt: skip
_OPEN = [
    (re.compile(IBAN_OPENING, re.ASCII), _LONGEST_IBAN),
]
_DIGIT = re.compile(r"\d")
_NO_SPACES = "[\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3040-\u30ff]"
# A script with no spaces is cut so far from its end that any word which names a secret has arrived whole.
_BREAK = re.compile(rf"""[ \n\u3001\u4e00-\u9fff]|{_NO_SPACES}(?={_NO_SPACES}{{12}})|,(?=["{{])""")


def settled(text: str, *, keeps_context: bool) -> int:
    """Return the last cut between words that no finding, and no context word of a finding, can reach across.

    With `keeps_context`, the caller scans the sent words again with the rest, so a possible table header may be cut.
    """
    folded = Folded(text)
    cased = folded.text.encode("ascii", "replace").decode()
    held = [
        (match.start(), match.end(match.lastindex or 0) + reach)
        for view, patterns in ((folded.text.lower(), _OPEN_IN_LOWER_CASE), (cased, _OPEN))
        for pattern, reach in patterns
        for match in pattern.finditer(view)
    ]
    layout = tables.read(folded.text, arriving=True)
    held += layout.spans
    # What a number is can depend on whether its line turns out to be a header.
    if not keeps_context or _DIGIT.search(folded.text):
        held += layout.open_lines
    held += secrets.open_spans(folded.text)
    held.sort(key=lambda span: span[1])
    earliest = len(cased) + 1
    for cut in reversed([gap.end() for gap in _BREAK.finditer(folded.text)]):
        while held and held[-1][1] >= cut:
            earliest = min(earliest, held.pop()[0])
        if cut <= earliest:
            end = folded.span_as_sent(cut - 1, cut)[1]
            # One character may fold to several, with the break in their midst.
            whole = cut == len(cased) or folded.span_as_sent(cut, cut + 1)[0] >= end
            if whole and (_BREAK.match(text, end - 1) or text[end - 1].isspace()):
                return end
    return 0
