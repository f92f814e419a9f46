"""The console's pages."""

from litestar import Response, get
from litestar.params import FromPath
from msgspec import Struct
from msgspec.structs import asdict

from genie_mesh.app.console import drawing
from genie_mesh.app.console.render import page
from genie_mesh.app.http.auth import ANYONE, READERS, for_roles
from genie_mesh.app.http.call import After, Call
from genie_mesh.app.routes.runs import run_detail
from genie_mesh.core.clock import DAY_S
from genie_mesh.eval.blame.analysis import Analysis
from genie_mesh.eval.blame.store import workflow_health
from genie_mesh.eval.calibration import results
from genie_mesh.eval.history.runs import RunFilter
from genie_mesh.governance.audit.query import search

_PAGE = 50
_SHOWN_APPROVALS = 20
_TREND_DAYS = 14


class _AuditFilter(Struct):
    agent_id: str | None = None
    action: str | None = None
    decision: str | None = None
    trace_id: str | None = None
    run_id: str | None = None


async def overview(call: Call) -> Response[str]:
    services = call.services
    series = await services.activity.last_day()
    return await page(
        call,
        "overview",
        reports=[await services.slo.report(objective) for objective in services.slo.objectives],
        minutes=list(zip(*(series.get(outcome, [0] * 60)[-60:] for outcome in ("allow", "hold", "deny")), strict=True)),
        tokens=sum(series.get("tokens", ())),
        cost=sum(series["cost_micros"]) if "cost_micros" in series else None,
        agents=services.trust.lowest(12),
        workflows=(await workflow_health(services.database))[:8],
        verification=services.audit.last_verification,
        entries=services.audit.entries,
        approvals=(await services.desk.search("pending", None, 5, None)).items,
        incidents=(await services.incidents.search("open", 5, None)).items,
    )


@get("/console/runs", opt=ANYONE, include_in_schema=False)
async def runs(request: Call, after: After = None) -> Response[str]:
    wanted = request.query_as(RunFilter)
    wanted.owner = None if request.caller.reads_all else request.caller.subject
    return await page(request, "runs", runs=await request.services.history.search(wanted, _PAGE, after))


@get("/console/runs/{run_id:str}", opt=ANYONE, include_in_schema=False)
async def run(request: Call, run_id: FromPath[str]) -> Response[str]:
    detail = await run_detail(request, run_id)
    blame = await request.services.blamer.of(detail)
    shown = detail.hops[: drawing.MAX_DRAWN_HOPS]
    # A run that has not ended has no blame yet, but it has a graph.
    signals = blame or Analysis(shown).blame(run_id, detail.status, failed=False, weights={}, alpha=0)
    graph, bars, flow = (
        drawing.graph_of(signals.hops, detail.hops),
        drawing.waterfall_of(shown),
        drawing.stopped_flow(detail.hops),
    )
    return await page(
        request, "run", run=detail, hops=shown, blame=blame, graph=graph, bars=bars, flow=flow, drawing=drawing
    )


@get("/console/approvals", opt=READERS, include_in_schema=False)
async def approvals(request: Call, after: After = None) -> Response[str]:
    services = request.services
    await services.journal.caught_up()
    waiting = await services.desk.search("pending", None, _SHOWN_APPROVALS, after)
    edges = {
        run_id: await services.history.edges.of_run(run_id)
        for run_id in {each.run_id for each in waiting.items if each.evidence}
    }
    flows = {
        each.id: drawing.stopped_flow(edges[each.run_id], each.rule, each.tool)
        for each in waiting.items
        if each.evidence
    }
    recent = (await services.desk.search(None, None, _PAGE, None)).items
    decided = [each for each in recent if each.status != "pending"][:10]
    return await page(request, "approvals", waiting=waiting, flows=flows, decided=decided, mask=services.mask)


@get("/console/controls", opt=READERS, include_in_schema=False)
async def controls(request: Call) -> Response[str]:
    services = request.services
    await services.journal.caught_up()
    tools = [*services.settings.tools, *services.toolbox.tools]
    return await page(
        request,
        "controls",
        agents=[standing.agent_id for standing in services.trust.lowest(_PAGE)],
        tools=list(dict.fromkeys(tools))[:200],
        history=(await services.switches.history(15, None)).items,
        incidents=(await services.incidents.search("open", _PAGE, None)).items,
        resolved=(await services.incidents.search("resolved", 5, None)).items,
        elevations=(await services.elevations.search(None, 15, None)).items,
    )


@get("/console/quality", opt=READERS, include_in_schema=False)
async def quality(request: Call) -> Response[str]:
    services = request.services
    since = (services.clock() // DAY_S - _TREND_DAYS + 1) * DAY_S
    return await page(
        request,
        "quality",
        since=since,
        days=_TREND_DAYS,
        trends=await services.evals.trends(since, DAY_S, None),
        queue=(await services.evals.search(20, None, review="waiting")).items,
        calibration=next(reversed(results.kept(services.home.data_dir)), None),
    )


@get("/console/audit", opt=READERS, include_in_schema=False)
async def audit(request: Call, after: After = None) -> Response[str]:
    services, wanted = request.services, asdict(request.query_as(_AuditFilter))
    found = await search(services.database, **wanted, limit=_PAGE, after=after, newest_first=True)
    return await page(
        request, "audit", found=found, verification=services.audit.last_verification, entries=services.audit.entries
    )


@get("/console/ask", opt=for_roles("user"), include_in_schema=False)
async def ask(request: Call) -> Response[str]:
    return await page(request, "ask")


ROUTES = (runs, run, approvals, controls, quality, audit, ask)
