"""Keeps the record of each run up to date as its steps are decided."""

from datetime import datetime
from functools import partial

import msgspec
from sqlalchemy import (
    select,
)

from genie_mesh.core.clock import Clock, moment
from genie_mesh.core.errors import NotFound
from genie_mesh.core.signal import Signal
from genie_mesh.core.storage.database import Database
from genie_mesh.core.storage.journal import Journal, Values
from genie_mesh.core.storage.page import Order, Page
from genie_mesh.eval.history.edges import Edge, Edges
from genie_mesh.eval.history.runs import (
    OPEN_STATUSES,
    Run,
    RunFilter,
    erasures,
    owner_of,
    page_of_runs,
    pending_runs,
    place_of,
    run_of,
    runs,
    shown_runs,
)
from genie_mesh.governance.approvals.approval import approvals
from genie_mesh.governance.controls.model_calls import Charge
from genie_mesh.governance.model.caller import Caller
from genie_mesh.governance.model.quotes import ERASED
from genie_mesh.governance.model.run import RunHeader, RunStatus, is_on_bus
from genie_mesh.governance.model.step import Decision
from genie_mesh.governance.runs.open_runs import OpenRuns

_MAX_NAMES = 100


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
        waits = await self._database.fetch_one(pending_runs(self._clock()).where(approvals.c.run_id == run.id).limit(1))
        if run.summary.status not in OPEN_STATUSES and not run.summary.provisional:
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
