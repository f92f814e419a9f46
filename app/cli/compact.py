"""`genie compact`."""

import sqlite3

import click

from genie_mesh.app.cli.options import WrongUse, json_option, print_result, with_data_directory
from genie_mesh.app.config.data_directory import DataDirectory


@click.command()
@json_option
@with_data_directory
def compact(directory: DataDirectory, as_json: bool) -> None:
    """Rewrite the SQLite file without its free space. Stop the server first."""
    from genie_mesh.app.migrations import migrated
    from genie_mesh.core.storage.vacuum import rewrite

    path = directory.database_path
    if directory.database_url or not directory.require_intact():
        raise WrongUse(f"{directory.path} holds no installation on SQLite. Check --data-dir.")
    with migrated(path):
        before = path.stat().st_size
        try:
            rewrite(path)
        except sqlite3.Error as error:
            raise WrongUse(f"{path} cannot be rewritten: {error}.") from None
        after = path.stat().st_size
    print_result(
        {"bytes_before": before, "bytes_after": after}, f"{path} went from {before:,} to {after:,} bytes.", as_json
    )
