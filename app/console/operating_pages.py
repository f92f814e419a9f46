"""The pages for operating the server: the overview, the controls, the audit log and the API keys."""

from litestar import Response, get
from msgspec import Struct
from msgspec.structs import asdict

from genie_mesh.agents.toolbox import Toolbox
from genie_mesh.app.api.call import After, Call, Routes
from genie_mesh.app.api.roles import ANYONE, PUBLIC, READERS, RouteGuard, for_roles
from genie_mesh.app.auth.api_keys import ApiKeys
from genie_mesh.app.auth.elevations import Elevations
from genie_mesh.app.config.reload import LiveConfig
from genie_mesh.app.console.render import Pages, redirect
from genie_mesh.core.errors import Unauthenticated
from genie_mesh.core.storage.database import Database
from genie_mesh.core.storage.journal import Journal
from genie_mesh.core.teams import current_scope
from genie_mesh.eval.blame.workflow_health import workflow_health
from genie_mesh.eval.history.activity import Activity
from genie_mesh.governance.approvals.search import ApprovalFilter, ApprovalSearch
from genie_mesh.governance.audit.log import AuditLog
from genie_mesh.governance.audit.query import search
from genie_mesh.governance.controls.kill_switches import KillSwitches
from genie_mesh.governance.controls.slo import Objectives
from genie_mesh.governance.controls.trust import Trust
from genie_mesh.governance.incidents.incidents import Incidents
from genie_mesh.governance.model.caller import ROLES

_PAGE = 50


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
    approvals: ApprovalSearch,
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
            approvals=(await approvals.page(ApprovalFilter(status="pending"), 5, None)).items,
            incidents=(await incidents.search("open", 5, None)).items,
        )

    return [overview]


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


def audit_routes(database: Database, pages: Pages, audit: AuditLog) -> Routes:
    @get("/console/audit", opt=READERS, include_in_schema=False)
    async def audit_page(request: Call, after: After = None) -> Response[str]:
        wanted = asdict(request.query_as(_AuditFilter))
        found = await search(database, **wanted, limit=_PAGE, after=after, newest_first=True)
        return await pages.page(
            request, "audit", found=found, verification=audit.last_verification, entries=audit.entries
        )

    return [audit_page]


def key_routes(pages: Pages, api_keys: ApiKeys, config: LiveConfig) -> Routes:
    @get("/console/keys", opt=for_roles("admin"), include_in_schema=False)
    async def keys(request: Call, after: After = None) -> Response[str]:
        visible = current_scope().visible
        teams = ["", *config.settings.teams] if visible is None else sorted(visible)
        found = await api_keys.search(None, _PAGE, after)
        return await pages.page(request, "keys", found=found, teams=teams, roles=ROLES)

    return [keys]
