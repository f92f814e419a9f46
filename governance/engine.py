"""The policy engine: the one place where a step is decided and its decision recorded."""

import logging
from collections.abc import Callable, Mapping
from contextlib import AbstractAsyncContextManager
from functools import partial
from time import perf_counter
from typing import Any, TypeVar

from genie_mesh.core.clock import Clock
from genie_mesh.core.signal import Signal
from genie_mesh.core.slices import in_slices
from genie_mesh.core.storage.journal import Journal
from genie_mesh.core.teams import NO_TEAM, current_team
from genie_mesh.core.telemetry.names import Attr, SpanName
from genie_mesh.core.telemetry.tracing import Span, TraceContext, Tracer
from genie_mesh.core.turns import Turn, Turns
from genie_mesh.governance.approvals.queue import ApprovalQueue
from genie_mesh.governance.audit.log import AuditLog
from genie_mesh.governance.controls.judging import JudgeFirst
from genie_mesh.governance.controls.kill_switches import KillSwitches
from genie_mesh.governance.controls.trust import Trust
from genie_mesh.governance.model.provenance import Source, State
from genie_mesh.governance.model.quotes import without_values
from genie_mesh.governance.model.run import RunState
from genie_mesh.governance.model.step import Decision, Step, Verdict
from genie_mesh.governance.policy import Policy

T = TypeVar("T")

log = logging.getLogger(__name__)

_MAX_LISTED_REVEALS = 100


class PolicyEngine:
    """Decides steps. Whoever releases the effect of a decision awaits `durable` first."""

    def __init__(
        self,
        policies: Mapping[str, Policy],
        switches: KillSwitches,
        trust: Trust,
        judge: JudgeFirst,
        approvals: ApprovalQueue,
        audit: AuditLog,
        journal: Journal,
        tracer: Tracer,
        clock: Clock,
    ) -> None:
        self.policies = policies
        """The policy of each team. A team that adds nothing uses the policy of `NO_TEAM`."""
        self.decided: Signal[Decision] = Signal()
        self.switches = switches
        self.trust = trust
        self._judge = judge
        self.approvals = approvals
        self._audit = audit
        self._journal = journal
        self._tracer = tracer
        self._clock = clock
        self._turns = Turns()

    @property
    def policy(self) -> Policy:
        return self.policies.get(current_team()) or self.policies[NO_TEAM]

    async def decide(self, step: Step, run: RunState) -> Decision:
        self._journal.require_writable()
        with self._tracer.span(SpanName.EVALUATE) as span:
            started, policy, approval_id = perf_counter(), self.policy, None
            erasures = run.erasures
            async with self._turns.of(run.key) as turn:
                step.at = self._clock()
                by_policy, shadow = await self._evaluate(policy, step, run, turn)
                run.require_not_erased_since(erasures)
                step.count_in(run)
                verdict, duration_s = by_policy, perf_counter() - started
                # Nobody is left to deliver an interrupted text to, and an experiment has no effect to approve.
                is_live = not (step.interrupted or run.experiment)
                involves_approval = verdict.action == "hold" if verdict else step.approval_id
                if involves_approval and is_live:
                    verdict, approval_id = await self.approvals.settle(step, run, verdict, span.context.trace_id)
                if verdict is None and self.judges_first(step) and is_live:
                    verdict = await turn.aside(self._ask_judge(step, run, span.context, shadow))
                    run.require_not_erased_since(erasures)
                verdict = verdict or await in_slices(partial(policy.record, step, run))
                if verdict is not None and step.action is not None:
                    await in_slices(partial(policy.tracker.learn_refused, step, run))
            decision = Decision(
                step=step,
                run=run,
                verdict=verdict,
                by_policy=by_policy,
                shadow=shadow,
                approval_id=approval_id,
                trace=span.context,
                policy_hash=policy.hash,
                duration_s=duration_s,
            )
            self._write_audit_entry(decision)
            if span.recording:
                _describe(span, decision)
            self.decided.emit(decision)
        return decision

    async def would_allow(self, step: Step, run: RunState) -> bool:
        """Return true if the step would be allowed now. Nothing is recorded."""
        if self.judges_first(step):
            return False
        async with self._turns.of(run.key) as turn:
            return (await self._evaluate(self.policy, step, run, turn, enforced_only=True))[0] is None

    async def replay(self, step: Step, run: RunState) -> None:
        erasures = run.erasures
        async with self._turns.of(run.key):
            run.require_not_erased_since(erasures)
            await in_slices(lambda: self.policy.replay(step, run))

    def turn_of(self, run: RunState) -> AbstractAsyncContextManager[Turn]:
        """Return a lock on the run. While it is held, none of the run's steps is checked or recorded."""
        return self._turns.of(run.key)

    async def between_steps(self, run: RunState, work: Callable[[], T]) -> T:
        """Do work that changes the run, in slices, while none of the run's steps is being checked."""
        async with self._turns.of(run.key):
            return await in_slices(work)

    async def _evaluate(
        self, policy: Policy, step: Step, run: RunState, turn: Turn, *, enforced_only: bool = False
    ) -> tuple[Verdict | None, list[Verdict]]:
        if stopped := self.switches.check(step, run):
            return stopped, []
        verdict, shadow = await policy.evaluate_built_in(step, run)
        if policy.custom_checks:
            steps_before, built_in_holds = run.steps, len(step.holds)
            verdict = await turn.aside(policy.evaluate_custom(step, run, verdict, shadow, enforced_only=enforced_only))
            if run.steps != steps_before and (verdict is None or verdict.action == "hold"):
                # Other steps of the run went ahead meanwhile, and the built-in checks must count them.
                custom_holds = step.holds[built_in_holds:]
                verdict, _ = await policy.evaluate_built_in(step, run)
                step.holds += custom_holds
                verdict = verdict or next(iter(custom_holds), None)
        # A switch may have been activated while the checks were running.
        return self.switches.check(step, run) or verdict, shadow

    async def observe(self, step: Step, run: RunState, trace: TraceContext) -> Decision:
        """Evaluate a step that has happened already. It is allowed, and every verdict is reported as a shadow."""
        started, policy = perf_counter(), self.policy
        async with self._turns.of(run.key):
            verdict, shadow = await policy.evaluate(step, run)
            step.count_in(run)
            unrecorded = await in_slices(partial(policy.record, step, run)) if step.scanned else None
        return Decision(
            step=step,
            run=run,
            verdict=None,
            by_policy=None,
            shadow=[each for each in (verdict, *shadow, unrecorded) if each],
            approval_id=None,
            trace=trace,
            policy_hash=policy.hash,
            duration_s=perf_counter() - started,
        )

    def judges_first(self, step: Step) -> bool:
        """Return true if the step must be judged before it is delivered."""
        return (
            (step.kind == "message" or step.is_answer) and not step.by_fallback and self.trust.tier(step.agent) == "low"
        )

    async def _ask_judge(self, step: Step, run: RunState, trace: TraceContext, shadow: list[Verdict]) -> Verdict | None:
        step.judged = True
        verdict = await self._judge(step, run, trace)
        if verdict and self.policy.in_shadow(verdict.rule):
            shadow.append(verdict)
            verdict = None
        # A switch may have been activated while the judge was thinking.
        return self.switches.check(step, run) or verdict

    def record_fork(self, run: RunState, parent_id: str, turns: int) -> None:
        """Say in the audit log where the first turns of a forked run were decided."""
        details = {"forked_from": parent_id, "turns": turns}
        self._audit.record(
            actor=run.owner, action="run.fork", decision="allow", run_id=run.id, trace_id=run.trace_id, details=details
        )

    def require_writable(self) -> None:
        self._journal.require_writable()

    async def durable(self) -> None:
        await self._journal.durable()

    def mask(self, text: str) -> str:
        """Return the text with personal data and secrets masked, so that it may be stored, logged or exported."""
        return self.policy.scanner.mask(text)

    def _write_audit_entry(self, decision: Decision) -> None:
        step, verdict = decision.step, decision.verdict
        details = _details_of(decision)
        if step.kind == "tool_call":
            details["args_digest"] = self.approvals.args_digest(step)
        self._audit.record(
            actor=step.caller.subject,
            agent_id=step.agent,
            action=step.kind,
            decision=decision.outcome,
            run_id=decision.run.id,
            trace_id=decision.trace.trace_id,
            rule=verdict.rule if verdict else None,
            reason=self.mask(without_values(verdict.reason_to_keep, [decision.run.end_user])) if verdict else None,
            policy_hash=decision.policy_hash,
            details=details,
        )
        if verdict:
            log.info("%s: %s of %s, by %s", verdict.action, step.kind, step.agent, verdict.rule)


