"""Runs PostgreSQL's own `pg_dump` and `pg_restore`."""

import os
import re
import shutil
import subprocess
from pathlib import Path

from sqlalchemy import URL, inspect, text
from sqlalchemy.schema import CreateSchema

from genie_mesh.app.backup.private_files import created
from genie_mesh.core.errors import InvalidInput
from genie_mesh.core.storage.connecting import connected, name_of
from genie_mesh.core.storage.database import metadata
from genie_mesh.core.storage.postgres import address_of, is_pooled

_VERSION_TABLE = "alembic_version"
_QUALIFIED_NAMES = text(
    "SELECT format('%I.%I', nspname, relname) FROM pg_class JOIN pg_namespace ON pg_namespace.oid = relnamespace "
    "WHERE relname = ANY(:names) AND pg_table_is_visible(pg_class.oid)"
)
_LISTED_SCHEMA = re.compile(rf"^\d+; \d+ \d+ TABLE (?!DATA )(.+) {_VERSION_TABLE} ", re.MULTILINE)


def require_usable(url: URL, *, empty: bool) -> None:
    if not (shutil.which("pg_dump") and shutil.which("pg_restore")):
        raise InvalidInput("pg_dump and pg_restore are not on the PATH. Install PostgreSQL's client programs.")
    with connected(url) as connection:
        # Both programs clear `search_path` for their session, which a pooler would hand on to the servers.
        if is_pooled(connection.connection):
            raise InvalidInput("GENIE_DATABASE_URL names a pooler. For this command, give PostgreSQL's own address.")
        if empty and _own_tables() & set(inspect(connection).get_table_names()):
            raise InvalidInput(f"{name_of(url)} is not empty, and nothing in it was changed. Create a new database.")


def dump(url: URL, snapshot: str, target: Path) -> None:
    """Dump only our tables. Extensions and other owners' objects may be unreadable, or need a superuser to restore."""
    with connected(url) as connection:
        tables = [f"--table={name}" for name in connection.scalars(_QUALIFIED_NAMES, {"names": [*_own_tables()]})]
    with created(target) as file:
        _run(["pg_dump", "--format=custom", f"--snapshot={snapshot}", *tables], url, file.fileno())
    # Converting the archive to SQL reads all of it, which shows whether it is damaged.
    _run(["pg_restore", "--file=-", str(target.resolve())], None)


def load(url: URL, archive: Path) -> None:
    """Restore only the schema of our tables, since a backup from an earlier release holds the whole database."""
    path = str(archive.resolve())
    schemas = _LISTED_SCHEMA.findall(_run(["pg_restore", "--list", path], None, subprocess.PIPE))
    schema = _prepare_schema(url, schemas)
    _run(["pg_restore", "--single-transaction", "--no-owner", "--no-privileges", f"--schema={schema}", path], url)


def _prepare_schema(url: URL, candidates: list[str]) -> str:
    """Return the backup's schema that the server will search, and create it if it is missing."""
    with connected(url) as connection:
        for schema in candidates:
            if not inspect(connection).has_schema(schema):
                connection.execute(CreateSchema(schema))
            if connection.scalar(text("SELECT :name = ANY(current_schemas(false))"), {"name": schema}):
                connection.commit()
                return schema
            connection.rollback()
    raise InvalidInput(
        f"The backup's tables are in the schema {' or '.join(candidates)}, which is not on this role's `search_path`. "
        "Add it there, and restore into a new --data-dir."
    )


def _own_tables() -> set[str]:
    import genie_mesh.app.bootstrap.services  # noqa: F401 - registers every table

    return {*metadata.tables, _VERSION_TABLE}


def _run(command: list[str], url: URL | None, output: int = subprocess.DEVNULL) -> str:
    environment = dict(os.environ)
    if url is not None:
        # The password stays off the command line, which other users can read.
        if password := url.password or url.query.get("password"):
            environment["PGPASSWORD"] = str(password)
        public = url._replace(password=None).difference_update_query(["password"])
        command = [command[0], "--no-password", f"--dbname={address_of(public)}", *command[1:]]
    ended = subprocess.run(command, env=environment, stdout=output, stderr=subprocess.PIPE, check=False)
    if ended.returncode:
        raise InvalidInput(f"{command[0]} failed: {ended.stderr.decode(errors='replace').strip()}")
    return (ended.stdout or b"").decode(errors="replace")
