"""Puts approved calls into a run's evidence, and checks them against the digests in its entries."""

from collections.abc import Iterable
from typing import Any

import msgspec

from genie_mesh.core.json_value import canonical
from genie_mesh.governance.approvals.approved_calls import ApprovedCall, digest
from genie_mesh.governance.audit.chain import Broken
from genie_mesh.governance.audit.tree_format import APPROVE, ApprovedArguments, Evidence


def as_evidence(calls: Iterable[ApprovedCall]) -> list[ApprovedArguments]:
    return [
        ApprovedArguments(call.approval_id, canonical(call.shown).decode(), call.shown_salt, call.args_salt)
        for call in calls
    ]


def verify_shown(evidence: Evidence) -> None:
    """Raise `Broken` unless the arguments in the evidence are the ones that each approver saw."""
    recorded = {
        (entry.parsed_details.get("approval_id"), entry.parsed_details.get("shown_digest"))
        for entry in evidence.entries
        if entry.action == APPROVE
    }
    for call in evidence.approved:
        try:
            matches = (call.approval_id, digest(call.shown_salt, msgspec.json.decode(call.shown))) in recorded
        except (ValueError, RecursionError, msgspec.DecodeError):
            matches = False
        if not matches:
            raise Broken(None, f"The arguments of approval {call.approval_id} are not the ones that its entry binds.")


def entries_binding(evidence: Evidence, arguments: Any) -> list[int]:
    """Return the entries of the approved calls that had exactly these arguments."""
    digests = {digest(call.args_salt, arguments) for call in evidence.approved}
    return [entry.seq for entry in evidence.entries if entry.parsed_details.get("args_digest") in digests]
