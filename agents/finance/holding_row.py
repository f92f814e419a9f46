"""Reads one entry of the holdings."""

import re
import reprlib
import unicodedata
from collections import defaultdict
from typing import Any

from msgspec import Struct

from genie_mesh.agents.finance.amounts import (
    Amount,
    currency_named,
    distinct_currencies,
    may_group_with_a_point,
    parse_amount,
)
from genie_mesh.agents.finance.columns import Column, Role, column_of
from genie_mesh.core.errors import InvalidInput
from genie_mesh.core.files.table import is_missing

MAX_NAME_LENGTH = 80

_MAX_AMOUNT = 1e18
_MAX_DURATION_YEARS = 100
_UNITS = {
    "weight": re.compile(r"(?:%|per ?cent)$", re.IGNORECASE),
    "duration": re.compile(r"(?:y|yrs?|years?)$", re.IGNORECASE),
    "quantity": re.compile(r"(?:units?|shares?)$", re.IGNORECASE),
}


class Row(Struct, frozen=True):
    where: str
    name: str
    values: list[Amount]
    """Several if the holding is valued in several currencies."""
    weight: float | None
    asset_class: str | None
    duration: float | None
    currency: str | None
    """What its `currency` key says."""
    priced: bool


class _Cell(Struct, frozen=True):
    where: str
    column: Column
    item: Any


def read_row(where: str, entry: Any) -> Row:
    if not isinstance(entry, dict):
        raise unexpected(where, 'an object such as {"name": "Gilt fund", "value": 5000}', entry)
    cells = _cells(where, entry)
    asset_class = _text(cells["class"])
    name = _text(cells["name"]) or asset_class
    if not name:
        raise InvalidInput(f"{where} needs a name, symbol or ticker.")
    currency = currency_named(text) if (text := _text(cells["currency"])) else None
    # A later key matters only if it gives the value in another currency.
    valued = cells["value"][:1] + [cell for cell in cells["value"][1:] if cell.column.currency]
    values = [_money(cell, currency) for cell in valued]
    if not values and cells["quantity"] and cells["price"]:
        price = _money(cells["price"][0], currency)
        values = [Amount(_amount(cells["quantity"][0]).number * price.number, price.currency, price.scale)]
    weight = _amount(cells["weight"][0]).number if cells["weight"] else None
    if not values and weight is None:
        raise InvalidInput(f"{where} needs a value, a quantity and a price, or a weight.")
    duration = _amount(cells["duration"][0], _MAX_DURATION_YEARS).number if cells["duration"] else None
    priced = bool(cells["price"])
    asset_class = asset_class and unicodedata.normalize("NFKC", asset_class).lower().rstrip(".")
    return Row(where, name, values, weight, asset_class, duration, currency, priced)


def unexpected(where: str, expected: str, got: Any) -> InvalidInput:
    return InvalidInput(f"{where}: expected {expected}, got {reprlib.repr(got)}.")


def _cells(where: str, entry: dict[str, Any]) -> dict[Role, list[_Cell]]:
    found: dict[Column, _Cell] = {}
    for key, item in entry.items():
        column = column_of(key)
        # `NA` can be a ticker, so a name is missing only if it is empty.
        if column is None or (item in (None, "") if column.role == "name" else is_missing(item)):
            continue
        cell = _Cell(f"{where}.{key[:MAX_NAME_LENGTH]}", column, item)
        if column.role != "name" and column in found and found[column].item != item:
            raise InvalidInput(f"{cell.where} contradicts {found[column].where}. Keep one of them.")
        found[column] = cell
    cells: dict[Role, list[_Cell]] = defaultdict(list)
    for column in sorted(found, key=lambda column: column.rank):
        cells[column.role].append(found[column])
    return cells


def _text(cells: list[_Cell]) -> str | None:
    if not cells:
        return None
    if type(cells[0].item) not in (str, int):
        raise unexpected(cells[0].where, "text", cells[0].item)
    return " ".join(unicodedata.normalize("NFC", str(cells[0].item)).split())[:MAX_NAME_LENGTH] or None


def _money(cell: _Cell, stated: str | None) -> Amount:
    amount, column = _amount(cell), cell.column
    # Beside `value_inr`, a `currency` key describes the security and not the value.
    currencies = distinct_currencies(amount.currency, column.currency or stated)
    if len(currencies) > 1:
        raise InvalidInput(f"{cell.where} is marked as both {currencies[0]} and {currencies[1]}. Keep one of them.")
    if amount.currency == "EUR" and may_group_with_a_point(cell.item):
        raise unexpected(cell.where, "euros without a point that may mark thousands", cell.item)
    currency = next(iter(currencies), None)
    if amount.scale > 1:
        return Amount(amount.number, currency, amount.scale)
    return Amount(amount.number * column.scale, currency, column.scale)


def _amount(cell: _Cell, most: float = _MAX_AMOUNT) -> Amount:
    item, role = cell.item, cell.column.role
    amount = Amount(item) if type(item) in (int, float) else None
    if isinstance(item, str):
        amount = parse_amount(_UNITS[role].sub("", item.strip()) if role in _UNITS else item)
    if amount is None or (role in _UNITS and amount.currency):
        hint = ", with a point as its decimal mark" if isinstance(item, str) and "," in item else ""
        raise unexpected(cell.where, f"a number such as 1250.5{hint}", item)
    if not 0 <= amount.number <= most:
        raise unexpected(cell.where, f"a number from 0 to {most:g}", item)
    return Amount(float(amount.number), amount.currency, amount.scale)
