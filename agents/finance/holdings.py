"""Reads holdings in the shapes that people send, and refuses what would have to be guessed."""

import math
import re
from itertools import accumulate, islice
from typing import Any, Literal

from msgspec import Struct

from genie_mesh.agents.finance.amounts import SCALES, Amount, distinct_currencies
from genie_mesh.agents.finance.holding_row import MAX_NAME_LENGTH, Row, read_row, unexpected
from genie_mesh.agents.finance.holdings_csv import csv_entries
from genie_mesh.core.errors import InvalidInput

_GRAND_TOTAL = re.compile(
    r"(?:(?:grand|net|overall|portfolio|sum) ?)?totals?(?: ?(?:of )?(?:all )?"
    r"(?:portfolio|holdings?|assets|investments?|amount|net worth|current|market|value|inr|usd|rs)\b)*"
    r"|sum|overall|net ?worth|portfolio value|all holdings"
)
_SUBTOTAL = re.compile(r"\bsub ?totals?\b|\bgrand total\b|^totals?\b|\btotals?$")
_SECURITY_NAMED_TOTAL = re.compile(
    r"\btotal (?:\w+ ){0,3}(?:market|return|index|etf|world|international|energies|gas|s ?[ae])\b"
)
_TOTAL_ROUNDING = 0.005
MAX_HOLDINGS = 1000
_WHERE = "context.holdings"
_WEIGHT_ROUNDING = 0.011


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


def read_portfolio(given: Any) -> Portfolio | None:
    """Return None if there are no holdings."""
    rows = [read_row(where, entry) for where, entry in _entries(given)]
    if not rows:
        return None
    rows = _without_totals(rows)
    if not rows:
        raise InvalidInput(f"{_WHERE} has only totals. List the holdings themselves.")
    if all(row.values for row in rows):
        sizes, currency = _values(rows)
        if not (whole := sum(sizes)):
            raise InvalidInput(f"{_WHERE}: the values add up to 0, so there is nothing to weigh.")
        # Values that add up to 1, as in {"equity": 0.6, "bonds": 0.4}, are weights.
        total = None if abs(whole - 1) < _WEIGHT_ROUNDING else whole
    else:
        sizes, total = _weights(rows), None
        whole, currency = sum(sizes), min((row.currency for row in rows if row.currency), default=None)
    holdings = [
        Holding(row.name, size / whole, row.asset_class, row.duration) for row, size in zip(rows, sizes, strict=True)
    ]
    return Portfolio(holdings, total, currency)


def _entries(given: Any) -> list[tuple[str, Any]]:
    if given is None:
        return []
    if isinstance(given, str):
        entries = list(islice(csv_entries(given, _WHERE), MAX_HOLDINGS + 1)) if given.strip() else []
        if len(entries) > MAX_HOLDINGS:
            raise InvalidInput(f"{_WHERE} has too many rows; the limit is {MAX_HOLDINGS:,}.")
        return entries
    if not isinstance(given, list | dict):
        raise unexpected(_WHERE, "a list of holdings, a mapping of names to values, or CSV text", given)
    if len(given) > MAX_HOLDINGS:
        raise InvalidInput(f"{_WHERE} has {len(given):,} entries; the limit is {MAX_HOLDINGS:,}.")
    if isinstance(given, list):
        return [(f"{_WHERE}[{index}]", entry) for index, entry in enumerate(given)]
    return [(f"{_WHERE}.{name[:MAX_NAME_LENGTH]}", _named(name, entry)) for name, entry in given.items()]


def _named(name: str, entry: Any) -> dict[str, Any]:
    if not isinstance(entry, dict):
        entry = {"weight" if isinstance(entry, str) and entry.rstrip().endswith("%") else "value": entry}
    return {"name": name, **entry}


