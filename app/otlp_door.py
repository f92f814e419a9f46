"""Turns exported spans into runs.

Spans come in any order, and a late one can change whose a hop was or what the gate would have said. So a run is
written anew from all its spans whenever its trace grows; the audit log and the judge hear only of what is new.
"""

import asyncio
import logging
from typing import TYPE_CHECKING

from genie_mesh.core.errors import Denied, Unavailable
from genie_mesh.core.telemetry.tracing import TraceContext
from genie_mesh.eval.history.edges import Edge
from genie_mesh.eval.otlp.record import Recorder
from genie_mesh.eval.otlp.replay import replay
from genie_mesh.eval.otlp.spans import Batch
from genie_mesh.eval.otlp.tree import Tree
from genie_mesh.eval.otlp.waiting import Trace, Waiting
from genie_mesh.governance.caller import Caller
from genie_mesh.governance.gate.run import RunHeader, RunState, Summary
from genie_mesh.governance.gate.step import Decision

if TYPE_CHECKING:
    from genie_mesh.app.services import Services

log = logging.getLogger(__name__)

_TRACES_AT_ONCE = 32


async def ingest(services: "Services", caller: Caller, batch: Batch) -> None:
    """When it returns, each span is on disk or counted in `batch.rejected`."""
    services.journal.require_writable()
    trace_ids = list(batch.traces)
    for start in range(0, len(trace_ids), _TRACES_AT_ONCE):
        traces = {trace_id: batch.traces[trace_id] for trace_id in trace_ids[start : start + _TRACES_AT_ONCE]}
        claimed = [trace_id for trace_id, spans in traces.items() if any(span.may_be_hop for span in spans)]
        runs = await asyncio.gather(*(_claim(services, caller, trace_id) for trace_id in claimed))
        for trace_id, run in zip(claimed, runs, strict=True):
            if run is None:
                batch.reject(len(traces.pop(trace_id)), "The trace's run belongs to another subject or another door.")
        recorded = {run.id for run in runs if run and run.summary.edges}
        complete = await _waiting(services).add(caller, traces, recorded, batch)
        await _record_all(services, [(caller.subject, trace_id) for trace_id in complete])


async def upkeep(services: "Services") -> None:
    """Record the traces that have gone quiet, and forget old spans."""
    waiting = _waiting(services)
    while due := await waiting.due():
        await _record_all(services, due)
    await waiting.forget_old()


def _waiting(services: "Services") -> Waiting:
    return Waiting(services.database, services.keys, services.clock)


async def _claim(services: "Services", caller: Caller, trace_id: str) -> RunState | None:
    try:
        async with services.runs.writing(trace_id, caller, "otlp", TraceContext(trace_id, "")) as run:
            return run if run.owner == caller.subject and run.door == "otlp" and not run.steps else None
    except Denied:
        return None


async def _record_all(services: "Services", keys: list[tuple[str, str]]) -> None:
    sizes = await asyncio.gather(*(_record(services, *key) for key in keys))
    await _waiting(services).settle(dict(zip(keys, sizes, strict=True)))


async def _record(services: "Services", owner: str, trace_id: str) -> int:
    """Returns the size of the trace that was recorded."""
    while found := await _waiting(services).read(owner, trace_id):
        trace, size = found
        try:
            if await _rewrite(services, trace, size):
                return size
        except Unavailable:
            raise
        except Exception:
            # Or it would stay due for ever, ahead of all others.
            log.exception("the trace %s cannot be recorded", trace_id)
            return size
    return 0


async def _rewrite(services: "Services", trace: Trace, size: int) -> bool:
    """False if the run or the trace changed meanwhile, so that it must be done again."""
    tree, policy, history = Tree(trace.spans), services.checkpoint.policy, services.history
    recorder = Recorder(history.edges, services.settings.llm.prices, services.mask)
    blank = services.runs.revive(RunHeader(id=trace.id, owner=trace.caller.subject, door="otlp", trace_id=trace.id), [])
    decisions = await replay(tree, policy, trace.caller, blank)
    edges = await recorder.edges(tree, decisions, blank.owner)
    async with services.runs.writing(trace.id, trace.caller, "otlp", TraceContext(trace.id, "")) as run:
        before, last_hash = run.summary, run.summary.last_edge_hash
        earlier: list[Edge] = []
        if before.edges:
            await services.journal.durable()
            earlier = await history.edges.of_run(run.id)
            has_grown = await _waiting(services).size(blank.owner, trace.id) != size
            if has_grown or run.summary is not before or run.summary.last_edge_hash != last_hash:
                return False
        # Hops that came through another door are never written over.
        if edges and all(edge.span_id in tree.spans for edge in earlier):
            summary = recorder.summary(tree, policy.hash)
            _write(services, run, tree, summary, edges)
            _report(services, decisions, earlier)
    return True


def _write(services: "Services", run: RunState, tree: Tree, summary: Summary, edges: list[Edge]) -> None:
    is_new = not run.summary.edges
    run.summary, run.span_id = summary, tree.roots[0].id
    run.started_at = min(span.start_ns for span in tree.spans.values()) / 1e9
    services.history.add(run, edges)
    if is_new:
        services.history.end(run, summary.status, summary.error)
    services.audit.record(
        actor=run.owner,
        action="run.ingest" if is_new else "run.amend",
        decision="allow",
        run_id=run.id,
        trace_id=run.trace_id,
        policy_hash=summary.config_hash,
        details={"spans": len(tree.spans), "hops": summary.hops, "last_edge_hash": summary.last_edge_hash},
    )


def _report(services: "Services", decisions: list[Decision], earlier: list[Edge]) -> None:
    checks = [check for edge in earlier for check in edge.checks]
    audited = {(check.step_id, rule) for check in checks for rule in check.shadow}
    offered = {check.step_id for check in checks}
    for decision in decisions:
        step = decision.step
        if step.scanned and step.id not in offered:
            services.auditor.observe(decision)
        if stops := [each for each in decision.shadow if (step.id, each.rule) not in audited]:
            shadow = [{"decision": each.action, "rule": each.rule} for each in stops]
            details = {"step_id": step.id, "span_id": decision.trace.span_id, "shadow": shadow}
            services.audit.record(
                actor=step.caller.subject,
                agent_id=step.agent,
                action=step.kind,
                decision="allow",
                run_id=decision.run.id,
                trace_id=decision.trace.trace_id,
                policy_hash=decision.policy_hash,
                details=details | ({"tool": services.mask(step.tool)} if step.tool else {}),
            )
