"""The option `--team`, and what commands do with it."""

import functools
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import click
import msgspec

from genie_mesh.app.cli.options import WrongUse
from genie_mesh.app.config.data_directory import DataDirectory
from genie_mesh.core.errors import GenieError
from genie_mesh.core.teams import EVERY_TEAM, NO_TEAM, TeamName, TeamScope, in_scope

if TYPE_CHECKING:
    from sqlalchemy import Connection, Table

    from genie_mesh.app.config.settings import LoadedSettings


def team_name(value: str) -> str:
    """The type of an option that names a team."""
    try:
        return str(msgspec.convert(value, TeamName))
    except (msgspec.ValidationError, UnicodeError):
        raise click.BadParameter(
            "expected up to 64 letters, digits, dots, dashes and underscores, starting with a letter or digit, "
            f"got {value!r}"
        ) from None


team_option = click.option(
    "--team", type=team_name, metavar="NAME", envvar="GENIE_TEAM", show_envvar=True, help="Work in this team."
)


def reading_one_team(command: Callable[..., None]) -> Callable[..., None]:
    """Adds `--team`, which hides the database's other rows from the command."""

    @team_option
    @functools.wraps(command)
    def run(team: str | None, **arguments: Any) -> None:
        with in_scope(TeamScope.only(team) if team else EVERY_TEAM):
            command(**arguments)

    return run


def team_of_run(connection: "Connection", table: "Table", run_id: str) -> str | None:
    """Return None if the table has no such run. As in the API, a run with no team comes before the teams' runs."""
    from sqlalchemy import select

    teams: list[str] = sorted(connection.scalars(select(table.c.team).where(table.c.run_id == run_id).distinct()))
    if len(teams) > 1:
        if teams[0] != NO_TEAM:
            raise WrongUse(f"That run id exists in several teams: {', '.join(teams)}. Name one with --team.")
        click.echo(f"This is the run with no team. Use --team for that of {' or '.join(teams[1:])}.", err=True)
    return teams[0] if teams else None


def settings_of(settings: "LoadedSettings", team: str | None) -> "LoadedSettings":
    """Return what a server would enforce for the team."""
    if team and team not in settings.teams:
        click.echo(f"`teams` does not name {team}, so only the server's own settings apply to it.", err=True)
    return settings.by_team().get(team or NO_TEAM, settings)


def warn_of_unknown_teams(directory: DataDirectory, teams: Iterable[str]) -> None:
    """Warn of each team that the config lacks. A broken config is ignored, so that a token can still be made."""
    for team in teams:
        with suppress(GenieError):
            if (known := directory.settings().teams) and team not in known:
                click.echo(f"The config has no team {team}. Its teams are {', '.join(known)}.", err=True)
