"""`genie move`."""

import click

from genie_mesh.app.cli.options import WrongUse, json_option, print_json, with_data_directory
from genie_mesh.app.config.data_directory import DataDirectory

_BATCH = 2000


@click.command()
@click.option(
    "--to",
    "url",
    envvar="GENIE_DATABASE_URL",
    show_envvar=True,
    required=True,
    help="Copy to the empty PostgreSQL database at this URL.",
)
@json_option
@with_data_directory
def move(directory: DataDirectory, url: str, as_json: bool) -> None:
    """Copy the SQLite database to PostgreSQL.

    Stop the server first. The audit log remains verifiable.
    """
    from sqlalchemy import select

    import genie_mesh.app.bootstrap.services  # noqa: F401 - registers every table
    from genie_mesh.app.migrations import migrated
    from genie_mesh.core.storage.connecting import connected, name_of, postgres_url
    from genie_mesh.core.storage.database import metadata
    from genie_mesh.governance.audit.key_files import AuditFiles
    from genie_mesh.governance.audit.snapshot import snapshot

    source, target = directory.database_path, postgres_url(url)
    if not source.exists():
        raise WrongUse(f"{source} does not exist. Check --data-dir.")
    with migrated(source), migrated(target), connected(source) as reader, connected(target) as writer:
        if any(writer.execute(select(table).limit(1)).first() for table in metadata.sorted_tables):
            raise WrongUse(f"{name_of(target)} is in use already. Nothing was copied.")
        rows = 0
        for table in metadata.sorted_tables:
            for batch in reader.execute(select(table)).mappings().partitions(_BATCH):
                rows += len(batch)
                writer.execute(table.insert(), [dict(row) for row in batch])
        writer.commit()
        directory.belong_to_postgres()
    with snapshot(target, directory.path) as stored:
        result = stored.verify(AuditFiles(directory.path).own_key())
    if as_json:
        print_json({"rows": rows, "audit": result})
    else:
        chain = (
            f"All {result.entries:,} audit entries verify there"
            if result.ok
            else f"The chain is BROKEN: {result.reason}"
        )
        click.echo(f"Copied {rows:,} rows. {chain}. Now serve with GENIE_DATABASE_URL and the same keys.")
    if not result.ok:
        raise SystemExit(1)
