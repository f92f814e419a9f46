"""Defines the stored record of a run, and the queries that search those records."""

from collections.abc import Callable, Sequence
from datetime import datetime
from functools import partial
from typing import Any

import msgspec
from msgspec import Struct
from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    Double,
    Index,
    Integer,
    Row,
    Select,
    String,
    Table,
    case,
    false,
    func,
    select,
)

from genie_mesh.core.clock import seconds_of
from genie_mesh.core.storage.database import Database, metadata
from genie_mesh.core.storage.page import Order, Page, page_of, paged
from genie_mesh.core.storage.shown_rows import shown
from genie_mesh.core.storage.team_tables import team_column
from genie_mesh.governance.approvals.approval import approvals
from genie_mesh.governance.model.run import RunStatus

runs = Table(
    "runs",
    metadata,
    Column("run_id", String, primary_key=True),
    Column("place", String, nullable=False, index=True),
    Column("owner", String, nullable=False),
    Column("door", String, nullable=False),
    Column("workflow", String),
    Column("trace_id", String, nullable=False),
    Column("span_id", String, nullable=False),
    Column("status", String, nullable=False),
    Column("started_at", Double, nullable=False),
    Column("duration_s", Double, nullable=False),
    Column("hop_count", Integer, nullable=False),
    Column("denials", Integer, nullable=False),
    Column("agents", String, nullable=False),
    Column("providers", String, nullable=False),
    Column("input_tokens", BigInteger),
    Column("output_tokens", BigInteger),
    Column("cost_micros", BigInteger),
    Column("usage_estimated", Boolean, nullable=False, server_default=false()),
    Column("error", String),
    Column("config_hash", String),
    Column("last_edge_hash", String, nullable=False),
    Column("models", String, nullable=False, server_default="[]"),
    Column("version", String),
    Column("experiment", String),
    Column("holds", Integer, nullable=False, server_default="0"),
    team_column(primary_key=True),
    *(Index(None, name, "place") for name in ("owner", "status", "trace_id")),
)

erasures = Table(
    "erasures",
    metadata,
    Column("run_id", String, primary_key=True),
    Column("at", Double, nullable=False, index=True),
    team_column(primary_key=True),
)


OPEN_STATUSES = ("running", "idle", "held")


class Run(Struct):
    run_id: str
    owner: str
    door: str
    """The adapter through which the run began."""
    workflow: str | None
    trace_id: str
    span_id: str
    status: RunStatus
    waiting: bool
    """True if a step waits for a person's approval, even if the run was completed meanwhile."""
    started_at: datetime
    duration_s: float
    hop_count: int
    denials: int
    holds: int
    agents: list[str]
    providers: list[str]
    models: list[str]
    """The models that answered."""
    experiment: str | None
    """The experiment that the run is an item of."""
    version: str | None
    """The caller's name for its prompt or release, or else a keyed hash of the system prompt and the tools."""
    input_tokens: int | None
    """Null if no model was called, or if a model did not report its usage."""
    output_tokens: int | None
    cost_micros: int | None
    usage_estimated: bool
    """True if a stream was cut before its provider reported the usage, so that the tokens and cost are estimates."""
    error: str | None
    config_hash: str | None
    last_edge_hash: str
    team: str | None


def pending_runs(now: float) -> Select[*tuple[Any, ...]]:
    return select(approvals.c.run_id).where(approvals.c.status == "pending", approvals.c.expires_at > now)


def shown_runs(now: float) -> Select[*tuple[Any, ...]]:
    """Select runs for `run_of`.

    Off the bus, `held` is read from the approvals, so that it is right after any decision, expiry or restart. There a
    stored `held` means that the client's block ended while a step waited, and `error` says how it ended.
    """
    column = runs.c
    of_the_run = (approvals.c.run_id == column.run_id) & (approvals.c.team == column.team)
    waiting = pending_runs(now).where(of_the_run).correlate(runs).exists()
    status = case(
        (column.door == "bus", column.status),
        (column.status.in_(OPEN_STATUSES) & waiting, "held"),
        (column.status != "held", column.status),
        (column.error.is_(None), "success"),
        else_="failed",
    )
    others = [each for each in column if each.name != "status"]
    return select(*others, status.label("status"), waiting.label("waiting"))


class RunFilter(Struct, kw_only=True):
    run_id: str | None = None
    """The start of the id."""
    owner: str | None = None
    agent_id: str | None = None
    provider: str | None = None
    model: str | None = None
    version: str | None = None
    workflow: str | None = None
    status: RunStatus | None = None
    waiting: bool | None = None
    trace_id: str | None = None
    since: datetime | None = None
    until: datetime | None = None
    min_cost_micros: int | None = None
    max_cost_micros: int | None = None

    def query(self, now: float, limit: int, after: str | None, order: Order = "desc") -> Select[*tuple[Any, ...]]:
        column, query = runs.c, shown_runs(now)
        may_wait = column.run_id.in_(pending_runs(now))

        def has_status(status: RunStatus) -> Any:
            # The first half repeats the second in a form that the indexes serve.
            stored = (column.status == "held") | may_wait if status == "held" else column.status.in_([status, "held"])
            return stored & (query.selected_columns.status == status)

        waits = query.selected_columns.waiting
        conditions: list[tuple[Any, Callable[[Any], Any]]] = [
            (self.run_id, lambda start: func.substr(column.run_id, 1, len(start)) == start),
            (self.waiting, lambda waiting: may_wait & waits if waiting else ~waits),
            (self.owner, column.owner.__eq__),
            (self.workflow, column.workflow.__eq__),
            (self.status, has_status),
            (self.trace_id, column.trace_id.__eq__),
            (self.agent_id, partial(lists, column.agents)),
            (self.provider, partial(lists, column.providers)),
            (self.model, partial(lists, column.models)),
            (self.version, column.version.__eq__),
            (self.since, lambda since: column.place >= place_of(seconds_of(since))),
            (self.until, lambda until: column.place < place_of(seconds_of(until))),
            (self.min_cost_micros, column.cost_micros.__ge__),
            (self.max_cost_micros, lambda most: column.cost_micros.is_(None) | (column.cost_micros <= most)),
        ]
        wanted = [condition(value) for value, condition in conditions if value is not None]
        return paged(query.where(*wanted), column.place, limit, after, order)


def place_of(started_at: float, run_id: str = "") -> str:
    """Return a key that sorts by start time and is unique among runs that started together."""
    # The fraction is rounded alone, as in a `datetime`, so that a filter agrees with the start time that is shown.
    seconds, fraction = divmod(max(0.0, started_at), 1)
    return f"{int(seconds) * 1_000_000 + round(fraction * 1e6):016x}{run_id[-16:]}"


def lists(column: Column[str], name: str) -> Any:
    return column.contains(msgspec.json.encode(name).decode(), autoescape=True)


def run_of(row: Row[*tuple[Any, ...]]) -> Run:
    names = {name: msgspec.json.decode(row._mapping[name]) for name in ("agents", "providers", "models")}
    return shown(row._mapping, Run, **names)


def page_of_runs(rows: Sequence[Row[*tuple[Any, ...]]], limit: int) -> Page[Run]:
    page = page_of(rows, limit, lambda row: row.place)
    return Page([run_of(row) for row in page.items], page.next)


async def owner_of(database: Database, run_id: str) -> str | None:
    row = await database.fetch_one(select(runs.c.owner).where(runs.c.run_id == run_id))
    return row.owner if row else None
