"""Budgets in tokens and money: reserved before a call and settled after it."""

from collections import OrderedDict
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import Annotated, Literal, NamedTuple

from msgspec import Meta, Struct
from sqlalchemy import BigInteger, Column, String, Table, func, select

from genie_mesh.core.clock import Clock
from genie_mesh.core.database import Database, metadata
from genie_mesh.core.errors import OverLimit
from genie_mesh.core.journal import Journal
from genie_mesh.core.section import CountOrZero, Section
from genie_mesh.core.signal import Signal
from genie_mesh.core.tally import Tally
from genie_mesh.governance.gate.run import RunHeader

spending = Table(
    "spending",
    metadata,
    Column("kind", String, primary_key=True),
    Column("name", String, primary_key=True),
    Column("day", BigInteger, primary_key=True),
    Column("unit", String, primary_key=True),
    Column("amount", BigInteger, nullable=False),
)

DAY_S = 86400
_MAX_CACHED = 10_000

Unit = Literal["tokens", "cost_micros"]
Amounts = dict[Unit, int]


class Budget(Section, frozen=True):
    tokens: CountOrZero | None = None
    cost: Annotated[float, Meta(ge=0, le=1e9)] | None = None
    """In the currency of `llm.prices`."""

    def limits(self) -> Amounts:
        limits: Amounts = {} if self.tokens is None else {"tokens": self.tokens}
        return limits if self.cost is None else limits | {"cost_micros": round(self.cost * 1e6)}


class BudgetSettings(Section, frozen=True):
    run: Budget = Budget()
    """For a run together with its sub-runs."""
    subject_daily: Budget = Budget()
    """For all runs that one subject owns, in a UTC day."""


class Payer(NamedTuple):
    kind: Literal["run", "subject"]
    name: str
    day: int | None = None


class Balance(Struct):
    kind: str
    name: str
    limit: Amounts
    spent: Amounts
    remaining: Amounts
    """Less what calls in flight have reserved."""


@dataclass(slots=True)
class _Account:
    limit: Amounts
    spent: Amounts
    reserved: Amounts
    calls: int = 0

    def remaining(self) -> Amounts:
        return {unit: max(0, limit - self.spent[unit] - self.reserved[unit]) for unit, limit in self.limit.items()}


class Budgets:
    def __init__(self, settings: BudgetSettings, database: Database, journal: Journal, clock: Clock) -> None:
        self.exhausted: Signal[Payer] = Signal()
        self._limits = {"run": settings.run.limits(), "subject": settings.subject_daily.limits()}
        self._database = database
        self._clock = clock
        self._tally = Tally(spending, journal)
        self._accounts: OrderedDict[Payer, _Account] = OrderedDict()

    @property
    def in_force(self) -> bool:
        return any(self._limits.values())

    @asynccontextmanager
    async def reserve(self, run: RunHeader, most: Amounts) -> AsyncIterator[Amounts]:
        """Holds `most` back. The block lowers the amounts it is given to what was used; the rest is charged."""
        payers = [Payer("run", name) for name in (run.id, *run.ancestors)] + [Payer("subject", run.owner, self._day())]
        accounts: dict[Payer, _Account] = {}
        try:
            for payer in payers:
                if self._limits[payer.kind]:
                    accounts[payer] = await self._account(payer)
                    accounts[payer].calls += 1
            # Nothing awaits between the look and the reservation, so parallel calls cannot both take the rest.
            for payer, account in accounts.items():
                self._require_room(payer, account, most)
            used = dict(most)
            for account in accounts.values():
                account.reserved = {unit: held + most[unit] for unit, held in account.reserved.items()}
            try:
                yield used
            finally:
                self._settle(accounts, most, used)
        finally:
            for account in accounts.values():
                account.calls -= 1

    async def balance(self, kind: Literal["run", "subject"], name: str) -> Balance:
        account = await self._account(Payer(kind, name, self._day() if kind == "subject" else None))
        return Balance(kind, name, account.limit, account.spent, account.remaining())

    def remaining_today(self) -> dict[str, Amounts]:
        today = self._day()
        return {payer.name: account.remaining() for payer, account in self._accounts.items() if payer.day == today}

    def _require_room(self, payer: Payer, account: _Account, most: Amounts) -> None:
        for unit, left in account.remaining().items():
            if most[unit] > left or not account.limit[unit]:
                if most[unit] > account.limit[unit] - account.spent[unit]:
                    self.exhausted.emit(payer)
                setting = "budgets.run" if payer.day is None else "budgets.subject_daily"
                raise OverLimit(
                    f"The call could take {most[unit]} {unit}, and {setting} has {left} left.",
                    rule=f"budget.{payer.kind}",
                    retry_after_s=None if payer.day is None else DAY_S - int(self._clock()) % DAY_S,
                )

    def _settle(self, accounts: dict[Payer, _Account], most: Amounts, used: Amounts) -> None:
        for payer, account in accounts.items():
            for unit in most:
                account.reserved[unit] -= most[unit]
                account.spent[unit] += used[unit]
                self._tally.add((payer.kind, payer.name, payer.day or self._day(), unit), used[unit])
        self._tally.flush()

    async def _account(self, payer: Payer) -> _Account:
        if payer not in self._accounts:
            await self._tally.settled()
            column = spending.c
            query = select(column.unit, func.sum(column.amount)).group_by(column.unit)
            query = query.where(column.kind == payer.kind, column.name == payer.name, column.day >= (payer.day or 0))
            nothing: Amounts = {"tokens": 0, "cost_micros": 0}
            spent = nothing | {unit: int(amount) for unit, amount in await self._database.fetch(query)}
            self._make_room()
            self._accounts.setdefault(payer, _Account(self._limits[payer.kind], spent, nothing))
        self._accounts.move_to_end(payer)
        return self._accounts[payer]

    def _make_room(self) -> None:
        if len(self._accounts) >= _MAX_CACHED:
            unused = next((payer for payer, account in self._accounts.items() if not account.calls), None)
            if unused is not None:
                del self._accounts[unused]

    def _day(self) -> int:
        return int(self._clock()) // DAY_S
