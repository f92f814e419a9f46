"""Erasure of a run, or of all runs of one end user."""

from litestar import delete, post
from litestar.params import FromPath, JSONBody
from msgspec import Struct

from genie_mesh.app.api.call import Call, Routes
from genie_mesh.app.api.roles import for_roles
from genie_mesh.app.api.team_choice import ACROSS_TEAMS
from genie_mesh.app.erasure.eraser import Eraser, Erasure
from genie_mesh.governance.model.session_request import EndUser


class Person(Struct, forbid_unknown_fields=True):
    user: EndUser
    """The name exactly as the runs gave it. It is in the body so that no access log has it."""


def routes(eraser: Eraser) -> Routes:
    @delete("/v1/runs/{run_id:str}", opt=for_roles("admin"), status_code=200)
    async def erase_run(request: Call, run_id: FromPath[str]) -> Erasure:
        """Erase every stored text of a run and of its sub-runs. Counts and decisions stay."""
        return await eraser.erase_run(run_id, request.caller.subject)

    @post("/v1/governance/erasures", opt=for_roles("admin") | ACROSS_TEAMS, status_code=200)
    async def erase_user(request: Call, data: JSONBody[Person]) -> Erasure:
        """Erase every run of one end user, in all teams that the token covers."""
        return await eraser.erase_user(data.user, request.caller.subject)

    return [erase_run, erase_user]
