"""Stores a record of each run, and searches those records."""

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

from genie_mesh.core.clock import Clock, moment, seconds_of
from genie_mesh.core.errors import NotFound
from genie_mesh.core.signal import Signal
from genie_mesh.core.storage.database import Database, metadata
from genie_mesh.core.storage.journal import Journal, Values
from genie_mesh.core.storage.page import Order, Page, page_of, paged
from genie_mesh.core.storage.shown_rows import shown
from genie_mesh.core.storage.team_tables import team_column
from genie_mesh.eval.history.edges import Edge, Edges
from genie_mesh.governance.approvals.approval import approvals
from genie_mesh.governance.controls.model_calls import Charge
from genie_mesh.governance.model.caller import Caller
from genie_mesh.governance.model.quotes import ERASED
from genie_mesh.governance.model.run import RunHeader, RunStatus, is_on_bus
from genie_mesh.governance.model.step import Decision
from genie_mesh.governance.runs.open_runs import OpenRuns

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

_MAX_NAMES = 100
_OPEN = ("running", "idle", "held")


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


def _pending(now: float) -> Select[*tuple[Any, ...]]:
    return select(approvals.c.run_id).where(approvals.c.status == "pending", approvals.c.expires_at > now)


def shown_runs(now: float) -> Select[*tuple[Any, ...]]:
    """Select runs for `run_of`.

    Off the bus, `held` is read from the approvals, so that it is right after any decision, expiry or restart. There a
    stored `held` means that the client's block ended while a step waited, and `error` says how it ended.
    """
    column = runs.c
    of_the_run = (approvals.c.run_id == column.run_id) & (approvals.c.team == column.team)
    waiting = _pending(now).where(of_the_run).correlate(runs).exists()
    status = case(
        (column.door == "bus", column.status),
        (column.status.in_(_OPEN) & waiting, "held"),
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
        may_wait = column.run_id.in_(_pending(now))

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


class History:
    """Updates the totals that each run carries, and stores them."""

    def __init__(self, edges: Edges, open_runs: OpenRuns, database: Database, journal: Journal, clock: Clock) -> None:
        self.edges = edges
        self.ended: Signal[RunHeader] = Signal()
        self._open_runs = open_runs
        self._database = database
        self._journal = journal
        self._clock = clock

    def on_decision(self, decision: Decision) -> None:
        """Record a step as a hop, unless the run is on the bus, where a hop is an agent's turn."""
        run, step = decision.run, decision.step
        run.summary.config_hash = decision.policy_hash
        if decision.outcome == "deny":
            run.summary.denials += 1
        elif decision.outcome == "hold":
            run.summary.holds += 1
        if run.adapter == "bus":
            return
        edge = Edge(
            hop_index=run.summary.hops,
            agent=step.agent,
            kind=step.kind,
            to=list(step.to),
            started_at=self._clock() - step.took_s,
            latency_ms=step.took_s * 1000 or None,
            output_preview=self.edges.preview_of(step.scanned),
            span_id=decision.trace.span_id,
            checks=[self.edges.check_of(decision)],
            private_to=step.caller.subject if step.isolated else None,
        )
        run.summary.hops += 1
        self.add(run, [edge])

    def on_charge(self, charge: Charge) -> None:
        summary, usage = charge.run.summary, charge.usage
        first = not summary.providers
        _note(summary.providers, charge.provider)
        summary.note_model(charge.model)
        summary.input_tokens = _sum(summary.input_tokens, usage.input_tokens, first)
        summary.output_tokens = _sum(summary.output_tokens, usage.output_tokens, first)
        summary.cost_micros = _sum(summary.cost_micros, charge.cost_micros, first)
        summary.usage_estimated |= charge.estimated
        if charge.run.adapter != "bus":
            self.save(charge.run)

    def add(self, run: RunHeader, edges: list[Edge]) -> None:
        for edge in edges:
            _note(run.summary.agents, edge.agent)
        self.edges.append(run, edges)
        if run.summary.status == "idle" or run.summary.provisional:
            run.summary.status, run.summary.error = "running", None
        if run.summary.status in ("running", "held"):
            run.summary.duration_s = max(run.summary.duration_s, self._clock() - run.started_at)
        self.save(run)

    def end(self, run: RunHeader, status: RunStatus, error: str | None = None) -> None:
        """Record how a run ended. `error` must already be masked."""
        run.summary.status, run.summary.error, run.summary.provisional = status, error, False
        self.save(run)
        self.ended.emit(run)

    async def end_provisionally(self, run: RunHeader, status: RunStatus, error: str | None) -> bool:
        """Record the end of a client's block, unless the run has a firm outcome. Return whether it was recorded."""
        waits = await self._database.fetch_one(_pending(self._clock()).where(approvals.c.run_id == run.id).limit(1))
        if run.summary.status not in _OPEN and not run.summary.provisional:
            return False
        self.end(run, "held" if waits else status, (error or "The run failed.") if status == "failed" else None)
        run.summary.provisional = True
        return True

    async def restate(self, run_id: str, status: RunStatus, error: str | None) -> None:
        """Change the recorded outcome of a run that has ended."""

        def change(run: RunHeader) -> None:
            # The error may have been read before the erasure.
            told = ERASED if error and run.erasures else error
            run.summary.status, run.summary.error, run.summary.provisional = status, told, False
            self.save(run)

        if not is_on_bus(run_id):
            await self._open_runs.amend(run_id, change)
        elif row := await self._database.fetch_one(select(runs).where(runs.c.run_id == run_id)):
            self._journal.put(runs, dict(row._mapping) | {"status": status, "error": error})

    async def erase(self, run_id: str, run: RunHeader | None) -> None:
        """Erase the texts of a run's hops. `run` is None for a run that the run store does not have."""
        while True:
            edges = run and run.summary.edges
            await self._journal.durable()
            row = await self._database.fetch_one(select(runs).where(runs.c.run_id == run_id))
            parts = await self.edges.parts_of(run_id)
            # A hop that was posted meanwhile links to a hash that is about to change.
            if edges == (run and run.summary.edges):
                break
        if run is not None:
            run.summary.last_edge_hash = self.edges.erase(run_id, parts, run.summary.last_edge_hash)
            if run.summary.error:
                run.summary.error = ERASED
            self._open_runs.save(run)
            if row is not None:
                self.save(run)
        else:
            last_hash = self.edges.erase(run_id, parts, row.last_edge_hash if row else "")
            if row is not None:
                self._journal.put(runs, dict(row._mapping) | {"last_edge_hash": last_hash})
        await self._journal.durable()

    async def erased_at(self, run_id: str) -> datetime | None:
        row = await self._database.fetch_one(select(erasures.c.at).where(erasures.c.run_id == run_id))
        return moment(row.at) if row else None

    async def has(self, run_id: str) -> bool:
        return await owner_of(self._database, run_id) is not None

    def on_idle(self, run: RunHeader) -> None:
        if run.summary.status == "running":
            self.end(run, "idle")

    def save(self, run: RunHeader) -> None:
        self._journal.put_later(runs, (run.id,), partial(_row, run))

    async def read(self, run_id: str, caller: Caller) -> Run:
        await self._journal.caught_up()
        row = await self._database.fetch_one(shown_runs(self._clock()).where(runs.c.run_id == run_id))
        if row is None or not caller.may_read(row.owner):
            raise NotFound("You have no run of that id.")
        return run_of(row)

    async def search(
        self, wanted: RunFilter, caller: Caller, limit: int, after: str | None, order: Order = "desc"
    ) -> Page[Run]:
        """Return a page of the runs that match. A caller who may not read all runs finds only their own."""
        query = wanted.query(self._clock(), limit, after, order)
        if not caller.reads_all:
            query = query.where(runs.c.owner == caller.subject)
        await self._journal.caught_up()
        return page_of_runs(await self._database.fetch(query), limit)


def _note(names: list[str], name: str) -> None:
    if name not in names and len(names) < _MAX_NAMES:
        names.append(name)


def _sum(total: int | None, amount: int | None, first: bool) -> int | None:
    """Add an amount to a total. The sum is unknown if any part is unknown."""
    if first:
        return amount
    return None if total is None or amount is None else total + amount


def _row(run: RunHeader) -> Values:
    summary = run.summary
    return {
        "run_id": run.id,
        "place": place_of(run.started_at, run.id),
        "owner": run.owner,
        "door": run.adapter,
        "workflow": run.workflow,
        "trace_id": run.trace_id,
        "span_id": run.span_id,
        "status": summary.status,
        "started_at": run.started_at,
        "duration_s": summary.duration_s,
        "hop_count": summary.hops,
        "denials": summary.denials,
        "holds": summary.holds,
        "models": msgspec.json.encode(summary.models).decode(),
        "version": run.version or run.prompt_hash,
        "experiment": run.experiment,
        "agents": msgspec.json.encode(summary.agents).decode(),
        "providers": msgspec.json.encode(summary.providers).decode(),
        "input_tokens": summary.input_tokens,
        "output_tokens": summary.output_tokens,
        "cost_micros": summary.cost_micros,
        "usage_estimated": summary.usage_estimated,
        "error": summary.error,
        "config_hash": summary.config_hash,
        "last_edge_hash": summary.last_edge_hash,
    }
