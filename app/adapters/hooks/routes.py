"""The routes that take the hook events of coding agents."""

from fnmatch import fnmatchcase
from typing import Annotated, Any

from litestar import get, post
from litestar.params import FromQuery, JSONBody, QueryParameter
from msgspec import Struct

from genie_mesh.app.adapters.hooks.answers import answer
from genie_mesh.app.adapters.hooks.dialects import DIALECTS, HookEvent
from genie_mesh.app.api.body_limit import WITH_MEDIA
from genie_mesh.app.api.call import Call, Routes
from genie_mesh.app.api.roles import for_roles
from genie_mesh.app.config.reload import LiveConfig
from genie_mesh.app.config.settings import Settings
from genie_mesh.governance.checks.workspace.paths import Workspace
from genie_mesh.governance.session.hooked_run import HookedRun
from genie_mesh.governance.session.sessions import Sessions

Wait = Annotated[float, QueryParameter(ge=0, le=3600, description="Seconds that a hold may wait for an operator.")]


class Readiness(Struct):
    lacks: list[str]
    """What the config still needs, in sentences."""


def routes(sessions: Sessions, config: LiveConfig) -> Routes:
    return [route for name in DIALECTS for route in _routes_of(name, sessions, config)]


def _routes_of(name: str, sessions: Sessions, config: LiveConfig) -> Routes:
    @post(f"/v1/hooks/{name}", opt=for_roles("agent") | WITH_MEDIA, status_code=200)
    async def hook_event(request: Call, data: JSONBody[HookEvent], wait_s: Wait = 0) -> dict[str, Any]:
        """Decide one hook event, and answer in the client's own format. `{}` means that there is no objection."""

        async def decide() -> dict[str, Any]:
            async with sessions.open(f"{name}-{data.session_id}", request.session_request("hook")) as session:
                return await answer(DIALECTS[name], data, HookedRun(session, data.cwd), wait_s)

        # A client that has stopped waiting must not spend the approval.
        return await (request.while_connected(decide()) if wait_s else decide())

    @get(f"/v1/hooks/{name}", opt=for_roles("agent"))
    async def hook_readiness(request: Call, folder: FromQuery[str | None] = None) -> Readiness:
        """Say what the config lacks for this client, if it is started in `folder`."""
        lacks = _lacking(config.settings, name, folder)
        if others := sorted(request.caller.roles - {"agent"}):
            lacks.append(f"The agent can read this token, so give it only the role agent. It has {', '.join(others)}.")
        return Readiness(lacks)

    return [hook_event, hook_readiness]


def _lacking(settings: Settings, client: str, folder: str | None) -> list[str]:
    """Say what the config lacks for a coding agent to work well through its hooks."""
    found = []
    if client not in settings.presets:
        found.append(f"The client's tools have no labels. Add `presets: [{client}]`.")
    if not settings.workspace:
        found.append('Every edit is held. Add the folders of your projects, such as `workspace: ["/home/*/src/*"]`.')
    elif folder and not Workspace(settings.workspace).for_run(folder, folder).folders:
        found.append(f"No `workspace` entry contains {folder}, so edits are held if the client starts there.")
    if not settings.approvals.user_decides and client != "codex":
        found.append('Every hold needs an operator. Add `approvals: {user_decides: ["flow.*", "sequence.*"]}`.')
    tool = "run_shell_command" if client == "gemini-cli" else "Bash"
    if not any(grant.commands and fnmatchcase(tool, grant.tool) for grant in settings.grants):
        name = f"{client}-tests" if any(grant.name == "tests" for grant in settings.grants) else "tests"
        found.append(f'Every test run is held. Add `grants: [{{name: {name}, tool: {tool}, commands: ["pytest *"]}}]`.')
    return found
