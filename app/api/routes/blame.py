"""Blame for a run, and the health of workflows."""

from litestar import Response, get, post
from litestar.params import FromPath, JSONBody
from msgspec import Struct

from genie_mesh.app.api.call import Call, Routes
from genie_mesh.app.api.roles import ANYONE, OPERATORS, READERS
from genie_mesh.core.section import Name
from genie_mesh.core.storage.database import Database
from genie_mesh.core.storage.journal import Journal
from genie_mesh.core.storage.page import Page
from genie_mesh.eval.blame.analysis import Blame
from genie_mesh.eval.blame.blamer import Blamer
from genie_mesh.eval.blame.workflow_health import Health, workflow_health
from genie_mesh.eval.history.recorder import History
from genie_mesh.governance.audit.log import AuditLog


class RootCause(Struct):
    agent: Name


def routes(blamer: Blamer, history: History, audit: AuditLog, journal: Journal, database: Database) -> Routes:
    @get("/v1/runs/{run_id:str}/blame", opt=ANYONE)
    async def read_blame(request: Call, run_id: FromPath[str]) -> Response[Blame | dict[str, str]]:
        """Get each agent's share of a run's failure, or of its success. The status is 202 until it is computed."""
        blame = await blamer.of(await history.read(run_id, request.caller))
        return Response(blame) if blame else Response({"run_id": run_id, "status": "pending"}, status_code=202)

    @post("/v1/runs/{run_id:str}/blame/confirm", opt=OPERATORS, status_code=200)
    async def confirm_root_cause(request: Call, run_id: FromPath[str], data: JSONBody[RootCause]) -> Blame:
        """Record which agent was really at fault. `genie ranker train` learns from these records."""
        blame = await blamer.confirm(await history.read(run_id, request.caller), data.agent)
        audit.record(
            actor=request.caller.subject, agent_id=data.agent, action="blame.confirm", decision="allow", run_id=run_id
        )
        await journal.durable()
        return blame

    @get("/v1/workflows", opt=READERS)
    async def list_workflows() -> Page[Health]:
        """List the health of each workflow over the latest 10,000 runs, worst first."""
        await journal.caught_up()
        return Page(await workflow_health(database))

    return [read_blame, confirm_root_cause, list_workflows]
