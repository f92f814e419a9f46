"""`genie tools`."""

import asyncio
import json
import time
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import click

from genie_mesh.app.cli.options import WrongUse, json_option, with_data_directory
from genie_mesh.app.cli.remote import token_option, url_option
from genie_mesh.app.cli.teams import settings_of, team_option
from genie_mesh.app.config.data_directory import DataDirectory
from genie_mesh.core.escaping import escaped

if TYPE_CHECKING:
    from genie_mesh.app.config.settings import Settings
    from genie_mesh.governance.inventory.proposals import Proposal
    from genie_mesh.governance.labels.definition import Draft, ToolDefinition

_REFINE_TIMEOUT_S = 60


@click.group()
def tools() -> None:
    """Draft labels, which tell the flow checks what each tool returns and changes."""


@tools.command()
@click.option(
    "--from", "file", type=click.Path(dir_okay=False, path_type=Path), help="Read tool definitions from this JSON file."
)
@url_option
@token_option
@team_option
@click.option("--refine", is_flag=True, help="Ask the configured model to check each draft.")
@json_option
@with_data_directory
def suggest(
    directory: DataDirectory,
    file: Path | None,
    url: str | None,
    token: str | None,
    team: str | None,
    refine: bool,
    as_json: bool,
) -> None:
    """Print draft labels for you to review.

    With --from, the draft covers the tools in that file. Otherwise it covers the unlabelled tools of the configured
    MCP servers and of the running server. It then ends with grants, as comments, for the questions that people have
    repeatedly approved on that server.
    """
    from msgspec import to_builtins

    from genie_mesh.app.cli.tool_sources import from_file
    from genie_mesh.governance.inventory.draft_yaml import as_yaml, proposals_as_yaml
    from genie_mesh.governance.labels.draft import draft

    if file and (_was_typed("url") or _was_typed("token")):
        raise WrongUse("Give either --from, or --url and --token.")
    if refine and not directory.settings().llm.providers:
        raise WrongUse("--refine needs a model: add one to `llm.providers`.")
    definitions = from_file(file) if file else _unlabelled(directory, url, token, team)
    drafts = {definition.name: draft(definition) for definition in definitions}
    proposals = [] if file else _proposals(directory, url, token, team)
    if refine:
        asyncio.run(_refine(definitions, drafts, directory.settings()))
    if as_json:
        parts = {"tools": "labels", "reasons": "reasons", "unsure": "unsure"}
        report = {key: {name: getattr(each, part) for name, each in drafts.items()} for key, part in parts.items()}
        grants = {"proposed_grants": to_builtins(proposals)} if proposals else {}
        # With every other character escaped, a name cannot steer the terminal.
        click.echo(json.dumps(report | grants, indent=2, ensure_ascii=True))
    else:
        click.echo(as_yaml(drafts) + proposals_as_yaml(proposals), nl=False)
    if not drafts:
        click.echo("No tool without labels was found.", err=True)


def _was_typed(option: str) -> bool:
    return click.get_current_context().get_parameter_source(option) is click.core.ParameterSource.COMMANDLINE


def _unlabelled(
    directory: DataDirectory, url: str | None, token: str | None, team: str | None
) -> list["ToolDefinition"]:
    from msgspec.structs import replace

    from genie_mesh.app.cli.tool_sources import from_inventory, from_mcp_servers

    if _was_typed("url") or _was_typed("token") or not (settings := directory.settings()).mcp_servers:
        return from_inventory(directory, url, token, team)
    offered = asyncio.run(from_mcp_servers(directory, settings))
    seen: dict[str, ToolDefinition] = {}
    if url or (directory.path / "server.url").exists():
        try:
            seen = {tool.name: tool for tool in from_inventory(directory, url, token, team)}
        except click.ClickException as error:
            click.echo(f"Only the MCP servers' tools are drafted. {error.message}", err=True)
    # The MCP server has the hints, and the inventory has the result fields.
    for tool in offered:
        seen[tool.name] = replace(tool, result_fields=seen.get(tool.name, tool).result_fields)
    labelled = settings_of(settings, team).tools
    return [tool for tool in seen.values() if tool.name not in labelled]


def _proposals(directory: DataDirectory, url: str | None, token: str | None, team: str | None) -> list["Proposal"]:
    from genie_mesh.app.cli.tool_sources import proposed_grants

    if url is None and not (directory.path / "server.url").exists():
        return []
    try:
        return proposed_grants(directory, url, token, team)
    except click.ClickException as error:
        click.echo(f"No grants are proposed. {error.message}", err=True)
        return []


async def _refine(definitions: list["ToolDefinition"], drafts: dict[str, "Draft"], settings: "Settings") -> None:
    from genie_mesh.core.errors import GenieError
    from genie_mesh.core.llm.router import Llm
    from genie_mesh.core.telemetry.tracing import Tracer
    from genie_mesh.governance.checks.content.scanner import Scanner
    from genie_mesh.governance.inventory.refine import refine

    # Masking makes no placeholders, so the scanner needs no secret key.
    llm = Llm(settings.llm, Tracer(), time.time, Scanner(settings.pii, bytes(32)).mask)
    complete = partial(llm.complete, agent_id="labels", run_id="labels", timeout_s=_REFINE_TIMEOUT_S)
    try:
        for tool in definitions:
            try:
                drafts[tool.name] = await refine(tool, drafts[tool.name], complete)
            except GenieError as error:
                click.echo(escaped(f"The draft for {tool.name!a} was not refined. {error.detail}"), err=True)
    finally:
        await llm.close()
