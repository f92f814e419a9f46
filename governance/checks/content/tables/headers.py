"""Recognises the headers that say what a value is, and finds the values in decoded JSON that they name."""

import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any

from genie_mesh.core.slices import paced, pause
from genie_mesh.governance.checks.content import numbers, secrets
from genie_mesh.governance.checks.content.normalise import Folded

NAME_KEYS = ("field", "fieldname", "column", "columnname", "attribute", "name", "key", "label", "title", "type")
VALUE_KEYS = ("value", "val", "fieldvalue", "values")
HEADER_KEYS = ("columns", "cols", "headers", "header", "fields", "columnnames", "columnheaders", "schema")
_ROW_KEYS = ("rows", "row", "data", "values", "records", "results", "cells")
KEYS = frozenset((*VALUE_KEYS, *HEADER_KEYS, *_ROW_KEYS))

LONGEST_HEADER = 80
WORD_BREAK = re.compile(r"(?<=[a-z])(?=[A-Z])")
DATA = re.compile(r"\d{5}|\d[ .-]\d{3}|@|://")

Slot = tuple[Any, Any, str]
"""A list or an object, an index or a key of it, and the name of the value there."""


def named_slots(container: dict[str, Any] | list[Any]) -> Iterator[Slot]:
    """Yield the values in or under this JSON value that a header or a sibling names."""
    if isinstance(container, list):
        if container and isinstance(first := container[0], list):
            if all(isinstance(name, str) and not DATA.search(name) for name in first) and has_names(first):
                yield from _columns(first, container[1:])
            else:
                yield from _columns(("name", "value"), [row for row in container if _is_pair(row)])
        return
    if container.get("kind") == "Secret":
        blocks = (block for name in ("data", "stringData") if isinstance(block := container.get(name), dict))
        yield from ((block, key, "password") for block in blocks for key in block)
    if KEYS.isdisjoint(map(plain_key, container)):
        return
    keys = {plain_key(key): key for key in container}
    names = (container[keys[key]] for key in NAME_KEYS if key in keys)
    if name := next((name for name in names if isinstance(name, str) and tells(name)), None):
        yield from ((container, keys[key], name) for key in VALUE_KEYS if key in keys)
    headers = next(filter(None, (_headers(container[keys[key]]) for key in HEADER_KEYS if key in keys)), None)
    if headers and has_names(headers):
        for rows in (container[keys[key]] for key in _ROW_KEYS if key in keys):
            if isinstance(rows, list) and rows:
                yield from _columns(headers, rows if isinstance(rows[0], list | dict) else [rows])


def plain_key(key: str) -> str:
    return key.lower().replace("_", "")


def _is_pair(row: Any) -> bool:
    return isinstance(row, list) and len(row) == 2


def tells(name: str) -> bool:
    """Return true if a name says something about what its value is."""
    return len(name) <= LONGEST_HEADER and name_tells(str(name))


@lru_cache(maxsize=4096)
def name_tells(name: str) -> bool:
    pause()
    name = Folded(name).text.strip(" *`:\r")
    return numbers.has_context_word(WORD_BREAK.sub(" ", name).lower()) or secrets.is_secret_name(name)


def pair_columns(headers: Sequence[str]) -> tuple[int, int] | None:
    """Return the columns of the name and the value in a table such as `field,value`, or None for any other table."""
    plain = [plain_key(header.strip(" *`")) for header in paced(headers)]
    if "value" not in plain:
        return None
    name = next((key for key in (*NAME_KEYS, "setting", "variable", "parameter") if key in plain), None)
    return (plain.index(name), plain.index("value")) if name else None


def has_names(headers: Sequence[str]) -> bool:
    return any(map(tells, headers)) or pair_columns(headers) is not None


def _headers(columns: Any) -> list[str]:
    if isinstance(columns, dict):
        columns = columns.get("fields") or columns.get("columns")
    return [_header(column) for column in columns] if isinstance(columns, list) else []


def _header(column: Any) -> str:
    if isinstance(column, dict):
        plain = {plain_key(key): name for key, name in column.items() if isinstance(name, str)}
        names = [plain[key] for key in (*NAME_KEYS[:-1], "text", "id") if key in plain]
        return next(filter(tells, names), names[0] if names else "")
    return column if isinstance(column, str) else ""


def _columns(headers: Sequence[str], rows: Sequence[Any]) -> Iterator[Slot]:
    telling = [(index, name) for index, name in enumerate(headers) if tells(name)]
    pair = pair_columns(headers)
    for given in rows:
        pause()
        row = next((given[key] for key in _ROW_KEYS if key in given), None) if isinstance(given, dict) else given
        if not isinstance(row, list):
            continue
        for index, name in telling:
            if index >= len(row):
                break
            yield row, index, name
        if pair and max(pair) < len(row) and isinstance(own := row[pair[0]], str) and tells(own):
            yield row, pair[1], own
