"""Pins the descriptions of MCP tools, since the model reads them. A changed or suspect one waits for a person."""

import hashlib
from collections.abc import Callable
from typing import Any

from sqlalchemy import Column, String, Table, select

from genie_mesh.core.errors import GenieError
from genie_mesh.core.json_value import canonical
from genie_mesh.core.storage.database import Rows, metadata
from genie_mesh.core.storage.journal import Journal
from genie_mesh.core.teams import NO_TEAM, in_team
from genie_mesh.core.telemetry.tracing import TraceContext
from genie_mesh.governance.approvals.queue import ApprovalQueue
from genie_mesh.governance.audit.log import AuditLog
from genie_mesh.governance.model.caller import SYSTEM
from genie_mesh.governance.model.run import RunHeader
from genie_mesh.governance.model.scan import Scan
from genie_mesh.governance.model.step import Step, Verdict

tool_pins = Table(
    "tool_pins",
    metadata,
    Column("tool", String, primary_key=True),
    Column("pinned", String),
    Column("doubted", String),
    Column("approval_id", String),
)


class ToolPins:
    def __init__(
        self, approvals: ApprovalQueue, journal: Journal, audit: AuditLog, scan: Callable[[Any, str], Scan]
    ) -> None:
        self._approvals = approvals
        self._journal = journal
        self._audit = audit
        self._scan = scan
        self._pins: dict[str, dict[str, Any]] = {}
        journal.mirror(tool_pins, select(tool_pins), self._adopt)

    def _adopt(self, rows: Rows) -> None:
        self._pins = {row.tool: dict(row._mapping) for row in rows}

    async def vet(self, tool: str, server: str, definition: Any, trace: TraceContext) -> str | None:
        """Return the reason to withhold the tool, or None. A clean description is pinned when first seen."""
        # All teams share the MCP servers, so no team decides about a description.
        with in_team(NO_TEAM):
            return await self._vet(tool, server, definition, trace)

    async def _vet(self, tool: str, server: str, definition: Any, trace: TraceContext) -> str | None:
        digest = hashlib.sha256(canonical([server, definition])).hexdigest()
        pin = self._pins.get(tool) or {"tool": tool, "pinned": None, "doubted": None, "approval_id": None}
        if pin["pinned"] == digest:
            return None
        if pin["doubted"] == digest and pin["approval_id"]:
            asked = await self._approvals.find(pin["approval_id"])
            if asked and asked.status == "rejected":
                return f"The description of {tool} was rejected."
        step = Step(kind="tool_result", agent=f"mcp:{server}", caller=SYSTEM, content=definition, tool=tool)
        try:
            step.scanned = self._scan(definition, tool)
        except GenieError as error:
            return error.detail
        hold, approval_id = _doubt(step, changed=pin["pinned"] is not None), None
        if hold is not None:
            run = RunHeader(id=f"tool:{tool}", owner=SYSTEM.subject, adapter="mcp", trace_id=trace.trace_id)
            hold, approval_id = await self._approvals.settle(step, run, hold, trace.trace_id)
        if hold is None:
            changed = pin | {"pinned": digest, "doubted": None}
        else:
            changed = pin | {"doubted": digest, "approval_id": approval_id}
        if changed != pin:
            self._pins[tool] = changed
            self._journal.put(tool_pins, changed)
            self._audit.record(
                actor=SYSTEM.subject,
                agent_id=step.agent,
                action="tool.pin",
                decision=hold.action if hold else "allow",
                rule=hold.rule if hold else None,
                details={"tool": tool, "hash": digest, "approval_id": approval_id},
            )
            await self._journal.durable()
        return f"{hold.reason} It waits for approval {approval_id}." if hold else None


def _doubt(step: Step, *, changed: bool) -> Verdict | None:
    if any(finding.kind == "injection" for finding in step.scan.findings):
        return Verdict("hold", "mcp.description", f"The description of {step.tool} holds planted instructions.")
    return Verdict("hold", "mcp.changed", f"The description of {step.tool} has changed.") if changed else None
