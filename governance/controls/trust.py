"""Scores how far each agent is trusted, based on how it has behaved."""

import heapq
import operator
from collections import Counter
from collections.abc import Iterable, Iterator
from datetime import datetime
from itertools import islice
from typing import Annotated, Literal

from msgspec import Meta, Struct
from msgspec.structs import asdict
from sqlalchemy import BigInteger, Column, Connection, Double, LargeBinary, String, Table, select

from genie_mesh.core.clock import DAY_S, Clock, moment
from genie_mesh.core.errors import Unavailable
from genie_mesh.core.section import CountOrZero, Fraction, Seconds, Section
from genie_mesh.core.signal import Signal
from genie_mesh.core.storage.database import Database, metadata
from genie_mesh.core.storage.journal import Journal
from genie_mesh.core.storage.page import Order, Page, page_of
from genie_mesh.core.storage.team_tables import team_column
from genie_mesh.core.storage.writes import Writes
from genie_mesh.core.teams import NO_TEAM, in_team, is_visible, of_team
from genie_mesh.governance.audit.log import AuditLog
from genie_mesh.governance.controls.outcomes import AgentOutcome

Tier = Literal["high", "medium", "low"]

agent_trust = Table(
    "agent_trust",
    metadata,
    Column("agent_id", String, primary_key=True),
    Column("score", Double, nullable=False),
    Column("events", BigInteger, nullable=False),
    Column("last_seen", Double),
    Column("trend", LargeBinary, nullable=False),
    Column("changed_at", Double, nullable=False, index=True),
    team_column(primary_key=True),
)

MAX_AGENTS = 100_000
_EVICTION_CANDIDATES = 5000
_TREND_EVENTS = 40
_CLOCK_SKEW_S = 5
_LIVE_S = 15 * 60
_IDLE_S = 7 * DAY_S
_Key = tuple[str, str]
"""A team and an agent."""


class TrustSettings(Section, frozen=True):
    start: Fraction = 0.5
    """The score of a new agent."""
    decay: Fraction = 0.99
    """Every update first multiplies the score by this."""
    success: Fraction = 0.05
    """The amount that a successful turn, tool call or answer adds."""
    denial: Fraction = 0.1
    """The amount that a denied step subtracts, before `penalty_weight` is applied."""
    error: Fraction = 0.2
    """The amount that an agent's error subtracts, before `penalty_weight` is applied."""
    penalty_weight: Annotated[float, Meta(ge=0, le=100)] = 1.5
    """The factor by which `denial` and `error` are multiplied."""
    high: Fraction = 0.8
    """The lowest score of the `high` tier."""
    medium: Fraction = 0.5
    """The lowest score of the `medium` tier. An agent below it has low trust."""
    grace_events: CountOrZero = 10
    """A new agent is not treated as having low trust until its score has had this many updates."""
    probation_share: Fraction = 0.1
    """The share of its traffic that a low-trust agent still serves. Its fallback serves the rest."""
    recovery_interval_s: Seconds = 60
    """A low-trust agent gains trust from a tool call or an answer at most once in this time.

    It never gains trust from a read.
    """

    def __post_init__(self) -> None:
        if self.medium > self.high:
            raise ValueError("`medium` must not be above `high`")


class Standing(Struct):
    agent_id: str
    score: float
    tier: Tier
    """The tier that applies to the agent. It is never `low` during the first `trust.grace_events` events."""
    events: int
    last_seen: datetime | None
    status: Literal["live", "idle", "offline"]
    trend: list[float]
    """The score after each of the last events, to two digits."""
    team: str | None


class _Score(Struct):
    agent_id: str
    score: float
    events: int = 0
    last_seen: float | None = None
    trend: bytes = b""
    changed_at: float = 0.0
    team: str = NO_TEAM

    @property
    def key(self) -> _Key:
        return self.team, self.agent_id

    @property
    def place(self) -> str:
        """The key by which the score is sorted in a list."""
        return f"{self.agent_id}\t{self.team}" if self.team else self.agent_id


_Event = tuple[float | None, float]
"""A change of the score, or None for a reset, and its time."""


