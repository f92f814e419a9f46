"""Stores the values that all servers on one database must agree on."""

from sqlalchemy import Column, Connection, String, Table, select

from genie_mesh.core.storage.database import metadata

installation = Table(
    "installation",
    metadata,
    Column("name", String, primary_key=True),
    Column("value", String, nullable=False),
)


def recorded(connection: Connection, name: str) -> str | None:
    stored: str | None = connection.scalar(select(installation.c.value).where(installation.c.name == name))
    return stored


def record(connection: Connection, name: str, value: str) -> None:
    connection.execute(installation.delete().where(installation.c.name == name))
    connection.execute(installation.insert().values(name=name, value=value))


def agreed(connection: Connection, name: str, own: str) -> str:
    """Return the value that the first server stored. If there is none yet, store `own` and return it."""
    stored = recorded(connection, name)
    if stored is None:
        connection.execute(installation.insert().values(name=name, value=own))
    return stored or own
