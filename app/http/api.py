"""The Litestar application."""

from litestar import Litestar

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
    )
    for route in module.ROUTES
]


def create_api() -> Litestar:
    return Litestar(
        [*ROUTES, openapi.describing(ROUTES)],
        guards=[require_role],
        request_class=Call,
        exception_handlers={Exception: respond},
        logging_config=None,
        # Litestar's own documentation pages load scripts from a CDN.
        openapi_config=None,
    )
