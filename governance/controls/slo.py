"""Service-level objectives, counted in time buckets."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Annotated, Literal

from msgspec import Meta, Struct
from sqlalchemy import BigInteger, Column, Integer, String, Table, case, func, select

from genie_mesh.core.clock import DAY_S, Clock, moment
from genie_mesh.core.section import Count, Name, Seconds, Section
from genie_mesh.core.signal import Signal
from genie_mesh.core.storage.database import Database, metadata
from genie_mesh.core.storage.journal import Journal
from genie_mesh.core.storage.tally import ADDS, Tally
from genie_mesh.core.storage.team_tables import team_column
from genie_mesh.core.teams import in_team, of_team
from genie_mesh.governance.controls.outcomes import AgentOutcome
from genie_mesh.governance.controls.scopes import Scope

slo_buckets = Table(
    "slo_buckets",
    metadata,
    Column("agent_id", String, primary_key=True),
    Column("width_s", Integer, primary_key=True),
    Column("start", BigInteger, primary_key=True),
    Column("series", String, primary_key=True),
    Column("amount", BigInteger, nullable=False),
    team_column(primary_key=True),
    info=ADDS,
)

_ALL_AGENTS = ""
_MINUTE, _HOUR = 60, 3600
_MINUTES_KEPT_S = 6 * _HOUR
_BURN_WINDOWS = {"5m": 5 * _MINUTE, "30m": 30 * _MINUTE, "1h": _HOUR, "6h": 6 * _HOUR, "3d": 3 * DAY_S}


class Objective(Section, frozen=True):
    name: Name
    """The objective's name in reports and metrics."""
    target: Annotated[float, Meta(gt=0, lt=1)]
    """The share of events that must be good, such as 0.995."""
    indicator: Literal["availability", "latency"] = "availability"
    """Whether the objective counts failed events or slow events."""
    threshold_s: Seconds = 10
    """For a `latency` objective, an event that takes longer than this counts as failed."""
    window_days: Annotated[float, Meta(gt=0, le=366)] = 30
    """The length of the rolling window over which events are counted."""
    agent_id: Name | None = None
    """The only agent whose events count. If unset, all agents count."""
    kill_switch: Scope | None = None
    """The scope of a kill switch to activate when the error budget runs out."""
    min_events: Count = 100
    """With fewer events in the window, a spent budget activates no switch and opens no incident."""

    @property
    def slow_series(self) -> str | None:
        return f"slower than {self.threshold_s:g}" if self.indicator == "latency" else None


_BUILT_IN = (Objective("agent.availability", 0.995), Objective("agent.latency", 0.95, "latency"))


class Report(Struct):
    name: str
    indicator: str
    target: float
    actual: float
    met: bool
    window_start: datetime
    total_events: int
    error_budget: float
    error_budget_remaining: float
    burn_rates: dict[str, float]
    """The rate at which the error budget is spent, by window. At 1 it lasts exactly the objective's window."""


class Objectives:
    def __init__(self, defined: Sequence[Objective], database: Database, journal: Journal, clock: Clock) -> None:
        self.objectives = list({objective.name: objective for objective in (*_BUILT_IN, *defined)}.values())
        self.spent: Signal[Objective] = Signal()
        self.tally = Tally(slo_buckets, journal, _buckets_of)
        self._database = database
        self._clock = clock
        self._thresholds = {each.slow_series: each.threshold_s for each in self.objectives if each.slow_series}
        self._at_risk: set[tuple[str, Objective]] = set()

    def record(self, outcome: AgentOutcome) -> None:
        if outcome.kind == "bad_verdict":
            return
        if outcome.kind == "success":
            missed = [name for name, limit in self._thresholds.items() if outcome.duration_s > limit]
        else:
            missed = ["failed"]
        minute = int(self._clock()) // _MINUTE * _MINUTE
        for series in ("total", *missed):
            self.tally.add((outcome.agent_id, minute, series))
        if missed:
            self._at_risk.update(
                of_team(each)
                for each in self.objectives
                if each.agent_id in (None, outcome.agent_id) and ("failed" in missed or each.slow_series in missed)
            )

    async def watch(self) -> None:
        """Announce each objective that has just counted a bad event and has no error budget left."""
        self.tally.flush()
        while self._at_risk:
            team, objective = self._at_risk.pop()
            with in_team(team):
                report = await self.report(objective)
                if report.total_events >= objective.min_events and report.error_budget_remaining == 0:
                    self.spent.emit(objective)

    async def report(self, objective: Objective, agent_id: str | None = None) -> Report:
        await self.tally.settled()
        now, window_s = self._clock(), objective.window_days * DAY_S
        counts = await self._counts(objective, agent_id, [window_s, *_BURN_WINDOWS.values()], now)
        total, bad = counts[window_s]
        budget, failing = round(1 - objective.target, 12), bad / total if total else 0.0
        return Report(
            name=objective.name,
            indicator=objective.indicator,
            target=objective.target,
            actual=1 - failing,
            met=round(failing, 12) <= budget,
            window_start=moment(now - window_s),
            total_events=total,
            error_budget=budget,
            error_budget_remaining=max(0.0, round(budget - failing, 12)),
            burn_rates={name: counts[s][1] / max(1, counts[s][0]) / budget for name, s in _BURN_WINDOWS.items()},
        )

    async def forget_old(self) -> None:
        now, column = self._clock(), slo_buckets.c
        longest_s = max(3, *(objective.window_days for objective in self.objectives)) * DAY_S
        old_minute = (column.width_s == _MINUTE) & (column.start < now - _MINUTES_KEPT_S - _MINUTE)
        await self._database.purge(slo_buckets, old_minute | (column.start < now - longest_s - _HOUR))

    async def _counts(
        self, objective: Objective, agent_id: str | None, windows: Sequence[float], now: float
    ) -> dict[float, tuple[int, int]]:
        """Count all events and the bad ones in each window. A bucket counts while any part of it is inside."""
        column, sums = slo_buckets.c, []
        for window_s in windows:
            width_s = _MINUTE if window_s <= _MINUTES_KEPT_S else _HOUR
            inside = (column.width_s == width_s) & (column.start > now - window_s - width_s)
            sums.append(func.sum(case((inside, column.amount), else_=0)))
        whose = column.agent_id == (objective.agent_id or agent_id or _ALL_AGENTS)
        rows = await self._database.fetch(select(column.series, *sums).where(whose).group_by(column.series))
        bad = ("failed", objective.slow_series)
        return {
            window_s: (
                sum(int(row[place]) for row in rows if row.series == "total"),
                sum(int(row[place]) for row in rows if row.series in bad),
            )
            for place, window_s in enumerate(windows, 1)
        }


def _buckets_of(agent_id: str, minute: int, series: str) -> Iterator[tuple[str, int, int, str]]:
    """Yield an event's buckets. It counts for its agent and for all agents, in its minute and in its hour."""
    for whose in (_ALL_AGENTS, agent_id):
        yield whose, _MINUTE, minute, series
        yield whose, _HOUR, minute - minute % _HOUR, series
