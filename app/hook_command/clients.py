"""Where each client keeps its hooks, and which of its events are sent. Every hook call imports this module."""

import os

DEADLINE_S = 25
"""How long a hook waits for the server. The clients run the tool when their own, longer timeout ends."""
CLIENT_TIMEOUT_S = 60


class Client:
    def __init__(
        self, folder: str, file: str, decided: tuple[str, ...], reported: tuple[str, ...], ticks_per_s: int = 1
    ) -> None:
        self.folder = folder
        self.file = file
        self.decided = decided
        """The events that are blocked if the server gives no decision."""
        self.reported = reported
        """The events that decide nothing. Blocking the end of a turn would make the agent go on."""
        self.ticks_per_s = ticks_per_s
        """The unit of its `timeout`."""


_EVENTS = ("UserPromptSubmit", "PreToolUse", "PostToolUse")
CLIENTS = {
    "claude-code": Client(".claude", "settings.json", (*_EVENTS, "PostToolUseFailure"), ("SessionStart", "Stop")),
    "codex": Client(".codex", "hooks.json", _EVENTS, ("SessionStart", "Stop")),
    "gemini-cli": Client(
        ".gemini", "settings.json", ("BeforeAgent", "BeforeTool", "AfterTool"), ("SessionStart", "AfterAgent"), 1000
    ),
}


def saved_path(client: str) -> str:
    """Return the file with the server's URL and the token. Only HOME is read, since clients drop other variables."""
    return os.path.expanduser(f"~/.config/genie-mesh/hook-{client}.json")  # noqa: PTH111, pathlib is slow to import.
