"""Reads CSV text however a spreadsheet saved it, and writes cells that a spreadsheet will not run."""

import csv
import io
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice

from msgspec import Struct

from genie_mesh.core.errors import InvalidInput

_HEADER_WITHIN_ROWS = 20
_FORMULA = re.compile(r"'*\s*[=+\-@\t\r]")

_MISSING_MARKS = frozenset("na n/a n.a. n.a #n/a #na <na> nan null none nil missing unknown \\n ? .".split())
_DASHES = "-\u2013\u2014"


class Table(Struct, frozen=True):
    header: list[str]
    header_line: int
    delimiter: str
    title: str
    """The text above the header row."""
    rows: Iterator[tuple[int, list[str]]]
    """The line number and the cells of each row, one cell for each column."""


def read_table(text: str, source: str, is_header: Callable[[list[str]], bool]) -> Table | None:
    """Parse the table, without empty rows and repeated headers. Return None if no header is near the top."""
    csv.field_size_limit(sys.maxsize)
    for delimiter in ",;\t|":
        rows = _rows(text, source, delimiter)
        # A title, or Excel's `sep=` line, may stand above the header.
        title: list[str] = []
        # With the wrong delimiter, a quote can seem to stay open.
        with suppress(InvalidInput):
            for line, row in islice(rows, _HEADER_WITHIN_ROWS):
                if is_header(row):
                    return Table(row, line, delimiter, " ".join(title), _body(rows, row, source, delimiter))
                title += row
    return None


def inert(cell: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def unguarded(cell: str) -> str:
    """Take off the apostrophe that `inert` adds."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def column_name(cell: str) -> str:
    """Return `judge_score` for a header cell such as `Judge score`."""
    return re.sub(r"[\s_-]+", "_", cell.strip().strip("\u200b\ufeff").lower())


def is_missing(value: object) -> bool:
    """True for the marks that people, spreadsheets and data tools write in place of a value."""
    if not isinstance(value, str):
        return value is None
    text = value.strip().lower()
    return not text.strip(_DASHES) or text in _MISSING_MARKS or text in ("not available", "not applicable")


def _rows(text: str, source: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    ended = False

    def lines() -> Iterator[str]:
        nonlocal ended
        yield from io.StringIO(_unfenced(text.lstrip("\ufeff")), newline=None)
        ended = True

    reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True)
    start = 1
    for row in reader:
        # Only a quote that is still open makes the reader look past the last line for the end of a row.
        if ended:
            raise InvalidInput(f"{source}, line {start}: a quote opens in this row and is never closed.")
        yield reader.line_num, row
        start = reader.line_num + 1


def _unfenced(text: str) -> str:
    """Text that is copied from a chat ends in a Markdown fence. The opening one is skipped like a title."""
    return text.rstrip().removesuffix("```") if text.lstrip().startswith("```") else text


def _body(
    rows: Iterator[tuple[int, list[str]]], header: list[str], source: str, delimiter: str
) -> Iterator[tuple[int, list[str]]]:
    names = _folded(header)
    width = max(at for at, name in enumerate(names, 1) if name)
    for line, row in rows:
        if any(cell.strip() for cell in row[len(header) :]):
            raise InvalidInput(f"{source}, line {line}: more cells than columns; quote any `{delimiter}`.")
        if any(cell.strip() for cell in row) and _folded(row[:width]) != names[:width]:
            yield line, row[: len(header)] + [""] * (len(header) - len(row))


def _folded(row: list[str]) -> list[str]:
    return [cell.strip().strip("\u200b\ufeff").lower() for cell in row]
