"""Says what the config lacks for a coding agent to work well through its hooks."""

from genie_mesh.app.config.settings import Settings
from genie_mesh.governance.checks.workspace.paths import Workspace


def lacking(settings: Settings, client: str, folder: str | None) -> list[str]:
    found = []
    if client not in settings.presets:
        found.append(f"The client's tools have no labels. Add `presets: [{client}]`.")
    if not settings.workspace:
        found.append('Every edit is held. Add the folders of your projects, such as `workspace: ["/home/*/src/*"]`.')
    elif folder and not Workspace(settings.workspace).for_run(folder, folder).folders:
        found.append(f"No `workspace` entry contains {folder}, so edits are held if the client starts there.")
    if not settings.approvals.user_decides and client != "codex":
        found.append('Every hold needs an operator. Add `approvals: {user_decides: ["flow.*", "sequence.*"]}`.')
    if not any(grant.commands for grant in settings.grants):
        tool = "run_shell_command" if client == "gemini-cli" else "Bash"
        found.append(f'Every test run is held. Add `grants: [{{name: tests, tool: {tool}, commands: ["pytest *"]}}]`.')
    return found
