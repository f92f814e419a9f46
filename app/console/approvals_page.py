"""The Approvals page: held steps in groups of like ones, with what a person needs to decide them."""

from collections import defaultdict
from typing import Any

from litestar import Response, get
from litestar.params import FromPath
from msgspec.structs import replace

from genie_mesh.app.api.call import After, Call, Routes
from genie_mesh.app.api.roles import READERS
from genie_mesh.app.console import drawing
from genie_mesh.app.console.render import Pages
from genie_mesh.core.storage.journal import Journal
from genie_mesh.core.teams import NO_TEAM, in_team
from genie_mesh.eval.history.recorder import History
from genie_mesh.governance.approvals.approval import Approval
from genie_mesh.governance.approvals.queue import ApprovalQueue
from genie_mesh.governance.approvals.search import ApprovalFilter, ApprovalSearch

_PAGE = 50
_SHOWN_DECIDED = 10


def routes(
    journal: Journal, approvals: ApprovalQueue, search: ApprovalSearch, history: History, pages: Pages
) -> Routes:
    async def render(request: Call, shown: list[Approval], **values: Any) -> Response[str]:
        groups: defaultdict[tuple[str, str], list[Approval]] = defaultdict(list)
        for each in shown:
            groups[each.rule, each.tool or each.kind].append(each)
        # Without a passage, the run's history may still show where the value came from.
        traced, edges = [each for each in shown if each.evidence and not each.passage], {}
        for team, run_id in {(each.team, each.run_id) for each in traced}:
            with in_team(team or NO_TEAM):
                edges[team, run_id] = await history.edges.of_run(run_id)
        return await pages.page(
            request,
            "approvals",
            groups=groups,
            flows={
                each.id: drawing.stopped_flow(edges[each.team, each.run_id], each.rule, each.tool) for each in traced
            },
            workflows=await search.workflows({each.run_id for each in shown}),
            mask=request.mask,
            page_size=_PAGE,
            **values,
        )

    @get("/console/approvals", opt=READERS, include_in_schema=False)
    async def approvals_page(request: Call, after: After = None) -> Response[str]:
        await journal.caught_up()
        wanted = request.query_as(ApprovalFilter)
        status = wanted.status or "pending"
        found = await search.page(replace(wanted, status=status), _PAGE, after)
        recent = (await search.page(replace(wanted, status=None), _PAGE, None)).items if status == "pending" else []
        decided = [each for each in recent if each.status != "pending"][:_SHOWN_DECIDED]
        return await render(request, found.items, is_list=True, next=found.next, decided=decided)

    @get("/console/approvals/{approval_id:str}", opt=READERS, include_in_schema=False)
    async def approval_page(request: Call, approval_id: FromPath[str]) -> Response[str]:
        await journal.caught_up()
        return await render(request, [await approvals.read(approval_id)], is_list=False, next=None, decided=[])

    return [approvals_page, approval_page]
