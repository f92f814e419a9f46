"""Builds the OpenAPI description of the API."""

from collections.abc import Sequence
from functools import cache
from importlib.metadata import version
from typing import Any

import msgspec
from litestar import Litestar, get
from litestar.handlers import HTTPRouteHandler
from litestar.openapi import OpenAPIConfig
from litestar.openapi.spec import Components, SecurityScheme

from genie_mesh.app.api.call import Call
from genie_mesh.app.api.problems import MEDIA_TYPE, Problem
from genie_mesh.app.api.roles import PUBLIC

_PROBLEM = {
    "description": "A problem document that names the cause.",
    "content": {MEDIA_TYPE: {"schema": {"$ref": "#/components/schemas/Problem"}}},
}


def _config() -> OpenAPIConfig:
    bearer = SecurityScheme(type="http", scheme="bearer", bearer_format="JWT")
    return OpenAPIConfig(
        title="Genie Mesh",
        version=version("genie-mesh"),
        components=Components(security_schemes={"bearer": bearer}),
        security=[{"bearer": []}],
        use_handler_docstrings=True,
    )


def describing(routes: Sequence[HTTPRouteHandler]) -> HTTPRouteHandler:
    """Return the route `/openapi.json`. The description is built when it is first asked for."""

    @cache
    def description() -> dict[str, Any]:
        described = Litestar(routes, request_class=Call, openapi_config=_config(), logging_config=None)
        return _with_problems(described.openapi_schema.to_schema())

    @get("/openapi.json", opt=PUBLIC)
    async def describe() -> dict[str, Any]:
        """Get the OpenAPI description of this API."""
        return description()

    return describe


def _with_problems(description: dict[str, Any]) -> dict[str, Any]:
    description["components"]["schemas"] |= msgspec.json.schema_components([Problem])[1]
    for path in description["paths"].values():
        for operation in path.values():
            operation["responses"].pop("400", None)
            operation["responses"]["default"] = _PROBLEM
    return description
