"""`genie erase`."""

from urllib.parse import quote

import click

from genie_mesh.app.cli.options import WrongUse, json_option, print_json
from genie_mesh.app.cli.remote import Remote, with_remote
from genie_mesh.core.escaping import escaped


@click.command()
@click.option("--run", "run_id", metavar="ID", help="Erase this run and its sub-runs.")
@click.option("--user", metavar="NAME", help="Erase every run of this end user.")
@json_option
@with_remote("admin")
def erase(remote: Remote, run_id: str | None, user: str | None, as_json: bool) -> None:
    """Have a running server erase the stored texts of a run or of an end user. This cannot be undone."""
    if bool(run_id) == bool(user):
        raise WrongUse("Give either --run or --user.")
    if run_id:
        erasure = remote.call("DELETE", f"/v1/runs/{quote(run_id, safe='')}")
    else:
        erasure = remote.call("POST", "/v1/governance/erasures", {"user": user})
    if as_json:
        print_json(erasure)
        return
    for run in erasure["runs"]:
        click.echo(escaped(f"Erased {run['run_id']}" + (f" of the team {run['team']}." if run["team"] else ".")))
    if not erasure["runs"]:
        click.echo("No run of that user was found. The name must be exactly as the runs gave it.")
