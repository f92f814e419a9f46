"""Reading and checking the audit log."""

from datetime import datetime

from litestar import get, post
from litestar.params import FromQuery
from litestar.response import Stream

from genie_mesh.app.http.auth import READERS
from genie_mesh.app.http.call import After, Call, Limit
from genie_mesh.core.page import Page
from genie_mesh.governance.audit.chain import Verification
from genie_mesh.governance.audit.format import Seal
from genie_mesh.governance.audit.query import Entry, search


@get("/v1/governance/audit", opt=READERS)
async def list_audit(
    request: Call,
    agent_id: FromQuery[str | None] = None,
    action: FromQuery[str | None] = None,
    trace_id: FromQuery[str | None] = None,
    run_id: FromQuery[str | None] = None,
    decision: FromQuery[str | None] = None,
    since: FromQuery[datetime | None] = None,
    until: FromQuery[datetime | None] = None,
    limit: Limit = 100,
    after: After = None,
) -> Page[Entry]:
    """Audit entries, oldest first."""
    return await search(
        request.services.database,
        agent_id=agent_id,
        action=action,
        trace_id=trace_id,
        run_id=run_id,
        decision=decision,
        since=since,
        until=until,
        limit=limit,
        after=after,
    )


@post("/v1/governance/audit/verify", opt=READERS, status_code=200)
async def verify_audit(request: Call) -> Verification:
    """Check the whole chain now. A failure opens an incident."""
    result = await request.services.audit.verify()
    await _audited(request, "audit.verify", ok=result.ok)
    return result


@get("/v1/governance/audit/checkpoint", opt=READERS)
async def audit_checkpoint(request: Call) -> Seal:
    """The signed head. Keep it elsewhere: a later log must still hold it."""
    return await request.services.audit.checkpoint()


@get("/v1/governance/audit/export", opt=READERS, media_type="application/x-ndjson")
async def export_audit(request: Call) -> Stream:
    """The whole log as JSON Lines, which verify with the public key alone."""
    await _audited(request, "audit.export")
    headers = {"Content-Disposition": 'attachment; filename="audit.jsonl"'}
    return Stream(request.services.audit.export(), media_type="application/x-ndjson", headers=headers)


@post("/v1/governance/audit/rotate-key", status_code=200)
async def rotate_audit_key(request: Call) -> dict[str, str]:
    """Sign with a new key from here on. Earlier exports and checkpoints still verify."""
    await request.services.audit.rotate_key(request.caller.subject)
    return {"public_key": request.services.audit.public_key_pem}


async def _audited(call: Call, action: str, **details: object) -> None:
    call.services.audit.record(actor=call.caller.subject, action=action, decision="allow", details=details)
    await call.services.journal.durable()


ROUTES = (list_audit, verify_audit, audit_checkpoint, export_audit, rotate_audit_key)
