"""Reads the numbers of a table whose decimal mark is a comma, such as `600.000,50`."""

import re
from collections.abc import Iterable

_NUMBER = re.compile(r"\d(?:[\d.,'\u2019\s]*\d)?")
_WITH_COMMA = re.compile(r"(?:[1-9]\d{0,2}(?:[.'\u2019\s]\d{3})+|\d+)(?:,\d+)?")
_WITH_POINT = re.compile(r"(?:[1-9]\d{0,2}(?:(?:,\d{2,3})*,\d{3}|(?:['\u2019\s]\d{3})+)|\d+)(?:\.\d+)?")


def has_decimal_commas(cells: Iterable[str]) -> bool:
    """True if some number can only be read with a decimal comma, and none only with a decimal point."""
    numbers = [number for cell in cells for number in _NUMBER.findall(cell)]
    readings = {(bool(_WITH_COMMA.fullmatch(each)), bool(_WITH_POINT.fullmatch(each))) for each in numbers}
    return (True, False) in readings and (False, True) not in readings


def with_decimal_point(cell: str) -> str:
    return _NUMBER.sub(lambda found: _rewritten(found[0]), cell)


def _rewritten(number: str) -> str:
    if not _WITH_COMMA.fullmatch(number):
        return number
    plain = re.sub(r"[^\d,]", "", number).replace(",", ".")
    # A further zero keeps `1.250` from being refused later as a number whose point may mark thousands.
    return f"{plain}0" if "." in plain else plain