def _details_of(decision: Decision) -> dict[str, Any]:
    """Return what the audit entry says beyond its fixed fields. Empty values are left out."""
    step = decision.step
    details: dict[str, Any] = {
        "step_id": step.id,
        "tool": step.tool,
        "approval_id": decision.approval_id,
        "intent": step.intent,
        "remembered": step.remembered,
        "interrupted": step.interrupted,
        "to": step.to,
    }
    if decision.shadow:
        details["shadow"] = [{"decision": each.action, "rule": each.rule} for each in decision.shadow]
    if step.custom_results:
        details["checks"] = {result.name: result.outcome for result in step.custom_results}
    if reveals := decision.reveals:
        details["revealed_count"] = len(reveals)
        details["revealed"] = [
            {"argument": each.argument, "placeholder": each.placeholder, "basis": each.basis}
            for each in reveals[:_MAX_LISTED_REVEALS]
        ]
    if step.scanned and step.scanned.findings:
        details["findings"] = sorted({finding.kind for finding in step.scanned.findings})
    if step.scanned and step.scanned.unscanned:
        details["unscanned"] = len(step.scanned.unscanned)
    return {name: value for name, value in details.items() if value}


def _describe(span: Span, decision: Decision) -> None:
    step, verdict = decision.step, decision.verdict
    # The span names the untrusted read that this step is or follows. If there is none, it names the step itself.
    source = verdict.evidence.source if verdict and verdict.evidence else decision.run.facts.since(State.READ_UNTRUSTED)
    if source is None or (step.kind in ("input", "context", "tool_result") and source.step_id != step.id):
        source = Source(step.trust, decision.step.number, step.id, step.tool if step.kind == "tool_result" else None)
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
