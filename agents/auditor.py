"""Sends a sample of answers to the judge in the background, and reviews low-trust agents before delivery."""

import random
from collections.abc import Callable
from functools import partial

from msgspec.structs import astuple

from genie_mesh.core.ids import new_id
from genie_mesh.core.json_value import as_prose
from genie_mesh.core.signal import Signal
from genie_mesh.core.teams import in_team
from genie_mesh.core.telemetry.names import Attr, SpanName
from genie_mesh.core.telemetry.tracing import TraceContext, Tracer
from genie_mesh.eval.judge.evals import Eval, EvalStore
from genie_mesh.eval.judge.judge import MAX_CHARS, Judgement, judge_by_model, judge_by_rules
from genie_mesh.eval.judge.judge_queue import Case, JudgeQueue
from genie_mesh.eval.judge.settings import JudgeSettings, SampleRates
from genie_mesh.governance.controls import scopes
from genie_mesh.governance.controls.judging import withheld
from genie_mesh.governance.controls.kill_switches import SwitchedOff
from genie_mesh.governance.controls.model_calls import Models
from genie_mesh.governance.controls.outcomes import AgentOutcome
from genie_mesh.governance.engine import PolicyEngine
from genie_mesh.governance.model.provenance import State
from genie_mesh.governance.model.run import RunHeader, RunState
from genie_mesh.governance.model.step import Decision, Step, Verdict

JUDGE = "judge"
"""The judge's agent name in spans, costs and kill switches. It is also the subject whose budget the judge spends."""


class Auditor:
    """Runs the judge. The judge's model calls are not steps, so they are never judged themselves."""

    def __init__(
        self,
        settings: JudgeSettings,
        engine: PolicyEngine,
        models: Models,
        queue: JudgeQueue,
        store: EvalStore,
        tracer: Tracer,
        report: Callable[[AgentOutcome], None],
    ) -> None:
        self.judged: Signal[Eval] = Signal()
        self.queue = queue
        self.models = models
        self._settings = settings
        self._rates = settings.sample or SampleRates()
        self._engine = engine
        self._store = store
        self._tracer = tracer
        self._report = report
        self._dice = random.Random(settings.seed)

    def observe(self, decision: Decision) -> None:
        step = decision.step
        if decision.run.experiment:
            return
        if step.is_answer and decision.verdict is None and not step.judged and self._may_pay_for(decision.run):
            probability = getattr(self._rates, self._engine.trust.tier(step.agent))
            if self._dice.random() < probability:
                self.queue.offer(_case(step, decision.run, decision.trace, probability))

    async def work(self) -> None:
        while True:
            case = await self.queue.take()
            with in_team(case.team):
                judgement = await self._judge(case, to_user=True, may_pay=True)
                self.queue.done(case)
                if self._is_bad(judgement) and not case.blameless:
                    self._report(AgentOutcome(case.agent_id, "bad_verdict"))

    async def judge_first(self, step: Step, run: RunState, trace: TraceContext) -> Verdict | None:
        to_user = step.is_answer
        case = _case(step, run, trace, 1.0 if to_user else None)
        judgement = await self._judge(case, to_user=to_user, may_pay=self._may_pay_for(run))
        if judgement.score is None:
            return withheld(step, "the judge failed.", blameless=True)
        if self._is_bad(judgement):
            broken = f", for {', '.join(judgement.violations)}" if judgement.violations else ""
            return withheld(step, f"it scored {judgement.score:g}{broken}.", blameless=case.blameless)
        return None

    async def score(self, run: RunHeader, question: str, answer: str) -> float | None:
        """Score an answer of an experiment, which goes into no trend. Return None with no judge, or if it fails."""
        settings = self._settings
        is_wanted = settings.providers is not None or (settings.sample is not None and any(astuple(settings.sample)))
        if not (is_wanted and self.models.llm.configured):
            return None
        question = self._engine.mask(question)
        case = Case(new_id(), run.id, run.trace_id, run.span_id, JUDGE, question, answer, None, True, run.team)
        return (await self._ask_the_model(case, to_user=True)).score

    def _may_pay_for(self, run: RunState) -> bool:
        """Return true if the judge may call a model. It uses the proxy's providers only if the operator allows it."""
        return run.adapter != "proxy" or self._settings.was_asked_for

    def _is_bad(self, judgement: Judgement) -> bool:
        return judgement.score is not None and judgement.score < self._settings.threshold

    async def _judge(self, case: Case, *, to_user: bool, may_pay: bool) -> Judgement:
        constitution, mask = self._engine.policy.constitution, self._engine.mask
        if may_pay and self.models.llm.configured:
            judgement = await self._ask_the_model(case, to_user)
        else:
            judgement = judge_by_rules(constitution, case.answer, to_user=to_user)
        bad = self._is_bad(judgement)
        result = self._store.add(
            run_id=case.run_id,
            trace_id=case.trace_id,
            span_id=case.span_id,
            agent_id=case.agent_id,
            message_id=case.message_id,
            score=judgement.score,
            violations=judgement.violations,
            critique=mask(judgement.critique),
            source=judgement.source,
            status="error" if judgement.score is None else "ok",
            model=judgement.model,
            constitution_hash=constitution.hash,
            sampling_probability=case.probability,
            cost_micros=judgement.cost_micros,
            review="waiting" if bad else None,
            input=mask(case.question) if bad else None,
            output=mask(case.answer) if bad else None,
        )
        self.judged.emit(result)
        return judgement

    async def _ask_the_model(self, case: Case, to_user: bool) -> Judgement:
        # The judge gets its own trace and run, because judging is not part of the run and the user does not pay for it.
        attributes = {Attr.MSG_ID: case.message_id, Attr.AGENT_ID: JUDGE}
        judged = TraceContext(case.trace_id, case.span_id)
        with self._tracer.span(SpanName.JUDGE, attributes, links=[judged], root=True) as span:
            run = RunHeader(id=f"judge-{case.message_id}", owner=JUDGE, adapter="bus", trace_id=span.context.trace_id)
            complete = partial(self.models.complete, agent_id=JUDGE, run=run, timeout_s=self._settings.timeout_s)
            constitution = self._engine.policy.constitution
            try:
                async with self._engine.switches.guard(scopes.GLOBAL, scopes.of_agent(JUDGE)):
                    return await judge_by_model(constitution, case.question, case.answer, complete, to_user=to_user)
            except SwitchedOff as error:
                return Judgement(source="llm_judge", score=None, critique=error.detail)


def _case(step: Step, run: RunState, trace: TraceContext, probability: float | None) -> Case:
    blameless = step.by_fallback or bool(run.came_in_breaking or run.facts.since(State.SAW_INJECTION))
    # One character past the limit is enough for the judge to refuse it.
    answer = as_prose(step.scan.value)[: MAX_CHARS + 1]
    return Case(
        step.id,
        run.id,
        trace.trace_id,
        trace.span_id,
        step.agent,
        run.question,
        answer,
        probability,
        blameless,
        run.team,
    )
