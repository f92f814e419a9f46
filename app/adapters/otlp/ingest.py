"""Turns exported spans into runs.

Spans come in any order, and a late one can change whose a hop was or what the gate would have said. So a run is
written anew from all its spans whenever its trace grows; the audit log and the judge get only what is new.
"""

import asyncio
import logging
from collections.abc import Callable

from genie_mesh.core.errors import Unavailable
from genie_mesh.core.signal import Signal
from genie_mesh.core.teams import in_team
from genie_mesh.core.telemetry.tracing import TraceContext
from genie_mesh.eval.history.edges import Edge
from genie_mesh.eval.history.recorder import History
from genie_mesh.eval.traces.recorder import Recorder
from genie_mesh.eval.traces.replay import replay
from genie_mesh.eval.traces.span_tree import Tree
from genie_mesh.eval.traces.spans import Batch, Span
from genie_mesh.eval.traces.waiting import Trace, Waiting
from genie_mesh.governance.audit.log import AuditLog
from genie_mesh.governance.model.caller import Caller
from genie_mesh.governance.model.run import RunHeader, RunState, Summary
from genie_mesh.governance.model.session_request import SessionRequest
from genie_mesh.governance.model.step import Decision
from genie_mesh.governance.session.sessions import Sessions

log = logging.getLogger(__name__)

_TRACES_AT_ONCE = 32


class Ingest:
    def __init__(
        self,
        sessions: Sessions,
        waiting: Waiting,
        recorder: Recorder,
        history: History,
        audit: AuditLog,
        mask: Callable[[str], str],
    ) -> None:
        self.observed: Signal[Decision] = Signal()
        """Each step of a trace, the first time that it is replayed."""
        self._sessions = sessions
        self._waiting = waiting
        self._recorder = recorder
        self._history = history
        self._audit = audit
        self._mask = mask

    async def add(self, request: SessionRequest, batch: Batch) -> None:
        """Store a batch of spans. On return, each span is on disk or is counted in `batch.rejected`."""
        caller = request.caller
        trace_ids = list(batch.traces)
        for start in range(0, len(trace_ids), _TRACES_AT_ONCE):
            traces = {trace_id: batch.traces[trace_id] for trace_id in trace_ids[start : start + _TRACES_AT_ONCE]}
            claimed = [trace_id for trace_id, spans in traces.items() if any(span.may_be_hop for span in spans)]
            runs = await asyncio.gather(*(self._claim(request, trace_id, traces[trace_id]) for trace_id in claimed))
            for trace_id, run in zip(claimed, runs, strict=True):
                if run is None:
                    batch.reject(
                        len(traces.pop(trace_id)),
                        "The trace's run belongs to another subject or another adapter, or was erased.",
                    )
            recorded = {run.id for run in runs if run and run.summary.edges}
            complete = await self._waiting.add(caller, traces, recorded, batch)
            await self._record_all([(caller.subject, trace_id) for trace_id in complete])

    async def _claim(self, request: SessionRequest, trace_id: str, spans: list[Span]) -> RunState | None:
        end_user = next((span.end_user for span in spans if span.end_user), request.end_user)
        return await self._sessions.claim(trace_id, _request(request.caller, trace_id, end_user, request.version))

    async def record_due(self) -> None:
        """Record the traces that have gone quiet."""
        while due := await self._waiting.due():
            for team, keys in due.items():
                with in_team(team):
                    await self._record_all(keys)

    async def forget_old(self) -> None:
        await self._waiting.forget_old()

    async def _record_all(self, keys: list[tuple[str, str]]) -> None:
        sizes = await asyncio.gather(*(self._record(*key) for key in keys))
        await self._waiting.settle(dict(zip(keys, sizes, strict=True)))

    async def _record(self, owner: str, trace_id: str) -> int:
        """Returns the size of the trace that was recorded."""
        while found := await self._waiting.read(owner, trace_id):
            trace, size = found
            try:
                if await self._rewrite(trace, size):
                    return size
            except Unavailable:
                raise
            except Exception:
                # The trace counts as recorded. Otherwise it would stay due for ever, ahead of all others.
                log.exception("the trace %s cannot be recorded", trace_id)
                return size
        return 0

    async def _rewrite(self, trace: Trace, size: int) -> bool:
        """Write the trace's run again. Return false if either changed meanwhile, so that this must be repeated."""
        tree, history, recorder = Tree(trace.spans), self._history, self._recorder
        blank = RunHeader(id=trace.id, owner=trace.caller.subject, adapter="otlp", trace_id=trace.id)
        decisions = await replay(tree, self._sessions.revive(blank, [], trace.caller))
        edges = await recorder.edges(tree, decisions, blank.owner)
        async with self._sessions.open(trace.id, _request(trace.caller, trace.id)) as session:
            run = session.run
            before, last_hash = run.summary, run.summary.last_edge_hash
            earlier: list[Edge] = []
            if before.edges:
                await session.durable()
                earlier = await history.edges.of_run(run.id)
                has_grown = await self._waiting.size(blank.owner, trace.id) != size
                if has_grown or run.summary is not before or run.summary.last_edge_hash != last_hash:
                    return False
            if run.erasures:
                await self._waiting.forget(blank.owner, trace.id)
            # Hops that came through another adapter are never written over.
            elif edges and all(edge.span_id in tree.spans for edge in earlier):
                summary = recorder.summary(tree, session.policy_hash)
                self._write(run, tree, summary, edges)
                self._report(decisions, earlier)
        return True

    def _write(self, run: RunState, tree: Tree, summary: Summary, edges: list[Edge]) -> None:
        is_new = not run.summary.edges
        run.summary, run.span_id = summary, tree.roots[0].id
        run.started_at = min(span.start_ns for span in tree.spans.values()) / 1e9
        self._history.add(run, edges)
        if is_new:
            self._history.end(run, summary.status, summary.error)
        self._audit.record(
            actor=run.owner,
            action="run.ingest" if is_new else "run.amend",
            decision="allow",
            run_id=run.id,
            trace_id=run.trace_id,
            policy_hash=summary.config_hash,
            details={"spans": len(tree.spans), "hops": summary.hops, "last_edge_hash": summary.last_edge_hash},
        )

    def _report(self, decisions: list[Decision], earlier: list[Edge]) -> None:
        checks = [check for edge in earlier for check in edge.checks]
        audited = {(check.step_id, rule) for check in checks for rule in check.shadow}
        offered = {check.step_id for check in checks}
        for decision in decisions:
            step = decision.step
            if step.scanned and step.id not in offered:
                self.observed.emit(decision)
            if stops := [each for each in decision.shadow if (step.id, each.rule) not in audited]:
                shadow = [{"decision": each.action, "rule": each.rule} for each in stops]
                details = {"step_id": step.id, "span_id": decision.trace.span_id, "shadow": shadow}
                self._audit.record(
                    actor=step.caller.subject,
                    agent_id=step.agent,
                    action=step.kind,
                    decision="allow",
                    run_id=decision.run.id,
                    trace_id=decision.trace.trace_id,
                    policy_hash=decision.policy_hash,
                    details=details | ({"tool": self._mask(step.tool)} if step.tool else {}),
                )


def _request(caller: Caller, trace_id: str, end_user: str | None = None, version: str | None = None) -> SessionRequest:
    return SessionRequest(
        caller=caller, adapter="otlp", trace=TraceContext(trace_id, ""), end_user=end_user, version=version
    )
