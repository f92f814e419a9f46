"""Reads holdings in the shapes that people send, and refuses what would have to be guessed."""

import re
import reprlib
from collections.abc import Mapping
from typing import Any

from msgspec import Struct

from genie_mesh.core.errors import InvalidInput

MAX_HOLDINGS = 1000

_WHERE = "context.holdings"
_MAX_NAME_LENGTH = 80
_MAX_AMOUNT = 1e18
_MAX_DURATION_YEARS = 100
_ROUNDING = 0.011

# Keys are compared in lower case and without separators, so `assetClass` is `asset_class`.
_NAME = ("name", "symbol", "ticker", "security", "instrument", "asset", "isin", "id")
_VALUE = ("value", "marketvalue", "currentvalue", "amount", "balance", "valueinr", "valueusd")
_QUANTITY = ("quantity", "qty", "units", "shares")
_PRICE = ("price", "currentprice", "lastprice", "unitprice", "nav")
_WEIGHT = ("weight", "allocation", "weightpct", "percent", "percentage", "pct")
_CLASS = ("assetclass", "assettype", "class", "type", "category", "kind")
_DURATION = ("modifiedduration", "duration", "durationyears")
_SEPARATORS = re.compile(r"[\s_-]")
_NUMBER = re.compile(r"(-?(?:[1-9]\d{0,2}(?:,\d{2,3})*,\d{3}|\d+)(?:\.\d+)?) ?%?")


class Holding(Struct, frozen=True, omit_defaults=True):
    name: str
    weight: float
    """Its share of the portfolio, from 0 to 1."""
    asset_class: str | None = None
    duration: float | None = None
    """Modified duration in years; None if it was not given."""


class Portfolio(Struct, frozen=True):
    holdings: list[Holding]
    total: float | None
    """None when only weights were given."""
    currency: str | None


class _Row(Struct, frozen=True):
    where: str
    name: str
    value: float | None
    weight: float | None
    asset_class: str | None
    duration: float | None
    currency: str | None


def read_portfolio(given: Any) -> Portfolio | None:
    """None when there are no holdings."""
    if given is not None and not isinstance(given, list | dict):
        raise _bad(_WHERE, "a list of holdings, or a mapping of names to values", given)
    if not given:
        return None
    if len(given) > MAX_HOLDINGS:
        raise InvalidInput(f"{_WHERE} has {len(given):,} entries; the limit is {MAX_HOLDINGS:,}.")
    if isinstance(given, dict):
        rows = [_named_row(name, entry) for name, entry in given.items()]
    else:
        rows = [_row(f"{_WHERE}[{index}]", entry) for index, entry in enumerate(given)]
    currencies = sorted({row.currency.upper() for row in rows if row.currency})
    if len(currencies) > 1 and all(row.value is not None for row in rows):
        raise InvalidInput(f"{_WHERE} mixes {currencies[0]} and {currencies[1]}: convert them to one currency.")
    sizes, total = _sizes(rows)
    whole = sum(sizes)
    holdings = [
        Holding(row.name, size / whole, row.asset_class, row.duration) for row, size in zip(rows, sizes, strict=True)
    ]
    return Portfolio(holdings, total, next(iter(currencies), None))


def _sizes(rows: list[_Row]) -> tuple[list[float], float | None]:
    values = [row.value for row in rows if row.value is not None]
    if len(values) == len(rows):
        if not (total := sum(values)):
            raise InvalidInput(f"{_WHERE}: the values add up to 0, so there is nothing to weigh.")
        # Values that add up to 1, as in {"equity": 0.6, "bonds": 0.4}, are weights.
        return values, None if abs(total - 1) < _ROUNDING else total
    weights = [row.weight for row in rows if row.weight is not None]
    if len(weights) < len(rows):
        lacking = next(row for row in rows if row.value is None)
        raise InvalidInput(f"{lacking.where} has no value: give every holding a value, or every one a weight.")
    if not any(abs(sum(weights) / whole - 1) < _ROUNDING for whole in (1, 100)):
        raise InvalidInput(f"{_WHERE}: the weights add up to {sum(weights):g}; expected 1 or 100.")
    return weights, None


def _named_row(name: str, entry: Any) -> _Row:
    if not isinstance(entry, dict):
        entry = {"weight" if isinstance(entry, str) and entry.rstrip().endswith("%") else "value": entry}
    return _row(f"{_WHERE}.{name[:_MAX_NAME_LENGTH]}", {"name": name, **entry})


def _row(where: str, entry: Any) -> _Row:
    if not isinstance(entry, dict):
        raise _bad(where, 'an object such as {"name": "Gilt fund", "value": 5000}', entry)
    fields = {_SEPARATORS.sub("", key).lower(): (key, item) for key, item in entry.items() if item not in (None, "")}
    asset_class = _text(where, fields, _CLASS)
    name = _text(where, fields, _NAME) or asset_class
    if not name:
        raise InvalidInput(f"{where} needs a name, symbol or ticker.")
    value, weight = _number(where, fields, _VALUE), _number(where, fields, _WEIGHT)
    if value is None:
        quantity, price = _number(where, fields, _QUANTITY), _number(where, fields, _PRICE)
        value = None if quantity is None or price is None else quantity * price
    if value is None and weight is None:
        raise InvalidInput(f"{where} needs a value, a quantity and a price, or a weight.")
    duration = _number(where, fields, _DURATION, _MAX_DURATION_YEARS)
    currency = _text(where, fields, ("currency",))
    return _Row(where, name, value, weight, asset_class and asset_class.lower(), duration, currency)


def _text(where: str, fields: Mapping[str, tuple[str, Any]], names: tuple[str, ...]) -> str | None:
    for key, item in (fields[name] for name in names if name in fields):
        if type(item) not in (str, int):
            raise _bad(f"{where}.{key}", "text", item)
        return " ".join(str(item).split())[:_MAX_NAME_LENGTH] or None
    return None


def _number(
    where: str, fields: Mapping[str, tuple[str, Any]], names: tuple[str, ...], most: float = _MAX_AMOUNT
) -> float | None:
    for key, item in (fields[name] for name in names if name in fields):
        number = item
        if isinstance(item, str) and (match := _NUMBER.fullmatch(item.strip())):
            number = float(match[1].replace(",", "")) if "%" not in item or names is _WEIGHT else item
        if type(number) not in (int, float):
            raise _bad(f"{where}.{key}", "a number such as 1250.5", item)
        if not 0 <= number <= most:
            raise _bad(f"{where}.{key}", f"a number from 0 to {most:g}", item)
        return float(number)
    return None


def _bad(where: str, expected: str, got: Any) -> InvalidInput:
    return InvalidInput(f"{where}: expected {expected}, got {reprlib.repr(got)}.")
