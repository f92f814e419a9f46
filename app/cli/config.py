"""`genie init` and `genie validate`."""

import os
from importlib.resources import files
from pathlib import Path

import click

from genie_mesh.app.cli.options import WrongUse, json_option, print_json, with_data_directory
from genie_mesh.app.config.data_directory import DataDirectory
from genie_mesh.core.escaping import escaped


@click.command()
@click.option("--force", is_flag=True, help="Overwrite the config file if it exists.")
@with_data_directory
def init(directory: DataDirectory, force: bool) -> None:
    """Write a commented config file."""
    path = directory.config or Path("genie.yaml")
    if path.exists() and not force:
        raise WrongUse(f"{path} exists and was left alone. Pass --force to replace it.")
    path.write_bytes((files("genie_mesh.app.config") / "genie.template.yaml").read_bytes())
    click.echo(f"Wrote {path}. Check it with `genie validate`, and start with `genie serve`.")


@click.command()
@click.argument("file", required=False, type=click.Path(dir_okay=False, path_type=Path))
@json_option
@with_data_directory
def validate(directory: DataDirectory, file: Path | None, as_json: bool) -> None:
    """Check a config file as the server does when it starts.

    The check covers keys, rules, the constitution, agents, tools and webhooks.
    """
    import secrets

    from genie_mesh.agents.loading import load_agent
    from genie_mesh.agents.toolbox import load_tools
    from genie_mesh.app.config.policy import build_policies, build_policy
    from genie_mesh.app.config.settings import load_settings
    from genie_mesh.core.errors import InvalidInput
    from genie_mesh.core.keys import Keys
    from genie_mesh.core.teams import NO_TEAM

    path = file or directory.present_config
    try:
        settings = load_settings(path)
        by_team, keys = settings.by_team(), Keys(secrets.token_bytes(32))
        policy = build_policies(by_team, lambda each: build_policy(each, keys))[NO_TEAM]
        load_tools(settings.tools, settings.mesh, more_to_come=bool(settings.mcp_servers))
        agents = {name: load_agent(name, agent) for name, agent in settings.mesh.agents.items()}
        warnings = list(by_team[NO_TEAM].warnings)
        for webhook in settings.webhooks:
            # A config is often checked on a machine that does not hold the server's secrets.
            if webhook.secret_env is None or webhook.secret_env in os.environ:
                webhook.secret()
            else:
                warnings.append(f"{webhook.secret_env} is not set here. The server needs it to start.")
        if (oidc := settings.console.oidc) and oidc.client_secret_env and not os.environ.get(oidc.client_secret_env):
            warnings.append(f"{oidc.client_secret_env} is not set here. The server needs it to start.")
    except InvalidInput as error:
        if as_json:
            print_json({"ok": False, "error": error.detail})
        raise
    for warning in warnings:
        click.echo(escaped(f"Warning: {warning}"), err=True)
    if as_json:
        found = {"agents": list(agents), "tools": list(settings.tools), "warnings": warnings}
        print_json({"ok": True, "policy_hash": policy.hash, **found})
    else:
        what = path or "No config file; the default config"
        click.echo(f"{what} is valid: {len(agents)} agents, {len(settings.tools)} tools, policy {policy.hash}.")
