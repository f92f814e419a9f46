"""Builds the HTTP application, and gives each group of routes the parts that it uses."""

from typing import Any, cast

from litestar import Litestar, Request, Response

from genie_mesh.app.adapters import gate, posted_edges
from genie_mesh.app.adapters.hooks import routes as hook_routes
from genie_mesh.app.adapters.llm import routes as llm_routes
from genie_mesh.app.adapters.llm.litellm import routes as litellm_routes
from genie_mesh.app.adapters.mcp import oauth
from genie_mesh.app.adapters.mcp import routes as mcp_routes
from genie_mesh.app.adapters.otlp import routes as otlp_routes
from genie_mesh.app.api import openapi
from genie_mesh.app.api.call import Call, Routes
from genie_mesh.app.api.known_names import KnownNames
from genie_mesh.app.api.lists import require_known_query
from genie_mesh.app.api.middleware import Middleware
from genie_mesh.app.api.problems import respond
from genie_mesh.app.api.roles import RouteGuard
from genie_mesh.app.api.routes import (
    access,
    api_keys,
    approvals,
    ask,
    audit,
    blame,
    config,
    controls,
    datasets,
    erasure,
    evals,
    experiments,
    health,
    incidents,
    kill_switches,
    runs,
    tools,
)
from genie_mesh.app.api.run_details import RunDetails
from genie_mesh.app.api.team_choice import TeamChoice
from genie_mesh.app.bootstrap.services import Services
from genie_mesh.app.console import (
    approvals_page,
    evaluation_pages,
    operating_pages,
    policy_page,
    run_pages,
    sign_in,
    spend_page,
)
from genie_mesh.app.console.render import Pages
from genie_mesh.eval.history.runs import runs as run_table
from genie_mesh.governance.approvals.search import ApprovalSearch
from genie_mesh.governance.inventory.causes import Causes


def create_api(services: Services) -> Middleware:
    guard, pages = _guard(services), _pages(services)

    # As one of Litestar's guards, this would get a new copy of the handler in each request.
    # No route may have a `before_request` of its own, since that would replace this one.
    async def admit(request: Request[Any, Any, Any]) -> None:
        call, handler = cast(Call, request), request.route_handler
        await guard.require_role(call, handler)
        require_known_query(call.scope["query_string"], handler)

    def on_error(call: Request[Any, Any, Any], error: Exception) -> Response[Any]:
        path = call.scope["path"]
        is_page = path.startswith("/console") and path != "/console/sign-out"
        response = pages.error(Call(call.scope), error) if is_page else respond(call, error)
        if response.status_code == 401:
            response.headers.update(oauth.challenge(call, services.settings))
        return response

    routes = all_routes(services)
    app = Litestar(
        [*routes, openapi.describing(routes)],
        before_request=admit,
        request_class=Call,
        exception_handlers={Exception: on_error},
        logging_config=None,
        # Litestar's own documentation pages load scripts from a CDN.
        openapi_config=None,
    )
    return Middleware(app, services.tracer, services.metrics, services.config, services.mask)


def all_routes(services: Services) -> Routes:
    guard, pages = _guard(services), _pages(services)
    details = RunDetails(services.history, services.held_runs, services.evals)
    names = KnownNames(services.database, services.journal, services.config, services.toolbox)
    search = ApprovalSearch(services.database, services.keys, services.approvals.user_decides, run_table)
    causes = Causes(services.database, services.keys, search, services.labels_of)
    policy_report = policy_page.PolicyReport(
        services.config,
        services.engine,
        services.inventory,
        services.shadows,
        causes,
        services.clock,
    )
    entrance = sign_in.Entrance(
        services.browser_sessions,
        services.authenticator,
        services.rate_limit,
        services.audit,
        services.journal,
        services.settings.server.public_url,
    )
    return [
        *llm_routes.routes(services.proxy, services.llm, services.inventory.define),
        *litellm_routes.routes(services.guardrail, services.inventory.define),
        *approvals.routes(services.approvals, search, services.remembered),
        *ask.routes(services.held_runs, services.engine, services.sessions, services.mesh),
        *audit.routes(services.database, services.audit, services.journal, services.keys),
        *blame.routes(services.blamer, services.history, services.audit, services.journal, services.database),
        *config.routes(services.config),
        *controls.routes(services.trust, services.slo, services.budgets, services.spend),
        *datasets.routes(services.datasets, services.curator),
        *erasure.routes(services.eraser),
        *evals.routes(services.evals, services.clock, services.directory),
        *experiments.routes(services.experiments, services.datasets, services.llm),
        *health.routes(services.journal),
        *access.routes(services.elevations, services.revocations, services.authenticator, names),
        *api_keys.routes(services.api_keys),
        *incidents.routes(services.incidents),
        *kill_switches.routes(services.clock, services.switches, services.journal, names),
        *runs.routes(services.history, details, services.tracer, services.evals, services.journal),
        *tools.routes(services.inventory, causes, services.clock),
        *gate.routes(services.sessions, services.approvals),
        *hook_routes.routes(services.sessions, services.config),
        *posted_edges.routes(services.sessions, services.history, services.blamer, services.audit, services.journal),
        *otlp_routes.routes(services.sessions, services.clock, services.ingest),
        *mcp_routes.routes(services.gateway, services.settings.server.public_url),
        *oauth.routes(services.settings),
        *operating_pages.overview_routes(
            guard,
            pages,
            services.activity,
            services.slo,
            services.trust,
            services.database,
            services.audit,
            search,
            services.incidents,
        ),
        *run_pages.routes(pages, services.history, details, services.blamer),
        *approvals_page.routes(services.journal, services.approvals, search, services.history, pages),
        *operating_pages.control_routes(
            services.journal,
            services.config,
            services.toolbox,
            pages,
            services.trust,
            services.switches,
            services.incidents,
            services.elevations,
        ),
        *evaluation_pages.experiment_routes(pages, services.experiments, services.datasets),
        *evaluation_pages.dataset_routes(pages, services.datasets),
        *operating_pages.key_routes(pages, services.api_keys, services.config),
        *policy_page.routes(pages, policy_report, services.remembered),
        *evaluation_pages.quality_routes(services.clock, pages, services.evals, services.directory),
        *spend_page.routes(pages, services.spend, services.clock),
        *operating_pages.audit_routes(services.database, pages, services.audit),
        *sign_in.routes(entrance),
        *sign_in.single_sign_on_routes(entrance, services.single_sign_on, pages),
    ]


def _guard(services: Services) -> RouteGuard:
    teams = TeamChoice(services.database, services.journal)
    return RouteGuard(
        services.authenticator, services.browser_sessions, services.elevations, teams, services.rate_limit
    )


def _pages(services: Services) -> Pages:
    return Pages(
        services.approvals,
        services.switches,
        services.incidents,
        services.browser_sessions,
        lambda: services.settings.teams,
        sign_in.start_url(services.settings),
        services.clock,
    )
