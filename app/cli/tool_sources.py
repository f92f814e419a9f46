"""Where `genie tools suggest` gets its definitions: a file, the MCP servers, or a running server."""

import json
from pathlib import Path
from typing import TYPE_CHECKING

import msgspec
from msgspec.structs import replace

from genie_mesh.app.cli.options import WrongUse
from genie_mesh.app.cli.remote import Remote
from genie_mesh.app.config.data_directory import DataDirectory
from genie_mesh.core.files.json_lines import json_lines
from genie_mesh.core.files.text import read_text
from genie_mesh.governance.inventory.definition_formats import definition_of, definitions_in, is_a_name
from genie_mesh.governance.inventory.proposals import Proposal
from genie_mesh.governance.labels.definition import ToolDefinition

if TYPE_CHECKING:
    from genie_mesh.app.config.settings import Settings

_MAX_PAGES = 1000


def from_file(path: Path) -> list[ToolDefinition]:
    text = read_text(path)
    try:
        document = json.loads(text)
        # A lone surrogate is valid in JSON, but cannot be printed.
        json.dumps(document, ensure_ascii=False).encode()
    except json.JSONDecodeError as error:
        if error.msg != "Extra data" or not text.lstrip().startswith("{"):
            raise WrongUse(f"{path}, line {error.lineno}: this is not valid JSON: {error.msg}.") from None
        document = [record for _, record in json_lines(text, path)]
    except (RecursionError, ValueError):
        raise WrongUse(f"{path} is nested too deeply, or has a number or a character that is not valid.") from None
    return definitions_in(document, str(path))


async def from_mcp_servers(directory: DataDirectory, settings: "Settings") -> list[ToolDefinition]:
    from genie_mesh.app.adapters.mcp.upstream_session import UpstreamSession

    found = []
    for name, server in settings.mcp_servers.items():
        upstream = UpstreamSession(name, server, directory.config.resolve().parent if directory.config else None)
        try:
            tools = await upstream.tools()
        finally:
            await upstream.close()
        for tool in tools:
            if is_a_name(server.prefix + tool.name):
                entry = tool.model_dump(by_alias=True) | {"name": server.prefix + tool.name}
                found.append(replace(definition_of(entry, f"The MCP server {name}"), origin=name))
    return found


def from_inventory(
    directory: DataDirectory, url: str | None, token: str | None, team: str | None
) -> list[ToolDefinition]:
    """The tools that the server has seen and has no labels for."""
    if url is None and token is None and not directory.path.is_dir():
        raise WrongUse("There are no tools to draft for: give --from FILE, add `mcp_servers`, or start `genie serve`.")
    remote = Remote.of(directory, url, token, "cli", "auditor", team)
    items, after = [], None
    for _ in range(_MAX_PAGES):
        page = remote.call("GET", "/v1/governance/tools", after=after)
        try:
            items += [item for item in page["items"] if not item["labelled"] and is_a_name(item["name"])]
            after = page["next"]
        except (KeyError, TypeError):
            raise WrongUse(f"{remote.url} did not answer with an inventory of tools.") from None
        if after is None:
            return definitions_in(items, remote.url)
    raise WrongUse(f"The inventory at {remote.url} has more than {_MAX_PAGES:,} pages.")


def proposed_grants(directory: DataDirectory, url: str | None, token: str | None, team: str | None) -> list[Proposal]:
    """The grants that a running server proposes. A server of an earlier release proposes none."""
    remote = Remote.of(directory, url, token, "cli", "auditor", team)
    status, reply = remote.send("GET", "/v1/governance/proposed-grants")
    if status == 404:
        return []
    try:
        return msgspec.convert(reply["items"], list[Proposal])
    except (KeyError, TypeError, msgspec.ValidationError):
        raise WrongUse(f"{remote.url} answered {status}, and not with a list of proposed grants.") from None
