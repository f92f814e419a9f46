"""What erasure does to the tables that need no lock. Each function works in the current team."""

import msgspec
from sqlalchemy import Connection, select

from genie_mesh.agents.held_runs import held_runs
from genie_mesh.core.keys import Keys
from genie_mesh.core.teams import current_team
from genie_mesh.eval.blame.analysis import Blame
from genie_mesh.eval.blame.blame_jobs import blames
from genie_mesh.eval.datasets.datasets import dataset_items
from genie_mesh.eval.experiments.experiments import erase_results, experiment_results
from genie_mesh.eval.history.edges import read_edges, run_edges
from genie_mesh.eval.history.runs import runs
from genie_mesh.eval.judge.evals import evals
from genie_mesh.eval.judge.judge_queue import Case, judge_queue
from genie_mesh.eval.traces.waiting import otlp_traces
from genie_mesh.governance.approvals.approval import Grant, approvals
from genie_mesh.governance.approvals.approved_calls import approved_calls
from genie_mesh.governance.approvals.held_results import held_results
from genie_mesh.governance.approvals.remembered import remembered_approvals
from genie_mesh.governance.incidents.webhooks import webhook_outbox
from genie_mesh.governance.inventory.shadows import shadow_examples
from genie_mesh.governance.model.quotes import ERASED
from genie_mesh.governance.model.run import is_on_bus
from genie_mesh.governance.runs.capture import captured_steps
from genie_mesh.governance.runs.conversations import erase_threads

OUTLASTING = (
    run_edges.c.run_id,
    evals.c.run_id,
    dataset_items.c.run_id,
    experiment_results.c.run_id,
    experiment_results.c.source_run_id,
)
"""Where a run can still have texts after retention has removed its row. Erasure must go on finding such a run."""

_DELETED = (
    approved_calls.c.run_id,
    captured_steps.c.run_id,
    dataset_items.c.run_id,
    held_results.c.run_id,
    held_runs.c.id,
    otlp_traces.c.trace_id,
)


def erase_rows(connection: Connection, run_id: str, keys: Keys, now: float) -> None:
    for column in _DELETED:
        connection.execute(column.table.delete().where(column == run_id))
    connection.execute(shadow_examples.update().where(shadow_examples.c.run_id == run_id).values(reason=ERASED))
    erase_threads(connection, run_id, keys)
    _erase_remembered(connection, run_id, keys)
    _erase_cases(connection, run_id, keys)
    erase_results(connection, run_id)
    # A blame that is being worked out is thrown away when its time has moved.
    connection.execute(blames.update().where(blames.c.run_id == run_id, blames.c.due_at.is_not(None)), {"due_at": now})
    if is_on_bus(run_id):
        connection.execute(
            runs.update().where(runs.c.run_id == run_id, runs.c.status == "held"), {"status": "cancelled"}
        )
    erase_findings(connection, run_id, keys)


def erase_findings(connection: Connection, run_id: str, keys: Keys) -> None:
    """Erase what the judge, blame and people have written about the run. Scores and shares stay."""
    of_run = evals.c.run_id == run_id
    connection.execute(evals.update().where(of_run).values(critique="", sealed=None))
    connection.execute(evals.update().where(of_run, evals.c.review == "waiting").values(review=None))
    for table in (runs, blames):
        connection.execute(
            table.update().where(table.c.run_id == run_id, table.c.error.is_not(None)), {"error": ERASED}
        )
    if sealed := connection.scalar(select(blames.c.sealed).where(blames.c.run_id == run_id)):
        blame = msgspec.json.decode(keys.unseal(sealed, run_id), type=Blame)
        blame.root_cause_tool_result = None
        for told in (*blame.agents, blame.second_opinion):
            if told is not None:
                told.reason = ERASED
        sealed = keys.seal(msgspec.json.encode(blame), run_id)
        connection.execute(blames.update().where(blames.c.run_id == run_id).values(sealed=sealed))


def restore_last_hash(connection: Connection, run_id: str, keys: Keys) -> None:
    """Set the run's last hash again. A row that was read before the erasure still has the earlier one."""
    for edge in read_edges(connection, run_id, keys)[-1:]:
        connection.execute(runs.update().where(runs.c.run_id == run_id).values(last_edge_hash=edge.hash))


def drop_announcements(connection: Connection, run_id: str) -> None:
    """Drop the undelivered webhook events of the run's approvals, which have their reasons."""
    query = select(approvals.c.id, approvals.c.created_at).where(approvals.c.run_id == run_id)
    if not (asked := connection.execute(query).all()):
        return
    column, ids = webhook_outbox.c, [row.id.encode() for row in asked]
    since = select(column.id, column.body).where(column.created_at >= min(row.created_at for row in asked))
    for event in connection.execute(since).all():
        if any(each in event.body for each in ids):
            connection.execute(webhook_outbox.delete().where(column.id == event.id))


def _erase_remembered(connection: Connection, run_id: str, keys: Keys) -> None:
    """Erase the texts of the run's remembered approvals. They still apply, since they match by keyed hashes."""
    column = remembered_approvals.c
    for row in connection.execute(select(column.id, column.sealed).where(column.run_id == run_id)).all():
        grant = msgspec.json.decode(keys.unseal(row.sealed, row.id), type=Grant)
        grant.covers, grant.programs = [ERASED], grant.programs if grant.covers_programs else []
        sealed = keys.seal(msgspec.json.encode(grant), row.id)
        connection.execute(remembered_approvals.update().where(column.id == row.id).values(sealed=sealed))


def _erase_cases(connection: Connection, run_id: str, keys: Keys) -> None:
    """Remove the run's cases from the judge's queue. It is short, so it has no index by run."""
    for row in connection.execute(select(judge_queue)).all():
        case = msgspec.json.decode(keys.unseal(row.sealed, row.id), type=Case)
        if (case.team, case.run_id) == (current_team(), run_id):
            connection.execute(judge_queue.delete().where(judge_queue.c.id == row.id))
