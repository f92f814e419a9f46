"""Stores the job of computing a run's blame, and then its result."""

import math
from typing import Any

import msgspec
from msgspec import Struct
from sqlalchemy import Column, Double, LargeBinary, Row, Select, String, Table, select

from genie_mesh.core.keys import Keys
from genie_mesh.core.storage.database import metadata
from genie_mesh.core.storage.team_tables import team_column
from genie_mesh.core.teams import current_team
from genie_mesh.eval.blame.analysis import Blame
from genie_mesh.eval.blame.rule import UNREPORTED_ACCURACY
from genie_mesh.eval.blame.settings import GateMode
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


def stored_accuracy(blame: Blame) -> float:
    """Move a reported score that equals a default by one float step, so that the column tells the two apart."""
    ambiguous = blame.accuracy_source == "reported" and blame.accuracy_score in UNREPORTED_ACCURACY.values()
    return math.nextafter(blame.accuracy_score, 1) if ambiguous else blame.accuracy_score


def job_of(run_id: str) -> Select[*tuple[Any, ...]]:
    return select(blames).where(blames.c.run_id == run_id)


def scores_of(run_id: str) -> Select[*tuple[Any, ...]]:
    judged = (evals.c.run_id == run_id) & evals.c.message_id.is_not(None) & evals.c.score.is_not(None)
    return select(evals.c.message_id, evals.c.score).where(judged)


def as_job(row: Row[*tuple[Any, ...]] | None) -> Job | None:
    return Job(*row) if row else None
