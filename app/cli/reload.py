"""`genie reload`."""

import click

from genie_mesh.app.cli.options import json_option, print_json
from genie_mesh.app.cli.remote import Remote, with_remote
from genie_mesh.core.escaping import escaped


@click.command()
@json_option
@with_remote("admin")
def reload(remote: Remote, as_json: bool) -> None:
    """Have a running server read its config now. If the file is broken, the old policy stays in force."""
    status = remote.call("POST", "/v1/governance/config/reload")
    if as_json:
        print_json(status)
        return
    click.echo(f"The config is loaded. The policy is now {status['policy_hash']}.")
    for warning in status.get("warnings", ()):
        click.echo(escaped(f"Warning: {warning}"), err=True)
    if status["restart_needed"]:
        click.echo(escaped(f"Changes to {', '.join(status['restart_needed'])} need a restart."))
