"""Finds tables that are written line by line, such as CSV, TSV and Markdown."""

import re
from typing import NamedTuple

from genie_mesh.core.slices import paced, pause
from genie_mesh.governance.checks.content.patterns import Span
from genie_mesh.governance.checks.content.tables.headers import (
    DATA,
    LONGEST_HEADER,
    has_names,
    name_tells,
    pair_columns,
    tells,
)
from genie_mesh.governance.checks.content.tables.layout import Cell, Layout

LINE_SHAPE = (
    r"""(?:[\t|]|[,;][A-Za-z_"?])[^\n]*\n[^\n]*[,;\t|+]"""
    r"""|(?m:^[\w-]+(?: [\w-]+){0,2}(?:[,;](?: [\w-]+){1,3})+\r?\n.*[,;])"""
)
"""An RE2 pattern that matches every text that holds a column of secrets."""

_LONGEST_QUOTED = 1000
_LONGEST_LINE = 20_000
_SHORT_NAME = re.compile(r"\s*(?:[^\s.!?:=,;]+\.?(?:\s+|$)){0,4}")
_MARKS = "\t|;,"
_MARK = re.compile(f"[{_MARKS}]")
_WORDS = re.compile(r"""[^\d\t|;,"]{2,}""")
_RULE = re.compile(r"[ \t|+:=,;-]*")
_SINGLE_NUMBER = re.compile(r"""\s*"?[\d ()./+-]*"?\s*""")
_NUMBER_OR_RULE = re.compile(r"""\s*+[\s\d"()./+|:=,;-]++""")
_LIKE_A_KEY = re.compile(r"(?=.*\d)(?=.*[A-Za-z])[^\s()\[\]{}=\"']{6,}")
_IN_JSON_STRING = re.compile(r'.*"\s*:\s*"')
_STRING_END = re.compile(r'"\s*(?:[}\]]|,\s*"[^"]*"\s*:)')
_CELL = {
    mark: re.compile(rf' *"((?:[^"]|""){{0,{_LONGEST_QUOTED}}})" *(?=[{mark}\r\n]|\Z)|[^{mark}\n]*') for mark in _MARKS
}


class _Row(NamedTuple):
    mark: str
    cells: list[Span]
    end: int
    spaced: bool
    """True if each comma or semicolon has a space after it, as in prose and code."""
    in_string: bool = False
    """True if the table is a string in JSON text."""


def read_lines(text: str, layout: Layout, arriving: bool) -> None:
    start = after_table = 0
    while start < len(text):
        pause()
        end = _line_end(text, start)
        next_end = _line_end(text, end + 1)
        if arriving and next_end == len(text):
            row = _header_row(text, start, end)
            if row.mark and (end == len(text) or not row.spaced):
                layout.open_lines.append((row.cells[0][0], len(text)))
        line = text[start:end]
        if end < len(text) and (arriving or _may_be_row(text[end + 1 : next_end], line)) and _may_be_header(line):
            after = _read_table(text, start, end, layout, is_first=start == after_table)
            if after > end + 1:
                start = after_table = after
                continue
        start = end + 1


def _may_be_row(line: str, header: str) -> bool:
    """Return false if `_read_rows` would stop at once, as it does for nearly any two lines of prose."""
    if _NUMBER_OR_RULE.fullmatch(line):
        return True
    opens_quote = line.lstrip(" ").startswith('"')
    if '"' in header:
        return opens_quote or any(mark in line and mark in header for mark in _MARKS)
    mark = _commonest_mark(header)
    if mark not in header or not (opens_quote or mark in line):
        return False
    left, right = _trimmed(header, header.rindex(mark) + 1, len(header))
    spaced = mark in ",;" and header.count(mark) == header.count(f"{mark} ")
    return _may_be_name(header, left, right, spaced)


def _may_be_name(text: str, start: int, end: int, spaced: bool) -> bool:
    return end - start <= LONGEST_HEADER and (not spaced or bool(_SHORT_NAME.fullmatch(text, start, end)))


def _commonest_mark(line: str) -> str:
    counts = [2 * line.count("\t"), 2 * line.count("|"), 2 * line.count(";"), line.count(",")]
    return _MARKS[counts.index(max(counts))]


def _may_be_header(line: str) -> bool:
    """Return false if the line cannot be a header. This test is much quicker than splitting the line."""
    line = line[-_LONGEST_LINE:]
    if len(line) > LONGEST_HEADER and not _MARK.search(line):
        return False
    return "value" in line.lower() or any(name_tells(words[-LONGEST_HEADER:]) for words in _WORDS.findall(line))


