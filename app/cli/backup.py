"""`genie backup` and `genie restore`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from genie_mesh.app.cli.options import json_option, print_json, with_data_directory
from genie_mesh.app.config.data_directory import DataDirectory
from genie_mesh.core.escaping import escaped

if TYPE_CHECKING:
    from genie_mesh.app.backup.manifest import Report


@click.command()
@click.argument("folder", metavar="DIR", type=click.Path(file_okay=False, path_type=Path))
@json_option
@with_data_directory
def backup(directory: DataDirectory, folder: Path, as_json: bool) -> None:
    """Copy the database, the keys and the config into a new or empty DIR. The server may be running.

    Exits with 1 if the backup was made but its audit log is broken.
    """
    from genie_mesh.app.backup.create import create_backup

    report = create_backup(directory, folder, ProgressLines())
    _show(report, f"Backed up to {folder}.", as_json=as_json)


@click.command()
@click.argument("folder", metavar="DIR", type=click.Path(exists=True, file_okay=False, path_type=Path))
@json_option
@with_data_directory
def restore(directory: DataDirectory, folder: Path, as_json: bool) -> None:
    """Restore the backup in DIR into a new or empty data directory.

    Exits with 1 if the backup was restored but its audit log was already broken.
    """
    from genie_mesh.app.backup.restore import restore_backup

    report = restore_backup(folder, directory, ProgressLines())
    _show(report, f"Restored the backup of {report.created_at:%F %T} UTC to {directory.path}.", as_json=as_json)


class ProgressLines:
    """A line on stderr for each tenth of a stage, which also suits the log of a scheduled job."""

    def __init__(self) -> None:
        self._said: tuple[str, int] | None = None

    def __call__(self, stage: str, done: float) -> None:
        tenths = int(done * 10)
        if self._said != (stage, tenths):
            self._said = (stage, tenths)
            click.echo(f"{stage}: {tenths * 10}%" if tenths else f"{stage}...", err=True)


def _show(report: "Report", summary: str, *, as_json: bool) -> None:
    if as_json:
        print_json(report)
    else:
        audit = report.audit
        chain = f"All {audit.entries:,} audit entries verify." if audit.ok else f"The log is BROKEN: {audit.reason}"
        click.echo(escaped(f"{summary} {chain}\nThe manifest's SHA-256 is {report.manifest_sha256}."))
    for note in report.notes:
        click.echo(escaped(note), err=True)
    if not report.audit.ok:
        raise SystemExit(1)
