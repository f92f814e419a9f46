"""The jobs that run at intervals. Each one also runs at start."""

import math
from functools import partial

from sqlalchemy import or_, select

from genie_mesh.app.auth.api_keys import api_keys
from genie_mesh.app.auth.elevations import elevations
from genie_mesh.app.bootstrap.services import Services
from genie_mesh.app.erasure.tables import OUTLASTING
from genie_mesh.core.clock import DAY_S
from genie_mesh.core.jobs import Jobs
from genie_mesh.eval.blame.blame_jobs import blames
from genie_mesh.eval.history.edges import run_edges
from genie_mesh.eval.history.runs import erasures, place_of, runs
from genie_mesh.eval.judge.evals import evals
from genie_mesh.governance.approvals.approval import approvals
from genie_mesh.governance.approvals.approved_calls import approved_calls
from genie_mesh.governance.controls.budgets import spending
from genie_mesh.governance.controls.kill_switches import switch_history
from genie_mesh.governance.incidents.incidents import incidents
from genie_mesh.governance.runs.capture import captured_steps
from genie_mesh.governance.runs.run_links import run_links
from genie_mesh.governance.runs.run_store import gate_runs


def schedule(services: Services) -> Jobs:
    jobs = Jobs(services.clock, services.database.leads)
    _on_each_server(services, jobs)
    _on_one_server(services, jobs)
    return jobs


def _on_each_server(services: Services, jobs: Jobs) -> None:
    jobs.every(0.1, services.slo.watch)
    jobs.every(0.5, services.config.watch)
    jobs.every(1, services.gauges.watch_lag)
    jobs.every(1, services.revocations.watch_clock)
    jobs.every(1, services.api_keys.write_uses)
    jobs.every(1, services.activity.keep_up)
    jobs.every(1, services.version_watch.check)
    jobs.every(5, services.inventory.keep_up)
    jobs.every(5, services.shadows.keep_up)
    jobs.every(30, services.list_own_tools)
    jobs.every(1, services.resumption.work)
    for _ in range(services.settings.judge.concurrency):
        jobs.every(1, services.auditor.work)
    if services.telemetry.pushes_metrics:
        jobs.every(5, services.gauges.refresh)
    if services.gateway is not None:
        jobs.every(1, services.gateway.keep_sessions)
        jobs.every(30, services.gateway.catalogue.refresh)
    if services.database.shared:
        jobs.every(0.25, services.journal.refresh_mirrors)
        jobs.every(0.25, services.trust.follow)
        # At start, each server verifies the log against its own copy of the signed head.
        jobs.every(math.inf, services.audit.verify)


def _on_one_server(services: Services, jobs: Jobs) -> None:
    jobs.once_every(0.25, services.blamer.work)
    for webhook in services.outbox.webhooks:
        jobs.once_every(0.5, partial(services.outbox.deliver, webhook))
    jobs.once_every(0.5, services.experiment_runner.work)
    jobs.once_every(1, services.ingest.record_due)
    jobs.once_every(1, services.approvals.expire)
    jobs.once_every(1, services.switches.expire)
    jobs.once_every(10, services.elevations.expire)
    jobs.once_every(60, services.resumption.sweep)
    jobs.once_every(60, services.approvals.forget_content)
    jobs.once_every(60, services.runs.end_idle)
    jobs.once_every(60, services.ingest.forget_old)
    jobs.once_every(60, services.held_runs.forget_old)
    jobs.once_every(60, services.remembered.forget_ended)
    jobs.once_every(60, services.held_results.forget_old)
    jobs.once_every(60, services.conversations.forget_old)
    jobs.once_every(600, services.activity.forget_old)
    jobs.once_every(600, services.slo.forget_old)
    jobs.once_every(3600, services.evals.forget_unreviewed_texts)
    jobs.once_every(3600, services.shadows.forget_old)
    jobs.once_every(3600, services.spend.forget_old)
    jobs.once_every(3600, services.outbox.give_up)
    jobs.once_every(services.settings.audit.verify_every_s, partial(_verify_and_retain, services))


async def _verify_and_retain(services: Services) -> None:
    before = services.clock() - services.settings.audit.retention_days * DAY_S
    await services.audit.apply_retention(before)
    await services.inventory.forget_unseen(before)
    link = run_links.c
    has_texts = [
        select(column).where(column == link.run_id, column.table.c.team == link.team).exists() for column in OUTLASTING
    ]
    for table, old in [
        (runs, runs.c.place < place_of(before)),
        (blames, blames.c.at < before),
        (run_edges, run_edges.c.at < before),
        # Reviewed verdicts are kept, because they are the calibration set.
        (evals, (evals.c.timestamp < before) & evals.c.reviewer.is_(None)),
        (captured_steps, captured_steps.c.at < before),
        (gate_runs, gate_runs.c.ended.is_(True) & (gate_runs.c.last_seen < before)),
        (approvals, approvals.c.expires_at < before),
        (approved_calls, approved_calls.c.at < before),
        (run_links, (link.at < before) & ~or_(*has_texts)),
        (erasures, erasures.c.at < before),
        (incidents, incidents.c.resolved_at < before),
        (api_keys, (api_keys.c.revoked_at < before) | (api_keys.c.expires_at < before)),
        (elevations, elevations.c.expires_at < before),
        (switch_history, switch_history.c.at < before),
        (spending, spending.c.day < before // DAY_S - 1),
    ]:
        await services.database.purge(table, old)
    await services.database.reclaim_space()
