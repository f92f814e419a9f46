"""`genie token`."""

import click

from genie_mesh.app.cli.minting import mint
from genie_mesh.app.cli.options import duration_s, json_option, print_result, print_warning, with_data_directory
from genie_mesh.app.cli.remote import Remote, with_remote
from genie_mesh.app.cli.teams import team_name, warn_of_unknown_teams
from genie_mesh.app.config.data_directory import DataDirectory
from genie_mesh.governance.model.caller import ROLES, Role


@click.group(invoke_without_command=True)
@click.option("--sub", help="Issue the token to this user or service. The option is required.")
@click.option(
    "--role",
    "roles",
    type=click.Choice(ROLES),
    multiple=True,
    help="Give the token this role. The option is required and can be repeated.",
)
@click.option("--agent", "agents", multiple=True, help="Let the token act as this agent. The option can be repeated.")
@click.option(
    "--team",
    "teams",
    type=team_name,
    metavar="NAME",
    multiple=True,
    help="Limit the token to this team. The option can be repeated. Without it, the roles cover the whole server.",
)
@click.option(
    "--ttl", default="1h", show_default=True, callback=duration_s, help="Make the token expire after this time."
)
@with_data_directory
def token(
    directory: DataDirectory,
    sub: str | None,
    roles: tuple[Role, ...],
    agents: tuple[str, ...],
    teams: tuple[str, ...],
    ttl: float,
) -> None:
    """Print a bearer token, or revoke one."""
    if click.get_current_context().invoked_subcommand:
        if teams:
            raise click.UsageError("--team here applies only to a new token.")
        return
    if sub is None or not roles:
        raise click.UsageError(f"Missing option '{'--role' if sub is not None else '--sub'}'.")
    if not (0 < len(sub) <= 200 and sub.isprintable()):
        raise click.BadParameter("expected 1 to 200 printable characters", param_hint="--sub")
    warn_of_unknown_teams(directory, teams)
    click.echo(mint(directory, sub, roles, ttl, agents, teams))


@token.command()
@click.argument("revoked", metavar="[TOKEN]", required=False)
@click.option("--sub", "subject", help="Revoke every token, API key and elevation that this subject has been given.")
@click.option("--jti", help="Revoke the token with this id.")
@click.option("--reason", help="Record this reason in the audit log.")
@json_option
@with_remote("admin")
def revoke(
    remote: Remote, revoked: str | None, subject: str | None, jti: str | None, reason: str | None, as_json: bool
) -> None:
    """Revoke one token or API key, or all of a subject's, on a running server."""
    if sum(given is not None for given in (revoked, subject, jti)) != 1:
        raise click.UsageError("Name exactly one of TOKEN, --sub and --jti.")
    body = {"token": revoked, "subject": subject, "jti": jti, "reason": reason}
    reply = remote.call("POST", "/v1/governance/tokens/revoke", body)
    print_result(reply, "Revoked.", as_json)
    print_warning(reply)
