"""Approvals, with which people decide held steps."""

from typing import Annotated, Literal

from litestar import get, post
from litestar.params import FromPath, FromQuery, JSONBody, QueryParameter
from msgspec import Meta, Struct

from genie_mesh.app.api.call import After, Call, Limit, Reasoned, Routes
from genie_mesh.app.api.lists import Ordered
from genie_mesh.app.api.roles import OPERATORS, READERS, for_roles
from genie_mesh.app.api.team_choice import ACROSS_TEAMS
from genie_mesh.core.errors import GenieError, NotFound
from genie_mesh.core.section import Name
from genie_mesh.core.storage.page import Page
from genie_mesh.governance.approvals.approval import Approval, Scope, Status
from genie_mesh.governance.approvals.queue import ApprovalQueue
from genie_mesh.governance.approvals.remembered import RememberedApproval, RememberedApprovals
from genie_mesh.governance.approvals.search import ApprovalFilter, ApprovalSearch

_PATH = "/v1/governance/approvals"
_MAX_AT_ONCE = 100


class Approving(Reasoned):
    scope: Scope = "once"
    """`run` also covers the same tool and targets for the rest of the run, and `always` until it is revoked."""
    program: bool = False
    """True makes that scope cover the approval's `programs` with any arguments that a grant could cover."""


class Several(Reasoned, kw_only=True, forbid_unknown_fields=True):
    ids: Annotated[list[Name], Meta(min_length=1, max_length=_MAX_AT_ONCE)]


class Undecided(Struct):
    id: str
    status: int
    """The HTTP status that deciding it alone would have given."""
    rule: str | None
    detail: str


class Decisions(Struct):
    decided: list[str]
    undecided: list[Undecided]


async def _decide_each(
    approvals: ApprovalQueue, request: Call, several: Several, status: Literal["approved", "rejected"]
) -> Decisions:
    decisions, reason = Decisions([], []), request.reason(several)
    for approval_id in dict.fromkeys(several.ids):
        try:
            await approvals.decide(approval_id, request.caller, status, reason)
        except GenieError as error:
            decisions.undecided.append(Undecided(approval_id, error.status, error.rule, error.detail))
        else:
            decisions.decided.append(approval_id)
    return decisions


def routes(approvals: ApprovalQueue, search: ApprovalSearch, remembered: RememberedApprovals) -> Routes:
    @get(_PATH, opt=READERS)
    async def list_approvals(
        status: FromQuery[Status | None] = None,
        run_id: FromQuery[str | None] = None,
        rule: FromQuery[str | None] = None,
        tool: FromQuery[str | None] = None,
        agent_id: FromQuery[str | None] = None,
        workflow: FromQuery[str | None] = None,
        end_user: FromQuery[str | None] = None,
        limit: Limit = 100,
        after: After = None,
        order: Ordered = "desc",
    ) -> Page[Approval]:
        """List approvals, newest first.

        `end_user` finds only approvals whose time is not over. Its page may be short and still have a `next`.
        """
        wanted = ApprovalFilter(
            status=status, rule=rule, tool=tool, agent_id=agent_id, workflow=workflow, run_id=run_id, end_user=end_user
        )
        return await search.page(wanted, limit, after, order)

    @post(f"{_PATH}/approve", opt=OPERATORS | ACROSS_TEAMS, status_code=200)
    async def approve_several(request: Call, data: JSONBody[Several]) -> Decisions:
        """Approve up to 100 held steps, once each. One that cannot be decided does not stop the others."""
        return await _decide_each(approvals, request, data, "approved")

    @post(f"{_PATH}/reject", opt=OPERATORS | ACROSS_TEAMS, status_code=200)
    async def reject_several(request: Call, data: JSONBody[Several]) -> Decisions:
        """Reject up to 100 held steps. One that cannot be decided does not stop the others."""
        return await _decide_each(approvals, request, data, "rejected")

    @get(f"{_PATH}/{{approval_id:str}}", opt=READERS)
    async def read_approval(approval_id: FromPath[str]) -> Approval:
        """Get one approval, with the held step and the evidence."""
        return await approvals.read(approval_id)

    @post(f"{_PATH}/{{approval_id:str}}/approve", opt=OPERATORS, status_code=200)
    async def approve(request: Call, approval_id: FromPath[str], data: JSONBody[Approving | None] = None) -> Approval:
        """Approve a held step. The owner and the members of its run may not do so."""
        scope, program = (data.scope, data.program) if data else ("once", False)
        reason = request.reason(data)
        return await approvals.decide(approval_id, request.caller, "approved", reason, scope, program=program)

    @post(f"{_PATH}/{{approval_id:str}}/reject", opt=OPERATORS, status_code=200)
    async def reject(request: Call, approval_id: FromPath[str], data: JSONBody[Reasoned | None] = None) -> Approval:
        """Reject a held step."""
        return await approvals.decide(approval_id, request.caller, "rejected", request.reason(data))

    @get("/v1/governance/remembered-approvals", opt=READERS)
    async def list_remembered_approvals(
        reach: Annotated[Literal["run", "always"] | None, QueryParameter(name="scope")] = None,
        run_id: FromQuery[str | None] = None,
        limit: Limit = 100,
        after: After = None,
        order: Ordered = "desc",
    ) -> Page[RememberedApproval]:
        """List the approvals that also cover later steps, newest first."""
        return await remembered.search(reach, run_id, limit, after, order)

    @post(f"{_PATH}/{{approval_id:str}}/revoke", opt=OPERATORS, status_code=200)
    async def revoke_approval(
        request: Call, approval_id: FromPath[str], data: JSONBody[Reasoned | None] = None
    ) -> RememberedApproval:
        """Stop a remembered approval from applying to further steps."""
        return await remembered.revoke(approval_id, request.caller.subject, request.reason(data))

    @get("/v1/gate/approvals/{approval_id:str}", opt=for_roles("agent"))
    async def approval_status(request: Call, approval_id: FromPath[str]) -> dict[str, Status]:
        """Get the status of an approval, so that the agent knows whether to resend its held step."""
        record = await approvals.find(approval_id)
        if record is None or not request.caller.is_or_admin(record.requested_by, record.owner):
            raise NotFound("There is no approval of that id.")
        return {"status": record.status}

    return [
        list_approvals,
        read_approval,
        approve,
        reject,
        approve_several,
        reject_several,
        list_remembered_approvals,
        revoke_approval,
        approval_status,
    ]
