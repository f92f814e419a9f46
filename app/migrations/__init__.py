"""Brings the database to the schema of this release."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from sqlalchemy import Connection, inspect

from genie_mesh.core.errors import InvalidInput
from genie_mesh.core.storage.connecting import connected, name_of, wrong_encoding
from genie_mesh.core.storage.database import Location
from genie_mesh.core.storage.vacuum import INCREMENTAL

_HERE = Path(__file__).parent


@contextmanager
def migrated(location: Location) -> Iterator[None]:
    """Upgrade the database, and hold a SQLite file for one server. One from a later release is refused untouched."""
    with ExitStack() as stack:
        if isinstance(location, Path):
            stack.enter_context(_reserved(location))
            if not location.exists():
                location.touch(mode=0o600)
        with connected(location) as connection:
            if not is_current(connection, location):
                _upgrade(connection, location)
        yield


def is_current(connection: Connection, location: Location) -> bool:
    # Read from the file names, so that a start with nothing to do need not import Alembic.
    known = sorted(script.name.partition("_")[0] for script in (_HERE / "versions").glob("[0-9]*.py"))
    if not inspect(connection).has_table("alembic_version"):
        return False
    stored = connection.exec_driver_sql("SELECT version_num FROM alembic_version").scalar()
    if stored is not None and stored not in known:
        raise InvalidInput(
            f"{name_of(location)} has schema {stored}, which is newer than this release knows ({known[-1]}). "
            "It was left untouched. Upgrade genie-mesh."
        )
    return stored == known[-1]


@contextmanager
def _reserved(path: Path) -> Iterator[None]:
    with open(path.with_suffix(".lock"), "a", opener=lambda name, flags: os.open(name, flags, 0o600)) as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InvalidInput(
                f"Another server is using {path}, and a SQLite file serves only one. "
                "Stop it first. To run several servers, move to PostgreSQL."
            ) from None
        yield


def _upgrade(connection: Connection, location: Location) -> None:
    """In one transaction, so that a crash leaves no half-made schema and two servers do not both begin."""
    from alembic import command
    from alembic.config import Config

    if isinstance(location, Path):
        connection.exec_driver_sql(INCREMENTAL)
        connection.exec_driver_sql("PRAGMA journal_mode=WAL")
        connection.exec_driver_sql("BEGIN IMMEDIATE")
    else:
        from genie_mesh.core.storage.postgres import take_turn

        take_turn(connection)
        encoding = connection.exec_driver_sql("SHOW server_encoding").scalar_one()
        # An installation that already runs on another encoding must still be able to upgrade.
        if encoding != "UTF8" and not inspect(connection).has_table("alembic_version"):
            raise wrong_encoding(location, encoding)
    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(_HERE).replace("%", "%%"))
    command.upgrade(config, "head")
    connection.commit()