def _without_totals(rows: list[Row]) -> list[Row]:
    """Leave out totals and subtotals, so that nothing counts twice. Refuse one that differs from the rows it sums."""
    kinds = [_kind_of_total(row) for row in rows]
    if None not in kinds:
        # With no other rows, `Total equity` and `Total debt` are the holdings.
        kinds = [kind if kind == "whole" and len(rows) > 1 else None for kind in kinds]
    holdings = [row for row, kind in zip(rows, kinds, strict=True) if kind is None]
    several = len(rows) - len(holdings) > 1
    above = 0
    for row, kind in zip(rows, kinds, strict=True):
        if kind is None:
            above += 1
            continue
        sums = list(accumulate(_size(held, row) for held in reversed(holdings[:above])))
        if kind == "whole":
            sums = [*(sums if several else ()), sum(_size(held, row) for held in holdings)]
        elif not several and "sub" not in row.name.lower():
            # One holding of the same size may be chance.
            sums = sums[1:]
        if not any(math.isclose(total, _size(row, row), rel_tol=_TOTAL_ROUNDING) for total in sums):
            raise InvalidInput(
                f"{row.where}: {row.name!r} looks like a total, but the holdings do not add up to it. "
                "Remove the row, or rename it if it is a holding."
            )
    return holdings


def _kind_of_total(row: Row) -> Literal["whole", "part"] | None:
    name, asset_class = (" ".join(re.findall(r"[^\W_]+", text.lower())) for text in (row.name, row.asset_class or ""))
    if _GRAND_TOTAL.fullmatch(name) and not row.priced:
        return "whole"
    if asset_class in ("total", "subtotal", "sub total", "grand total"):
        return "part"
    if row.priced:
        # A spreadsheet may have summed the prices too.
        return "whole" if name in ("total", "grand total", "subtotal", "sub total") else None
    return "part" if _SUBTOTAL.search(name) and not _SECURITY_NAMED_TOTAL.search(name) else None


def _size(row: Row, total: Row) -> float:
    """The row's size in the measure that the total uses."""
    if not total.values:
        return math.nan if row.weight is None else row.weight
    alike = [value for value in row.values if value.currency == total.values[0].currency] or row.values
    return alike[0].number if alike else math.nan


def _values(rows: list[Row]) -> tuple[list[float], str | None]:
    """Return the value of each row, and the one currency that they are all in."""
    values = [row.values[0] for row in rows]
    if len({value.currency for value in values}) > 1:
        values = _in_a_shared_currency(rows) or values
    currencies = distinct_currencies(*(value.currency for value in values))
    if len(currencies) > 1:
        raise InvalidInput(f"{_WHERE} mixes {currencies[0]} and {currencies[1]}: convert them to one currency.")
    currency = next(iter(currencies), None)
    # A user who counts in rupees often marks only the foreign holdings.
    stated = any(row.currency == currency for row in rows)
    for row, value in zip(rows, values, strict=True):
        may_be_rupees = value.currency is None and (not stated or value.scale in (SCALES["lakh"], SCALES["crore"]))
        if may_be_rupees and currency not in (None, "INR"):
            raise InvalidInput(f"{row.where} names no currency, while others are in {currency}: name its currency.")
    return [value.number for value in values], currency


def _in_a_shared_currency(rows: list[Row]) -> list[Amount] | None:
    by_currency = [{value.currency: value for value in reversed(row.values)} for row in rows]
    for value in rows[0].values:
        if all(value.currency in row for row in by_currency):
            return [row[value.currency] for row in by_currency]
    return None


def _weights(rows: list[Row]) -> list[float]:
    weights = [row.weight for row in rows if row.weight is not None]
    if len(weights) < len(rows):
        lacking = next(row for row in rows if not row.values)
        raise InvalidInput(f"{lacking.where} has no value: give every holding a value, or every one a weight.")
    if not any(abs(sum(weights) / whole - 1) < _WEIGHT_ROUNDING for whole in (1, 100)):
        raise InvalidInput(f"{_WHERE}: the weights add up to {sum(weights):g}; expected 1 or 100.")
    return weights
