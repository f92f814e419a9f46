"""The one place where a step is decided and recorded."""

import logging
from time import perf_counter
from typing import Any

from genie_mesh.core.journal import Journal
from genie_mesh.core.signal import Signal
from genie_mesh.core.telemetry.names import Attr, SpanName
from genie_mesh.core.telemetry.tracing import Span, TraceContext, Tracer
from genie_mesh.governance.approvals.desk import Desk
from genie_mesh.governance.audit.log import AuditLog
from genie_mesh.governance.controls.review import Reviewer
from genie_mesh.governance.controls.switches import Switchboard
from genie_mesh.governance.controls.trust import Trust
from genie_mesh.governance.flow.provenance import Source, State
from genie_mesh.governance.gate.policy import Policy
from genie_mesh.governance.gate.run import RunState
from genie_mesh.governance.gate.step import Decision, Step, Verdict

log = logging.getLogger(__name__)


class Checkpoint:
    """Decides steps. Whoever releases the effect of a decision awaits `durable` first."""

    def __init__(
        self,
        policy: Policy,
        switches: Switchboard,
        trust: Trust,
        reviewer: Reviewer,
        desk: Desk,
        audit: AuditLog,
        journal: Journal,
        tracer: Tracer,
    ) -> None:
        self.policy = policy
        self.decided: Signal[Decision] = Signal()
        self.switches = switches
        self.trust = trust
        self._reviewer = reviewer
        self._desk = desk
        self._audit = audit
        self._journal = journal
        self._tracer = tracer

    async def decide(self, step: Step, run: RunState) -> Decision:
        self._journal.require_writable()
        with self._tracer.span(SpanName.EVALUATE) as span:
            started, policy, approval_id = perf_counter(), self.policy, None
            stopped = self.switches.check(step, run)
            by_policy, shadow = (stopped, []) if stopped else policy.examine(step, run)
            run.steps += bool(stopped)
            verdict, number, duration_s = by_policy, run.steps, perf_counter() - started
            if verdict.action == "hold" if verdict else step.approval_id:
                verdict, approval_id = await self._desk.settle(step, run, verdict, span.context.trace_id)
            if verdict is None and self.reviews(step):
                verdict = await self._review(step, run, span.context, shadow)
            decision = Decision(
                step=step,
                run=run,
                verdict=verdict or policy.admit(step, run),
                by_policy=by_policy,
                shadow=shadow,
                approval_id=approval_id,
                number=number,
                trace=span.context,
                policy_hash=policy.hash,
                duration_s=duration_s,
            )
            self._record(decision)
            if span.recording:
                _describe(span, decision)
            self.decided.emit(decision)
        return decision

    def would_allow(self, step: Step, run: RunState) -> bool:
        """A look ahead that records nothing, for a door that streams. The whole is still decided at the end."""
        if self.switches.check(step, run) or self.reviews(step):
            return False
        verdict, _ = self.policy.examine(step, run)
        run.steps -= 1
        return verdict is None

    def recall(self, step: Step, run: RunState) -> None:
        """Let the run learn of a step that happened before we saw the run. Nothing is decided or recorded."""
        self.policy.examine(step, run)
        if step.scanned is not None:
            self.policy.admit(step, run)

    def reviews(self, step: Step) -> bool:
        """Whether the step must be judged before it is delivered."""
        return step.kind in ("message", "output") and not step.by_fallback and self.trust.tier(step.agent) == "low"

    async def _review(self, step: Step, run: RunState, trace: TraceContext, shadow: list[Verdict]) -> Verdict | None:
        step.reviewed = True
        verdict = await self._reviewer(step, run, trace)
        if verdict and self.policy.in_shadow(verdict.rule):
            shadow.append(verdict)
            verdict = None
        # A switch may have been thrown while the judge was thinking.
        return self.switches.check(step, run) or verdict

    async def durable(self) -> None:
        await self._journal.durable()

    def mask(self, text: str) -> str:
        """The form in which text may be stored, logged or exported."""
        return self.policy.scanner.mask(text)

    def _record(self, decision: Decision) -> None:
        step, verdict = decision.step, decision.verdict
        details: dict[str, Any] = {"step_id": step.id}
        if step.tool:
            details["tool"] = step.tool
        if decision.approval_id:
            details["approval_id"] = decision.approval_id
        if decision.shadow:
            details["shadow"] = [{"decision": each.action, "rule": each.rule} for each in decision.shadow]
        if step.to:
            details["to"] = step.to
        if step.scanned and step.scanned.findings:
            details["findings"] = sorted({finding.kind for finding in step.scanned.findings})
        if step.scanned and step.scanned.unscanned:
            details["unscanned"] = len(step.scanned.unscanned)
        self._audit.record(
            actor=step.caller.subject,
            agent_id=step.agent,
            action=step.kind,
            decision=decision.outcome,
            run_id=decision.run.id,
            trace_id=decision.trace.trace_id,
            rule=verdict.rule if verdict else None,
            reason=self.mask(verdict.reason_to_keep) if verdict else None,
            policy_hash=decision.policy_hash,
            details=details,
        )
        if verdict:
            log.info("%s: %s of %s, by %s", verdict.action, step.kind, step.agent, verdict.rule)


def _describe(span: Span, decision: Decision) -> None:
    step, verdict = decision.step, decision.verdict
    # The untrusted read that this step follows or is; failing that, the step speaks for itself.
    source = verdict.evidence.source if verdict and verdict.evidence else decision.run.facts.since(State.READ_UNTRUSTED)
    if source is None or (step.kind in ("input", "tool_result") and source.step_id != step.id):
        source = Source(step.trust, decision.number, step.id, step.tool if step.kind == "tool_result" else None)
    span.set(
        {
            Attr.RUN_ID: decision.run.id,
            Attr.MSG_ID: decision.step.id,
            Attr.AGENT_ID: decision.step.agent,
            Attr.STEP_KIND: decision.step.kind,
            Attr.TOOL_NAME: decision.step.tool,
            Attr.DECISION: decision.outcome,
            Attr.RULE: decision.verdict.rule if decision.verdict else None,
            Attr.SHADOW_RULES: [each.rule for each in decision.shadow] or None,
            Attr.DATA_SOURCE: source.tool or source.trust,
            Attr.DATA_TRUST: source.trust,
            Attr.PROVENANCE_ID: source.step_id,
        }
    )
