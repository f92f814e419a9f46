"""`genie key`."""

from typing import Any
from urllib.parse import quote

import click

from genie_mesh.app.cli.options import duration_s, json_option, page_options, print_json, print_result, print_table
from genie_mesh.app.cli.remote import Remote, with_remote
from genie_mesh.core.escaping import escaped
from genie_mesh.governance.model.caller import ROLES

_PATH = "/v1/governance/keys"


@click.group()
def key() -> None:
    """Manage the API keys of a running server."""


@key.command()
@click.option("--sub", "--subject", "subject", required=True, help="Issue the key to this user or service.")
@click.option(
    "--role",
    "roles",
    type=click.Choice(ROLES),
    multiple=True,
    required=True,
    help="Give the key this role. The option can be repeated.",
)
@click.option("--agent", "agents", multiple=True, help="Let the key act as this agent. The option can be repeated.")
@click.option("--name", help="Say what the key is for.")
@click.option(
    "--ttl",
    "expires_in_s",
    callback=duration_s,
    help="Make the key expire after this time, such as 90d. By default, it works until it is revoked.",
)
@json_option
@with_remote("admin")
def create(remote: Remote, as_json: bool, **asked: Any) -> None:
    """Print a new API key. It cannot be shown again."""
    made = remote.call("POST", _PATH, asked)
    if as_json:
        print_json(made)
    else:
        click.echo(escaped(made["key"]))
        click.echo(escaped(f"The key's id is {made['id']}. The key cannot be shown again."), err=True)


@key.command("list")
@click.option("--sub", "--subject", "subject", help="List only the keys of this subject.")
@page_options(default=100, most=1000)
@json_option
@with_remote("admin")
def list_keys(remote: Remote, as_json: bool, **filters: Any) -> None:
    """List API keys with their last use, newest first."""
    page = remote.call("GET", _PATH, **filters)
    if as_json:
        print_json(page)
    elif not page["items"]:
        click.echo("No keys match.")
    else:
        header = ("ID", "STATUS", "SUBJECT", "ROLES", "TEAM", "NAME", "LAST USED (UTC)", "EXPIRES (UTC)")
        print_table(header, map(_row, page["items"]))
    if page["next"] and not as_json:
        click.echo(f"There are more. Continue with --after {page['next']}.", err=True)


@key.command()
@click.argument("key_id", metavar="ID")
@json_option
@with_remote("admin")
def revoke(remote: Remote, key_id: str, as_json: bool) -> None:
    """Revoke the API key with this id, at once and on every server."""
    if not key_id.isalnum():
        # A key that was given by mistake must stay out of URLs and their logs.
        raise click.UsageError("ID is an id from `genie key list`. To revoke by the key, use `genie token revoke`.")
    revoked = remote.call("DELETE", f"{_PATH}/{quote(key_id)}")
    print_result(revoked, "Revoked.", as_json)


def _row(item: dict[str, Any]) -> list[str]:
    times = [(item[name] or "never")[:16].replace("T", " ") for name in ("last_used_at", "expires_at")]
    return [item["id"], item["status"], item["subject"], ",".join(item["roles"]), item["team"], item["name"], *times]
