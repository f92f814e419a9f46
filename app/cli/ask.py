"""`genie ask`."""

from pathlib import Path
from typing import Any

import click

from genie_mesh.app.cli.options import WrongUse, json_option, print_json, with_data_directory
from genie_mesh.app.cli.remote import Remote, token_option, url_option
from genie_mesh.app.cli.teams import team_option
from genie_mesh.app.config.data_directory import DataDirectory
from genie_mesh.core.escaping import escaped


@click.command()
@click.argument("query")
@click.option(
    "--context",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Send the facts in this JSON or YAML file, or the holdings in this CSV file.",
)
@url_option
@token_option
@team_option
@json_option
@with_data_directory
def ask(
    directory: DataDirectory,
    query: str,
    context: Path | None,
    url: str | None,
    token: str | None,
    team: str | None,
    as_json: bool,
) -> None:
    """Send QUERY to the agents of a running server and print the answer.

    The exit code is 1 if the server refuses.
    """
    body = {"query": query, "context": _read_context(context) if context else None}
    status, reply = Remote.of(directory, url, token, "you", "user", team).send("POST", "/v1/ask", body)
    if as_json:
        print_json(reply)
    elif status == 200:
        click.echo(escaped(reply["answer"]))
        degraded = ", degraded" if reply["degraded"] else ""
        click.secho(f"\n{reply['ai_disclosure']}\nrun {reply['run_id']}{degraded}", dim=True, err=True)
    else:
        click.echo(escaped(f"{status} {reply.get('rule') or ''}: {reply.get('detail')}"), err=True)
    if status != 200:
        raise SystemExit(2 if status in (400, 401) else 1)


def _read_context(path: Path) -> dict[str, Any]:
    from genie_mesh.core.files.text import read_csv_text
    from genie_mesh.core.files.yaml_file import load_yaml

    if path.suffix.lower() in (".csv", ".tsv"):
        if not (text := read_csv_text(path)).strip():
            raise WrongUse(f"{path} is empty. Export the holdings again.")
        return {"holdings": text}
    return load_yaml(path, dict[str, Any])
