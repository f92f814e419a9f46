"""Reading and checking the audit log."""

from datetime import datetime

from litestar import get
from litestar.params import FromQuery

from genie_mesh.app.http.auth import READERS
from genie_mesh.app.http.call import After, Call, Limit
from genie_mesh.core.page import Page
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


ROUTES = (list_audit,)
