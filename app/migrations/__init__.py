"""Brings the database to the schema of this release."""

import fcntl
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from sqlalchemy import URL, NullPool, create_engine

from genie_mesh.core.errors import InvalidInput

_HERE = Path(__file__).parent


@contextmanager
def migrated(path: Path) -> Iterator[None]:
    """Hold the database for one server, upgraded. One from a later release is refused untouched."""
    with path.with_suffix(".lock").open("a") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InvalidInput(f"Another server is using {path}. Stop it, or use another --data-dir.") from None
        known, stored = revisions(), _stored_revision(path)
        if stored is not None and stored not in known:
            raise InvalidInput(
                f"{path} has schema {stored}, which is newer than this release knows ({known[-1]}). "
                "It was left untouched. Upgrade genie-mesh."
            )
        if stored != known[-1]:
            _upgrade(path)
        yield


def revisions() -> list[str]:
    """Read from the file names, so that a start with nothing to do need not import Alembic."""
    return sorted(script.name.partition("_")[0] for script in (_HERE / "versions").glob("[0-9]*.py"))


def _stored_revision(path: Path) -> str | None:
    if not path.exists():
        path.touch(mode=0o600)
        return None
    try:
        with closing(sqlite3.connect(path)) as connection:
            if not connection.execute("SELECT 1 FROM sqlite_master WHERE name = 'alembic_version'").fetchone():
                return None
            row = connection.execute("SELECT version_num FROM alembic_version").fetchone()
    except sqlite3.DatabaseError as error:
        raise InvalidInput(f"{path} cannot be read as a database: {error}.") from None
    return str(row[0]) if row else None


def _upgrade(path: Path) -> None:
    from alembic import command
    from alembic.config import Config

    url = URL.create("sqlite", database=str(path))
    engine = create_engine(url, poolclass=NullPool, connect_args={"isolation_level": None})
    with engine.connect() as connection:
        connection.exec_driver_sql("PRAGMA journal_mode=WAL")
        # One explicit transaction, so that a crash leaves no half-made schema.
        connection.exec_driver_sql("BEGIN IMMEDIATE")
        config = Config(attributes={"connection": connection})
        config.set_main_option("script_location", str(_HERE).replace("%", "%%"))
        command.upgrade(config, "head")
        connection.commit()
