"""The Litestar application."""

from typing import Any

from litestar import Litestar, Request, Response

from genie_mesh.app.console import entrance, pages
from genie_mesh.app.http import openapi
from genie_mesh.app.http.auth import require_role
from genie_mesh.app.http.call import Call
from genie_mesh.app.http.problems import respond
from genie_mesh.app.routes import (
    approvals,
    ask,
    audit,
    blame,
    config,
    controls,
    evals,
    gate,
    health,
    mcp,
    people,
    proxy,
    runs,
    traces,
)

ROUTES = [
    route
    for module in (
        health,
        ask,
        gate,
        approvals,
        controls,
        people,
        audit,
        config,
        runs,
        evals,
        blame,
        traces,
        proxy,
        mcp,
        entrance,
        pages,
    )
    for route in module.ROUTES
]


def create_api() -> Litestar:
    return Litestar(
        [*ROUTES, openapi.describing(ROUTES)],
        guards=[require_role],
        request_class=Call,
        exception_handlers={Exception: _on_error},
        logging_config=None,
        # Litestar's own documentation pages load scripts from a CDN.
        openapi_config=None,
    )


def _on_error(call: Request[Any, Any, Any], error: Exception) -> Response[Any]:
    path = call.scope["path"]
    is_page = path.startswith("/console") and path != "/console/sign-out"
    return entrance.error_page(Call(call.scope), error) if is_page else respond(call, error)
