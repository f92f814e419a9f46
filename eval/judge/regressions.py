"""Opens an incident when an agent's new version scores below its predecessor beyond chance."""

import math
from itertools import pairwise
from typing import NamedTuple

from sqlalchemy import func, select

from genie_mesh.core.clock import DAY_S, Clock
from genie_mesh.core.storage.database import Database
from genie_mesh.core.storage.journal import Journal
from genie_mesh.core.teams import current_team, in_team
from genie_mesh.eval.history.runs import runs
from genie_mesh.eval.judge.evals import Eval, evals
from genie_mesh.governance.incidents.incidents import Incidents

FALSE_ALARM_RATE = 0.05
MIN_RUNS = 10
_LIKELY_DROP = 0.2
"""The size of drop that the test finds soonest. The false alarm rate does not depend on it."""
_WINDOW_S = 90 * DAY_S
_NEW_FOR_S = 30 * DAY_S
_RUNS_PER_SECOND_OF_REST = 500


class Scores(NamedTuple):
    """Sums over a version's judged runs. A run's weight is the sum of its verdicts' sampling weights."""

    runs: int
    weights: float
    squared_weights: float
    total: float
    """The sum of weight times score."""
    squares: float
    """The sum of weight times squared score."""

    @property
    def mean(self) -> float:
        return self.total / self.weights

    @property
    def size(self) -> float:
        """The effective sample size, by Kish's formula."""
        return self.weights**2 / self.squared_weights

    @property
    def variance(self) -> float:
        """A score of 0 and one of 1 are added, since a few equal scores do not show that there are no others."""
        size = self.size
        return (size * self.squares / self.weights + 1) / (size + 2) - ((size * self.mean + 1) / (size + 2)) ** 2


def is_worse(new: Scores, old: Scores) -> bool:
    """A one-sided mixture sequential probability ratio test (Robbins, 1970), with a half-normal prior on the drop.

    Its false alarm rate holds for all checks together, as far as the means are normal.
    """
    drop = old.mean - new.mean
    if min(new.runs, old.runs) < MIN_RUNS or drop <= 0:
        return False
    # If the versions are equal they share a variance, which a small sample alone can understate.
    pooled = (new.size * new.variance + old.size * old.variance) / (new.size + old.size)
    noise = sum(max(each.variance, pooled) / each.size for each in (new, old))
    share = _LIKELY_DROP**2 / (noise + _LIKELY_DROP**2)
    z = drop * math.sqrt(share / noise)
    log_ratio = math.log(1 - share) / 2 + z**2 / 2 + math.log(1 + math.erf(z / math.sqrt(2)))
    return log_ratio >= -math.log(FALSE_ALARM_RATE)


class VersionWatch:
    def __init__(self, database: Database, journal: Journal, incidents: Incidents, clock: Clock) -> None:
        self._database = database
        self._journal = journal
        self._incidents = incidents
        self._clock = clock
        self._judged: set[tuple[str, str]] = set()
        """The teams and agents that have new verdicts."""
        self._rests_until: dict[tuple[str, str], float] = {}

    def on_verdict(self, verdict: Eval) -> None:
        if verdict.agent_id and verdict.score is not None and verdict.sampling_probability:
            self._judged.add((current_team(), verdict.agent_id))

    async def check(self) -> None:
        self._rests_until = {key: until for key, until in self._rests_until.items() if until > self._clock()}
        for team, agent in self._judged - self._rests_until.keys():
            self._judged.discard((team, agent))
            with in_team(team):
                read = await self._check(agent)
            # A check reads all of an agent's verdicts, so one with many is checked less often.
            self._rests_until[team, agent] = self._clock() + read // _RUNS_PER_SECOND_OF_REST

    async def _check(self, agent: str) -> int:
        """Return the number of judged runs that were read."""
        versions = await self._versions(agent)
        comparable = [(name, began, scores) for name, began, scores in versions if name and scores.runs >= MIN_RUNS]
        for (before, _, old), (version, began, new) in pairwise(comparable):
            subject, is_new = f"{agent} {version}", began > self._clock() - _NEW_FOR_S
            if is_new and is_worse(new, old) and not await self._incidents.was_reported("version_worse", subject):
                summary = (
                    f"Version {version} of agent {agent} scores {new.mean:.2f} over {new.runs} judged runs. "
                    f"Version {before} scores {old.mean:.2f} over {old.runs}."
                )
                self._incidents.report("version_worse", subject, summary)
        return sum(scores.runs for _, _, scores in versions)

    async def _versions(self, agent: str) -> list[tuple[str | None, float, Scores]]:
        """Return each version, when its first judged run began, and its scores, oldest first."""
        verdict, weight = evals.c, 1 / evals.c.sampling_probability
        judged = (
            select(verdict.run_id, func.sum(weight).label("weight"), func.sum(weight * verdict.score).label("total"))
            .where(verdict.team == current_team(), verdict.agent_id == agent, verdict.score.is_not(None))
            .where(verdict.timestamp >= self._clock() - _WINDOW_S, verdict.sampling_probability > 0)
            .group_by(verdict.run_id)
            .subquery()
        )
        run, began = judged.c, func.min(runs.c.started_at)
        sums = map(func.sum, (run.weight, run.weight * run.weight, run.total, run.total * run.total / run.weight))
        query = (
            select(runs.c.version, began, func.count(), *sums)
            .select_from(judged.join(runs, (runs.c.run_id == run.run_id) & (runs.c.team == current_team())))
            .group_by(runs.c.version)
            .order_by(began)
        )
        await self._journal.caught_up()
        return [(row[0], row[1], Scores(*row[2:])) for row in await self._database.fetch(query)]
