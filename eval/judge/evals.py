"""Verdicts and annotations, each linked to the trace, span and message that it is about."""

from datetime import datetime
from typing import Any, Literal

import msgspec
from msgspec import Struct
from sqlalchemy import BigInteger, Column, Double, Index, LargeBinary, Row, String, Table, select

from genie_mesh.core.clock import DAY_S, Clock, moment
from genie_mesh.core.errors import NotFound
from genie_mesh.core.ids import new_id
from genie_mesh.core.keys import Keys
from genie_mesh.core.storage.database import Database, metadata
from genie_mesh.core.storage.journal import Journal
from genie_mesh.core.storage.page import Order, Page, page_of, page_query
from genie_mesh.core.storage.shown_rows import shown
from genie_mesh.core.storage.team_tables import team_column
from genie_mesh.core.teams import current_team
from genie_mesh.eval.judge.trends import Grouping, Quality, trends
from genie_mesh.governance.audit.log import AuditLog

Label = Literal["good", "bad"]

evals = Table(
    "evals",
    metadata,
    Column("id", String, primary_key=True),
    Column("timestamp", Double, nullable=False, index=True),
    Column("run_id", String, nullable=False, index=True),
    Column("trace_id", String, nullable=False, index=True),
    Column("span_id", String, nullable=False),
    Column("agent_id", String),
    Column("message_id", String),
    Column("score", Double),
    Column("violations", String, nullable=False),
    Column("critique", String, nullable=False),
    Column("source", String, nullable=False),
    Column("status", String, nullable=False),
    Column("model", String),
    Column("constitution_hash", String),
    Column("sampling_probability", Double),
    Column("cost_micros", BigInteger),
    Column("target", String),
    Column("author", String),
    Column("review", String),
    Column("reviewer", String),
    Column("sealed", LargeBinary),
    team_column(),
    Index(None, "review", "id"),
    info={"sealed_with": "id"},
)

_KEEP_UNREVIEWED_TEXT_S = 30 * DAY_S


class Eval(Struct, kw_only=True):
    id: str
    timestamp: datetime
    run_id: str
    trace_id: str
    span_id: str
    agent_id: str | None = None
    message_id: str | None = None
    score: float | None
    """From 0 to 1; null when `status` is `error`."""
    violations: list[str] = []
    critique: str = ""
    source: str
    status: Literal["ok", "error"] = "ok"
    model: str | None = None
    constitution_hash: str | None = None
    sampling_probability: float | None = None
    """The probability that this answer was sampled. Null for annotations and for messages between agents."""
    cost_micros: int | None = None
    target: str | None = None
    """What an annotation is about."""
    author: str | None = None
    review: Literal["waiting", "good", "bad"] | None = None
    reviewer: str | None = None
    input: str | None = None
    """The question and the answer, masked. Kept only for low scores, and shown only in the review queue."""
    output: str | None = None
    team: str | None = None


def eval_of(row: Row[*tuple[Any, ...]], keys: Keys | None = None) -> Eval:
    texts = msgspec.json.decode(keys.unseal(row.sealed, row.id)) if keys and row.sealed else {}
    return shown(row._mapping, Eval, violations=msgspec.json.decode(row.violations), **texts)


class EvalStore:
    def __init__(self, database: Database, journal: Journal, audit: AuditLog, keys: Keys, clock: Clock) -> None:
        self._database = database
        self._journal = journal
        self._audit = audit
        self._keys = keys
        self._clock = clock

    def add(self, **fields: Any) -> Eval:
        """Store and audit a result, given as fields of `Eval`. Texts must be masked already."""
        now = self._clock()
        result = Eval(id=new_id(), timestamp=moment(now), team=current_team() or None, **fields)
        row = msgspec.structs.asdict(result)
        texts = {"input": row.pop("input"), "output": row.pop("output")}
        sealed = self._keys.seal(msgspec.json.encode(texts), result.id) if result.output is not None else None
        violations = msgspec.json.encode(result.violations).decode()
        self._journal.put(
            evals, row | {"timestamp": now, "violations": violations, "sealed": sealed, "team": current_team()}
        )
        outcome = "error" if result.score is None else "bad" if result.review else "good"
        if result.target is None:
            self._record(result, "system", "judge.verdict", outcome)
        else:
            self._record(result, result.author or "", "run.annotate", "allow")
        return result

    async def search(
        self,
        limit: int,
        after: str | None,
        max_score: float | None = None,
        order: Order = "desc",
        **filters: str | None,
    ) -> Page[Eval]:
        """Newest first by default."""
        await self._journal.caught_up()
        query = page_query(evals, limit, after, order, **filters)
        rows = await self._database.fetch(query if max_score is None else query.where(evals.c.score <= max_score))
        keys = self._keys if filters.get("review") else None
        return page_of([eval_of(row, keys) for row in rows], limit, lambda result: result.id)

    async def label(self, eval_id: str, label: Label, reviewer: str) -> Eval:
        """Store a person's label for a verdict, which adds the verdict to the calibration set."""
        await self._journal.durable()
        row = await self._database.fetch_one(select(evals).where(evals.c.id == eval_id, evals.c.target.is_(None)))
        if row is None:
            raise NotFound("There is no verdict of that id.")
        self._journal.put(evals, dict(row._mapping) | {"review": label, "reviewer": reviewer})
        result = msgspec.structs.replace(eval_of(row), review=label, reviewer=reviewer)
        self._record(result, reviewer, "judge.review", label)
        await self._journal.durable()
        return result

    async def trends(self, since: float, period_s: int, agent_id: str | None, by: Grouping = "agent") -> list[Quality]:
        await self._journal.caught_up()
        return await trends(self._database, evals, since, period_s, agent_id, by)

    async def forget_unreviewed_texts(self) -> None:
        old = (evals.c.review == "waiting") & (evals.c.timestamp < self._clock() - _KEEP_UNREVIEWED_TEXT_S)
        erase = evals.update().where(old).values(sealed=None, review=None)
        await self._database.transact(lambda connection: connection.execute(erase))

    def _record(self, result: Eval, actor: str, action: str, decision: str) -> None:
        self._audit.record(
            actor=actor,
            agent_id=result.agent_id,
            action=action,
            decision=decision,
            run_id=result.run_id,
            trace_id=result.trace_id,
            details={
                "eval_id": result.id,
                "source": result.source,
                "score": result.score,
                "violations": result.violations,
            },
        )
