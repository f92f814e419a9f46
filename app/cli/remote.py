"""Calls a running server, for the commands that operate it."""

import functools
import getpass
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import click

from genie_mesh.app.cli.minting import mint
from genie_mesh.app.cli.options import WrongUse, with_data_directory
from genie_mesh.app.cli.teams import team_option, warn_of_unknown_teams
from genie_mesh.app.config.data_directory import DataDirectory
from genie_mesh.core.escaping import escaped
from genie_mesh.governance.model.caller import Role

url_option = click.option(
    "--url",
    envvar="GENIE_URL",
    show_envvar=True,
    help="Call the server at this URL. The default is the server that uses the data directory.",
)
token_option = click.option(
    "--token",
    envvar="GENIE_TOKEN",
    # A token that was read from a file can bring the file's byte-order mark and line end along.
    callback=lambda _context, _option, token: token and token.strip("\ufeff \t\r\n"),
    show_envvar=True,
    help="Send this bearer token. By default, one is signed with the data directory's key.",
)


@dataclass(frozen=True)
class Remote:
    url: str
    token: str
    team: str | None = None
    sign: Callable[[], str] | None = None
    """Makes a new token, if the command signed its own."""

    @classmethod
    def of(
        cls,
        directory: DataDirectory,
        url: str | None,
        token: str | None,
        subject: str,
        role: Role,
        team: str | None = None,
    ) -> "Remote":
        sign = None
        if not token:
            _require_key(directory)
            teams = [team] if team else []
            warn_of_unknown_teams(directory, teams)
            sign = functools.partial(mint, directory, subject, [role], 600, teams=teams)
            token = sign()
        return cls((url or directory.server_url()).rstrip("/"), token, team, sign)

    def renewed(self) -> "Remote":
        """Return it with a fresh token, for a command that waits longer than its own token lasts."""
        return replace(self, token=self.sign()) if self.sign else self

    def send(self, method: str, path: str, body: Any = None, **query: Any) -> tuple[int, Any]:
        import httpx

        from genie_mesh.core.network import BadNetworkSetting, httpx_options

        headers = {"Authorization": f"Bearer {self.token}"}
        if self.team:
            headers["X-Genie-Team"] = self.team
        params = {name: given for name, given in query.items() if given}
        try:
            with httpx.Client(headers=headers, timeout=600, **httpx_options(self.url)) as client:
                response = client.request(method, self.url + path, json=body, params=params)
            return response.status_code, response.json()
        except BadNetworkSetting as error:
            raise WrongUse(error.detail) from None
        except (httpx.HTTPError, httpx.InvalidURL, ValueError, TypeError) as error:
            raise WrongUse(f"No answer from {self.url}: {error}. Is `genie serve` running?") from None

    def call(self, method: str, path: str, body: Any = None, **query: Any) -> Any:
        """Return the reply. A refusal ends the command, with exit code 2 for wrong use and otherwise with 1."""
        status, reply = self.send(method, path, body, **query)
        if status != 200:
            problem = f"The server answered {status}: {reply.get('detail') if isinstance(reply, dict) else reply}"
            raise WrongUse(problem) if status in (400, 401) else click.ClickException(escaped(problem))
        return reply


def _require_key(directory: DataDirectory) -> None:
    """Refuse a directory with no key, because no server would accept a token that a new key had signed."""
    from genie_mesh.core.keys import Keys

    if not Keys.exist(directory.path):
        raise WrongUse(
            f"{directory.path} holds no secret key. Run this command where `genie serve` is running, "
            "or pass --data-dir or --token."
        )


def with_remote(role: Role) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Adds `--url`, `--token` and `--team`, and passes them as `remote`. The default token has this role."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @url_option
        @token_option
        @team_option
        @with_data_directory
        @functools.wraps(command)
        def run(
            directory: DataDirectory, url: str | None, token: str | None, team: str | None, **arguments: Any
        ) -> None:
            command(remote=Remote.of(directory, url, token, local_subject("cli"), role, team), **arguments)

        return run

    return decorate


def local_subject(prefix: str) -> str:
    """Name the system's user, so that the audit log says who acted. In a container, the user may have no name."""
    with suppress(OSError, KeyError):
        return f"{prefix}:{getpass.getuser()}"
    return prefix
