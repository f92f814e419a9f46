"""The config in force."""

from litestar import get, post

from genie_mesh.app.http.auth import READERS
from genie_mesh.app.http.call import Call
from genie_mesh.app.reload import ConfigStatus


@get("/v1/governance/config", opt=READERS)
async def config_status(request: Call) -> ConfigStatus:
    """The policy in force, and whether the file differs from it."""
    return request.services.config.status()


@post("/v1/governance/config/reload", status_code=200)
async def reload_config(request: Call) -> ConfigStatus:
    """Read the file now. A broken one gives 400 and leaves the old policy in force."""
    await request.services.config.reload(request.caller.subject)
    return request.services.config.status()


ROUTES = (config_status, reload_config)
