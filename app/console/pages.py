"""The console's pages."""

from typing import Any

from litestar import Response, get
from litestar.params import FromPath
from msgspec import Struct
from msgspec.structs import asdict

from genie_mesh.agents.tools import Toolbox
from genie_mesh.app.api.call import After, Call, Routes
from genie_mesh.app.api.roles import ANYONE, PUBLIC, READERS, RouteGuard, for_roles
from genie_mesh.app.api.run_details import RunDetails
from genie_mesh.app.auth.elevations import Elevations
from genie_mesh.app.config.data_directory import DataDirectory
from genie_mesh.app.config.reload import LiveConfig
from genie_mesh.app.console import drawing
from genie_mesh.app.console.render import Pages, redirect
from genie_mesh.core.clock import DAY_S, Clock
from genie_mesh.core.errors import Unauthenticated
from genie_mesh.core.storage.database import Database
from genie_mesh.core.storage.journal import Journal
from genie_mesh.core.times import parse_period
from genie_mesh.eval.blame.analysis import Analysis
from genie_mesh.eval.blame.blame_jobs import workflow_health
from genie_mesh.eval.blame.blamer import Blamer
from genie_mesh.eval.calibration import calibrations
from genie_mesh.eval.history.activity import Activity
from genie_mesh.eval.history.runs import History, RunFilter
from genie_mesh.eval.judge.evals import EvalStore
from genie_mesh.eval.judge.trends import Grouping, latest_groups
from genie_mesh.governance.approvals.queue import ApprovalQueue
from genie_mesh.governance.audit.log import AuditLog
from genie_mesh.governance.audit.query import search
from genie_mesh.governance.controls.kill_switches import KillSwitches
from genie_mesh.governance.controls.slo import Objectives
from genie_mesh.governance.controls.trust import Trust
from genie_mesh.governance.incidents.incidents import Incidents

_PAGE = 50
_TREND_DAYS = 14


class _RunSearch(RunFilter, kw_only=True):
    """The form sends dates as text, and the last day is part of the period."""

    since: Any = None
    until: Any = None


class _TrendChoice(Struct):
    by: Grouping = "agent"


class _AuditFilter(Struct):
    agent_id: str | None = None
    action: str | None = None
    decision: str | None = None
    rule: str | None = None
    actor: str | None = None
    trace_id: str | None = None
    run_id: str | None = None


def overview_routes(
    guard: RouteGuard,
    pages: Pages,
    activity: Activity,
    slo: Objectives,
    trust: Trust,
    database: Database,
    audit: AuditLog,
    approvals: ApprovalQueue,
    incidents: Incidents,
) -> Routes:
    @get("/console", opt=PUBLIC, include_in_schema=False)
    async def overview(request: Call) -> Response[str]:
        try:
            caller = await guard.identify(request, ANYONE)
        except Unauthenticated:
            return pages.render(request, "sign_in", 200, problem=None)
        if not caller.reads_all:
            return redirect("/console/ask" if "user" in caller.roles else "/console/runs")
        series = await activity.last_day()
        return await pages.page(
            request,
            "overview",
            reports=[await slo.report(objective) for objective in slo.objectives],
            minutes=list(
                zip(*(series.get(outcome, [0] * 60)[-60:] for outcome in ("allow", "hold", "deny")), strict=True)
            ),
            tokens=sum(series.get("tokens", ())),
            cost=sum(series["cost_micros"]) if "cost_micros" in series else None,
            agents=trust.lowest(12),
            workflows=sorted(await workflow_health(database), key=lambda health: health.success_rate)[:8],
            verification=audit.last_verification,
            entries=audit.entries,
            approvals=(await approvals.search("pending", None, 5, None)).items,
            incidents=(await incidents.search("open", 5, None)).items,
        )

    return [overview]


def run_routes(pages: Pages, history: History, details: RunDetails, blamer: Blamer) -> Routes:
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
        graph, bars, flow = (
            drawing.graph_of(signals.hops, detail.hops),
            drawing.waterfall_of(shown),
            drawing.stopped_flow(detail.hops),
        )
        return await pages.page(
            request, "run", run=detail, hops=shown, blame=blame, graph=graph, bars=bars, flow=flow, drawing=drawing
        )

    @get("/console/ask", opt=for_roles("user"), include_in_schema=False)
    async def ask(request: Call) -> Response[str]:
        return await pages.page(request, "ask")

    return [runs, run, ask]


def control_routes(
    journal: Journal,
    config: LiveConfig,
    toolbox: Toolbox,
    pages: Pages,
    trust: Trust,
    switches: KillSwitches,
    incidents: Incidents,
    elevations: Elevations,
) -> Routes:
    @get("/console/controls", opt=READERS, include_in_schema=False)
    async def controls(request: Call) -> Response[str]:
        await journal.caught_up()
        tools = [*config.settings.tools, *toolbox.tools]
        return await pages.page(
            request,
            "controls",
            agents=[standing.agent_id for standing in trust.lowest(_PAGE)],
            tools=list(dict.fromkeys(tools))[:200],
            history=(await switches.history(15, None)).items,
            incidents=(await incidents.search("open", _PAGE, None)).items,
            resolved=(await incidents.search("resolved", 5, None)).items,
            elevations=(await elevations.search(None, 15, None)).items,
        )

    return [controls]


def quality_routes(clock: Clock, pages: Pages, evals: EvalStore, directory: DataDirectory) -> Routes:
    @get("/console/quality", opt=READERS, include_in_schema=False)
    async def quality(request: Call) -> Response[str]:
        since = (clock() // DAY_S - _TREND_DAYS + 1) * DAY_S
        by = request.query_as(_TrendChoice).by
        return await pages.page(
            request,
            "quality",
            since=since,
            days=_TREND_DAYS,
            by=by,
            groups=latest_groups(await evals.trends(since, DAY_S, None, by), by, _PAGE),
            queue=(await evals.search(20, None, review="waiting")).items,
            calibration=next(reversed(calibrations.read_all(directory.path)), None),
        )

    return [quality]


def audit_routes(database: Database, pages: Pages, audit: AuditLog) -> Routes:
    @get("/console/audit", opt=READERS, include_in_schema=False)
    async def audit_page(request: Call, after: After = None) -> Response[str]:
        wanted = asdict(request.query_as(_AuditFilter))
        found = await search(database, **wanted, limit=_PAGE, after=after, newest_first=True)
        return await pages.page(
            request, "audit", found=found, verification=audit.last_verification, entries=audit.entries
        )

    return [audit_page]
