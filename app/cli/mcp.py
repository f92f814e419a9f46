"""`genie mcp`."""

import asyncio
import sys

import click

from genie_mesh.app.cli.minting import mint
from genie_mesh.app.cli.options import with_data_directory
from genie_mesh.app.cli.remote import token_option, url_option
from genie_mesh.app.cli.teams import team_option
from genie_mesh.app.config.data_directory import DataDirectory
from genie_mesh.core.escaping import escaped


@click.command()
@url_option
@token_option
@team_option
@with_data_directory
def mcp(directory: DataDirectory, url: str | None, token: str | None, team: str | None) -> None:
    """Serve MCP on standard input and output, and forward it to a running server.

    All calls through one process belong to one run.
    """
    from genie_mesh.app.adapters.mcp.bridge import Bridge

    def current_token() -> str:
        # An editor stays open for longer than a token should last.
        return token or mint(directory, "mcp-client", ["agent"], 600, teams=[team] if team else [])

    current_token()  # An unusable data directory is reported at once.
    bridge = Bridge(
        lambda: url or directory.server_url(),
        current_token,
        sys.stdout.buffer,
        lambda text: click.echo(escaped(text), err=True),
        team,
    )
    asyncio.run(bridge.serve(sys.stdin.fileno()))
