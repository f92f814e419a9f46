"""Builds routes.md from the route handlers."""

from unittest.mock import MagicMock

from litestar.handlers import HTTPRouteHandler
from markdown_text import code, page, required, table

from genie_mesh.app.api.openapi import describing
from genie_mesh.app.bootstrap.api import all_routes
from genie_mesh.governance.model.caller import ROLES

_INTRODUCTION = """[The API](../api.md) explains tokens, errors and paging. `/openapi.json` has the request and response
schemas. A caller needs one of the listed roles. The role `admin` may call every route."""


def render() -> str:
    # No handler is called, so the routes need no real services.
    handlers = all_routes(MagicMock())
    api, console = [], []
    for handler in sorted([*handlers, describing(handlers)], key=lambda each: (_path(each), _methods(each))):
        path = _path(handler)
        row = [_methods(handler), code(path), _roles(handler)]
        if path.startswith("/console"):
            console.append(row)
        else:
            api.append([*row, required(handler.fn.__doc__, path)])
    return page(
        "Routes",
        _INTRODUCTION,
        table(["method", "path", "roles", "summary"], api),
        "## Web console",
        "These routes serve the pages of the [web console](../approvals.md#the-console) to a browser.",
        table(["method", "path", "roles"], console),
    )


def _path(handler: HTTPRouteHandler) -> str:
    return min(handler.paths).replace(":str}", "}")


def _methods(handler: HTTPRouteHandler) -> str:
    return ", ".join(sorted(handler.http_methods))


def _roles(handler: HTTPRouteHandler) -> str:
    if handler.opt.get("public"):
        return "no token needed"
    roles = handler.opt.get("roles", {"admin"})
    return "any role" if roles == set(ROLES) else code(*sorted(roles))
