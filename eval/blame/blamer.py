"""Computes the blame of completed runs in the background."""

import asyncio
import logging
from collections.abc import Callable
from functools import partial
from pathlib import Path

import msgspec
from msgspec.structs import asdict, replace
from sqlalchemy import bindparam, select

from genie_mesh.core.clock import Clock
from genie_mesh.core.errors import Conflict, InvalidInput, Unavailable
from genie_mesh.core.keys import Keys
from genie_mesh.core.llm.embeddings import embed
from genie_mesh.core.signal import Signal
from genie_mesh.core.storage.database import Database
from genie_mesh.core.storage.journal import Journal
from genie_mesh.core.teams import in_team
from genie_mesh.eval.blame import graph, rule
from genie_mesh.eval.blame.analysis import Analysis, Blame
from genie_mesh.eval.blame.blame_jobs import FAILED, Job, as_job, blames, job_of, scores_of, stored_accuracy
from genie_mesh.eval.blame.model_assistance import drifts_of, second_opinion, worded
from genie_mesh.eval.blame.ranker import load_weights
from genie_mesh.eval.blame.settings import BlameSettings, GateMode
from genie_mesh.eval.history.recorder import History
from genie_mesh.eval.history.runs import Run
from genie_mesh.governance.controls import scopes
from genie_mesh.governance.controls.kill_switches import KillSwitches
from genie_mesh.governance.controls.model_calls import Models
from genie_mesh.governance.model.caller import SYSTEM
from genie_mesh.governance.model.run import RunHeader, RunStatus

log = logging.getLogger(__name__)

_AT_ONCE = 100
_MODEL_TIMEOUT_S = 30
_DUE = select(blames).where(blames.c.due_at <= bindparam("now")).order_by(blames.c.due_at).limit(_AT_ONCE)
_ANY_DUE = _DUE.with_only_columns(blames.c.run_id).limit(1)


