"""Subscribes the parts to each other's events."""

from genie_mesh.agents import trail
from genie_mesh.agents.mesh_run import MeshRun
from genie_mesh.app.bootstrap.services import Services
from genie_mesh.eval.blame.analysis import Blame
from genie_mesh.governance.approvals.approval import Record
from genie_mesh.governance.audit.chain import Verification
from genie_mesh.governance.controls import outcomes, reviewer
from genie_mesh.governance.controls.budgets import Payer
from genie_mesh.governance.controls.kill_switches import SwitchedOff
from genie_mesh.governance.controls.slo import Objective
from genie_mesh.governance.controls.trust import Standing
from genie_mesh.governance.model.step import Decision
from genie_mesh.governance.runs.capture import capture


def connect(services: Services) -> None:
    _count_outcomes(services)
    _keep_runs(services)
    _record_spending(services)
    _open_incidents(services)
    _announce(services)
    _forget_erased(services)


def _forget_erased(services: Services) -> None:
    erased = services.eraser.erased
    erased.connect(services.runs.forget_erased)
    erased.connect(services.reviewer.forget)
    erased.connect(services.auditor.queue.forget)
    erased.connect(lambda _: services.sessions.forget_redactions())


def _count_outcomes(services: Services) -> None:
    services.engine.decided.feed(services.outcomes, outcomes.of_decision)
    services.approvals.changed.feed(services.outcomes, outcomes.of_approval)
    services.mesh.runtime.handled.feed(services.outcomes, lambda hop: hop.outcome())
    services.models.failed.connect(services.outcomes.emit)
    services.outcomes.connect(services.trust.record)
    services.outcomes.connect(services.slo.record)


def _keep_runs(services: Services) -> None:
    services.engine.decided.connect(services.history.on_decision)
    services.engine.decided.connect(services.auditor.observe)
    services.ingest.observed.connect(services.auditor.observe)
    services.engine.decided.connect(services.activity.on_decision)
    services.engine.decided.connect(services.trials.on_decision)

    def count_real_traffic(decision: Decision) -> None:
        if not decision.run.experiment:
            services.inventory.on_decision(decision)
            services.shadows.on_decision(decision)

    for decided in (services.engine.decided, services.ingest.observed):
        decided.connect(count_real_traffic)
    for llm in services.llms:
        llm.attempts.connect(services.activity.on_attempt)
    services.models.charged.connect(services.history.on_charge)
    services.history.ended.connect(services.blamer.on_end)
    services.runs.idled.connect(services.history.on_idle)
    # The trail subscribes first, so that a held run is stored with the totals that the trail adds.
    services.mesh.ended.connect(lambda run: trail.record(run, services.history, services.mask))
    services.mesh.ended.connect(services.resumption.on_rest)
    services.approvals.changed.connect(services.resumption.on_approval)

    @services.engine.decided.connect
    def capture_step(decision: Decision) -> None:
        if services.settings.capture == "full":
            capture(decision, services.journal, services.keys, services.clock)

    @services.mesh.ended.connect
    def audit_stopped_run(run: MeshRun) -> None:
        if isinstance(run.failure, SwitchedOff) and run.agents:
            services.audit.record(
                actor=run.caller.subject,
                action="run.stop",
                decision="deny",
                run_id=run.state.id,
                trace_id=run.state.trace_id,
                rule=run.failure.rule,
                reason=run.failure.detail,
            )


def _record_spending(services: Services) -> None:
    for models in (services.models, services.auditor.models):
        models.charged.connect(services.spend.record)
    # The reviewer works within another subject's run, but pays for itself.
    services.reviewer.models.charged.connect(lambda charge: services.spend.record(charge, reviewer.NAME))


def _open_incidents(services: Services) -> None:
    report = services.incidents.report
    services.auditor.judged.connect(services.version_watch.on_verdict)

    @services.audit.verified.connect
    def audit_verified(result: Verification) -> None:
        if not result.ok:
            report("audit_broken", "audit_log", f"Verification fails at entry {result.first_bad_seq}: {result.reason}")

    @services.trust.fell.connect
    def trust_fell(standing: Standing) -> None:
        report("trust_low", standing.agent_id, f"Agent {standing.agent_id} fell to low trust ({standing.score:.2f}).")

    def budget_spent(payer: Payer) -> None:
        # Runs are short-lived, so all run budgets share one incident. Each subject and team gets its own.
        about = {"run": "runs", "reviewer": payer.name}.get(payer.kind, f"{payer.kind} {payer.name}")
        report("budget_spent", about, f"The budget of {payer.kind} {payer.name} is spent.")

    services.budgets.exhausted.connect(budget_spent)
    services.reviewer_budget.exhausted.connect(budget_spent)

    @services.slo.spent.connect
    def error_budget_spent(objective: Objective) -> None:
        summary = f"The error budget of {objective.name} is spent."
        report("error_budget_spent", objective.name, summary)
        if objective.kill_switch and not services.switches.notice(objective.kill_switch):
            services.switches.activate(objective.kill_switch, "system", "error_budget_exhausted", summary)


def _announce(services: Services) -> None:
    announce = services.outbox.announce
    events = {"open": "incident.opened", "resolved": "incident.resolved"}
    services.incidents.changed.connect(lambda incident: announce(events[incident.status], incident))

    @services.approvals.changed.connect
    def approval_changed(record: Record) -> None:
        announce(f"approval.{record.status}", record.summary())

    services.blamer.for_every_run = any(webhook.wants("blame.completed") for webhook in services.outbox.webhooks)

    @services.blamer.completed.connect
    def blame_completed(blame: Blame) -> None:
        told = ("run_id", "status", "root_cause_agent", "root_cause_hop", "close_call", "accuracy_score", "method")
        announce("blame.completed", {name: getattr(blame, name) for name in (*told, "accuracy_source")})
