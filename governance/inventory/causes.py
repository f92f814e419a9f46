"""Why steps were held, how people decided, and which line of config would end a hold that is always approved."""

import json
import re
from collections import Counter, defaultdict
from collections.abc import Callable
from typing import Any

from msgspec import Struct
from msgspec.structs import asdict
from sqlalchemy import func, select

from genie_mesh.core.keys import Keys
from genie_mesh.core.storage.database import Database
from genie_mesh.governance.approvals.approval import Record, approvals
from genie_mesh.governance.approvals.search import ApprovalSearch
from genie_mesh.governance.inventory.draft_yaml import grant_as_yaml
from genie_mesh.governance.inventory.proposals import (
    QUESTIONS,
    REPEATED,
    Approved,
    Proposal,
    grant_for_calls,
    grant_for_commands,
)
from genie_mesh.governance.model.labels import ToolLabels

_MAX_READ = 200
_MAX_VALUES = 10
_ABOUT_TARGETS = ("flow.ungrounded_target", "sequence.new_url")
_ARGUMENT = re.compile(r"\] in (\w+) of ")


class Remedy(Struct):
    line: str
    """YAML, to be merged into the config."""
    effect: str
    proposal: Proposal | None = None
    """Set if the line is a grant."""


class Cause(Struct):
    rule: str
    tool: str | None
    approved: int
    rejected: int
    undecided: int
    remedy: Remedy | None = None


class Causes:
    def __init__(
        self, database: Database, keys: Keys, search: ApprovalSearch, labels_of: Callable[[str], ToolLabels | None]
    ) -> None:
        self._database = database
        self._keys = keys
        self._search = search
        self._labels_of = labels_of

    async def most_frequent(self, since: float, limit: int) -> list[Cause]:
        column = approvals.c
        grouped = (column.rule, column.tool, column.status, column.decided_by.is_not(None))
        counts: defaultdict[tuple[str, str | None], Counter[str]] = defaultdict(Counter)
        query = select(*grouped, func.count()).where(column.created_at >= since).group_by(*grouped)
        for rule, tool, status, decided, count in await self._database.fetch(query):
            if status == "rejected":
                counts[rule, tool]["rejected"] += count
            else:
                counts[rule, tool]["approved" if decided else "undecided"] += count
        causes = [
            Cause(rule, tool, each["approved"], each["rejected"], each["undecided"])
            for (rule, tool), each in sorted(counts.items(), key=lambda item: -item[1].total())[:limit]
        ]
        refused = {tool for (rule, tool), each in counts.items() if rule in QUESTIONS and each["rejected"]}
        for cause in causes:
            was_rejected = cause.rejected or (cause.rule in QUESTIONS and cause.tool in refused)
            if cause.approved >= REPEATED and not was_rejected and not cause.rule.startswith("mcp."):
                cause.remedy = await self._remedy_for(cause, since)
        return causes

    async def _remedy_for(self, cause: Cause, since: float) -> Remedy:
        column, labels = approvals.c, self._labels_of(cause.tool or "")
        approved = select(approvals).filter_by(rule=cause.rule, tool=cause.tool)
        approved = approved.where(column.decided_by.is_not(None), column.created_at >= since)
        rows = await self._database.fetch(approved.order_by(column.id.desc()).limit(_MAX_READ))
        records = [Record(**row._mapping) for row in rows]
        if proposal := await self._proposal(cause, records, labels):
            return Remedy(f"grants: [{grant_as_yaml(proposal.grant)}]", proposal.gives_up, proposal)
        remedy = _remedy(cause, records, self._keys, labels)
        if any(record.held_step(self._keys).other_reasons for record in records):
            remedy.effect += ' Other rules held these steps too. Approving one with "Always" lifts those as well.'
        return remedy

    async def _proposal(self, cause: Cause, records: list[Record], labels: ToolLabels | None) -> Proposal | None:
        if cause.tool is None or cause.rule not in QUESTIONS:
            return None
        workflows = await self._search.workflows({record.run_id for record in records})
        approved = []
        for record in records:
            held = record.held_step(self._keys)
            # A grant would not have lifted a step that another rule held as well.
            if set(held.rules) <= set(QUESTIONS):
                approved.append(Approved(workflows.get(record.run_id), _command(held.content, labels)))
        return (grant_for_commands if cause.rule == "flow.command" else grant_for_calls)(cause.tool, approved)


def _command(args: Any, labels: ToolLabels | None) -> str | None:
    command = args.get(labels.command) if labels and isinstance(args, dict) else None
    return command if isinstance(command, str) else None


def _remedy(cause: Cause, approved: list[Record], keys: Keys, labels: ToolLabels | None) -> Remedy:
    if cause.rule in _ABOUT_TARGETS:
        evidence = (record.held_step(keys).evidence for record in approved)
        # A star would be read as a wildcard, and untrusted text chose these values.
        values = sorted(
            {each.value for each in evidence if each and each.value and not re.search(r"[*[]|\.\.\.", each.value)}
        )
        if values:
            return Remedy(f"known_targets: {json.dumps(values[:_MAX_VALUES])}", "Any agent may then use these targets.")
    if cause.rule == "flow.command" and labels is not None:
        return _relabelled(cause, labels, {"sandboxed": True}, "Use it only if the tool really runs in a sandbox.")
    arguments = {
        match[1] for record in approved if "stands for" in record.reason and (match := _ARGUMENT.search(record.reason))
    }
    if cause.rule == "content.reveal" and labels is not None and arguments:
        reveal = {"reveal": sorted({*labels.reveal, *arguments})}
        return _relabelled(cause, labels, reveal, "The tool then gets real values in these arguments.")
    effect = "The rule then only records what it would stop, for every tool."
    label_first = " Labelling the tool may be enough." if cause.tool and labels is None else ""
    return Remedy(f"gate: {{shadow: [{json.dumps(cause.rule)}]}}", effect + label_first)


def _relabelled(cause: Cause, labels: ToolLabels, change: dict[str, Any], effect: str) -> Remedy:
    given = {name: value for name, value in asdict(labels).items() if value}
    return Remedy(f"tools: {json.dumps({cause.tool: given | change})}", effect)