def _read_table(text: str, start: int, end: int, layout: Layout, *, is_first: bool) -> int:
    """Read the table that this line heads, if any, and return where the line after it starts."""
    row = _header_row(text, start, end)
    names = [text[max(left, right - LONGEST_HEADER) : right] for left, right in paced(row.cells)]
    if not _is_header(row, names):
        return end + 1
    above = None if is_first else _header_row(text, text.rfind("\n", 0, start - 1) + 1, start - 1)
    if above and (above.spaced or not above.mark or sum(left < right for left, right in above.cells) < 2):
        above = None
    # Under a row of the same shape it is more likely data, such as a ticket titled "Forgot password".
    is_data = above is not None and (above.mark, len(above.cells)) == (row.mark, len(row.cells))
    is_data = is_data or any(name.isdigit() and len(name) != 4 for name in names)
    is_code = row.mark == "|" and any("=" in name or ": " in name for name in names)
    after = _read_rows(text, row, names, not (is_data or is_code), layout)
    layout.spans.append(((above or row).cells[0][0], _line_end(text, after)))
    if after > end + 1 and row.mark and not (row.spaced or is_data):
        layout.headers.append((row.cells[0][0], end))
    return after


def _line_end(text: str, start: int) -> int:
    end = text.find("\n", start)
    return len(text) if end < 0 else end


def _header_row(text: str, start: int, end: int) -> _Row:
    """Return the row at the end of a line, from the last cell that cannot be a header.

    Prose or JSON may come before a table on the same line.
    """
    opening = _IN_JSON_STRING.match(text, start, end) if text.count('"', start, end) % 2 else None
    if opening:
        start = opening.end()
    line = text[start:end]
    mark = _commonest_mark(line)
    if mark not in line:
        return _Row("", [_trimmed(text, start, end)], end, spaced=False)
    row = _split(text, start, mark, end)
    first = 0
    for index, (left, right) in enumerate(paced(row.cells)):
        if not _may_be_name(text, left, right, row.spaced):
            first = index
    return row._replace(
        mark=mark if first < len(row.cells) - 1 else "", cells=row.cells[first:], in_string=bool(opening)
    )


def _is_header(row: _Row, names: list[str]) -> bool:
    if any(map(DATA.search, paced(names))):
        return False
    if not row.mark:
        return bool(_SHORT_NAME.fullmatch(names[0].rstrip(":"))) and tells(names[0])
    return (row.mark == "|" or sum(map(bool, names)) > 1) and has_names(names)


def _split(text: str, start: int, mark: str, limit: int) -> _Row:
    """Split one row into cells. A quoted cell may hold the mark or, before `limit`, a line break."""
    cells = []
    spaced = mark in ",;"
    while cell := _CELL[mark].match(text, start, limit):
        pause()
        cells.append(cell.span(1) if cell[1] is not None else _trimmed(text, *cell.span()))
        start = cell.end()
        if not text.startswith(mark, start, limit):
            break
        start += 1
        spaced = spaced and text[start : start + 1] in " \r\n"
    return _Row(mark, cells, _line_end(text, start), spaced)


def _trimmed(text: str, start: int, end: int) -> Span:
    cell = text[start:end].lstrip()
    start, cell = end - len(cell), cell.rstrip()
    for wrapper in ("**", "`"):
        if len(cell) > 2 * len(wrapper) and cell.startswith(wrapper) and cell.endswith(wrapper):
            start, cell = start + len(wrapper), cell[len(wrapper) : -len(wrapper)]
    return start, start + len(cell)


def _read_rows(text: str, header: _Row, names: list[str], with_secrets: bool, layout: Layout) -> int:
    """Note the cells under a header, and return where the first line that is not a row starts."""
    telling = {index: name for index, name in enumerate(paced(names)) if tells(name)}
    pair = pair_columns(names)
    start = header.end + 1
    while start < len(text):
        pause()
        end = _line_end(text, start)
        if text.find("--", start, end) >= 0 and _RULE.fullmatch(text[start:end].rstrip()):
            start = end + 1
            continue
        if not header.mark:
            if not (text[start:end].strip() and _SINGLE_NUMBER.fullmatch(text[start:end].strip())):
                break
            layout.cells.append(Cell(start, end, names[0], may_be_secret=False))
            start = end + 1
            continue
        # In a JSON string, the last row runs on into the rest of the JSON.
        closing = _STRING_END.search(text, start, end) if header.in_string else None
        row = _split(text, start, header.mark, closing.start() if closing else len(text))
        is_open = not closing and len(text) - row.end < _LONGEST_QUOTED and text.count('"', start, row.end) % 2
        if is_open or row.end == len(text):
            # A quoted cell may be open, and go on in the next line.
            layout.spans.append((header.cells[0][0], len(text)))
        fits, has_data = len(row.cells) == len(names), DATA.search(text, start, end)
        if len(row.cells) < 2 or (header.spaced and not row.spaced and not has_data):
            break
        # Rows may be ragged, but a first one of another width and without data is the header under a title.
        if not fits and (header.spaced or row.spaced or (start == header.end + 1 and not has_data)):
            break
        own = text[slice(*row.cells[pair[0]])] if pair and fits else ""
        for index, (left, right) in enumerate(paced(row.cells)):
            name = own if pair and index == pair[1] and tells(own) else telling.get(index)
            if name and left < right:
                is_sure = not (header.spaced or row.spaced) or bool(_LIKE_A_KEY.fullmatch(text, left, right))
                layout.cells.append(Cell(left, right, name, with_secrets and is_sure))
        start = row.end + 1
        if closing:
            break
    return min(start, len(text))
