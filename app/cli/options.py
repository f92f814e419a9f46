"""The options, errors and printing that all commands share."""

import functools
import os
import re
from collections.abc import Callable, Iterable, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import click
import msgspec

from genie_mesh.app.config.data_directory import DataDirectory
from genie_mesh.core.clock import DAY_S
from genie_mesh.core.errors import GenieError
from genie_mesh.core.escaping import escaped, escaped_json
from genie_mesh.core.times import parse_time

_Option = Callable[[Callable[..., None]], Callable[..., None]]
_DEFAULT_CONFIG = Path("genie.yaml")
_UNIT_S = {"": 1, "s": 1, "m": 60, "h": 3600, "d": DAY_S}

json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")


def time_option(flag: str, description: str, *, end_of_day: bool = False) -> _Option:
    """An option that takes a date or a time, read as the API reads it."""

    def read(context: click.Context, _option: click.Parameter, text: str | None) -> datetime | None:
        try:
            return None if text is None else parse_time(text, flag, end_of_day=end_of_day)
        except GenieError as error:
            raise click.UsageError(error.detail, context) from None

    return click.option(flag, metavar="TIME", callback=read, help=description)


since_option = time_option("--since", "Start at this date or time, which is in UTC unless it has an offset.")
until_option = time_option("--until", "Stop before this time, or at the end of this date.", end_of_day=True)


def duration_s(_context: click.Context, _option: click.Parameter, text: str | None) -> float | None:
    """The callback of an option that takes a length of time."""
    if text is None:
        return None
    match = re.fullmatch(r"(\d{1,9}(?:\.\d+)?)\s*([smhd]?)", text.strip().lower())
    if match is None or not float(match[1]):
        raise click.BadParameter(f"expected a time such as 90s, 15m, 1h or 30d, got {text!r}")
    return float(match[1]) * _UNIT_S[match[2]]


def order_option(default: str) -> _Option:
    choice = click.Choice(["asc", "desc"])
    return click.option(
        "--order",
        type=choice,
        default=default,
        show_default=True,
        help="Sort oldest first (asc) or newest first (desc).",
    )


def page_options(default: int, most: int) -> _Option:
    """Add `--limit` and `--after`."""
    limit = click.option(
        "--limit",
        type=click.IntRange(1, most),
        default=default,
        show_default=True,
        help="List at most this many items.",
    )
    after = click.option("--after", help="Continue from an earlier page. Pass that page's `next` value.")
    return lambda command: limit(after(command))


class WrongUse(click.ClickException):
    exit_code = 2

    def format_message(self) -> str:
        return escaped(self.message)


def with_data_directory(command: Callable[..., None]) -> Callable[..., None]:
    """Adds `--data-dir` and `--config`, and passes them as `directory`. Bad input ends in exit code 2."""

    @click.option(
        "--data-dir",
        type=click.Path(file_okay=False, path_type=Path),
        default=".genie",
        envvar="GENIE_DATA_DIR",
        show_default=True,
        show_envvar=True,
        help="Use this directory for the database and the keys.",
    )
    @click.option(
        "--config",
        type=click.Path(dir_okay=False, path_type=Path),
        envvar="GENIE_CONFIG",
        show_envvar=True,
        help="Use this config file. The default is ./genie.yaml, if it exists.",
    )
    @functools.wraps(command)
    def run(data_dir: Path, config: Path | None, **arguments: Any) -> None:
        try:
            command(
                directory=DataDirectory(
                    data_dir,
                    config or _DEFAULT_CONFIG,
                    config_optional=config is None,
                    database_url=os.environ.get("GENIE_DATABASE_URL"),
                ),
                **arguments,
            )
        except GenieError as error:
            raise WrongUse(error.detail) from None
        except BrokenPipeError:
            raise
        except OSError as error:
            raise WrongUse(str(error)) from None

    return run


def print_warning(reply: dict[str, Any]) -> None:
    if warning := reply.get("warning"):
        click.secho(escaped(f"Warning: {warning}"), fg="yellow", err=True)


def print_json(value: object) -> None:
    click.echo(escaped_json(msgspec.json.format(msgspec.json.encode(value))).decode())


def print_result(result: object, sentence: str, as_json: bool) -> None:
    """Print the result as JSON, or else the sentence. It is escaped, so that it cannot steer the terminal."""
    if as_json:
        print_json(result)
    else:
        click.echo(escaped(sentence))


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """A line break inside a cell must not pass for another row, so white space becomes one blank."""
    lines = [[" ".join(escaped(str(cell or "-")).split()) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        click.echo("  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip())
