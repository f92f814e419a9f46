"""Feeds the metrics. Events add to the counters and histograms, and the gauges are read when they are scraped."""

from collections.abc import Iterable
from functools import partial
from typing import get_args

from genie_mesh.agents.mesh_run import Hop, MeshRun
from genie_mesh.app.bootstrap.services import Services
from genie_mesh.core.llm.backend import Backend
from genie_mesh.core.llm.types import CANCELLED, OTHER_MODEL, Attempt
from genie_mesh.core.telemetry.metrics import MAX_LABEL_VALUES, Metrics
from genie_mesh.core.telemetry.names import Metric
from genie_mesh.eval.calibration import calibrations
from genie_mesh.eval.judge.evals import Eval
from genie_mesh.governance.checks.content.settings import PiiKind
from genie_mesh.governance.controls import scopes
from genie_mesh.governance.model.step import Decision, Outcome, StepKind

# A data URL's media type is text from a step, so only these become labels.
_ATTACHMENT_LABELS = frozenset(
    """
    image audio video file image/png image/jpeg image/jpg image/gif image/webp image/avif image/heic image/bmp
    image/tiff image/svg+xml audio/mpeg audio/mp3 audio/mp4 audio/wav audio/x-wav audio/ogg audio/webm audio/flac
    audio/aac video/mp4 video/mpeg video/webm video/quicktime application/pdf application/json application/xml
    application/zip application/octet-stream text/plain text/csv text/html text/markdown font/woff font/woff2
    """.split()
)
_OTHER_ATTACHMENT = "other"


def count_events(services: Services) -> None:
    metrics = services.metrics
    backends = [backend for llm in services.llms for backend in llm.backends]
    counting = _Counting(metrics, backends, services.settings.llm.prices)
    services.engine.decided.connect(counting.decision)
    services.mesh.bus.published.connect(lambda message: metrics.add(Metric.PUBLISHED, message.sender, message.type))
    services.mesh.runtime.handled.connect(counting.hop)
    services.mesh.ended.connect(counting.run)
    services.toolbox.ran.connect(lambda labels: metrics.add(Metric.TOOL_CALLS, *labels))
    for llm in services.llms:
        llm.attempts.connect(counting.attempt)
    services.reviewer.answered.connect(
        lambda each: metrics.add(Metric.REVIEWER_ANSWERS, each.outcome, str(each.was_remembered).lower())
    )
    services.auditor.judged.connect(counting.verdict)
    services.auditor.queue.dropped.connect(lambda _: metrics.add(Metric.JUDGE_DROPPED))
    services.history.ended.connect(lambda run: metrics.add(Metric.RUNS, run.summary.status))
    _start_at_zero(services)


def _start_at_zero(services: Services) -> None:
    """Create the series that alerts use at zero, because `rate()` cannot see the first rise of a new series."""
    settings = services.settings
    series: list[tuple[Metric, *tuple[str, ...]]] = [
        (Metric.DENIALS, settings.mesh.entry, "content.injection"),
        (Metric.PUBLISHED, "user", "input"),
        (Metric.JUDGE_DROPPED,),
        *((Metric.DECISIONS, kind, outcome) for kind in get_args(StepKind) for outcome in get_args(Outcome)),
        *((Metric.REDACTIONS, kind) for kind in get_args(PiiKind)),
        *((Metric.HANDLED, agent, "ok") for agent in settings.mesh.agents),
        *((Metric.AGENT_ERRORS, agent, "TimeoutError") for agent in settings.mesh.agents),
        *((Metric.TOOL_CALLS, tool, outcome) for tool in services.toolbox.tools for outcome in ("ok", "error")),
        *((Metric.RUNS_CUT, rule) for rule in ("limits.hops", "limits.time")),
        *((Metric.RUNS_CUT, f"budget.{kind}") for kind in ("run", "subject", "team")),
    ]
    for metric, *labels in series:
        services.metrics.add(metric, *labels, amount=0)


