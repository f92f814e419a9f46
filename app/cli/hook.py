"""`genie hook`: governs a coding agent through its own hooks."""

import json
import sys
from contextlib import suppress
from pathlib import Path
from urllib.parse import urlencode, urlsplit

import click

from genie_mesh.app.cli.minting import mint
from genie_mesh.app.cli.options import WrongUse, print_json, with_data_directory
from genie_mesh.app.cli.remote import local_subject, token_option, url_option
from genie_mesh.app.cli.teams import team_option
from genie_mesh.app.config.data_directory import DataDirectory
from genie_mesh.app.hook_command.clients import CLIENTS, saved_path
from genie_mesh.core.errors import GenieError
from genie_mesh.core.escaping import escaped

_TOKEN_DAYS = 90
_USE_A_KEY = (
    "That token expires, and every step is blocked when it does. An API key lasts until it is revoked: "
    "make one with `genie key create --sub NAME --role agent`, and pass it as --token."
)

_client_argument = click.argument("client", type=click.Choice([*CLIENTS]))
_wait_option = click.option(
    "--wait",
    type=click.IntRange(0, 3600),
    default=0,
    metavar="SECONDS",
    help="Wait this long for an operator to decide a hold. By default, the step is refused at once.",
)
_settings_option = click.option(
    "--settings",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Edit this file. The default is the client's settings in your home folder.",
)


@click.group()
def hook() -> None:
    """Govern Claude Code, Codex or Gemini CLI through its own hooks."""


def _add_relay(client: str) -> None:
    @hook.command(client, help=f"Answer one hook event of {client} on stdin. Exit with 2 if it cannot be checked.")
    @_wait_option
    def run(wait: int) -> None:
        from genie_mesh.app.hook_command.forwarding import relay

        sys.exit(relay(client, wait))


for _name in CLIENTS:
    _add_relay(_name)


@hook.command()
@_client_argument
@url_option
@token_option
@team_option
@_wait_option
@_settings_option
@click.option("--print", "by_hand", is_flag=True, help="Print the hooks, and leave the client's settings as they are.")
@with_data_directory
def install(
    directory: DataDirectory,
    client: str,
    url: str | None,
    token: str | None,
    team: str | None,
    wait: int,
    settings: Path | None,
    by_hand: bool,
) -> None:
    """Add the hooks to the client's settings, save the URL and the token, and say what the server's config lacks."""
    from genie_mesh.app.hook_command.settings_file import SettingsFile, entries, path_of, write_atomically

    path, wanted = settings or path_of(client), entries(client, wait)
    file = None if by_hand else SettingsFile(path, client)
    is_changed = file is not None and file.set_hooks(wanted)
    url, token, team = _server(directory, client, url, token, team)
    server = {"url": url, "token": token} | ({"team": team} if team else {})
    write_atomically(Path(saved_path(client)), json.dumps(server) + "\n", 0o600)
    if file is None:
        print_json({"hooks": {event: [entry] for event, entry in wanted.items()}})
    else:
        if is_changed:
            file.save()
        click.echo(f"Added the hooks to {path}." if is_changed else f"The hooks are already in {path}.")
    notes = [f"Saved the server's URL, {url}, and the token in {saved_path(client)}."]
    if token.count(".") == 2:
        notes.append(_USE_A_KEY)
    notes += _lacks(client, url, token, team)
    if client == "codex":
        notes.append("Codex skips hooks until you trust them once. Start it, and trust them under /hooks.")
    if file is not None and _switches_hooks_off(file.settings):
        notes.append(f"{path} switches all hooks off, so nothing is governed until you change that.")
    for note in notes:
        click.echo(escaped(note), err=by_hand)


@hook.command()
@_client_argument
@_settings_option
def uninstall(client: str, settings: Path | None) -> None:
    """Remove the hooks from the client's settings, and delete the saved token."""
    from genie_mesh.app.hook_command.settings_file import SettingsFile, path_of

    path = settings or path_of(client)
    try:
        file = SettingsFile(path, client)
        if is_changed := file.set_hooks({}):
            file.save()
    except GenieError as error:
        raise WrongUse(error.detail) from None
    Path(saved_path(client)).unlink(missing_ok=True)
    click.echo(f"Removed the hooks from {path}." if is_changed else f"{path} has no hooks of Genie Mesh.")


def _server(
    directory: DataDirectory, client: str, url: str | None, token: str | None, team: str | None
) -> tuple[str, str, str | None]:
    from genie_mesh.app.hook_command.forwarding import NoDecision, saved
    from genie_mesh.core.keys import Keys

    saved_url = saved_token = saved_team = ""
    with suppress(NoDecision):
        saved_url, saved_token, saved_team = saved(client)
    has_key = Keys.exist(directory.path)
    known_url = None if has_key else saved_url
    url = (url or known_url or directory.server_url()).rstrip("/")
    if not _is_http(url):
        raise WrongUse(f"--url must be an http:// or https:// URL, but got {url!r}.")
    if token:
        return url, token, team
    if has_key:
        subject, teams = local_subject("hook"), [team] if team else []
        return url, mint(directory, subject, ["agent"], _TOKEN_DAYS * 86400, teams=teams), team
    if url == saved_url:
        return url, saved_token, team or saved_team
    raise WrongUse(
        f"{directory.path} holds no secret key to sign a token with. Pass --data-dir, or --url and a --token "
        "that has the role agent, such as a key from `genie key create`."
    )


def _is_http(url: str) -> bool:
    try:
        parts = urlsplit(url)
        return parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
    except ValueError:
        return False


def _lacks(client: str, url: str, token: str, team: str | None) -> list[str]:
    from genie_mesh.app.hook_command.forwarding import NoDecision, request

    try:
        path = f"/v1/hooks/{client}?{urlencode({'folder': Path.cwd()})}"
        lacks = request(url, token, path, timeout_s=5, team=team).get("lacks")
    except NoDecision as error:
        return [f"The server's config could not be checked, and every step is blocked until it answers. {error}"]
    if not isinstance(lacks, list):
        return [f"{url} did not answer as a Genie Mesh server does."]
    return ["The server's config still lacks:", *(f"- {each}" for each in lacks)] if lacks else ["The server is ready."]


def _switches_hooks_off(settings: dict[str, object]) -> bool:
    config = settings.get("hooksConfig")
    return settings.get("disableAllHooks") is True or (isinstance(config, dict) and config.get("enabled") is False)
