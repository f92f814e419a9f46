"""Connects each gauge to the part that it reports on."""

from functools import partial

from genie_mesh.app.bootstrap.services import Services
from genie_mesh.core.telemetry.metrics import MAX_LABEL_VALUES
from genie_mesh.core.telemetry.names import Metric
from genie_mesh.eval.calibration import calibrations
from genie_mesh.governance.controls import scopes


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
