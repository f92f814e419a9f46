"""The durable jobs of blame, their results, and the health of workflows."""

import math
from collections import defaultdict
from typing import Any, Literal

import msgspec
from msgspec import Struct
from sqlalchemy import Column, ColumnElement, Double, LargeBinary, Row, Select, String, Table, func, select

from genie_mesh.core.keys import Keys
from genie_mesh.core.storage.database import Database, metadata
from genie_mesh.core.storage.team_tables import team_column
from genie_mesh.core.teams import current_team
from genie_mesh.eval.blame.analysis import Blame
from genie_mesh.eval.blame.rule import UNREPORTED_ACCURACY, Source
from genie_mesh.eval.blame.settings import GateMode
from genie_mesh.eval.history.runs import runs
from genie_mesh.eval.judge.evals import evals
from genie_mesh.governance.model.run import RunStatus

blames = Table(
    "blames",
    metadata,
    Column("run_id", String, primary_key=True),
    Column("reported", String, nullable=False),
    Column("error", String),
    Column("level", Double),
    Column("mode", String),
    Column("at", Double, nullable=False, index=True),
    Column("due_at", Double, index=True),
    Column("accuracy", Double),
    Column("confirmed_agent", String),
    Column("sealed", LargeBinary),
    team_column(primary_key=True),
    info={"sealed_with": "run_id"},
)

FAILED = ("failed", "denied")
_HEALTH_OVER_RUNS = 10_000

Band = Literal["critical", "warning", "fair", "healthy"]
_BANDS: list[tuple[float, Band]] = [(0.6, "critical"), (0.75, "warning"), (0.9, "fair"), (math.inf, "healthy")]


class Job(Struct):
    """A row of `blames`. It is pending while it has a `due_at`."""

    run_id: str
    reported: RunStatus
    error: str | None
    level: float | None
    mode: GateMode | None
    at: float
    due_at: float | None
    accuracy: float | None = None
    confirmed_agent: str | None = None
    sealed: bytes | None = None
    team: str = msgspec.field(default_factory=current_team)

    def result(self, keys: Keys) -> Blame | None:
        if self.due_at is not None or self.sealed is None:
            return None
        blame = msgspec.json.decode(keys.unseal(self.sealed, self.run_id), type=Blame)
        blame.confirmed_agent = self.confirmed_agent
        return blame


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


def stored_accuracy(blame: Blame) -> float:
    """A reported score that equals a default is moved by one float step, so that the column tells the two apart."""
    ambiguous = blame.accuracy_source == "reported" and blame.accuracy_score in UNREPORTED_ACCURACY.values()
    return math.nextafter(blame.accuracy_score, 1) if ambiguous else blame.accuracy_score


def job_of(run_id: str) -> Select[*tuple[Any, ...]]:
    return select(blames).where(blames.c.run_id == run_id)


def scores_of(run_id: str) -> Select[*tuple[Any, ...]]:
    judged = (evals.c.run_id == run_id) & evals.c.message_id.is_not(None) & evals.c.score.is_not(None)
    return select(evals.c.message_id, evals.c.score).where(judged)


def as_job(row: Row[*tuple[Any, ...]] | None) -> Job | None:
    return Job(*row) if row else None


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
    totals: dict[str | None, list[float]] = defaultdict(lambda: [0, 0, 0, 0])
    for workflow, status, accuracy, count in await database.fetch(query.where(ended).group_by(*groups)):
        failed = status == "failed"
        reported = accuracy not in (None, UNREPORTED_ACCURACY[failed])
        parts = (1, failed, reported, accuracy if reported else UNREPORTED_ACCURACY[failed])
        totals[workflow] = [total + count * part for total, part in zip(totals[workflow], parts, strict=True)]
    weight = 1 / evals.c.sampling_probability
    verdicts = (
        select(latest.c.workflow, func.sum(weight * evals.c.score) / func.sum(weight), func.count())
        .join_from(latest, evals, of_run(evals))
        .where(ended, evals.c.score.is_not(None), evals.c.sampling_probability > 0)
        .group_by(latest.c.workflow)
    )
    scores = {workflow: (round(score, 6), count) for workflow, score, count in await database.fetch(verdicts)}
    health = []
    for workflow, (count, failures, reports, accuracies) in totals.items():
        mean, (score, judged) = round(accuracies / count, 6), scores.get(workflow, (None, 0))
        health.append(
            Health(
                workflow=workflow,
                runs=int(count),
                failed=int(failures),
                mean_accuracy=mean,
                band=next(band for under, band in _BANDS if mean < under),
                accuracy_source="reported" if reports == count else "mixed" if reports else "default",
                success_rate=round(1 - failures / count, 6),
                judged_score=score,
                judged=judged,
            )
        )
    return sorted(health, key=lambda each: each.mean_accuracy)
