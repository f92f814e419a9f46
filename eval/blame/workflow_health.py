"""Sums up the latest runs of each workflow: how many failed, their accuracy, and the judge's scores."""

import math
from collections import defaultdict
from typing import Literal

from msgspec import Struct
from sqlalchemy import ColumnElement, Table, func, select

from genie_mesh.core.storage.database import Database
from genie_mesh.eval.blame.blame_jobs import blames
from genie_mesh.eval.blame.rule import UNREPORTED_ACCURACY, Source
from genie_mesh.eval.history.runs import runs
from genie_mesh.eval.judge.evals import evals

_HEALTH_OVER_RUNS = 10_000

Band = Literal["critical", "warning", "fair", "healthy"]
_BANDS: list[tuple[float, Band]] = [(0.6, "critical"), (0.75, "warning"), (0.9, "fair"), (math.inf, "healthy")]


class Health(Struct):
    workflow: str | None
    runs: int
    failed: int
    mean_accuracy: float
    band: Band
    accuracy_source: Source | Literal["mixed"]
    """Whether all, none or some of the runs behind `mean_accuracy` and `band` reported a confidence."""
    success_rate: float
    judged_score: float | None
    """The judge's mean score for the answers, weighted for sampling. Null if none was judged."""
    judged: int


class _Totals(Struct):
    runs: int = 0
    failed: int = 0
    reported: int = 0
    accuracy: float = 0.0


async def workflow_health(database: Database) -> list[Health]:
    """Return the health of each workflow over its latest runs that succeeded or failed, worst first."""
    latest = (
        select(runs.c.run_id, runs.c.workflow, runs.c.status, runs.c.team)
        .order_by(runs.c.place.desc())
        .limit(_HEALTH_OVER_RUNS)
        .subquery()
    )

    def of_run(table: Table) -> ColumnElement[bool]:
        return (table.c.run_id == latest.c.run_id) & (table.c.team == latest.c.team)

    ended = latest.c.status.in_(["success", "failed"])
    groups = (latest.c.workflow, latest.c.status, blames.c.accuracy)
    query = select(*groups, func.count()).outerjoin_from(latest, blames, of_run(blames))
    totals: defaultdict[str | None, _Totals] = defaultdict(_Totals)
    for workflow, status, accuracy, count in await database.fetch(query.where(ended).group_by(*groups)):
        failed = status == "failed"
        reported = accuracy not in (None, UNREPORTED_ACCURACY[failed])
        total = totals[workflow]
        total.runs += count
        total.failed += count * failed
        total.reported += count * reported
        total.accuracy += count * (accuracy if reported else UNREPORTED_ACCURACY[failed])
    weight = 1 / evals.c.sampling_probability
    verdicts = (
        select(latest.c.workflow, func.sum(weight * evals.c.score) / func.sum(weight), func.count())
        .join_from(latest, evals, of_run(evals))
        .where(ended, evals.c.score.is_not(None), evals.c.sampling_probability > 0)
        .group_by(latest.c.workflow)
    )
    scores = {workflow: (round(score, 6), count) for workflow, score, count in await database.fetch(verdicts)}
    health = [_health(workflow, total, *scores.get(workflow, (None, 0))) for workflow, total in totals.items()]
    return sorted(health, key=lambda each: each.mean_accuracy)


def _health(workflow: str | None, total: _Totals, score: float | None, judged: int) -> Health:
    mean = round(total.accuracy / total.runs, 6)
    return Health(
        workflow=workflow,
        runs=total.runs,
        failed=total.failed,
        mean_accuracy=mean,
        band=next(band for under, band in _BANDS if mean < under),
        accuracy_source="reported" if total.reported == total.runs else "mixed" if total.reported else "default",
        success_rate=round(1 - total.failed / total.runs, 6),
        judged_score=score,
        judged=judged,
    )
