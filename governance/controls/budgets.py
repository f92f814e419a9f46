"""Budgets in tokens and money: reserved before a call and settled after it."""

from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import Annotated, Literal, NamedTuple

from msgspec import Meta, Struct
from msgspec.structs import asdict, replace
from sqlalchemy import BigInteger, Column, ColumnElement, Connection, Executable, String, Table, func, select

from genie_mesh.core.clock import DAY_S, Clock
from genie_mesh.core.errors import InvalidInput, NotFound, OverLimit
from genie_mesh.core.section import CountOrZero, Name, Section
from genie_mesh.core.signal import Signal
from genie_mesh.core.storage.database import Database, Rows, metadata
from genie_mesh.core.storage.journal import Journal
from genie_mesh.core.storage.tally import ADDS, Tally
from genie_mesh.core.storage.team_tables import team_column
from genie_mesh.core.storage.writes import Writes
from genie_mesh.core.teams import NO_TEAM, current_team, in_team, is_visible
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
    subjects: dict[Name, Budget] = {}
    """The daily budgets of single subjects, by name, in place of `subject_daily`. `{}` means no limit."""
    team_daily: Budget = Budget()
    """The budget of all runs of one team, for each UTC day. It does not apply to tokens with no team."""


class TeamBudgets(Section, frozen=True):
    run: Budget | None = None
    """Replaces `budgets.run` for the team. `{}` means no limit."""
    subject_daily: Budget | None = None
    """Replaces `budgets.subject_daily` for the team. `{}` means no limit."""
    subjects: dict[Name, Budget] = {}
    """Each entry replaces the one of that name under `budgets.subjects`."""
    team_daily: Budget | None = None
    """Replaces `budgets.team_daily` for the team. `{}` means no limit."""

    def over(self, defaults: BudgetSettings) -> BudgetSettings:
        given = {key: value for key, value in asdict(self).items() if value is not None}
        return replace(defaults, **given | {"subjects": defaults.subjects | self.subjects})


Kind = Literal["run", "subject", "team"]


class Payer(NamedTuple):
    kind: Kind | Literal["reviewer"]
    name: str
    day: int | None = None


class Balance(Struct):
    kind: str
    name: str
    limit: Amounts
    spent: Amounts
    """The amounts that are spent, including those that calls in flight have reserved."""
    remaining: Amounts