class Trust:
    """Keeps trust scores in memory. With a shared database, each commit replays the events on the stored ones."""

    def __init__(
        self, settings: TrustSettings, database: Database, journal: Journal, audit: AuditLog, clock: Clock
    ) -> None:
        self.fell: Signal[Standing] = Signal()
        self._settings = settings
        self._database = database
        self._journal = journal
        self._audit = audit
        self._clock = clock
        self._scores: dict[_Key, _Score] = {}
        self._count_by_team: Counter[str] = Counter()
        self._unsaved: dict[_Key, list[_Event]] = {}
        self._written: list[tuple[_Score, int, bool]] = []
        self._followed_at = 0.0
        self._probation: dict[_Key, float] = {}
        self._changes = {
            "success": settings.success,
            "denial": -settings.penalty_weight * settings.denial,
            "bad_verdict": -settings.penalty_weight * settings.denial,
            "error": -settings.penalty_weight * settings.error,
        }
        journal.join(self)

    async def load(self, known: Iterable[str]) -> None:
        self._scores = {(NO_TEAM, name): self._new((NO_TEAM, name)) for name in known}
        self._count_by_team = Counter(team for team, _ in self._scores)
        for row in await self._database.fetch(select(agent_trust).order_by(agent_trust.c.changed_at)):
            self._keep(_Score(*row))
        self._followed_at = self._clock()

    async def follow(self) -> None:
        """Load the scores that other servers have stored."""
        since, self._followed_at = self._followed_at - _CLOCK_SKEW_S, self._clock()
        try:
            rows = await self._database.fetch(select(agent_trust).where(agent_trust.c.changed_at >= since))
        except Unavailable:
            self._followed_at = since + _CLOCK_SKEW_S
            raise
        for row in rows:
            key = row.team, row.agent_id
            if key not in self._unsaved and row.changed_at > self._score_of(key).changed_at:
                self._keep(_Score(*row))

    def tier(self, agent_id: str) -> Tier:
        return self._tier(self._score(agent_id))

    def _tier(self, score: _Score) -> Tier:
        if score.score >= self._settings.high:
            return "high"
        if score.score < self._settings.medium and score.events >= self._settings.grace_events:
            return "low"
        return "medium"

    def benched(self, agent_id: str) -> bool:
        """Return true if the fallback gets this turn. A low-trust agent keeps a share, so that it can recover."""
        if self.tier(agent_id) != "low":
            return False
        credit = self._probation.get(of_team(agent_id), 0.0) + self._settings.probation_share
        is_due = credit >= 1 - 1e-9
        self._probation[of_team(agent_id)] = credit - 1 if is_due else credit
        return not is_due

    def record(self, outcome: AgentOutcome) -> None:
        if outcome.kind == "success" and outcome.self_reported and self.tier(outcome.agent_id) == "low":
            rested_s = self._clock() - (self._score(outcome.agent_id).last_seen or 0)
            if outcome.only_reads or rested_s < self._settings.recovery_interval_s:
                return
        if (change := self._changes.get(outcome.kind)) is not None:
            self._apply_event(outcome.agent_id, (change, self._clock()))

    def write(self, connection: Connection, writes: Writes) -> None:
        self._written = []
        unsaved = {key: events[:] for key, events in self._unsaved.items()}
        if not unsaved:
            return
        if self._database.shared:
            names = [agent_id for _, agent_id in unsaved]
            rows = connection.execute(select(agent_trust).where(agent_trust.c.agent_id.in_(names)))
            stored = {(row.team, row.agent_id): _Score(*row) for row in rows}
        for key, events in unsaved.items():
            score, fell = self._score_of(key), False
            if self._database.shared:
                score = stored.get(key) or self._new(key)
                fell = self._replay(score, events)
            self._written.append((score, len(events), fell))
        writes.put(agent_trust, [asdict(score) for score, _, _ in self._written])

    def committed(self) -> None:
        written, self._written = self._written, []
        for score, count, fell in written:
            if later := self._unsaved.pop(score.key)[count:]:
                self._unsaved[score.key] = later
            if self._database.shared:
                self._replay(score, later)
                self._keep(score)
            if fell:
                with in_team(score.team):
                    self.fell.emit(self.standing(score.agent_id))

    async def reset(self, agent_id: str, actor: str, reason: str | None) -> Standing:
        self._journal.require_writable()
        details = {"score_before": self._score(agent_id).score}
        self._apply_event(agent_id, (None, self._clock()))
        self._audit.record(
            actor=actor, agent_id=agent_id, action="trust.reset", decision="allow", reason=reason, details=details
        )
        await self._journal.durable()
        return self.standing(agent_id)

    def standing(self, agent_id: str) -> Standing:
        return self._standing(self._score(agent_id))

    def _standing(self, score: _Score) -> Standing:
        quiet_s = float("inf") if score.last_seen is None else self._clock() - score.last_seen
        return Standing(
            score.agent_id,
            score.score,
            self._tier(score),
            score.events,
            None if score.last_seen is None else moment(score.last_seen),
            _status_after(quiet_s),
            [percent / 100 for percent in score.trend],
            score.team or None,
        )

    def page(self, limit: int, after: str | None, order: Order = "asc") -> Page[Standing]:
        first, follows = (heapq.nsmallest, operator.gt) if order == "asc" else (heapq.nlargest, operator.lt)
        rest = (score for score in self._visible() if after is None or follows(score.place, after))
        page = page_of(first(limit + 1, rest, key=lambda score: score.place), limit, lambda score: score.place)
        return Page([*map(self._standing, page.items)], page.next)

    def lowest(self, count: int) -> list[Standing]:
        return [*map(self._standing, heapq.nsmallest(count, self._visible(), key=lambda score: score.score))]

    def _visible(self) -> Iterator[_Score]:
        return (score for score in self._scores.values() if is_visible(score.team))

    def _score(self, agent_id: str) -> _Score:
        return self._score_of(of_team(agent_id))

    def _score_of(self, key: _Key) -> _Score:
        return self._scores.get(key) or self._new(key)

    def _new(self, key: _Key) -> _Score:
        return _Score(key[1], self._settings.start, team=key[0])

    def _apply_event(self, agent_id: str, event: _Event) -> None:
        score = self._score(agent_id)
        fell = self._replay(score, [event])
        self._keep(score)
        self._unsaved.setdefault(score.key, []).append(event)
        self._journal.commit_soon()
        # With shared scores, only the commit that makes the agent low-trust announces that.
        if fell and not self._database.shared:
            self.fell.emit(self.standing(agent_id))

    def _replay(self, score: _Score, events: list[_Event]) -> bool:
        """Apply the events to the score. Return true if they moved the agent into the tier `low`."""
        was_low = self._tier(score) == "low"
        for change, at in events:
            if change is None:
                score.score, score.events, score.trend = self._settings.start, 0, b""
            else:
                score.score = min(1.0, max(0.0, score.score * self._settings.decay + change))
                score.events, score.last_seen = score.events + 1, at
                score.trend = score.trend[1 - _TREND_EVENTS :] + bytes([round(score.score * 100)])
            score.changed_at = max(self._clock(), score.changed_at + 1e-6)
        return not was_low and self._tier(score) == "low"

    def _keep(self, score: _Score) -> None:
        # Reinsert at the end, so that the first entry is the agent that has been inactive longest.
        if self._scores.pop(score.key, None) is None:
            self._count_by_team[score.team] += 1
        self._scores[score.key] = score
        if len(self._scores) > MAX_AGENTS:
            # A flood of made-up names must not erase the scores of real agents, so a new one goes first.
            # It comes from the team with the most, so that one team cannot erase another's.
            [(team, _)] = self._count_by_team.most_common(1)
            oldest = [*islice((each for each in self._scores.values() if each.team == team), _EVICTION_CANDIDATES)]
            new = (each.key for each in oldest if each.events < self._settings.grace_events)
            dropped = self._scores.pop(next(new, oldest[0].key))
            self._count_by_team[team] -= 1
            with in_team(dropped.team):
                self._journal.remove(agent_trust, (dropped.agent_id,))


def _status_after(quiet_s: float) -> Literal["live", "idle", "offline"]:
    if quiet_s <= _LIVE_S:
        return "live"
    return "idle" if quiet_s <= _IDLE_S else "offline"
