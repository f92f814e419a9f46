"""What the rules in shadow mode would have stopped."""

from collections.abc import Callable
from datetime import datetime

from msgspec import Struct
from sqlalchemy import BigInteger, Column, Double, String, Table, func, select

from genie_mesh.core.clock import DAY_S, Clock, moment
from genie_mesh.core.storage.database import Database, metadata
from genie_mesh.core.storage.journal import Journal
from genie_mesh.core.storage.tally import ADDS, Tally
from genie_mesh.core.storage.team_tables import team_column
from genie_mesh.governance.model.step import Decision

shadow_counts = Table(
    "shadow_counts",
    metadata,
    Column("day", BigInteger, primary_key=True),
    Column("rule", String, primary_key=True),
    Column("tool", String, primary_key=True),
    Column("action", String, primary_key=True),
    Column("amount", BigInteger, nullable=False),
    team_column(primary_key=True),
    info=ADDS,
)
shadow_examples = Table(
    "shadow_examples",
    metadata,
    Column("rule", String, primary_key=True),
    Column("tool", String, primary_key=True),
    Column("run_id", String, nullable=False),
    Column("reason", String, nullable=False),
    Column("at", Double, nullable=False),
    team_column(primary_key=True),
)

DAYS = 7


class Shadowed(Struct):
    rule: str
    tool: str
    """Empty for a step that has no tool."""
    action: str
    steps: int
    run_id: str
    """The run of the latest of those steps. `reason` and `at` are that step's too."""
    reason: str
    at: datetime


class Shadows:
    def __init__(
        self,
        database: Database,
        journal: Journal,
        clock: Clock,
        mask: Callable[[str], str],
        is_listed: Callable[[str], bool],
    ) -> None:
        """Only a tool that `is_listed` in the inventory is counted by its name, which bounds the rows."""
        self.tally = Tally(shadow_counts, journal)
        self._database = database
        self._journal = journal
        self._clock = clock
        self._mask = mask
        self._is_listed = is_listed

    def on_decision(self, decision: Decision) -> None:
        for verdict in decision.shadow:
            now, tool = self._clock(), decision.step.tool or ""
            key = {"rule": verdict.rule, "tool": tool if self._is_listed(tool) else ""}
            self.tally.add((int(now // DAY_S), *key.values(), verdict.action))
            reason = self._mask(verdict.reason_to_keep).replace("\0", "")
            self._journal.put(shadow_examples, key | {"run_id": decision.run.id, "reason": reason, "at": now})

    async def most_frequent(self, limit: int) -> list[Shadowed]:
        await self.tally.settled()
        counts, latest, steps = shadow_counts.c, shadow_examples.c, func.sum(shadow_counts.c.amount)
        columns = (counts.rule, counts.tool, counts.action, latest.run_id, latest.reason, latest.at)
        query = select(steps, *columns).join(
            shadow_examples, (counts.rule == latest.rule) & (counts.tool == latest.tool) & (counts.team == latest.team)
        )
        rows = await self._database.fetch(
            query.where(counts.day > self._first_day())
            .group_by(*columns)
            .order_by(steps.desc(), counts.rule)
            .limit(limit)
        )
        return [
            Shadowed(row.rule, row.tool, row.action, int(row[0]), row.run_id, row.reason, moment(row.at))
            for row in rows
        ]

    async def keep_up(self) -> None:
        self.tally.flush()

    async def forget_old(self) -> None:
        await self._database.purge(shadow_counts, shadow_counts.c.day <= self._first_day())
        await self._database.purge(shadow_examples, shadow_examples.c.at < self._first_day() * DAY_S)

    def _first_day(self) -> int:
        return int(self._clock() // DAY_S) - DAYS