class Budgets:
    """Reserves in a transaction, so that two calls cannot both take the rest of a budget, even across servers."""

    def __init__(
        self, settings: Callable[[], BudgetSettings], database: Database, journal: Journal, clock: Clock
    ) -> None:
        """`settings` returns the budget settings that apply to the current team."""
        self.exhausted: Signal[Payer] = Signal()
        self._settings = settings
        self._database = database
        self._clock = clock
        self._tally = Tally(spending, journal)

    def applies_to(self, run: RunHeader) -> bool:
        return bool(self._limits_on(run, self._day()))

    def limits_cost(self, run: RunHeader) -> bool:
        return any("cost_micros" in limit for limit in self._limits_on(run, self._day()).values())

    @asynccontextmanager
    async def reserve(self, run: RunHeader, most: Amounts) -> AsyncIterator[Amounts]:
        """Reserve `most`. The block lowers the yielded amounts to what it used, and the rest is refunded."""
        day = self._day()
        limits = self._limits_on(run, day)
        keys = [(payer.kind, payer.name, day, unit) for payer in limits for unit in most]

        def charge(connection: Connection) -> tuple[Payer, Unit, int] | None:
            for payer, limit in limits.items():
                for unit, left in _balance(payer, limit, connection.execute(_spent_by(payer)).all()).remaining.items():
                    if most[unit] > left or not limit[unit]:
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

    async def balance(self, kind: Kind, name: str) -> Balance:
        payer = Payer(kind, name, None if kind == "run" else self._day())
        await self._tally.settled()
        with in_team(await self._team_of(payer)):
            return _balance(payer, self._budget(payer)[1].limits(), await self._database.fetch(_spent_by(payer)))

    async def remaining_today(self) -> dict[tuple[str, Payer, Unit], int]:
        """Return today's remaining budgets by team, payer and unit, for the payers that have spent something."""
        column, remaining = spending.c, {}
        query = select(spending).where(column.kind.in_(["subject", "team"]), column.day == self._day())
        for row in await self._database.fetch(query):
            payer = Payer(row.kind, row.name, row.day)
            with in_team(row.team):
                limit = self._budget(payer)[1].limits()
            if row.unit in limit:
                remaining[row.team, payer, row.unit] = max(0, limit[row.unit] - row.amount)
        return remaining

    async def _team_of(self, payer: Payer) -> str:
        """Return the payer's team. A reader may see several teams, each with its own payer of that name."""
        if payer.kind == "team":
            if not is_visible(payer.name):
                raise NotFound("You have no team of that name.")
            return payer.name
        rows = await self._database.fetch(select(spending.c.team).where(_rows_of(payer)).distinct())
        teams = sorted(row.team for row in rows)
        if len(teams) > 1 and NO_TEAM not in teams:
            detail = f"That name exists in several teams: {', '.join(teams)}. Name one in the header X-Genie-Team."
            raise InvalidInput(detail, rule="access.team")
        return min(teams, default=current_team())

    def _limits_on(self, run: RunHeader, day: int) -> dict[Payer, Amounts]:
        return {payer: limit for payer in self._payers(run, day) if (limit := self._budget(payer)[1].limits())}

    def _payers(self, run: RunHeader, day: int) -> list[Payer]:
        payers = [Payer("run", name) for name in (run.id, *run.ancestors)] + [Payer("subject", run.owner, day)]
        return [*payers, Payer("team", team, day)] if (team := current_team()) else payers

    def _budget(self, payer: Payer) -> tuple[str, Budget]:
        """Return the name of the setting that applies, and its value."""
        settings = self._settings()
        if payer.kind == "run":
            return "budgets.run", settings.run
        if payer.kind == "team":
            return "budgets.team_daily", settings.team_daily
        if payer.name in settings.subjects:
            return f"budgets.subjects.{payer.name}", settings.subjects[payer.name]
        return "budgets.subject_daily", settings.subject_daily

    def _refusal(self, payer: Payer, unit: Unit, left: int, most: Amounts) -> OverLimit:
        self.exhausted.emit(payer)
        where = f" in the team {team}" if (team := current_team()) else ""
        return OverLimit(
            f"The call could take {most[unit]} {unit}, and {self._budget(payer)[0]} has {left} left{where}.",
            rule=f"budget.{payer.kind}",
            retry_after_s=None if payer.day is None else DAY_S - int(self._clock()) % DAY_S,
        )

    def _day(self) -> int:
        return int(self._clock()) // DAY_S


class ReviewerBudget(Budgets):
    """The reviewer model's own budget. Its calls use up no budget of a run, a subject or a team."""

    def __init__(self, daily: Budget, database: Database, journal: Journal, clock: Clock) -> None:
        super().__init__(BudgetSettings, database, journal, clock)
        self._daily = daily

    def _payers(self, run: RunHeader, day: int) -> list[Payer]:
        return [Payer("reviewer", "reviewer", day)]

    def _budget(self, payer: Payer) -> tuple[str, Budget]:
        return "reviewer.budget", self._daily


def _balance(payer: Payer, limit: Amounts, rows: Rows) -> Balance:
    spent: Amounts = {"tokens": 0, "cost_micros": 0}
    spent.update((unit, int(amount)) for unit, amount in rows)
    return Balance(payer.kind, payer.name, limit, spent, {unit: max(0, limit[unit] - spent[unit]) for unit in limit})


def _spent_by(payer: Payer) -> Executable:
    column = spending.c
    return select(column.unit, func.sum(column.amount)).where(_rows_of(payer)).group_by(column.unit)


def _rows_of(payer: Payer) -> ColumnElement[bool]:
    column = spending.c
    return (column.kind == payer.kind) & (column.name == payer.name) & (column.day >= (payer.day or 0))
