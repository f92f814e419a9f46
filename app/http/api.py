"""The Litestar application."""

from litestar import Litestar

from genie_mesh.app.http import openapi
from genie_mesh.app.http.auth import require_role
from genie_mesh.app.http.call import Call
from genie_mesh.app.http.problems import respond
from genie_mesh.app.routes import approvals, ask, audit, config, gate, health

_ROUTE_MODULES = (health, ask, gate, approvals, audit, config)


def create_api() -> Litestar:
    routes = [route for module in _ROUTE_MODULES for route in module.ROUTES]
    return Litestar(
        [*routes, openapi.describing(routes)],
        guards=[require_role],
        request_class=Call,
        exception_handlers={Exception: respond},
        logging_config=None,
        # Litestar's own documentation pages load scripts from a CDN.
        openapi_config=None,
    )
