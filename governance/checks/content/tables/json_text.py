"""Finds tables and field-and-value pairs in JSON that is part of a text."""

import re
from dataclasses import dataclass
from typing import Any

from genie_mesh.core.slices import pause
from genie_mesh.governance.checks.content import numbers
from genie_mesh.governance.checks.content.tables.headers import (
    HEADER_KEYS,
    KEYS,
    NAME_KEYS,
    named_slots,
    plain_key,
    tells,
)
from genie_mesh.governance.checks.content.tables.layout import Cell, Layout

JSON_SHAPE = rf"""(?i:(?:val|{"|".join(sorted({*HEADER_KEYS, "value", "values", "names"}))}))["']\s*:|\[\s*\[\s*["']"""
"""An RE2 pattern that matches every text that holds a table or a pair in JSON."""

_LONGEST_NAME = numbers.CONTEXT_REACH
_MAX_DEPTH = 64
# Folding has read the escapes, so the quotes around JSON inside a JSON string are skipped.
_TOKEN = re.compile(
    r"""(?:"(?![\[{][\s\[{]*")[^"\n]*"|'[^'\n]*')(?=\s*(?:[,:\]}]|\Z))(?:\s*:)?"""
    r"|-?\d[\d.eE+-]*|\b(?:null|true|false|None|True|False)\b|[\[\]{}]"
)
_OPEN_LIST = re.compile(r"\[\s*(?:\[|\Z)")


class _Scalar(str):
    """A string or number of JSON text, with its place."""

    __slots__ = ("bare", "start")
    start: int
    bare: bool


@dataclass
class _Open:
    """A list or object of JSON text that has not been closed yet."""

    value: Any
    key: str = ""
    matters_from: int | None = None


def read_json(text: str, layout: Layout) -> None:
    """Add the tables and pairs in a text's JSON to the layout.

    `json.loads` would not do, since the JSON may stand in prose, be cut short or be Python's, and the offsets are
    needed.
    """
    # The outermost object stands for one whose start was sent on earlier in a stream.
    stack = [_Open({})]
    for token in _TOKEN.finditer(text):
        pause()
        word, top = token[0], stack[-1]
        if word in "]}":
            _close(stack.pop(), token.end(), layout)
            stack = stack or [_Open({})]
        elif word[-1] == ":":
            top.key = word[1:-1].rstrip()[:-1]
            if plain_key(top.key) in NAME_KEYS:
                layout.spans.append((token.start(), token.end() + _LONGEST_NAME))
            if top.matters_from is None and plain_key(top.key) in KEYS:
                top.matters_from = token.start()
        elif word in "[{":
            inner: list[Any] | dict[str, Any] = [] if word == "[" else {}
            _add(top, inner)
            if len(stack) == _MAX_DEPTH:
                _close(stack.pop(0), token.start(), layout)
            stack.append(_Open(inner, matters_from=token.start() if _OPEN_LIST.match(text, token.start()) else None))
        else:
            bare = word[0] not in "\"'"
            scalar = _Scalar(word if bare else word[1:-1])
            scalar.start = token.start() if bare else token.start() + 1
            scalar.bare = bare
            if top.matters_from is None and plain_key(top.key) in NAME_KEYS and tells(scalar):
                top.matters_from = token.start()
            _add(top, scalar)
    for unclosed in stack:
        _close(unclosed, len(text), layout)


def _add(parent: _Open, value: Any) -> None:
    if isinstance(parent.value, list):
        parent.value.append(value)
    elif parent.key:
        parent.value[parent.key], parent.key = value, ""


def _close(closed: _Open, end: int, layout: Layout) -> None:
    if closed.matters_from is None:
        return
    layout.spans.append((closed.matters_from, end))
    for parent, slot, name in named_slots(closed.value):
        pause()
        value = parent[slot].get("value") if isinstance(parent[slot], dict) else parent[slot]
        for one in value if isinstance(value, list) else [value]:
            if isinstance(one, _Scalar) and isinstance(name, _Scalar) and (not one.bare or one.isdigit()):
                quote = name.start - 1 if one.bare else None
                layout.cells.append(Cell(one.start, one.start + len(one), str(name), quote=quote))
