"""Budgets in tokens and money: reserved before a call and settled after it."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Annotated, Literal, NamedTuple

from msgspec import Meta, Struct
from sqlalchemy import BigInteger, Column, Connection, Executable, String, Table, func, select

from genie_mesh.core.clock import DAY_S, Clock
from genie_mesh.core.errors import OverLimit
from genie_mesh.core.section import CountOrZero, Section
from genie_mesh.core.signal import Signal
from genie_mesh.core.storage.database import Database, Rows, metadata
from genie_mesh.core.storage.journal import Journal
from genie_mesh.core.storage.tally import ADDS, Tally
from genie_mesh.core.storage.team_tables import team_column
from genie_mesh.core.storage.writes import Writes
from genie_mesh.core.teams import current_team
from genie_mesh.governance.model.run import RunHeader

spending = Table(
    "spending",
    metadata,
    Column("kind", String, primary_key=True),
    Column("name", String, primary_key=True),
    Column("day", BigInteger, primary_key=True),
    Column("unit", String, primary_key=True),
    Column("amount", BigInteger, nullable=False),
    team_column(primary_key=True),
    info=ADDS,
)


Unit = Literal["tokens", "cost_micros"]
Amounts = dict[Unit, int]


class Budget(Section, frozen=True):
    tokens: CountOrZero | None = None
    """The largest number of tokens. If unset, tokens are not limited."""
    cost: Annotated[float, Meta(ge=0, le=1e9)] | None = None
    """The highest cost, in the currency of `llm.prices`. If unset, cost is not limited."""

    def limits(self) -> Amounts:
        limits: Amounts = {} if self.tokens is None else {"tokens": self.tokens}
        return limits if self.cost is None else limits | {"cost_micros": round(self.cost * 1e6)}


class BudgetSettings(Section, frozen=True):
    run: Budget = Budget()
    """The budget of one run together with its sub-runs."""
    subject_daily: Budget = Budget()
    """The budget of all runs that one subject owns, for each UTC day."""


class Payer(NamedTuple):
    kind: Literal["run", "subject", "reviewer"]
    name: str
    day: int | None = None


class Balance(Struct):
    kind: str
    name: str
    limit: Amounts
    spent: Amounts
    """Includes the amounts that calls in flight have reserved."""
    remaining: Amounts


class Budgets:
    """Reserves in a transaction, so that two calls cannot both take the rest of a budget, even across servers."""

    def __init__(self, settings: BudgetSettings, database: Database, journal: Journal, clock: Clock) -> None:
        self.exhausted: Signal[Payer] = Signal()
        self._limits = {"run": settings.run.limits(), "subject": settings.subject_daily.limits()}
        self._database = database
        self._clock = clock
        self._tally = Tally(spending, journal)

    @property
    def in_force(self) -> bool:
        return any(self._limits.values())

    @property
    def limits_cost(self) -> bool:
        return any("cost_micros" in limits for limits in self._limits.values())

    @asynccontextmanager
    async def reserve(self, run: RunHeader, most: Amounts) -> AsyncIterator[Amounts]:
        """Reserve `most`. The block lowers the yielded amounts to what it used, and the rest is refunded."""
        day = self._day()
        payers = [payer for payer in self._payers(run, day) if self._limits[payer.kind]]
        keys = [(payer.kind, payer.name, day, unit) for payer in payers for unit in most]

        def charge(connection: Connection) -> tuple[Payer, Unit, int] | None:
            for payer in payers:
                for unit, left in self._balance(payer, connection.execute(_spent_by(payer)).all()).remaining.items():
                    if most[unit] > left or not self._limits[payer.kind][unit]:
                        return payer, unit, left
            rows = [dict(zip(spending.c.keys(), (*key, most[key[3]], current_team()), strict=True)) for key in keys]
            with Writes(connection) as writes:
                writes.put(spending, rows)
            return None

        await self._tally.settled()
        if short := await self._database.transact(charge):
            raise self._refusal(*short, most)
        used = dict(most)
        try:
            yield used
        finally:
            for key in keys:
                self._tally.add(key, used[key[3]] - most[key[3]])
            self._tally.flush()

    async def balance(self, kind: Literal["run", "subject"], name: str) -> Balance:
        payer = Payer(kind, name, self._day() if kind == "subject" else None)
        await self._tally.settled()
        return self._balance(payer, await self._database.fetch(_spent_by(payer)))

    async def remaining_today(self) -> dict[tuple[str, ...], int]:
        """By subject and unit."""
        limits, column = self._limits["subject"], spending.c
        query = select(spending).where(column.kind == "subject", column.day == self._day(), column.unit.in_(limits))
        rows = await self._database.fetch(query) if limits else ()
        return {(row.name, row.unit): max(0, limits[row.unit] - row.amount) for row in rows}

    def _payers(self, run: RunHeader, day: int) -> list[Payer]:
        return [Payer("run", name) for name in (run.id, *run.ancestors)] + [Payer("subject", run.owner, day)]

    def _balance(self, payer: Payer, rows: Rows) -> Balance:
        limit = self._limits[payer.kind]
        spent: Amounts = {"tokens": 0, "cost_micros": 0}
        spent.update((unit, int(amount)) for unit, amount in rows)
        return Balance(
            payer.kind, payer.name, limit, spent, {unit: max(0, limit[unit] - spent[unit]) for unit in limit}
        )

    def _refusal(self, payer: Payer, unit: Unit, left: int, most: Amounts) -> OverLimit:
        self.exhausted.emit(payer)
        setting = {"run": "budgets.run", "subject": "budgets.subject_daily", "reviewer": "reviewer.budget"}[payer.kind]
        return OverLimit(
            f"The call could take {most[unit]} {unit}, and {setting} has {left} left.",
            rule=f"budget.{payer.kind}",
            retry_after_s=None if payer.day is None else DAY_S - int(self._clock()) % DAY_S,
        )

    def _day(self) -> int:
        return int(self._clock()) // DAY_S


class ReviewerBudget(Budgets):
    """The reviewer pays for itself, so that its calls use up no run's and no subject's budget."""

    def __init__(self, daily: Budget, database: Database, journal: Journal, clock: Clock) -> None:
        super().__init__(BudgetSettings(), database, journal, clock)
        self._limits["reviewer"] = daily.limits()

    def _payers(self, run: RunHeader, day: int) -> list[Payer]:
        return [Payer("reviewer", "reviewer", day)]


def _spent_by(payer: Payer) -> Executable:
    column = spending.c
    query = select(column.unit, func.sum(column.amount)).group_by(column.unit)
    return query.where(column.kind == payer.kind, column.name == payer.name, column.day >= (payer.day or 0))