class Blamer:
    def __init__(
        self,
        settings: BlameSettings,
        history: History,
        judge: Models,
        switches: KillSwitches,
        database: Database,
        journal: Journal,
        keys: Keys,
        data_dir: Path,
        clock: Clock,
        mask: Callable[[str], str],
        *,
        judge_was_named: bool,
    ) -> None:
        self.completed: Signal[Blame] = Signal()
        self.for_every_run = False
        """True if a subscriber wants every result. Otherwise a plain success is analysed only on request."""
        self._settings = settings
        self._history = history
        self._judge = judge
        self._switches = switches
        self._database = database
        self._journal = journal
        self._keys = keys
        self._data_dir = data_dir
        self._clock = clock
        self._mask = mask
        self._wants_second_opinion = judge_was_named if settings.second_opinion is None else settings.second_opinion

    def on_end(self, run: RunHeader) -> None:
        if run.experiment:
            return
        summary = run.summary
        if summary.hops and (summary.status in FAILED or (self.for_every_run and summary.status == "success")):
            self.schedule(run.id, summary.status, summary.error)

    def schedule(
        self,
        run_id: str,
        reported: RunStatus,
        error: str | None,
        level: float | None = None,
        mode: GateMode | None = None,
    ) -> None:
        self._queue(Job(run_id, reported, error, level, mode, self._clock(), None))

    async def on_late_edges(self, run_id: str) -> None:
        if job := await self._job(run_id):
            self._queue(job)

    async def of(self, run: Run) -> Blame | None:
        """Return the run's blame, or None while it is pending."""
        if job := await self._job(run.run_id):
            return job.result(self._keys)
        if run.status in ("running", "held"):
            return None
        return await self._work_out(run, Job(run.run_id, run.status, run.error, None, None, 0, None))

    async def confirm(self, run: Run, agent: str) -> Blame:
        """Store the root cause that an operator names, for retraining the ranker."""
        job = await self._job(run.run_id)
        blame = job and job.result(self._keys)
        if not job or not blame or blame.root_cause_agent is None:
            raise Conflict("Only a failed run whose blame is ready has a root cause.")
        if agent not in [each.agent for each in blame.agents]:
            raise InvalidInput("agent: no agent of that name has a hop in this run.")
        self._journal.put(blames, asdict(replace(job, confirmed_agent=agent)))
        return replace(blame, confirmed_agent=agent)

    async def work(self) -> None:
        while await self._database.look_up(_ANY_DUE, now := {"now": self._clock()}):
            await self._journal.durable()
            for row in await self._database.fetch(_DUE, now):
                with in_team(row.team):
                    await self._try(Job(*row))
            await self._journal.durable()

    async def _try(self, job: Job) -> None:
        try:
            await self._finish(job)
        except Unavailable:
            raise
        except Exception:
            log.exception("the blame of run %s could not be worked out", job.run_id)
            self._journal.remove(blames, (job.run_id,))

    async def _finish(self, job: Job) -> None:
        run = await self._history.read(job.run_id, SYSTEM)
        blame = await self._work_out(run, job)
        error = blame.reason or job.error
        if (blame.status, error) != (run.status, run.error):
            await self._history.restate(job.run_id, "failed" if blame.reason else job.reported, error)
        done = {
            "due_at": None,
            "accuracy": stored_accuracy(blame),
            "sealed": self._keys.seal(msgspec.json.encode(blame), job.run_id),
        }
        # Edges that came meanwhile have moved `due_at`, and then this result is stale.
        store = blames.update().where(blames.c.run_id == job.run_id, blames.c.due_at == job.due_at).values(done)
        await self._journal.durable()
        if await self._database.transact(lambda connection: connection.execute(store).rowcount):
            self.completed.emit(blame)

    async def _work_out(self, run: Run, job: Job) -> Blame:
        settings, edges = self._settings, await self._history.edges.of_run(run.run_id)
        gate = settings.workflows.get(run.workflow or "", settings.confidence)
        gate = replace(gate, level=gate.level if job.level is None else job.level, mode=job.mode or gate.mode)
        short = rule.short_of_confidence(graph.hops_of(edges), gate) if job.reported == "success" else None
        status = "failed" if short else job.reported
        failed, drifts = status in FAILED, {}
        if failed and settings.embeddings and not self._switches.notice(scopes.GLOBAL, scopes.LLM):
            drifts = await drifts_of(edges, partial(embed, settings.embeddings, timeout_s=_MODEL_TIMEOUT_S))
        scores = {row.message_id: row.score for row in await self._database.fetch(scores_of(run.run_id))}

        def analyse() -> Blame:
            weights = load_weights(self._data_dir)
            return Analysis(edges, scores, drifts).blame(
                run.run_id, status, failed=failed, weights=weights, alpha=settings.alpha
            )

        blame = await asyncio.to_thread(analyse)
        blame.reason = short
        if not blame.root_cause_agent or self._switches.notice(scopes.GLOBAL):
            return blame
        own = RunHeader(id=f"blame-{run.run_id}", owner="judge", adapter="bus", trace_id=run.trace_id)
        complete = partial(self._judge.complete, agent_id="judge", run=own, timeout_s=_MODEL_TIMEOUT_S)
        if settings.explain and (words := await worded(blame, edges, complete)):
            blame.agents[0].reason, blame.method = self._mask(words), f"{blame.method}+llm_wording"
        # A model call costs money, so none is made for a denial, a single agent, or a request that only reads.
        if self._wants_second_opinion and status == "failed" and len(blame.agents) > 1 and job.due_at is not None:
            blame.second_opinion = await second_opinion(blame, edges, complete, self._mask)
        return blame

    def _queue(self, job: Job) -> None:
        self._journal.put(blames, asdict(replace(job, due_at=self._clock() + self._settings.settle_s)))

    async def _job(self, run_id: str) -> Job | None:
        await self._journal.caught_up()
        return as_job(await self._database.fetch_one(job_of(run_id)))
