"""Reading and checking the audit log."""

from typing import Annotated

from litestar import get, post
from litestar.params import FromPath, FromQuery, QueryParameter
from litestar.response import Stream

from genie_mesh.app.api.call import After, Call, Limit, Routes
from genie_mesh.app.api.lists import LIST, Ordered, Since, Until
from genie_mesh.app.api.roles import READERS
from genie_mesh.app.api.team_choice import SERVER_WIDE
from genie_mesh.core.keys import Keys
from genie_mesh.core.storage.database import Database
from genie_mesh.core.storage.journal import Journal
from genie_mesh.core.storage.page import Page
from genie_mesh.core.times import parse_period
from genie_mesh.governance.approvals.approved_calls import as_evidence, fetch_approved_calls
from genie_mesh.governance.audit.chain import Verification
from genie_mesh.governance.audit.export_file import export_chunks
from genie_mesh.governance.audit.format import Seal
from genie_mesh.governance.audit.log import AuditLog
from genie_mesh.governance.audit.query import Entry, search
from genie_mesh.governance.audit.tree_format import TreeCheckpoint

Extends = Annotated[
    int | None, QueryParameter(ge=0, description="Also prove that the log extends the checkpoint with this `seq`.")
]


def routes(database: Database, audit: AuditLog, journal: Journal, keys: Keys) -> Routes:
    @get("/v1/governance/audit", opt=READERS)
    async def list_audit(
        agent_id: FromQuery[str | None] = None,
        action: FromQuery[str | None] = None,
        trace_id: FromQuery[str | None] = None,
        run_id: FromQuery[str | None] = None,
        decision: FromQuery[str | None] = None,
        rule: FromQuery[str | None] = None,
        actor: FromQuery[str | None] = None,
        since: Since = None,
        until: Until = None,
        limit: Limit = 100,
        after: After = None,
        order: Ordered = "asc",
    ) -> Page[Entry]:
        """List audit entries, oldest first by default."""
        start, end = parse_period(since, until)
        return await search(
            database,
            agent_id=agent_id,
            action=action,
            trace_id=trace_id,
            run_id=run_id,
            decision=decision,
            rule=rule,
            actor=actor,
            since=start,
            until=end,
            limit=limit,
            after=after,
            newest_first=order == "desc",
        )

    @post("/v1/governance/audit/verify", opt=READERS | SERVER_WIDE, status_code=200)
    async def verify_audit(request: Call) -> Verification:
        """Verify the whole audit log now. A failure opens an incident."""
        result = await audit.verify()
        await _audited(request, "audit.verify", ok=result.ok)
        return result

    @get("/v1/governance/audit/checkpoint", opt=READERS)
    async def audit_checkpoint() -> Seal:
        """Get the signed head of the audit log. Store it elsewhere to check later versions of the log."""
        return await audit.checkpoint()

    @get("/v1/governance/audit/tree", opt=READERS)
    async def audit_tree(extends: Extends = None) -> TreeCheckpoint:
        """Get a checkpoint that also has the signed root of the audit log's Merkle tree."""
        return await audit.tree_checkpoint(extends)

    @get("/v1/runs/{run_id:str}/evidence", opt=READERS | LIST, media_type="application/x-ndjson")
    async def run_evidence(request: Call, run_id: FromPath[str], extends: Extends = None) -> Stream:
        """Export one run's audit entries with their proofs, as JSON Lines. The public key is enough to verify them."""
        await journal.durable()
        approved = as_evidence(await fetch_approved_calls(database, run_id, keys))
        evidence = await audit.evidence(run_id, approved, extends)
        await _audited(request, "audit.export", run=run_id)
        headers = {"Content-Disposition": 'attachment; filename="evidence.jsonl"'}
        return Stream(export_chunks(evidence.lines()), media_type="application/x-ndjson", headers=headers)

    @get("/v1/governance/audit/export", opt=READERS | SERVER_WIDE | LIST, media_type="application/x-ndjson")
    async def export_audit(request: Call) -> Stream:
        """Export the whole audit log as JSON Lines. The public key is enough to verify the export."""
        await _audited(request, "audit.export")
        headers = {"Content-Disposition": 'attachment; filename="audit.jsonl"'}
        return Stream(audit.export(), media_type="application/x-ndjson", headers=headers)

    @post("/v1/governance/audit/rotate-key", status_code=200)
    async def rotate_audit_key(request: Call) -> dict[str, str]:
        """Sign the audit log with a new key. Earlier exports and checkpoints still verify."""
        await audit.rotate_key(request.caller.subject)
        return {"public_key": audit.public_key_pem}

    async def _audited(call: Call, action: str, **details: object) -> None:
        audit.record(actor=call.caller.subject, action=action, decision="allow", details=details)
        await journal.durable()

    return [list_audit, verify_audit, audit_checkpoint, audit_tree, run_evidence, export_audit, rotate_audit_key]
