"""The Keys page, on which admins make and revoke API keys."""

from litestar import Response, get

from genie_mesh.app.api.call import After, Call, Routes
from genie_mesh.app.api.roles import for_roles
from genie_mesh.app.auth.api_keys import ApiKeys
from genie_mesh.app.config.reload import LiveConfig
from genie_mesh.app.console.render import Pages
from genie_mesh.core.teams import current_scope
from genie_mesh.governance.model.caller import ROLES

_SHOWN = 50


def routes(pages: Pages, api_keys: ApiKeys, config: LiveConfig) -> Routes:
    @get("/console/keys", opt=for_roles("admin"), include_in_schema=False)
    async def keys(request: Call, after: After = None) -> Response[str]:
        visible = current_scope().visible
        teams = ["", *config.settings.teams] if visible is None else sorted(visible)
        found = await api_keys.search(None, _SHOWN, after)
        return await pages.page(request, "keys", found=found, teams=teams, roles=ROLES)

    return [keys]
