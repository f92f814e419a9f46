"""Records the tokens and cost of model calls by day, with or without a budget, and reports them."""

import csv
import io
import math
from datetime import date, timedelta
from decimal import Decimal
from typing import Any, Literal, NamedTuple, Self

from msgspec import Struct
from sqlalchemy import BigInteger, Column, ColumnElement, Row, Select, String, Table, case, func, select

from genie_mesh.core.clock import DAY_S, Clock
from genie_mesh.core.errors import InvalidInput
from genie_mesh.core.escaping import escaped
from genie_mesh.core.files.table import inert
from genie_mesh.core.storage.database import Database, metadata
from genie_mesh.core.storage.journal import Journal
from genie_mesh.core.storage.tally import ADDS, Tally
from genie_mesh.core.storage.team_tables import team_column
from genie_mesh.core.teams import of_team
from genie_mesh.core.times import parse_period
from genie_mesh.governance.controls.model_calls import Charge

# A call is counted once under each kind of name, so that rows grow with the names and not with their combinations.
daily_spend = Table(
    "daily_spend",
    metadata,
    Column("kind", String, primary_key=True),
    Column("day", BigInteger, primary_key=True),
    Column("name", String, primary_key=True),
    Column("unit", String, primary_key=True),
    Column("amount", BigInteger, nullable=False),
    team_column(primary_key=True),
    info=ADDS,
)

Grouping = Literal["team", "subject", "model", "workflow"]

DAYS_KEPT = 1100
MAX_ITEMS = 10_000
MAX_NAMES = {"subject": 10_000, "model": 200, "workflow": 1000}
"""How many names one server records for a team in a day. Further ones are counted as `OTHER`."""
OTHER = "(other)"

_UNITS = ("tokens", "cost_micros", "unpriced_tokens", "unpriced_calls")
# Far above any real call. A provider's absurd figure must not overflow a day's sum.
_MAX_AMOUNT = 10**12
_EPOCH = date(1970, 1, 1)
_LAST_DAY = (date.max - _EPOCH).days


class Period(NamedTuple):
    """The first and the last UTC day, counted from 1970. None leaves that end open."""

    first: int | None
    last: int | None

    @classmethod
    def parse(cls, since: str | None, until: str | None) -> Self:
        """Return the whole days that the period touches."""
        start, end = parse_period(since, until)
        if start and end and start >= end:
            raise InvalidInput("`since` must be before `until`.")
        return cls(
            None if start is None else _within_calendar(math.floor(start.timestamp() / DAY_S)),
            None if end is None else _within_calendar(math.ceil(end.timestamp() / DAY_S) - 1),
        )


def date_of(day: int) -> date:
    return _EPOCH + timedelta(days=day)


def _within_calendar(day: int) -> int:
    return min(max(day, 0), _LAST_DAY)


class Spent(Struct):
    name: str | None
    """Null for no team, for no workflow, and for the models of runs from before the report existed."""
    tokens: int
    cost: float | None
    """The cost of the priced calls, in the currency of `llm.prices`. Null if there were only unpriced calls."""
    unpriced_tokens: int
    """The part of `tokens` that `cost` leaves out."""
    unpriced_calls: int
    """The calls whose model had no price, or whose provider reported no usage."""


class SpendReport(Struct):
    by: Grouping
    since: date | None
    """The first UTC day that is counted."""
    until: date | None
    """The last UTC day that is counted."""
    items: list[Spent]
    total: Spent
    truncated: bool
    """True if only the first 10,000 items are listed. The total still covers all."""

    def as_csv(self) -> str:
        csv.writer(text := io.StringIO()).writerow(Spent.__struct_fields__)
        # Every name is quoted, or a spreadsheet that splits at semicolons could find a formula inside one.
        writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
        for each in self.items:
            name, cost = inert(escaped(each.name or "")), None if each.cost is None else Decimal(f"{each.cost:.6f}")
            writer.writerow([name, each.tokens, cost, each.unpriced_tokens, each.unpriced_calls])
        return text.getvalue()


class Spend:
    def __init__(self, database: Database, journal: Journal, clock: Clock) -> None:
        self._tally = Tally(daily_spend, journal)
        self._database = database
        self._clock = clock
        self._names_day = 0
        self._names: dict[tuple[str, str], set[str]] = {}

    def record(self, charge: Charge, subject: str | None = None) -> None:
        """The subject is the run's owner unless another is given."""
        usage, run, day = charge.usage, charge.run, self._today()
        if usage.input_tokens == usage.output_tokens == 0 and not charge.cost_micros:
            return  # A request that only counts tokens takes none.
        tokens = (usage.input_tokens or 0) + (usage.output_tokens or 0)
        if charge.cost_micros is None:
            amounts = {"tokens": tokens, "unpriced_tokens": tokens, "unpriced_calls": 1}
        else:
            amounts = {"tokens": tokens, "cost_micros": charge.cost_micros}
        names = {"subject": subject or run.owner, "model": charge.model, "workflow": run.workflow or ""}
        for kind, name in names.items():
            key = kind, day, self._admitted(day, kind, name)
            for unit, amount in amounts.items():
                self._tally.add((*key, unit), min(amount, _MAX_AMOUNT))
        self._tally.flush()

    async def report(self, by: Grouping, period: Period) -> SpendReport:
        await self._tally.settled()
        # Each call has exactly one subject, so those rows also add up to the teams.
        name, kind = (daily_spend.c.team, "subject") if by == "team" else (daily_spend.c.name, by)
        query = _sums(kind, period)
        order = [func.coalesce(_sum(unit), 0).desc() for unit in ("cost_micros", "tokens")]
        rows = await self._database.fetch(
            query.add_columns(name.label("name")).group_by(name).order_by(*order, name).limit(MAX_ITEMS + 1)
        )
        [total] = await self._database.fetch(query)
        since, until = (None if day is None else date_of(day) for day in period)
        items = [_spent(row.name or None, row) for row in rows[:MAX_ITEMS]]
        return SpendReport(by, since, until, items, _spent(None, total), truncated=len(rows) > MAX_ITEMS)

    async def by_day(self, period: Period) -> dict[int, Spent]:
        await self._tally.settled()
        day = daily_spend.c.day
        rows = await self._database.fetch(_sums("subject", period).add_columns(day).group_by(day))
        return {row.day: _spent(None, row) for row in rows}

    async def forget_old(self) -> None:
        await self._database.purge(daily_spend, daily_spend.c.day < self._today() - DAYS_KEPT)

    def _admitted(self, day: int, kind: str, name: str) -> str:
        if day != self._names_day:
            self._names_day, self._names = day, {}
        names = self._names.setdefault(of_team(kind), set())
        if len(names) < MAX_NAMES[kind]:
            names.add(name)
        return name if name in names else OTHER

    def _today(self) -> int:
        return int(self._clock()) // DAY_S


def _sum(unit: str) -> ColumnElement[int]:
    return func.sum(case((daily_spend.c.unit == unit, daily_spend.c.amount)))


def _sums(kind: str, period: Period) -> Select[*tuple[Any, ...]]:
    column = daily_spend.c
    days = column.day.between(period.first or 0, _LAST_DAY if period.last is None else period.last)
    return select(*(_sum(unit).label(unit) for unit in _UNITS)).where(column.kind == kind, days)


def _spent(name: str | None, row: Row[*tuple[Any, ...]]) -> Spent:
    cost = None if row.cost_micros is None and row.unpriced_calls else int(row.cost_micros or 0) / 1e6
    return Spent(name, int(row.tokens or 0), cost, int(row.unpriced_tokens or 0), int(row.unpriced_calls or 0))
