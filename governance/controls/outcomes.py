"""Turns events into agent outcomes, which both trust scores and objectives count."""

from typing import Literal, NamedTuple

from genie_mesh.governance.approvals.approval import Record
from genie_mesh.governance.model.step import Decision


class AgentOutcome(NamedTuple):
    agent_id: str
    kind: Literal["success", "denial", "error", "provider_failure", "bad_verdict"]
    duration_s: float = 0.0
    self_reported: bool = False
    """The agent or its host sent the step, and could send any number of them."""
    only_reads: bool = False


def of_decision(decision: Decision) -> AgentOutcome | None:
    step, verdict = decision.step, decision.verdict
    if not step.authored or step.by_fallback or decision.run.experiment:
        return None
    if verdict is not None:
        return AgentOutcome(step.agent, "denial") if verdict.action == "deny" and not verdict.blameless else None
    # On the bus, what an agent sends is part of the turn, which counts by itself.
    if step.kind == "tool_call" or (step.kind == "output" and decision.run.adapter != "bus"):
        only_reads = step.action is not None and not step.is_answer and step.action.labels.effect is None
        return AgentOutcome(step.agent, "success", step.took_s, self_reported=True, only_reads=only_reads)
    return None


def of_approval(record: Record) -> AgentOutcome | None:
    """A hold costs nothing until a person rejects it."""
    return AgentOutcome(record.agent_id, "denial") if record.status == "rejected" and not record.blameless else None
