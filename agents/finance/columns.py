"""Tells what a key or a column heading of a holding means, such as `assetClass` or `Market value (₹ lakh)`."""

import re
from typing import Literal

from msgspec import Struct

from genie_mesh.agents.finance.amounts import CURRENCIES, SCALES

Role = Literal["name", "value", "quantity", "price", "weight", "class", "duration", "currency"]

# Where a holding has several keys of one role, the earliest here counts.
_KEYS: dict[Role, str] = {
    "name": "name symbol ticker security instrument asset isin id holding fund fundname scheme schemename stock "
    "stockname securityname company companyname scrip",
    "value": "value marketvalue currentvalue amount balance curval mktvalue presentvalue",
    "quantity": "quantity qty units shares",
    "price": "price currentprice lastprice unitprice nav ltp marketprice",
    "weight": "weight allocation weightpct percent percentage pct weightage",
    "class": "assetclass assettype class type category kind",
    "duration": "modifiedduration duration durationyears durationyrs modifieddurationyears",
    "currency": "currency ccy",
}
_ROLES = {key: (role, rank) for role, keys in _KEYS.items() for rank, key in enumerate(keys.split())}
_WORD = re.compile(r"[A-Z]?[a-z]+\$?|[A-Z]+\$?(?![a-z])|[^\s_().,:%/\[\]\u200b\ufeff-]")
_MAX_LENGTH = 80


class Column(Struct, frozen=True):
    role: Role
    rank: int
    currency: str | None = None
    scale: int = 1


def column_of(key: str) -> Column | None:
    """Return None for a key that says nothing about a holding's name, size or risk."""
    words = [word.lower() for word in _WORD.findall(key[:_MAX_LENGTH])]
    if known := _ROLES.get("".join(words)):
        return Column(*known)
    if words and words[-1][-3:] in ("inr", "usd") and len(words[-1]) > 3:
        words[-1:] = [words[-1][:-3], words[-1][-3:]]
    currencies = [CURRENCIES[word] for word in words if word in CURRENCIES]
    scales = [SCALES[word] for word in words if word in SCALES]
    known = _ROLES.get("".join(word for word in words if not (word in CURRENCIES or word in SCALES or word == "in")))
    if known is None or known[0] not in ("value", "price", "duration") or len(currencies) > 1 or len(scales) > 1:
        return None
    if known[0] == "duration":
        return None if currencies or scales else Column(*known)
    # A plain key counts before one that names a unit.
    return Column(known[0], known[1] + len(_ROLES), next(iter(currencies), None), next(iter(scales), 1))
