"""Reads amounts as people type them, such as `₹7.5 lakh` and `Rs. 2,50,000/-`."""

import re
import unicodedata
from decimal import Decimal

from msgspec import Struct

SCALES = {
    word: 10**power
    for power, words in {
        3: "k thousand thousands",
        5: "l lakh lakhs lac lacs लाख",
        6: "m mn million millions",
        7: "cr crs crore crores करोड़",
        9: "b bn billion billions",
    }.items()
    for word in words.split()
}
CURRENCIES = {
    **{code.lower(): code for code in "INR USD EUR GBP JPY CNY CHF CAD AUD NZD SGD HKD AED SAR".split()},
    **dict.fromkeys(("₹", "rs", "rupee", "rupees", "रु", "रुपये"), "INR"),
    **dict.fromkeys(("$", "dollar", "dollars"), "$"),
    **dict.fromkeys(("€", "euro", "euros"), "EUR"),
    "us$": "USD",
    "s$": "SGD",
    "a$": "AUD",
    "c$": "CAD",
    "hk$": "HKD",
    "£": "GBP",
    "¥": "¥",
}
_CODES_OF_SIGN = {"$": {"USD", "CAD", "AUD", "NZD", "SGD", "HKD"}, "¥": {"JPY", "CNY"}}
_MAX_LENGTH = 80

_CURRENCY = "|".join(map(re.escape, sorted(CURRENCIES, key=len, reverse=True)))
_SCALE = "|".join(sorted(SCALES, key=len, reverse=True))
_DIGITS = r"(?:(?:[1-9]\d{0,2}(?:(?:,\d{2,3})*,\d{3}|(?:[ '\u2019]\d{3})+)|\d+)(?:\.\d+)?|\.\d+)"
_PART = re.compile(rf"(\d(?:\.\d+)?e[-+]?\d\d?|{_DIGITS})(?: ?({_SCALE})(?![a-z])\.?)? ?")
_AMOUNT = re.compile(
    rf"(?P<sign>[-+]?)(?:(?P<before>{_CURRENCY})\.? ?)?(?P<body>[\d.].*?)"
    rf" ?(?:/[-=]?)? ?(?:(?P<after>{_CURRENCY})\.?)?(?: only)?"
)
_POINT_OR_GROUP = re.compile(r"\D*[1-9]\d{0,2}\.\d{3}\D*")


class Amount(Struct, frozen=True):
    number: float
    currency: str | None = None
    scale: int = 1
    """The largest unit that was named, such as 100,000 for lakh. `number` includes it."""


def parse_amount(text: str) -> Amount | None:
    """Return None if the text is not an amount, or could be read in two ways."""
    if len(text := " ".join(text.split())) > _MAX_LENGTH:
        return None
    match = _AMOUNT.fullmatch(unicodedata.normalize("NFKC", text).lower())
    if match is None:
        return None
    currencies = distinct_currencies(*(CURRENCIES.get(match[side]) for side in ("before", "after")))
    parts = _parts(match["body"])
    if not parts or len(currencies) > 1:
        return None
    number = float(sum(digits * scale for digits, scale in parts))
    return Amount(-number if match["sign"] == "-" else number, next(iter(currencies), None), parts[0][1])


def may_group_with_a_point(text: str) -> bool:
    """True for `1.250`, which is 1250 where the comma is the decimal mark."""
    return _POINT_OR_GROUP.fullmatch(text) is not None


def currency_named(text: str) -> str:
    return CURRENCIES.get(text.lower().rstrip("."), text.upper())


def distinct_currencies(*currencies: str | None) -> list[str]:
    """Return the currencies that differ. A sign such as `$` does not count beside a code that it can stand for."""
    named = {currency for currency in currencies if currency}
    return sorted(currency for currency in named if not named & _CODES_OF_SIGN.get(currency, set()))


def _parts(body: str) -> list[tuple[Decimal, int]]:
    """Split an amount such as `1 crore 20 lakh` into its numbers and their units. Return no parts if it is not valid.

    Each part after the first must name its unit, and be less than the unit before it.
    """
    parts: list[tuple[Decimal, int]] = []
    position = 0
    while position < len(body):
        part = _PART.match(body, position)
        if part is None:
            return []
        digits, scale = Decimal(re.sub(r"[^\d.e+-]", "", part[1])), SCALES.get(part[2], 1)
        if parts and (scale == 1 or digits * scale >= parts[-1][1]):
            return []
        parts.append((digits, scale))
        position = part.end()
    return parts
