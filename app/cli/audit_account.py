"""Tells in plain words what a run's verified evidence says."""

import json
import re
from collections.abc import Iterator

from genie_mesh.core.escaping import escaped
from genie_mesh.governance.audit.tree_format import APPROVE, Evidence, ProvenEntry

_OUTCOMES = {"allow": "allowed", "deny": "denied", "hold": "held"}
_STEPS = {"input": "asked", "tool_call": "called", "tool_result": "got a result of", "output": "answered"}
_DECISIONS = {APPROVE: "approved", "approval.reject": "rejected", "approval.revoke": "revoked"}


def account_of(evidence: Evidence) -> Iterator[str]:
    run = evidence.run
    team = f" of the team {_quoted(run.team)}" if run.team else ""
    yield f"Run {_quoted(run.run_id)}{team}, as signed at {_quoted(run.timestamp)}."
    if run.removed:
        kept = f"from {_quoted(run.kept_since)} on"
        yield f"These are all of its entries {kept}, up to entry {run.seq} of the log."
        yield "Retention has removed the log's earlier entries, so it may have cut this run."
    else:
        yield f"These are all of its entries up to entry {run.seq} of the log."

    shown = {call.approval_id: call.shown for call in evidence.approved}
    held: dict[object, int] = {}
    for entry in evidence.entries:
        approval = entry.parsed_details.get("approval_id")
        yield f"{_quoted(entry.timestamp)}  entry {entry.seq}: {_event(entry, held.get(approval))}"
        if approval and entry.decision == "hold":
            held.setdefault(approval, entry.seq)
        if entry.reason:
            yield f"    Reason: {_quoted(entry.reason)}"
        if entry.action != APPROVE:
            continue
        if approval in shown:
            yield f"    The approver saw: {_one_line(shown[approval])}"
        elif "shown_digest" in entry.parsed_details:
            yield "    What the approver saw is absent: it was erased, or retention has removed it."
        else:
            yield "    This entry does not record what the approver saw."


def _event(entry: ProvenEntry, held_at: int | None) -> str:
    details, actor = entry.parsed_details, _quoted(entry.actor)
    if entry.action in _DECISIONS:
        step = f"the step held at entry {held_at}" if held_at else f"approval {_quoted(details.get('approval_id'))}"
        return f"{actor} {_DECISIONS[entry.action]} {step}."
    did = _STEPS.get(entry.action) or f"did {_quoted(entry.action)}"
    tool = f" {_quoted(details['tool'])}" if details.get("tool") else ""
    rule = f" by the rule {_quoted(entry.rule)}" if entry.rule else ""
    earlier = f", after the hold at entry {held_at}" if held_at else ""
    return f"{actor} {did}{tool}: {_OUTCOMES.get(entry.decision) or _quoted(entry.decision)}{rule}{earlier}."


def _quoted(value: object) -> str:
    """Anything but a plain name is quoted, so that it cannot pass for the account's own words."""
    text = str(value)
    return text if re.fullmatch(r"[\w@.:/-]+", text, re.ASCII) else _one_line(json.dumps(text, ensure_ascii=False))


def _one_line(text: str) -> str:
    return re.sub(r"[\r\n\t]", " ", escaped(text))
