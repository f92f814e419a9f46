"""The MCP servers behind the gateway."""

from typing import Annotated

from msgspec import Meta

from genie_mesh.core.section import Count, HttpUrl, Name, Seconds, Section

_MAX_SESSIONS = 32


class McpServerSettings(Section, frozen=True):
    command: Annotated[tuple[str, ...], Meta(min_length=1)] | None = None
    """The program and arguments that start a stdio server."""
    pass_env: tuple[Name, ...] = ()
    """The environment variables that the program receives, besides the few that any program needs."""
    url: HttpUrl | None = None
    """The address of a streamable HTTP server."""
    api_key_env: Name | None = None
    """The environment variable that holds the server's bearer token."""
    prefix: str = ""
    """Text to put before the names of this server's tools. Use it when two servers have a tool of the same name."""
    timeout_s: Seconds = 60
    """The longest time that a request to the server may take."""
    shared: bool = False
    """Lets all subjects use one session with the server. Set it only if the server keeps no state of a user's."""
    max_sessions: Count = _MAX_SESSIONS
    """How many subjects can have a session with the server at once. For a stdio server, each is a process."""
    idle_s: Seconds = 900
    """How long an unused session, or a subscription that nobody listens to, is kept."""

    def __post_init__(self) -> None:
        if (self.command is None) == (self.url is None):
            raise ValueError("an MCP server needs exactly one of `command` and `url`")
        if self.shared and self.max_sessions != _MAX_SESSIONS:
            raise ValueError("`max_sessions` has no effect on a `shared` server")
