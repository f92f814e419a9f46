"""Finds the values under `data` in a Kubernetes Secret, whose names need not say that they are secret."""

import re
from collections.abc import Iterator

from genie_mesh.governance.checks.content.patterns import Span
from genie_mesh.governance.checks.content.secrets.assignments import LINE_NUMBER

KIND = r"""\bkind["']?(?:: *["']?|\x00)Secret\b"""

_REACH = 64 * 1024
# `kubectl` sorts the keys, so `data` stands before `kind`.
_OTHER_OBJECT = re.compile(rf"""\n{LINE_NUMBER}?---|\bkind["']?:""")
_DATA = re.compile(r"""\b(?:data|stringData)["']?: *\{?""")
_ENTRY = re.compile(
    rf"""[\s,]*?(?:\n{LINE_NUMBER}?(?P<indent> *))?["']?[\w.-]+["']?: *["']?(?P<value>[^\s"',{{}}|>]+)["']?"""
)


def secret_data(text: str, start: int, end: int) -> Iterator[Span]:
    """Yield the values in the blocks of data that are nearest to the `kind` at this span, on either side."""
    left = max(
        (each.end() for each in _OTHER_OBJECT.finditer(text, max(start - _REACH, 0), start)), default=start - _REACH
    )
    other = _OTHER_OBJECT.search(text, end, end + _REACH)
    right = other.start() if other else end + _REACH
    before = [*_DATA.finditer(text, max(left, 0), start)][-1:]
    for block in [*_DATA.finditer(text, end, right)][:2] + before:
        position, indent = block.end(), None
        while (entry := _ENTRY.match(text, position)) and indent in (None, entry["indent"]) and entry["indent"] != "":
            yield entry.span("value")
            position, indent = entry.end(), entry["indent"]
