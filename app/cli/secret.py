"""`genie secret`."""

import re
from pathlib import Path

import click

from genie_mesh.app.cli.backup import ProgressLines
from genie_mesh.app.cli.options import duration_s, json_option, print_json, with_data_directory
from genie_mesh.app.config.data_directory import DataDirectory
from genie_mesh.core.clock import DAY_S

_LONGEST_DAYS = 365


def _period(context: click.Context, option: click.Parameter, text: str) -> float:
    period = 0 if re.fullmatch(r"0[smhd]?", text) else duration_s(context, option, text) or 0
    if period > _LONGEST_DAYS * DAY_S:
        raise click.BadParameter(f"expected at most {_LONGEST_DAYS}d, got {text!r}")
    return period


@click.group()
def secret() -> None:
    """Manage the secret key, which signs tokens and encrypts stored content."""


@secret.command()
@click.option(
    "--old-tokens-for",
    "old_tokens_s",
    metavar="TIME",
    required=True,
    callback=_period,
    help="Accept the old key's tokens for this time, such as 1h or 7d, up to 365d. After a leak, give 0.",
)
@click.option(
    "--new-key-file",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="Take the new key from this file. It is required if the key comes from GENIE_SECRET_KEY or its _FILE form.",
)
@json_option
@with_data_directory
def rotate(directory: DataDirectory, old_tokens_s: float, new_key_file: Path | None, as_json: bool) -> None:
    """Replace the secret key, and encrypt stored content with the new one. Stop every server first.

    If the command is interrupted, run it again. Exits with 1 if it finished but found rows that it could not decrypt.
    """
    from genie_mesh.app.backup.rotation import rotate_secret
    from genie_mesh.core.keys import SECRET_FILE, SECRET_VARIABLE, provided_key

    result = rotate_secret(directory, new_key_file, old_tokens_s, ProgressLines())
    if as_json:
        print_json(result)
    else:
        where = f"in {SECRET_VARIABLE}" if provided_key(SECRET_VARIABLE) else f"from {directory.path / SECRET_FILE}"
        click.echo(
            f"Rotated the secret key and encrypted {result.rows:,} rows with the new one. "
            f"Old tokens are refused from {result.old_tokens_until:%F %T} UTC.\n"
            f"Give every server the new key {where}, and make a new backup."
        )
    for table, count in result.unreadable.items():
        click.echo(f"The old key could not decrypt {count:,} of the rows in {table}. They are unchanged.", err=True)
    if result.unreadable:
        raise SystemExit(1)
