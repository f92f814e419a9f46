"""The pages of runs: their list, one run, and the form that starts one."""

from typing import Any

from litestar import Response, get
from litestar.params import FromPath
from msgspec.structs import asdict

from genie_mesh.app.api.call import After, Call, Routes
from genie_mesh.app.api.roles import ANYONE, for_roles
from genie_mesh.app.api.run_details import RunDetails
from genie_mesh.app.console import drawing
from genie_mesh.app.console.render import Pages
from genie_mesh.core.times import parse_period
from genie_mesh.eval.blame.analysis import Analysis
from genie_mesh.eval.blame.blamer import Blamer
from genie_mesh.eval.history.recorder import History
from genie_mesh.eval.history.runs import RunFilter

_PAGE = 50


class _RunSearch(RunFilter, kw_only=True):
    """The form sends dates as text, and the last day is part of the period."""

    since: Any = None
    until: Any = None


def routes(pages: Pages, history: History, details: RunDetails, blamer: Blamer) -> Routes:
    @get("/console/runs", opt=ANYONE, include_in_schema=False)
    async def runs(request: Call, after: After = None) -> Response[str]:
        given = asdict(request.query_as(_RunSearch))
        given["since"], given["until"] = parse_period(given["since"], given["until"])
        given["run_id"] = given["run_id"] and given["run_id"].strip()
        wanted = RunFilter(**given)
        return await pages.page(request, "runs", runs=await history.search(wanted, request.caller, _PAGE, after))

    @get("/console/runs/{run_id:str}", opt=ANYONE, include_in_schema=False)
    async def run(request: Call, run_id: FromPath[str]) -> Response[str]:
        detail = await details.read(run_id, request.caller)
        blame = await blamer.of(detail)
        shown = detail.hops[: drawing.MAX_DRAWN_HOPS]
        # A run that has not ended has no blame yet, but it has a graph.
        signals = blame or Analysis(shown).blame(run_id, detail.status, failed=False, weights={}, alpha=0)
        graph = drawing.graph_of(signals.hops, detail.hops)
        bars, flow = drawing.waterfall_of(shown), drawing.stopped_flow(detail.hops)
        return await pages.page(
            request, "run", run=detail, hops=shown, blame=blame, graph=graph, bars=bars, flow=flow, drawing=drawing
        )

    @get("/console/ask", opt=for_roles("user"), include_in_schema=False)
    async def ask(request: Call) -> Response[str]:
        return await pages.page(request, "ask")

    return [runs, run, ask]
