"""Tells a client where to get a token, with the protected resource metadata of RFC 9728."""

from typing import Any
from urllib.parse import quote

from litestar import Request, get
from msgspec import Struct

from genie_mesh.app.api.call import Call, Routes
from genie_mesh.app.api.roles import PUBLIC
from genie_mesh.app.config.settings import Settings
from genie_mesh.core.errors import NotFound

_WELL_KNOWN = "/.well-known/oauth-protected-resource"
_GATEWAY = "/mcp"


class ProtectedResource(Struct):
    resource: str
    authorization_servers: list[str]
    bearer_methods_supported: list[str]
    resource_name: str


def routes(settings: Settings) -> Routes:
    def metadata(request: Call, path: str) -> ProtectedResource:
        if not settings.issuers:
            raise NotFound("No identity provider is configured: add one to `issuers`.")
        issuers = [*dict.fromkeys(each.issuer for each in settings.issuers)]
        return ProtectedResource(_address(request, settings) + path, issuers, ["header"], "Genie Mesh")

    @get(_WELL_KNOWN, opt=PUBLIC)
    async def server_metadata(request: Call) -> ProtectedResource:
        """Name the identity providers whose tokens the server accepts."""
        return metadata(request, "")

    @get(_WELL_KNOWN + _GATEWAY, opt=PUBLIC)
    async def gateway_metadata(request: Call) -> ProtectedResource:
        """Name the identity providers whose tokens the MCP gateway accepts."""
        return metadata(request, _GATEWAY)

    return [server_metadata, gateway_metadata]


def challenge(request: Request[Any, Any, Any], settings: Settings) -> dict[str, str]:
    """The header with which a 401 of the gateway points to the metadata."""
    if not settings.issuers or request.scope["path"].rstrip("/") != _GATEWAY:
        return {}
    return {"WWW-Authenticate": f'Bearer resource_metadata="{_address(request, settings)}{_WELL_KNOWN}{_GATEWAY}"'}


def _address(request: Request[Any, Any, Any], settings: Settings) -> str:
    given = settings.server.public_url or f"{request.scope['scheme']}://{request.headers.get('host', '')}"
    return quote(given.rstrip("/"), safe=":/[]")
