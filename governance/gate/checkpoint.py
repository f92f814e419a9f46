"""The one place where a step is decided and recorded."""

import logging
from time import perf_counter
from typing import Any

from genie_mesh.core.journal import Journal
from genie_mesh.core.signal import Signal
from genie_mesh.core.telemetry.names import Attr, SpanName
from genie_mesh.core.telemetry.tracing import Span, Tracer
from genie_mesh.governance.audit.log import AuditLog
from genie_mesh.governance.gate.policy import Policy
from genie_mesh.governance.gate.run import RunState
from genie_mesh.governance.gate.step import Decision, Step

log = logging.getLogger(__name__)


class Checkpoint:
    """Decides steps. Whoever releases the effect of a decision awaits `durable` first."""

    def __init__(self, policy: Policy, audit: AuditLog, journal: Journal, tracer: Tracer) -> None:
        self.policy = policy
        self.decided: Signal[Decision] = Signal()
        self._audit = audit
        self._journal = journal
        self._tracer = tracer

    async def decide(self, step: Step, run: RunState) -> Decision:
        self._journal.require_writable()
        with self._tracer.span(SpanName.EVALUATE) as span:
            started, policy = perf_counter(), self.policy
            run.steps += 1
            decision = Decision(
                step=step,
                run=run,
                verdict=policy.examine(step, run),
                trace=span.context,
                policy_hash=policy.hash,
                duration_s=perf_counter() - started,
            )
            self._record(decision)
            if span.recording:
                _describe(span, decision)
            self.decided.emit(decision)
        return decision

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
            reason=self.mask(verdict.reason) if verdict else None,
            policy_hash=decision.policy_hash,
            details=details,
        )
        if verdict:
            log.info("%s: %s of %s, by %s", verdict.action, step.kind, step.agent, verdict.rule)


def _describe(span: Span, decision: Decision) -> None:
    span.set(
        {
            Attr.RUN_ID: decision.run.id,
            Attr.MSG_ID: decision.step.id,
            Attr.AGENT_ID: decision.step.agent,
            Attr.STEP_KIND: decision.step.kind,
            Attr.TOOL_NAME: decision.step.tool,
            Attr.DECISION: decision.outcome,
            Attr.RULE: decision.verdict.rule if decision.verdict else None,
        }
    )
