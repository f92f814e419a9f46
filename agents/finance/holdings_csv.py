"""Turns holdings that were pasted as CSV text into one mapping a row."""

import re
from collections.abc import Iterable, Iterator
from itertools import pairwise

from genie_mesh.agents.finance.amounts import SCALES, may_group_with_a_point
from genie_mesh.agents.finance.columns import column_of
from genie_mesh.core.errors import InvalidInput
from genie_mesh.core.files.table import read_table

_NUMBER = re.compile(r"\d(?:[\d.,'\u2019\s]*\d)?")
_WITH_COMMA = re.compile(r"(?:[1-9]\d{0,2}(?:[.'\u2019\s]\d{3})+|\d+)(?:,\d+)?")
_WITH_POINT = re.compile(r"(?:[1-9]\d{0,2}(?:(?:,\d{2,3})*,\d{3}|(?:['\u2019\s]\d{3})+)|\d+)(?:\.\d+)?")
_MAX_COLUMNS = 200
_MAX_LINES = 5000
_AMOUNTS = ("value", "price", "quantity")
_NUMBERS = (*_AMOUNTS, "weight", "duration")
_RULE = re.compile(r"[\s:=-]*")
_LEADING_GROUP = re.compile(r"\D*\d{1,3}")
_ZERO_GROUP = re.compile(r"0\d\d?(?:\.\d+)?\D*")
_GROUP = re.compile(r"\d{2,3}(?:\.\d+)?(?:/-)?")
_UNIT_WORDS = {word for word in SCALES if len(word) > 1} | {"000", "000s"}


def csv_entries(text: str, source: str) -> Iterator[tuple[str, dict[str, str]]]:
    """Yield each row with its place in the text, which an error about the row names."""
    if max(text.count("\n"), text.count("\r")) > _MAX_LINES:
        raise InvalidInput(f"{source} has too many lines; the limit is {_MAX_LINES:,}.")
    table = read_table(text, source, _is_header)
    if table is None:
        raise InvalidInput(
            f"{source}: expected a list of holdings, a mapping of names to values, "
            "or CSV text with a header such as `name,value`."
        )
    if len(table.header) > _MAX_COLUMNS:
        raise InvalidInput(f"{source} has too many columns; the limit is {_MAX_COLUMNS}.")
    header = [cell.strip() for cell in table.header]
    columns = [column_of(key) for key in header]
    roles: list[str | None] = [column.role if column else None for column in columns]
    known = [key for key, role in zip(header, roles, strict=True) if role]
    if len(set(known)) < len(known):
        raise InvalidInput(f"{source}, line {table.header_line}: two columns have the same name.")
    unit = next((word for word in re.findall(r"\w+", table.title.lower()) if word in _UNIT_WORDS), None)
    if unit and not any(column and column.scale > 1 for column in columns):
        raise InvalidInput(
            f"{source}: the title mentions {unit!r}. Put the unit in its column's heading, as in `value (lakh)`."
        )
    rows = list(table.rows)
    commas = _has_decimal_commas(
        cell for _, row in rows for role, cell in zip(roles, row, strict=True) if role in _NUMBERS
    )
    for line, row in rows:
        where = f"{source}, line {line}"
        cells = list(zip(roles, (cell.strip() for cell in row), strict=True))
        if commas:
            cells = [(role, _with_decimal_point(cell) if role in _NUMBERS else cell) for role, cell in cells]
        if table.delimiter == ";":
            _refuse_unclear_points(where, cells)
        elif table.delimiter == ",":
            _refuse_split_numbers(where, cells)
        if not _RULE.fullmatch("".join(row)):
            yield where, {key: cell for key, (role, cell) in zip(header, cells, strict=True) if role}


def _is_header(row: list[str]) -> bool:
    roles = {column.role for cell in row[:_MAX_COLUMNS] if (column := column_of(cell))}
    return bool(roles & {"name", "class"} and roles & {"value", "quantity", "weight"})


def _refuse_unclear_points(where: str, cells: list[tuple[str | None, str]]) -> None:
    for role, cell in cells:
        if role in _AMOUNTS and may_group_with_a_point(cell):
            raise InvalidInput(f"{where}: the point in {cell[:40]!r} may mark thousands. Remove it, or add a decimal.")


def _refuse_split_numbers(where: str, cells: list[tuple[str | None, str]]) -> None:
    for (role, cell), (next_role, following) in pairwise(cells):
        group = _GROUP if next_role in ("class", "currency") else _ZERO_GROUP
        if role in _AMOUNTS and _LEADING_GROUP.fullmatch(cell) and group.fullmatch(following):
            raise InvalidInput(f"{where}: a number seems to be split at its comma. Put it in double quotes.")


def _has_decimal_commas(cells: Iterable[str]) -> bool:
    """True if some number can only be read with a decimal comma, and none only with a decimal point."""
    numbers = [number for cell in cells for number in _NUMBER.findall(cell)]
    readings = {(bool(_WITH_COMMA.fullmatch(each)), bool(_WITH_POINT.fullmatch(each))) for each in numbers}
    return (True, False) in readings and (False, True) not in readings


def _with_decimal_point(cell: str) -> str:
    return _NUMBER.sub(lambda found: _rewritten(found[0]), cell)


def _rewritten(number: str) -> str:
    if not _WITH_COMMA.fullmatch(number):
        return number
    plain = re.sub(r"[^\d,]", "", number).replace(",", ".")
    # A further zero keeps `1.250` from being refused later as a number whose point may mark thousands.
    return f"{plain}0" if "." in plain else plain
