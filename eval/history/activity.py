"""Counts decisions and spending by the minute, for the overview."""

from sqlalchemy import BigInteger, Column, String, Table, select

from genie_mesh.core.clock import Clock
from genie_mesh.core.llm.types import Attempt
from genie_mesh.core.storage.database import Database, metadata
from genie_mesh.core.storage.journal import Journal
from genie_mesh.core.storage.tally import ADDS, Tally
from genie_mesh.core.storage.team_tables import team_column
from genie_mesh.governance.model.step import Decision

activity = Table(
    "activity",
    metadata,
    Column("minute", BigInteger, primary_key=True),
    Column("series", String, primary_key=True),
    Column("amount", BigInteger, nullable=False),
    team_column(primary_key=True),
    info=ADDS,
)

MINUTES_KEPT = 24 * 60


class Activity:
    def __init__(self, database: Database, journal: Journal, clock: Clock) -> None:
        self.tally = Tally(activity, journal)
        self._database = database
        self._clock = clock

    def on_decision(self, decision: Decision) -> None:
        self.tally.add((self._minute(), decision.outcome))

    def on_attempt(self, attempt: Attempt) -> None:
        self.tally.add(
            (self._minute(), "tokens"), (attempt.usage.input_tokens or 0) + (attempt.usage.output_tokens or 0)
        )
        if attempt.cost_micros is not None:
            self.tally.add((self._minute(), "cost_micros"), attempt.cost_micros)

    async def last_day(self) -> dict[str, list[int]]:
        """Return each series that has any data. The last value is for the current minute."""
        await self.tally.settled()
        first, series = self._minute() - MINUTES_KEPT + 1, dict[str, list[int]]()
        for row in await self._database.fetch(select(activity).where(activity.c.minute.between(first, self._minute()))):
            series.setdefault(row.series, [0] * MINUTES_KEPT)[min(MINUTES_KEPT - 1, row.minute - first)] += row.amount
        return series

    async def keep_up(self) -> None:
        self.tally.flush()

    async def forget_old(self) -> None:
        await self._database.purge(activity, activity.c.minute < self._minute() - MINUTES_KEPT)

    def _minute(self) -> int:
        return int(self._clock()) // 60
