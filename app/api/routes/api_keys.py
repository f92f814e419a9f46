"""API keys."""

from litestar import delete, get, post
from litestar.datastructures import CacheControlHeader
from litestar.params import FromPath, FromQuery, JSONBody
from msgspec.structs import replace

from genie_mesh.app.api.call import After, Call, Limit, Routes
from genie_mesh.app.api.lists import Ordered
from genie_mesh.app.api.roles import UNLIMITED, for_roles
from genie_mesh.app.api.team_choice import ACROSS_TEAMS
from genie_mesh.app.auth.api_keys import ApiKey, ApiKeys, KeyRequest, NewApiKey
from genie_mesh.core.storage.page import Page

_PATH = "/v1/governance/keys"
_ADMINS = for_roles("admin")


def routes(api_keys: ApiKeys) -> Routes:
    @post(_PATH, opt=_ADMINS | ACROSS_TEAMS, status_code=200, cache_control=CacheControlHeader(no_store=True))
    async def create_key(request: Call, data: JSONBody[KeyRequest]) -> NewApiKey:
        """Make an API key, which is shown only in this answer. A team's admin makes keys only for that team."""
        return await api_keys.create(replace(data, name=request.masked(data.name)), request.caller)

    @get(_PATH, opt=_ADMINS)
    async def list_keys(
        subject: FromQuery[str | None] = None, limit: Limit = 100, after: After = None, order: Ordered = "desc"
    ) -> Page[ApiKey]:
        """List API keys with their last use, newest first."""
        return await api_keys.search(subject, limit, after, order)

    @delete(_PATH + "/{key_id:str}", opt=_ADMINS | ACROSS_TEAMS | UNLIMITED, status_code=200)
    async def revoke_key(request: Call, key_id: FromPath[str]) -> ApiKey:
        """Revoke an API key, at once and on every server."""
        return await api_keys.revoke(key_id, request.caller.subject, None)

    return [create_key, list_keys, revoke_key]