class _Counting:
    def __init__(self, metrics: Metrics, backends: list[Backend], priced: Iterable[str]) -> None:
        self._metrics = metrics
        self._kinds = {backend.name: backend.settings.kind for backend in backends}
        self._models = {*priced, *(backend.settings.model for backend in backends)}

    def decision(self, decision: Decision) -> None:
        metrics, step, verdict = self._metrics, decision.step, decision.verdict
        metrics.add(Metric.DECISIONS, step.kind, decision.outcome)
        metrics.record(Metric.GATE_DURATION, decision.duration_s * 1000, trace=decision.trace)
        if verdict is not None:
            metrics.add(Metric.DENIALS if verdict.action == "deny" else Metric.HOLDS, step.agent, verdict.rule)
        for shadow in decision.shadow:
            metrics.add(Metric.SHADOW, shadow.rule, shadow.action)
        for result in step.custom_results:
            metrics.add(Metric.CHECKS, result.name, result.outcome)
            metrics.record(Metric.CHECK_DURATION, result.duration_s * 1000, result.name, trace=decision.trace)
        if step.scanned is not None:
            for kind in step.scanned.redactions:
                metrics.add(Metric.REDACTIONS, kind)
            for kind in step.scanned.unscanned:
                metrics.add(Metric.ATTACHMENTS, kind if kind in _ATTACHMENT_LABELS else _OTHER_ATTACHMENT)

    def hop(self, hop: Hop) -> None:
        if hop.held:
            outcome = "held"
        elif hop.degraded:
            outcome = "degraded"
        else:
            outcome = "failed" if hop.error else "ok"
        self._metrics.add(Metric.HANDLED, hop.agent_id, outcome)
        self._metrics.record(Metric.HANDLE_DURATION, hop.duration_s * 1000, hop.agent_id, trace=hop.trace)
        if hop.error and hop.fault != "outside":
            self._metrics.add(Metric.AGENT_ERRORS, hop.agent_id, hop.error)

    def run(self, run: MeshRun) -> None:
        if run.failure and run.failure.rule and run.failure.rule.startswith(("limits.", "budget.")):
            self._metrics.add(Metric.RUNS_CUT, run.failure.rule)

    def verdict(self, result: Eval) -> None:
        agent_id = result.agent_id or ""
        self._metrics.add(Metric.VERDICTS, agent_id, result.source, result.status)
        if result.score is not None and result.sampling_probability:
            self._metrics.add(Metric.SCORE_SUM, agent_id, amount=result.score / result.sampling_probability)
            self._metrics.add(Metric.SCORE_WEIGHT, agent_id, amount=1 / result.sampling_probability)

    def attempt(self, attempt: Attempt) -> None:
        # A caller of the proxy can send any text as the model.
        model = attempt.model if attempt.model in self._models else OTHER_MODEL
        metrics, trace, which = self._metrics, attempt.trace, (attempt.provider, model)
        standard = ("chat", self._kinds.get(attempt.provider, attempt.provider), model)
        metrics.add(Metric.LLM_ATTEMPTS, *which)
        metrics.record(Metric.LLM_LATENCY, attempt.duration_s * 1000, *which, attempt.agent_id, trace=trace)
        metrics.record(Metric.GEN_AI_DURATION, attempt.duration_s, *standard, attempt.error or "", trace=trace)
        if attempt.error not in (None, CANCELLED):
            metrics.add(Metric.LLM_ERRORS, *which, attempt.error or "")
        if attempt.first_chunk_s is not None:
            metrics.record(Metric.FIRST_CHUNK, attempt.first_chunk_s * 1000, *which, trace=trace)
        if attempt.cost_micros is not None:
            metrics.add(Metric.COST, *which, attempt.agent_id, amount=attempt.cost_micros)
        for direction, tokens in (("input", attempt.usage.input_tokens), ("output", attempt.usage.output_tokens)):
            if tokens is not None:
                metrics.add(Metric.TOKENS, *which, attempt.agent_id, direction, amount=tokens)
                metrics.record(Metric.GEN_AI_TOKENS, tokens, *standard, direction)


def watch_gauges(services: Services) -> None:
    services.gauges.readers += [
        partial(_controls, services),
        partial(_audit, services, services.clock()),
        partial(_judge, services),
        partial(_stored, services),
    ]


async def _stored(services: Services) -> None:
    slo, put = services.slo, services.metrics.set
    count, oldest = await services.approvals.waiting()
    put(Metric.APPROVALS, count)
    put(Metric.APPROVAL_AGE, services.clock() - oldest if oldest else 0)
    budgets: dict[tuple[str, ...], int] = {
        (_label(team, "*" if payer.kind == "team" else payer.name), unit): left
        for (team, payer, unit), left in (await services.budgets.remaining_today()).items()
    }
    put(Metric.BUDGET, budgets)
    reports = [await slo.report(objective) for objective in slo.objectives]
    put(Metric.SLO_BUDGET, {(each.name,): each.error_budget for each in reports})
    put(Metric.SLO_REMAINING, {(each.name,): each.error_budget_remaining for each in reports})
    put(Metric.SLO_BURN, {(each.name, span): rate for each in reports for span, rate in each.burn_rates.items()})


def _controls(services: Services) -> None:
    put = services.metrics.set
    agents = services.mesh.agents
    standings = [*map(services.trust.standing, agents), *services.trust.lowest(MAX_LABEL_VALUES - len(agents))]
    put(Metric.TRUST, {(_label(standing.team, standing.agent_id),): standing.score for standing in standings})
    put(Metric.QUEUE_DEPTH, {(name,): agent.mailbox.depth for name, agent in agents.items()})
    active = [_label(switch.team, switch.scope) for switch in services.switches.active()]
    put(Metric.SWITCHES, {(name,): int(name in active) for name in (scopes.GLOBAL, *active)})
    breakers = {name: state for llm in services.llms for name, state in llm.breaker_states().items()}
    put(Metric.BREAKER, {(name,): state for name, state in breakers.items()})
    put(Metric.INCIDENTS, services.incidents.open_count)


def _label(team: str | None, name: str) -> str:
    return f"{team}/{name}" if team else name


def _judge(services: Services) -> None:
    put = services.metrics.set
    put(Metric.JUDGE_QUEUE, len(services.auditor.queue))
    for last in calibrations.read_all(services.directory.path)[-1:]:
        put(Metric.CALIBRATION, {(measure,): getattr(last, measure) for measure in last.intervals})


def _audit(services: Services, started_at: float) -> None:
    put = services.metrics.set
    last = services.audit.last_verification
    put(Metric.AUDIT_ENTRIES, services.audit.entries)
    put(Metric.AUDIT_WRITABLE, int(services.journal.writable))
    put(Metric.AUDIT_OK, int(last.result.ok) if last else {})
    put(Metric.AUDIT_AGE, services.clock() - (last.time.timestamp() if last else started_at))
